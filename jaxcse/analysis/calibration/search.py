"""Levenberg-Marquardt steps in the parameters alone: the method of variable projection."""

from typing import NamedTuple

import numpy as np

from jaxcse.analysis.calibration.scans import Scans
from jaxcse.errors import ConvergenceError, UnobservableError
from jaxcse.estimation.result import Estimate

SETTLED = 1e-4  # The length of the last step, in the parameters' own standard deviations
MOST_TRIALS = 100
KEEPS_MATRIX = 0.1  # A step this much shorter than the last shows that the old matrix will do
BLURRED = 1e-7  # Relative. Rounding may hide a smaller change of the loss

# Shares of the decrease that a step promised. Below the first it is undone, below the second the
# damping rises, and above the third that falls.
USELESS, POOR, GOOD = 0.01, 0.25, 0.75
DAMPING_FACTOR = 5.0
# At an optimum where the readings say almost nothing of a parameter, only a damped step is short.
# It counts if the damping is no more than a prior of 1% of the parameter's size would give.
SETTLED_DAMPING = 1e4

# Readings are blind to a change of the parameters if it has less than this share of the information
# that known states would give. Rounding leaves about 1e-15.
BLIND = 1e-13
VAGUE = 1e3  # Per unit. They are also blind to a parameter with such a standard deviation
INVOLVED = 1e-4  # Of a blind direction of length 1: a parameter's part that is not mere rounding

# The solves are refined unless the matrix exceeds their rounding so many times, in every direction.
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
        self.scans, self.unknowns, self.prior_weight = scans, scans.unknowns, prior_weight
        self.given, self.metric, self.passes = self.unknowns.given(), self.unknowns.size() ** -2, 1

    def run(self) -> Optimum:
        here = self._point(self.given, self.scans.estimate(self.given, throw=True))
        matrix, is_fresh = self._information(here), True
        damping, last, steps = 0.0, np.inf, 0

        def step_at(damping: float) -> tuple[np.ndarray, float]:
            step = -_inverse_times(matrix + np.diag(damping * self.metric), here.gradient)
            return step, np.sqrt(abs(step @ here.gradient))

        for _ in range(MOST_TRIALS):
            length = step_at(min(damping, SETTLED_DAMPING))[1]
            if not is_fresh and not SETTLED < length < KEEPS_MATRIX * last:
                matrix, is_fresh = self._information(here), True
                length = step_at(min(damping, SETTLED_DAMPING))[1]
            if length <= SETTLED:
                covariance = _inverse_times(matrix, np.eye(len(matrix)))
                return Optimum(here.values, covariance, here.estimates, steps)

            step = step_at(damping)[0]
            there, share = self._try(here, step, matrix)
            last = length
            if share > USELESS:
                here, is_fresh, steps = there, False, steps + 1
            if share > GOOD:
                damping /= DAMPING_FACTOR
            elif not share > POOR:  # At least as much as halves the step
                curvature = step @ matrix @ step / (step**2 @ self.metric)
                damping = max(DAMPING_FACTOR * damping, curvature)

        moving = abs(step_at(0)[0]) * np.sqrt(self.metric)
        which = self.unknowns.describe(np.flatnonzero(moving >= moving.max() / 10))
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

    def _try(self, here: _Point, step: np.ndarray, matrix: np.ndarray) -> tuple[_Point, float]:
        """Where a step leads, and the share of the promised decrease that it brings."""
        values = self.unknowns.advance(here.values, step)
        estimates = self.scans.estimate(values, throw=False)
        if not all(estimate.converged for estimate in estimates):
            return here, 0.0
        there, promised = self._point(values, estimates), step @ (here.gradient + matrix @ step / 2)
        change = there.loss - here.loss
        if abs(change) < BLURRED * (1 + abs(here.loss)):
            change = step @ (here.gradient + there.gradient) / 2
        return there, change / promised

    def _information(self, here: _Point) -> np.ndarray:
        """That of the scans and the prior. Raises if it is singular."""
        evidence = self.scans.weigh(here.values, here.estimates, self.passes)
        own = (evidence.information + evidence.information.T) / 2

        # In these units the rounding errors of all its entries are alike.
        unit = np.maximum(np.maximum(evidence.held, np.diag(own)), VAGUE**-2 / BLIND)
        scaled, prior = own / np.sqrt(np.outer(unit, unit)), self.prior_weight / unit
        doubt = CLEAR * evidence.rounding / unit if self.passes == 1 else 0
        least = np.linalg.eigvalsh(scaled + np.diag(np.minimum(prior, 1) - doubt))[0]
        if self.passes == 1 and least < BLIND:
            self.passes = REFINED_PASSES
            return self._information(here)
        if least >= BLIND:
            return own + np.diag(self.prior_weight)

        amounts, directions = np.linalg.eigh(scaled[np.ix_(free := prior == 0, free)])
        involved = np.linalg.norm(directions[:, amounts < BLIND], axis=1) > INVOLVED
        if involved.any():
            which = self.unknowns.describe(np.flatnonzero(free)[involved])
            raise UnobservableError(
                f"The readings do not determine the {which}: other values would fit as well. Leave "
                "some of these out, give them a prior_sigma, or add readings or scans at other "
                "loads."
            )
        # A prior holds what is blind, but is so wide that rounding would outweigh it.
        return own + np.diag(np.where(free, 0, np.maximum(self.prior_weight, BLIND * unit)))


def _inverse_times(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Scaled first, since the parameters' units differ by many orders."""
    scale = np.diag(matrix) ** -0.5
    return (scale * np.linalg.solve(matrix * np.outer(scale, scale), (scale * right.T).T).T).T
