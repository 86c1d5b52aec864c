"""The optimum of a whole series of scans. Start at series.py, which states the problem."""
