"""The sigmas that a plan serves, which are not only those that it was made for."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcse.measurements.layout import ABSENT_SIGMA
from jaxcse.planning.constraints import ORDINARY_WEIGHT, VANISHING_SIGMA, lone_limit
from jaxcse.planning.plan import Plan

FAR = 10.0  # A plan leaves room for any sigma to change by this factor.
TOO_FAR = 1e4  # It leaves no room for a sigma to shrink by this factor, unless that is constrained.
TIGHT = 1e2 * ORDINARY_WEIGHT  # Above this base weight, constraints can swamp ordinary readings.


class SigmaRange(NamedTuple):
    """The arrays are NumPy's, and are (rows,)."""

    analysed: np.ndarray
    least: np.ndarray  # Below this sigma the row needs a multiplier that it lacks.
    is_constrained: np.ndarray
    is_tight: bool  # Whether the analysed sigmas are all far below ordinary ones

    @classmethod
    def of(cls, plan: Plan, sigma: Array, rows: int) -> "SigmaRange":
        """`sigma` has the analysed sigmas, and may be padded."""
        groups, settings = jax.device_get((plan.groups, plan.settings))
        analysed, is_constrained = np.asarray(sigma)[:rows], np.zeros(rows, bool)
        for group in groups:
            if group.scale is not None:
                own = np.stack(group.rows)[np.stack([group.scale.real, group.scale.imag]) > 0]
                is_constrained[own[own >= 0]] = True
        limit = lone_limit(float(settings.base_weight))
        least = np.minimum(analysed / FAR, np.maximum(analysed / TOO_FAR, limit))
        least = np.where(analysed < ABSENT_SIGMA, least, limit)
        least[is_constrained | settings.paper_weights] = 0
        return cls(analysed, least, is_constrained, bool(settings.base_weight > TIGHT))

    def is_undercut(self, sigma: np.ndarray) -> bool:
        """Whether some sigma is below its least. One that has become 0 is invalid instead."""
        is_below = sigma < self.least
        return bool(is_below.any() and (sigma[is_below] >= VANISHING_SIGMA).all())

    def is_far(self, sigma: np.ndarray) -> bool:
        """Whether some sigma is far from the analysed one, either way."""
        is_near = (sigma / FAR <= self.analysed) & (self.analysed / FAR <= sigma)
        return bool(np.any((sigma < ABSENT_SIGMA) & ~is_near))
