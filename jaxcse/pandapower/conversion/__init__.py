"""From a net and its table of measurements to a network and a scan, and back to its tables."""
