"""Trying a hypothesis by estimating again, and comparing the hypotheses that were tried.

All hypotheses are compared on one scale. The score of a hypothesis is the chi-square that remains
after its correction, plus a penalty for the numbers that it was free to fit. A difference of two
scores is twice the logarithm of the odds.
"""

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jax.typing import ArrayLike

from jaxcse.analysis.hypotheses.kinds import PARAMETERS, Corrections, Hypothesis, corrected
from jaxcse.analysis.hypotheses.residuals import has_plausible_voltages, voltage_excess
from jaxcse.estimation.result import PLAUSIBLE_LEVEL, Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options
from jaxcse.reporting.consistency import fit_test, noise_scale
from jaxcse.reporting.energisation import ignored_residuals
from jaxcse.solving.solution import Status

MARGIN = 2 * np.log(20)  # Two hypotheses whose scores differ by less have odds within 20 to 1

# These constants govern the Gauss-Newton iteration on the fitted factors.
MOST_STEPS = 10
LONGEST_STEP = 10.0  # One step multiplies or divides a factor by at most this much
HALVINGS = 3  # A step that does not lower the chi-square is tried at so many lengths in all
LEAST_GAIN = 0.05  # The fit ends when a step would lower the chi-square by less than this
LEAST_RELATIVE_GAIN = 1e-5  # This share of the objective is added to that least gain
DIFFERENCE_STEP = 1e-3  # This relative change of a factor is far above an estimate's tolerance


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """The estimate of a scan after some corrections. `options` are those of the estimator."""

    corrections: Corrections
    estimate: Estimate
    options: Options

    @cached_property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @cached_property
    def has_plausible_state(self) -> bool:
        """Whether the voltages are good enough to start from, or to linearise at."""
        return self.converged and has_plausible_voltages(self.estimate)

    @cached_property
    def fits(self) -> bool:
        """Whether the readings check each other and agree, at voltages that a network can have."""
        estimate = self.estimate
        return (
            self.converged
            and int(estimate.degrees_of_freedom) >= 1
            and not voltage_excess(estimate).any()
            and fit_test(estimate, self.options).chance >= PLAUSIBLE_LEVEL
        )

    @cached_property
    def noise(self) -> float:
        """The largest standard deviation of a weighted reading: 1 with `weights="sigma"`."""
        return noise_scale(self.estimate, self.options)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The residuals in sigmas, with those of the rows that the estimate ignores: (rows,)."""
        return np.asarray(self.estimate.residual) / self.noise + self._ignored

    @property
    @np.errstate(over="ignore")
    def objective(self) -> float:
        """The estimate's objective, in squared sigmas."""
        return float(self.estimate.objective) / np.square(self.noise)

    @cached_property
    @np.errstate(over="ignore")
    def chi_square(self) -> float:
        """The objective, plus the ignored rows' squares and the fitted factors' priors. It is
        infinite if there is no estimate."""
        if not self.converged:
            return np.inf
        logs, precision = _logs_and_precision(self.corrections)
        return float(self.objective + np.sum(self._ignored**2) + logs @ precision @ logs)

    @cached_property
    def _ignored(self) -> np.ndarray:
        return ignored_residuals(self.estimate)


class Candidate(NamedTuple):
    """A hypothesis that has been tried. A lower score is better."""

    hypothesis: Hypothesis
    trial: Trial
    score: float


