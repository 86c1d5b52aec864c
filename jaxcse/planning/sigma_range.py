"""The sigmas that a plan serves, which are not only those that it was made for."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcse.measurements.layout import ABSENT_SIGMA
from jaxcse.planning.constraints import ORDINARY_WEIGHT, VANISHING_SIGMA, lone_limit
from jaxcse.planning.plan import Plan

FAR = 10.0  # A plan leaves room for any sigma to change by this factor.
TOO_FAR = 1e4  # It leaves no room for a sigma to shrink by this factor, unless that is constrained.
TIGHT = 1e2 * ORDINARY_WEIGHT  # Above this base weight, constraints can swamp ordinary readings.
MARGIN = 2.0  # At `lone_limit` itself, rounding can cost an error bar more than 1e-4 of its size.
WEAKEST = 0.1  # This share of the readings sets the base weight.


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
        limit = MARGIN * lone_limit(float(settings.base_weight))
        least = np.minimum(analysed / FAR, np.maximum(analysed / TOO_FAR, limit))
        least = np.where(analysed < ABSENT_SIGMA, least, limit)
        least[is_constrained | settings.paper_weights] = 0
        return cls(analysed, least, is_constrained, bool(settings.base_weight > TIGHT))

    def is_undercut(self, sigma: np.ndarray) -> bool:
        """Whether some row needs a multiplier that it lacks. A sigma that has become 0 is invalid
        instead."""
        needed = self.needs_multiplier(sigma)
        return bool(needed and (sigma[sigma < self.least] >= VANISHING_SIGMA).all())

    def needs_multiplier(self, sigma: Any) -> Any:
        """Whether some sigma is below its least, for an array of NumPy's or of JAX's. After a
        tight analysis the least sigmas grow as much as those of the weakest readings have."""
        is_below = (sigma < self.least).any()
        if not self.is_tight:
            return is_below
        xp, counts = sigma.__array_namespace__(), sigma < ABSENT_SIGMA
        lacks = counts & (self.least > 0)
        room = xp.where(lacks, sigma / xp.where(lacks, self.least, 1), xp.inf).min()
        has_outgrown = counts & (xp.where(counts, sigma, 0) / room.clip(1) > self.analysed)
        return is_below | ((has_outgrown & (self.analysed > 0)).sum() > WEAKEST * counts.sum())

    def is_far(self, sigma: np.ndarray) -> bool:
        """Whether some sigma is far from the analysed one, either way."""
        is_near = (sigma / FAR <= self.analysed) & (self.analysed / FAR <= sigma)
        return bool(np.any((sigma < ABSENT_SIGMA) & ~is_near))
