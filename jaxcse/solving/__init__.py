"""Pure JAX on a plan: the Lagrangian, the loop, the implicit derivative and the covariance."""
