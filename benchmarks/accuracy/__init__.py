"""Seeded trials of how often the answers are right. Each file runs by itself."""
