"""Pure JAX at an estimate: error bars, the likelihood, and what a scan says of parameters."""
