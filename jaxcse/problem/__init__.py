"""From the numbers of a scan and a network to their least-squares problem, in JAX."""
