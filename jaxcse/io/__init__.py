"""Files: networks, scans and results."""
