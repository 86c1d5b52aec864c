"""Analysis of one scan: observability and bad data."""