class Finding(NamedTuple):
    """The hypothesis that is chosen, and those that are about as likely, the likeliest first."""

    leader: Candidate
    rivals: list[Candidate]


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The candidates, the likeliest first."""
    return sorted(candidates, key=lambda each: (each.score, each.hypothesis.words))


def rivals_of(leader: Candidate, candidates: Iterable[Candidate]) -> list[Candidate]:
    """The other candidates that the leader does not beat by 20 to 1, the likeliest first."""
    reach = leader.score + MARGIN
    return ranked(each for each in candidates if each is not leader and each.score <= reach)


@dataclasses.dataclass(eq=False)
class Trials:
    """Tries hypotheses on one scan. It needs nothing of an estimator but its call.

    Attributes:
        estimator: An `Estimator`, or a `PartialEstimator` if no hypothesis changes the network.
        network: The network that the estimator analysed.
        scan: The readings as given.
        options: The estimator's options.
        penalty: What a hypothesis adds to its score for its unknowns.
        start: The voltages from which a trial starts, unless it is near another trial.
    """

    estimator: Callable[..., Estimate]
    network: Network
    scan: Measurements
    options: Options
    penalty: Callable[[Hypothesis], float]
    start: ArrayLike | Estimate | None = None

    def estimate(
        self, corrections: Corrections, near: Trial | None = None, throw: bool = False
    ) -> Trial:
        """Estimate with these corrections, from the state of a `near` trial, and fit nothing."""
        network, scan = corrected(self.network, self.scan, corrections)
        given = {
            "network": None if network is self.network else network,
            "start": near.estimate if near and near.has_plausible_state else self.start,
        }
        given = {name: argument for name, argument in given.items() if argument is not None}
        estimate = self.estimator_for(corrections)(scan, throw=throw, **given)
        return Trial(corrections, estimate, self.options)

    def test(
        self, hypothesis: Hypothesis, base: Trial | None = None, hopeless: float = np.inf
    ) -> Candidate:
        """Try a hypothesis alone, or on top of a `base` trial, and `fit` all the factors."""
        logs = np.zeros(len(hypothesis.edits) if hypothesis.is_fitted else 0)
        corrections = {**(base.corrections if base else {}), hypothesis: logs}
        if base and hypothesis.is_fitted:  # Factors of 1 change nothing, so the estimate stands
            trial = dataclasses.replace(base, corrections=corrections)
        else:
            # Switching can energise a dead bus, so the base's voltages are then no start.
            switches = any(edit.array == "in_service" for edit in hypothesis.edits)
            trial = self.estimate(corrections, None if switches else base)
        return self.scored(hypothesis, self.fit(trial, hopeless))

    def scored(self, hypothesis: Hypothesis, trial: Trial) -> Candidate:
        """The candidate for a hypothesis that a trial has corrected."""
        return Candidate(hypothesis, trial, trial.chi_square + self.penalty(hypothesis))

    def fit(self, trial: Trial, hopeless: float = np.inf) -> Trial:
        """Fit a trial's factors by Gauss-Newton steps, and estimate the state again after each.
        The steps stop early if they cannot bring the chi-square below `hopeless`."""
        if not any(hypothesis.is_fitted for hypothesis in trial.corrections):
            return trial
        for count in range(MOST_STEPS):
            step, gain = self._step(trial)
            if trial.converged and not gain > LEAST_GAIN + LEAST_RELATIVE_GAIN * trial.objective:
                break
            if count and trial.chi_square - 2 * gain > hopeless:
                break
            for halved in range(HALVINGS if trial.converged else 1):
                new = self.estimate(_moved(trial.corrections, step / 2**halved), trial)
                if new.chi_square < trial.chi_square:
                    break
            else:
                break
            trial = new
        return trial

    def estimator_for(self, corrections: Corrections) -> Callable[..., Estimate]:
        """The estimator of a trial. A subclass may build another for some corrections."""
        return self.estimator

    def derivatives(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient of the objective, (factors,), and the Jacobian of the residuals,
        (factors, residuals), by a relative change of each fitted factor.

        The state follows its optimum. These difference quotients cost one estimate for each factor.
        """
        count = sum(map(len, trial.corrections.values()))
        moved = [
            self.estimate(_moved(trial.corrections, step), trial).residuals
            for step in np.log1p(DIFFERENCE_STEP) * np.eye(count)
        ]
        jacobian = (np.array(moved) - trial.residuals) / DIFFERENCE_STEP
        return jacobian @ trial.residuals, jacobian

    @np.errstate(all="ignore")  # A step that is not finite only leads to a trial with no estimate
    def _step(self, trial: Trial) -> tuple[np.ndarray, float]:
        """The step of the factors' logarithms, and the drop of the chi-square that it predicts."""
        logs, precision = _logs_and_precision(trial.corrections)
        gradient, jacobian = self.derivatives(trial)
        gradient = gradient + precision @ logs
        try:
            change = -np.linalg.solve(jacobian @ jacobian.T + precision, gradient)
        except np.linalg.LinAlgError:
            change = 0 * gradient
        # Readings are nearer to linear in a factor than in its logarithm.
        step = np.log(np.clip(1 + change, 1 / LONGEST_STEP, LONGEST_STEP))
        return step, float(-gradient @ change)


def _logs_and_precision(corrections: Corrections) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of all fitted factors, (factors,), and the inverse of their prior covariance,
    (factors, factors)."""
    blocks = [np.linalg.inv(PARAMETERS[each.kind].prior) for each in corrections if each.is_fitted]
    logs = np.concatenate([np.zeros(0), *corrections.values()])
    return logs, scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)


def _moved(corrections: Corrections, step: np.ndarray) -> Corrections:
    """The corrections after a step, shaped (factors,), of their factors' logarithms."""
    parts = np.split(step, np.cumsum([len(logs) for logs in corrections.values()])[:-1])
    return {each: corrections[each] + part for each, part in zip(corrections, parts, strict=True)}
