"""Pure JAX: covariance structures, the solver, variance components, Kenward-Roger and distributions."""
