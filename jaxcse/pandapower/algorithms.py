"""pandapower's algorithms and estimators. An estimator names the optimum, and an algorithm only
the way there, so the same estimator gives the same voltages under any algorithm."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcse.errors import ConvergenceError, InputError
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.constraints import NEARLY_EXACT_SIGMA

ESTIMATORS = {  # Those of each algorithm, the default first
    "wls": ("wls",),
    "wls_with_zero_constraint": ("wls",),
    "irwls": ("wls", "shgm"),
    "opt": ("wls", "lav", "ql", "qc"),
    "lp": ("lav",),
}
_SOLVER_CHOICES = ("opt_method", "verbose", "with_ortools")  # For solvers that we do not call

# A rejected reading keeps this share of the pull that it had at the threshold, so that rejecting
# both readings of a critical pair leaves no blind spot.
REJECTED = 1e-6

# A round gains as little as a tenth where readings pull against each other, so each of the
# `maximum_iterations` stands for so many rounds.
ROUNDS = 20
SLOWEST_RATE = 0.99

# The share of its weight that a reading keeps, from the size of a weighted residual beyond `a`.
Share = Callable[[np.ndarray, Any], np.ndarray]


def _huber(size: np.ndarray, a: Any) -> np.ndarray:
    return a / size


def _slope_of_one(size: np.ndarray, a: Any) -> np.ndarray:
    return np.minimum(1 / (2 * size), 1)


def _rejected(size: np.ndarray, a: Any) -> np.ndarray:
    return REJECTED * a / size


# A loss that is not convex starts from Huber's optimum, where a gross error stands alone.
_STAGES: dict[str, tuple[Share, ...]] = {
    "shgm": (_huber,),
    "ql": (_huber, _slope_of_one),
    "qc": (_huber, _rejected),
}


class Criterion(NamedTuple):
    """What an estimate minimises: one of pandapower's estimators, and its threshold in sigmas."""

    name: str
    a: float

    @property
    def reweights(self) -> bool:
        return self.name in _STAGES

    def weigh(self, scan: Measurements) -> Measurements:
        """pandapower's "lav" adds up the residuals in per unit, whatever their `std_dev`. So all
        get one sigma, the median."""
        if self.name != "lav":
            return scan
        sigma = np.asarray(scan.sigma)
        is_weighted = (sigma > NEARLY_EXACT_SIGMA) & is_present(0.0, sigma)
        common = np.median(sigma[is_weighted]) if is_weighted.any() else 1.0
        return scan.replace(sigma=np.where(is_weighted, common, sigma))


def choose_criterion(algorithm: Any, given: dict[str, Any]) -> tuple[Criterion, dict[str, Any]]:
    """The criterion that the keywords name, and the rest of them as options of an `Estimator`."""
    check_algorithm(algorithm)
    options = {key: item for key, item in given.items() if key not in _SOLVER_CHOICES}
    known = ESTIMATORS[algorithm]
    name, a = options.pop("estimator", known[0]), options.pop("a", None)
    if not isinstance(name, str) or name.lower() not in known:
        raise InputError(
            f"The algorithm {algorithm!r} has no option estimator={name!r}: choose from "
            f"{', '.join(known)}."
        )
    if (name := name.lower()) != "wls" and "loss" in options:
        raise InputError(f"The estimator {name!r} has its own loss, so loss cannot be given too.")
    if name == "lav":
        options["loss"] = "absolute"
    if name not in _STAGES:
        return Criterion(name, math.inf), options
    if not (isinstance(a, numbers.Real) and 0 < float(a) < math.inf):
        raise InputError(
            f"The estimator {name!r} needs a, its threshold in sigmas, as a positive number such "
            f"as 3, not {a!r}."
        )
    return Criterion(name, float(a)), options


def check_algorithm(algorithm: Any) -> None:
    if not isinstance(algorithm, str) or algorithm not in ESTIMATORS:
        raise InputError(f"algorithm must be one of {', '.join(ESTIMATORS)}, not {algorithm!r}.")


def reweigh(
    criterion: Criterion, estimator: Estimator, first: Estimate, throw: bool
) -> tuple[Estimate, int, bool]:
    """Iteratively reweighted least squares, from the `first` estimate until further rounds would
    move no voltage by more than the tolerance. Gives the last estimate, the rounds, and success."""
    options, rounds = estimator.options, 0
    scan, found, limit = first.scan, first, np.full(len(first.scan), criterion.a)
    if criterion.name == "shgm":
        # Schweppe's weight is the root of 1 less the leverage. A leverage point draws the estimate
        # to itself, and this makes the threshold as small as that makes its residual.
        redundancy = np.asarray(estimator.diagnose(scan, start=first).redundancy)
        limit = np.where(redundancy > 0, criterion.a * np.sqrt(redundancy), np.inf)

    share = np.ones(len(scan))
    for stage in _STAGES[criterion.name]:
        moved = left = math.inf
        while left > options.tolerance and rounds < ROUNDS * options.max_iterations:
            size, before = abs(np.asarray(found.residual)) / np.sqrt(share), found
            beyond, share = size > limit, np.ones(len(scan))
            share[beyond] = stage(size[beyond], limit[beyond])
            widened = scan.replace(sigma=np.asarray(scan.sigma) / np.sqrt(share))
            found, rounds = estimator(widened, start=before, throw=throw), rounds + 1
            if not found.converged:
                return found, rounds, False
            step = abs(np.asarray(found.voltage) - np.asarray(before.voltage)).max()
            moved, left = step, step / (1 - min(step / moved, SLOWEST_RATE))
    if throw and left > options.tolerance:
        raise ConvergenceError(
            f"The weights of the estimator {criterion.name!r} still changed after {rounds} rounds. "
            "Raise maximum_iterations, or a."
        )
    return found, rounds, bool(left <= options.tolerance)
