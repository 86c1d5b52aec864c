"""Telling a wrong meter from a wrong switch, tap, impedance, zero injection or phase.

`screen` ranks every hypothesis at once, by its `directions` in the `linear` problem. `search` gives
the leaders to the engine in `analysis/hypotheses`, which `linear_trials` adapts to that problem.
`phasing` looks for wrong phases alone, in many scans at once, by its `phase_search`.
"""
