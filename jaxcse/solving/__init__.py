"""Pure JAX on a plan: the Lagrangian, the loop and the implicit derivative."""
