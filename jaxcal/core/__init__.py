"""The mathematics alone, as pure JAX: covariance structures, the solver, Kenward-Roger and distributions."""
