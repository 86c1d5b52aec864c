"""Benchmarks, and the reproduction of the paper. Run them from the checkout, through `make`."""
