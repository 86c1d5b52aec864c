"""The parts of `jaxcse estimate`: solving, the taps, and what is said of the results."""
