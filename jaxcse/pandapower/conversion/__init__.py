"""From a net's table of measurements to a scan, and from an estimate back to its tables."""
