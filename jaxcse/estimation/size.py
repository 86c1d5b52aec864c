"""The size of Theorem 1's matrix, counted as the paper counts it."""

import numpy as np

from jaxcse.estimation.grid import Grid
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Scan
from jaxcse.measurements import weights


def matrix_size(plan: Plan, grid: Grid, scan: Scan) -> int:
    """From NumPy arrays. A bus and a zero injection each have a row and its conjugate."""
    size, reference = 2 * plan.circuit.n_buses, plan.islands.usual_reference
    live, clocked = plan.islands.has_generator.copy(), np.zeros(len(reference), bool)
    zero_injection = np.zeros(0, int)
    for g, bank in enumerate(plan.banks):
        meters, bus = bank.meters, bank.meters.bus[:, 0]
        if meters.origin == "zero_injection":
            zero_injection = bus
        elif meters.origin == "scan":
            readings = weights.read(meters, scan.value, scan.sigma, plan.options.weights == "paper")
            present = readings.present & np.asarray(grid.connected[g])[:, None]
            size += (present & (readings.sigma == 0)).sum()
            live[bus[weights.energises(meters, readings)]] = True
            clocked[bus[present.any(axis=1) & meters.absolute]] = True
    if plan.options.method == "cne":  # Has no multipliers: its reference is eliminated
        return int(size)

    bus, rows = plan.overrides[:, 0], plan.overrides[:, 1:]
    metered = bus[(~np.isnan(scan.value[rows]) & (scan.sigma[rows] != np.inf)).all(axis=1)]
    islands = np.unique(reference[live])
    size += 2 * np.isin(reference[np.setdiff1d(zero_injection, metered)], islands).sum()
    held = (
        islands if plan.options.reference == "slack" else np.setdiff1d(islands, reference[clocked])
    )
    return int(size) + len(held)
