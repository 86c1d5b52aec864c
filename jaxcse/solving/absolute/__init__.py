"""Least absolute value, by an interior-point method that starts from least squares."""
