"""The trials of identification, which keep the problem linearised at each estimate."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from jaxcse.analysis.hypotheses.kinds import ZERO_INJECTION, Corrections, Hypothesis
from jaxcse.analysis.hypotheses.trials import Trial, Trials
from jaxcse.analysis.identification.directions import current_derivatives
from jaxcse.analysis.identification.linear import ErrorResponse, Places
from jaxcse.errors import quietly
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements

PER_UNKNOWN = 2.0  # This is Akaike's penalty for each number that is fitted

Built = TypeVar("Built")


class LinearTrials(Trials):
    """The linearisation serves the screen, and gives the derivatives of a fit with no further
    estimate. The estimator must be one of least squares, weighted by the sigmas."""

    estimator: Estimator

    def __init__(self, estimator: Estimator, scan: Measurements) -> None:
        super().__init__(estimator, estimator.network, scan, estimator.options, _penalty)
        # Each set of released buses has its own estimator, and so its own vector of errors.
        self._analysed = {frozenset[int](): (estimator, Places(setup_of(estimator)))}
        self._linearised = WeakKeyDictionary[Estimate, ErrorResponse]()

    def linearisation(self, trial: Trial) -> ErrorResponse:
        """The problem at a trial's estimate, or at the flat start if the trial has no estimate."""
        if (linear := self._linearised.get(trial.estimate)) is None:
            places = self._analysis(trial.corrections)[1]
            linear = ErrorResponse(places, trial.estimate, flat=not trial.converged)
            self._linearised[trial.estimate] = linear
        return linear

    def forget(self, trial: Trial) -> None:
        """Free a trial's linearisation, which holds a factor of the KKT matrix."""
        self._linearised.pop(trial.estimate, None)

    def derivatives(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """As `Trials.derivatives`, at the cost of one substitution for each factor."""
        linear, network = self.linearisation(trial), trial.estimate.network
        gradient, jacobian = [], []
        for hypothesis in trial.corrections:
            if hypothesis.is_fitted:
                branch = np.array([hypothesis.position])
                entries = linear.places.of_branches(branch)[0]
                directions = current_derivatives(linear, network, hypothesis.kind, branch)[0]
                gradient.append(directions @ linear.gradient[entries])
                jacobian.append(linear.signatures(entries, directions))
        return np.concatenate(gradient), np.concatenate(jacobian)

    def estimator_for(self, corrections: Corrections) -> Estimator:
        return self._analysis(corrections)[0]

    def released(self, corrections: Corrections) -> frozenset[int]:
        """The corrected zero injections that need a new estimator. A load cancels an automatic
        zero injection, but not a bus that the user listed."""
        if setup_of(self.estimator).settings.automatic_zeros:
            return frozenset()
        return frozenset(each.position for each in corrections if each.kind == ZERO_INJECTION)

    def _analysis(self, corrections: Corrections) -> tuple[Estimator, Places]:
        if (released := self.released(corrections)) not in self._analysed:
            other = rebuilt(OneOffEstimator, self.estimator, self.network, self.scan, released)
            self._analysed[released] = other, Places(setup_of(other))
        return self._analysed[released]


def _penalty(hypothesis: Hypothesis) -> float:
    return PER_UNKNOWN * hypothesis.unknowns


def rebuilt(
    build: Callable[..., Built],
    estimator: Estimator,
    network: Network,
    scan: Measurements,
    released: frozenset[int] = frozenset(),
    **changes: object,
) -> Built:
    """Build another estimator with this estimator's options, but for the `changes`, and without
    the zero injections at the `released` buses."""
    setup = setup_of(estimator)
    options = dataclasses.asdict(setup.options) | changes
    if not setup.settings.automatic_zeros:
        listed = np.flatnonzero(Places(setup).zero_injections[:, 0] >= 0).tolist()
        options["zero_injection"] = [network.bus_ids[k] for k in listed if k not in released]
    with quietly():
        return build(network, scan, **options)
