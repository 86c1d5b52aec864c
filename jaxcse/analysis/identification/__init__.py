"""Telling a wrong meter from a wrong switch, tap, impedance or zero injection.

`screen` ranks every hypothesis at once, by its `directions` in the `linear` problem. `search` gives
the leaders to the engine in `analysis/hypotheses`, which `linear_trials` adapts to that problem.
"""
