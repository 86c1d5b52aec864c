"""NumPy, once for each estimator: from a network and a layout to the arrays of a plan."""
