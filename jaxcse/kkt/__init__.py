"""Sparse KKT systems of 2x2 blocks: analyse, assemble, factor, solve, invert. No grids here."""
