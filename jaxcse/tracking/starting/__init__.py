"""Where the iteration on a series begins."""
