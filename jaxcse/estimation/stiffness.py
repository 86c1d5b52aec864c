"""Which readings are too accurate for the gain matrix, and get a multiplier as constraints do.

A reading adds about |A|^2 / sigma^2 to the gain, its *stiffness*, where A is its row of
admittances. Once that dwarfs what holds the network's weakest direction, rounding erases the
latter. So a *tight* reading is split. It enters the gain as if its variance were
sigma^2 + slack^2, which caps its stiffness, and a multiplier carries the rest of its weight.

With sigma = 0 that is Theorem 1's constraint, plus a term rho J^H J in the gain that leaves the
solution as it is. That term is what lets the pivots be static: a bus that only a constraint sees
would otherwise have a zero pivot. Any bus can become one when readings are absent, so every
constraint has the term.
"""

from collections.abc import Sequence

import numpy as np

from jaxcse.measurements.meters import Meters
from jaxcse.measurements.weights import Readings

ORDINARY_WEIGHT = 0.005**-2  # That of a common voltmeter

# In units of the base weight. Rounding costs 1e-16 of the first; the second leaves room on both
# sides for later scans whose sigmas differ from the analysed ones.
TIGHT_STIFFNESS = 1e12
CAPPED_STIFFNESS = 1e5

# A robust loss does not apply to tight readings, so under one only these count as tight.
NEARLY_EXACT_SIGMA = 1e-7


def base_weight(groups: Sequence[tuple[Meters, Readings, np.ndarray]]) -> float:
    """The weight of the weakest readings that matter, as a power of ten. Each group comes with
    the size |A| of its meters."""
    every, voltages = [np.zeros(0)], [np.zeros(0)]
    for meters, readings, size in groups:
        usable = readings.present & (readings.sigma > 1e-100) & (readings.sigma < 1e100)
        stiffness = (size[:, None] / np.where(usable, readings.sigma, 1)) ** 2
        every.append(stiffness[usable])
        voltages.append(stiffness[usable & meters.reads_voltage[:, None]])
    stiffness, voltage = np.concatenate(every), np.concatenate(voltages)
    if not len(stiffness):
        return ORDINARY_WEIGHT
    typical = min(np.quantile(stiffness, 0.1), np.median(voltage) if len(voltage) else np.inf)
    return float(10 ** np.round(np.log10(np.clip(ORDINARY_WEIGHT, stiffness.min(), typical))))


def tight_parts(readings: Readings, size: np.ndarray, base: float, robust: bool) -> np.ndarray:
    limit = size[:, None] / np.sqrt(TIGHT_STIFFNESS * base)
    if robust:
        limit = np.minimum(limit, NEARLY_EXACT_SIGMA)
    return readings.present & (readings.sigma <= limit)


def slack(size: np.ndarray, base: float) -> np.ndarray:
    """The standard deviation at which meters of these sizes have the capped stiffness."""
    return size / np.sqrt(CAPPED_STIFFNESS * base)
