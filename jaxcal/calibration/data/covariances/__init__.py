"""Covariances with parameters of their own, which a fit estimates: a user's function, serial errors, or a power."""
