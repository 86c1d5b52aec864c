"""The scan, and the complex functions that model its readings."""
