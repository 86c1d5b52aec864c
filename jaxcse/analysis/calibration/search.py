"""Gauss-Newton steps in the parameters alone: the method of variable projection."""

from typing import NamedTuple

import numpy as np

from jaxcse.analysis.calibration.scans import Scans
from jaxcse.errors import ConvergenceError, UnobservableError
from jaxcse.estimation.result import Estimate
from jaxcse.inference.information import Evidence

SETTLED = 1e-4  # The length of the last step, in the parameters' own standard deviations
MOST_STEPS = 100
MOST_TRIALS = 20  # Of the length of one step
SUFFICIENT = 0.1  # The share of the promised decrease that a step must bring
KEEPS_MATRIX = 0.1  # A step this much shorter than the last shows that the old matrix will do
LOSS_ROUNDING = 1e-9  # Relative. A smaller rise of the loss means nothing

# Readings are blind to a change of the parameters if it has less than this share of the information
# that known states would give. Rounding leaves about 1e-15.
BLIND = 1e-13
VAGUE = 1e3  # Per unit. They are also blind to a parameter with such a standard deviation
INVOLVED = 1e-4  # Of a blind direction of length 1: a parameter's part that is not mere rounding

# A solve is refined unless the least eigenvalue exceeds its rounding so many times.
CLEAR = 1e4
REFINED_PASSES = 3


class Optimum(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    estimates: list[Estimate]
    iterations: int


class _Point(NamedTuple):
    values: np.ndarray
    estimates: list[Estimate]
    loss: float
    gradient: np.ndarray


class Search:
    """The loss includes a prior, with this weight on each parameter's change."""

    def __init__(self, scans: Scans, prior_weight: np.ndarray) -> None:
        self.scans, self.prior_weight, self.given = scans, prior_weight, scans.unknowns.given()
        self.passes = 1

    def run(self) -> Optimum:
        here = self._point(self.given, self.scans.estimate(self.given, None))
        covariance, is_fresh, last = self._covariance(here), True, np.inf
        for iteration in range(MOST_STEPS):
            length = _length(here.gradient, covariance)
            if not is_fresh and not SETTLED < length < KEEPS_MATRIX * last:
                covariance = self._covariance(here)
                length = _length(here.gradient, covariance)
            if length <= SETTLED:
                return Optimum(here.values, covariance, here.estimates, iteration)
            step = -covariance @ here.gradient
            if (there := self._line_search(here, step)) is None:
                break
            here, is_fresh, last = there, False, length

        moving = abs(step) / np.sqrt(np.diag(covariance))
        which = self.scans.unknowns.describe(np.flatnonzero(moving >= moving.max() / 2))
        raise ConvergenceError(
            f"The calibration did not converge: the {which} kept moving. If the readings say "
            "little of it, give a prior_sigma or more scans. Otherwise look for bad data."
        )

    def _point(self, values: np.ndarray, estimates: list[Estimate]) -> _Point:
        evidence, change = self.scans.weigh(values, estimates, 0), values - self.given
        pull = self.prior_weight * change
        return _Point(
            values, estimates, evidence.loss + pull @ change / 2, evidence.gradient + pull
        )

    def _line_search(self, here: _Point, step: np.ndarray) -> _Point | None:
        """Halve the step until every scan has an estimate, and the loss has fallen."""
        for share in 0.5 ** np.arange(MOST_TRIALS):
            values = here.values + share * step
            estimates = self.scans.estimate(values, here.estimates)
            if all(estimate.converged for estimate in estimates):
                there = self._point(values, estimates)
                allowed = SUFFICIENT * share * (here.gradient @ step)
                if there.loss - here.loss <= allowed + LOSS_ROUNDING * (1 + abs(here.loss)):
                    return there
        return None

    def _covariance(self, here: _Point) -> np.ndarray:
        """The inverse of the information of the scans and the prior. Raises if there is none."""
        evidence = self.scans.weigh(here.values, here.estimates, self.passes)
        matrix, scale = _scaled(evidence)
        prior = self.prior_weight / scale**2
        least = np.linalg.eigvalsh(matrix + np.diag(np.minimum(prior, 1)))[0]
        if self.passes == 1 and least < CLEAR * np.max(evidence.rounding / scale**2) + BLIND:
            self.passes = REFINED_PASSES
            return self._covariance(here)
        if least < BLIND:
            free = np.flatnonzero(prior == 0)
            self._refuse_blind(matrix[np.ix_(free, free)], free)
            prior = np.where(prior > 0, np.maximum(prior, BLIND), 0)
        return np.linalg.inv(matrix + np.diag(prior)) / np.outer(scale, scale)

    def _refuse_blind(self, matrix: np.ndarray, entries: np.ndarray) -> None:
        amounts, directions = np.linalg.eigh(matrix)
        involved = np.linalg.norm(directions[:, amounts < BLIND], axis=1) > INVOLVED
        if involved.any():
            which = self.scans.unknowns.describe(entries[involved])
            raise UnobservableError(
                f"The readings do not determine the {which}: other values would fit as well. Leave "
                "some of these out, give them a prior_sigma, or add readings or scans at other "
                "loads."
            )


def _length(gradient: np.ndarray, covariance: np.ndarray) -> float:
    return np.sqrt(abs(gradient @ covariance @ gradient))


def _scaled(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The information, in units that make its rounding errors alike, and those units."""
    squared = np.maximum(evidence.held, np.diag(evidence.information))
    scale = np.sqrt(np.maximum(squared, VAGUE**-2 / BLIND))
    matrix = evidence.information / np.outer(scale, scale)
    return (matrix + matrix.T) / 2, scale
