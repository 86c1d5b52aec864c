"""Telling a wrong meter from a wrong switch, tap, impedance or zero injection."""
