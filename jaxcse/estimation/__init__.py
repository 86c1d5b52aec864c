"""The estimator: its plan, start, iteration, implicit derivative and result."""
