"""The iteration: its start, its two kinds of step, and its test of convergence."""
