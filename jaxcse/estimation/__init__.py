"""The public face of the estimator: its arguments, results and errors."""
