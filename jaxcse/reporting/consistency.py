"""Whether a scan's readings can all be true, judged by the residuals of their estimate.

The objective of least squares follows a chi-square distribution, and each weighted residual has a
variance of 1 at most. Other options minimise something else, so they are tested by a lower bound
on that objective, which can only make a false alarm rarer:

- Huber's loss is below the square everywhere, and so its minimum is below that of the squares.
- With weights w other than 1 / sigma^2, the minimum is at most max(w sigma^2) times the objective.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from jaxcse.measurements.kinds import ABSOLUTE_KINDS, ANGLE_KINDS
from jaxcse.measurements.layout import PAPER_PMU_WEIGHT
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options
from jaxcse.reporting.tables import Estimate

# We promise one false alarm in a million. The level is lower, to allow for the model's curvature.
ALARM_LEVEL = 2e-7
NOISE_REACH = 6.0  # Noise goes beyond so many sigmas twice in a billion readings.


class FitTest(NamedTuple):
    """How badly a scan's readings fit their estimate."""

    total: float  # A lower bound on the objective of least squares

    # An upper bound on the chance that a clean scan fits so badly, in sum or in a row.
    chance: float

    @property
    def alarming(self) -> bool:
        return self.chance < ALARM_LEVEL


@np.errstate(over="ignore", invalid="ignore")
def fit_test(estimate: Estimate, options: Options) -> FitTest:
    size, used = abs(np.asarray(estimate.residual)), np.asarray(estimate.used)
    of_zero_injections = np.fmax(float(estimate.objective) - np.sum(size**2), 0)
    size = size / _phasor_allowance(estimate.scan, options)
    core = np.minimum(size, options.huber_threshold) if options.loss == "huber" else size
    shares = np.where(used, core * (2 * size - core), 0)

    variance = noise_scale(estimate, options) ** 2
    total, worst = (shares.sum() + of_zero_injections) / variance, shares.max() / variance
    in_sum = chdtrc(max(int(estimate.degrees_of_freedom), 1), total)
    in_one_row = 2 * ndtr(-np.sqrt(worst)) * max(used.sum(), 1)
    return FitTest(float(total), float(2 * min(in_sum, in_one_row)))


@np.errstate(over="ignore", invalid="ignore")
def noise_scale(estimate: Estimate, options: Options) -> float:
    """The largest standard deviation that noise gives a weighted reading: sqrt(max(w sigma^2))."""
    if options.weights == "sigma":
        return 1.0
    layout, sigma = estimate.scan.layout, np.asarray(estimate.scan.sigma)
    is_paired = layout.partner >= 0
    reach = abs(np.asarray(estimate.scan.value)) + NOISE_REACH * sigma
    is_arc = is_paired & np.isin(layout.kind, ANGLE_KINDS)
    spread = sigma * np.where(is_arc, np.maximum(reach[layout.partner], 1), 1)
    spread *= np.where(is_paired | np.isin(layout.kind, ABSOLUTE_KINDS), PAPER_PMU_WEIGHT**0.5, 1)
    # Sigmas that are all 0 can only be placeholders, since these weights make no reading exact.
    return float(np.max(spread, where=np.asarray(estimate.used), initial=0)) or 1.0


def _phasor_allowance(scan: Measurements, options: Options) -> np.ndarray:
    """(rows,) The factor by which noise can widen a residual of a polar phasor; 1 for other rows.

    The angle is weighed at the measured length, which for a weak current may be far below the true
    one. And an error d of the angle shortens the phasor's projection by d^2 / 2 of its length.
    """
    layout, allowance = scan.layout, np.ones(len(scan))
    if options.weights != "sigma":
        return allowance
    angle = np.flatnonzero((layout.partner >= 0) & np.isin(layout.kind, ANGLE_KINDS))
    magnitude, sigma = layout.partner[angle], np.asarray(scan.sigma)
    length, spread = abs(np.asarray(scan.value))[magnitude], sigma[magnitude]
    with np.errstate(divide="ignore"):
        allowance[angle] = (length + NOISE_REACH * spread) / np.hypot(length, spread)
        allowance[magnitude] += length * NOISE_REACH * sigma[angle] ** 2 / 2 / spread
    return np.fmax(allowance, 1)
