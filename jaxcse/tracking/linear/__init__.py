"""The two ways to solve with the matrix of a series."""
