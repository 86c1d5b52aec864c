"""The trials of identification, which keep the problem linearised at each estimate."""

import dataclasses
from collections.abc import Callable, Collection
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from jaxcse.analysis.hypotheses.kinds import (
    ZERO_INJECTION,
    Corrections,
    Hypothesis,
    connection,
    corrected,
)
from jaxcse.analysis.hypotheses.trials import Trial, Trials
from jaxcse.analysis.identification.directions import current_derivatives
from jaxcse.analysis.identification.linear import ErrorResponse, Places
from jaxcse.errors import quietly
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements

PER_UNKNOWN = 2.0  # This is Akaike's penalty for each number that is fitted
MOST_ANALYSES = 16  # So many of the latest estimators are kept

# The options under which the scores of hypotheses hold.
LEAST_SQUARES: dict[str, Any] = {"loss": "squared", "weights": "sigma", "pseudo_weight": None}

Built = TypeVar("Built")


class LinearTrials(Trials):
    """The linearisation serves the screen, and gives the derivatives of a fit with no further
    estimate. The estimator must be one of least squares, weighted by the sigmas."""

    estimator: Estimator

    def __init__(self, estimator: Estimator, scan: Measurements) -> None:
        super().__init__(estimator, estimator.network, scan, estimator.options, _penalty)
        # Each set of the hypotheses that change the structure has its own estimator, and so its own
        # vector of errors.
        self._analysis = lru_cache(MOST_ANALYSES)(partial(_analysis, estimator, scan))
        self._linearised = WeakKeyDictionary[Estimate, ErrorResponse]()

    def linearisation(self, trial: Trial) -> ErrorResponse:
        """The problem at a trial's estimate, or at the flat start if the trial has no estimate."""
        if (linear := self._linearised.get(trial.estimate)) is None:
            places = self._analysis(self.structural(trial.corrections))[1]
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
                ((_, entries, slopes),) = current_derivatives(
                    linear, network, hypothesis.kind, branch
                )
                gradient.append(slopes[0] @ linear.gradient[entries[0]])
                jacobian.append(linear.signatures(entries[0], slopes[0]))
        return np.concatenate(gradient), np.concatenate(jacobian)

    def estimator_for(self, corrections: Corrections) -> Estimator:
        return self._analysis(self.structural(corrections))[0]

    def structural(self, corrections: Corrections) -> frozenset[Hypothesis]:
        """The corrections that need a new estimator: wrong phases, and zero injections that the
        user listed. A load cancels an automatic zero injection."""
        is_listed = not setup_of(self.estimator).settings.automatic_zeros
        return frozenset(
            each
            for each in corrections
            if each.wiring or (is_listed and each.kind == ZERO_INJECTION)
        )


def _analysis(
    estimator: Estimator, scan: Measurements, structural: frozenset[Hypothesis]
) -> tuple[Estimator, Places]:
    if structural:
        network, scan = corrected(estimator.network, scan, dict.fromkeys(structural, np.zeros(0)))
        estimator = rebuilt(OneOffEstimator, estimator, network, scan, structural)
    return estimator, Places(setup_of(estimator))


def _penalty(hypothesis: Hypothesis) -> float:
    return PER_UNKNOWN * hypothesis.unknowns


def rebuilt(
    build: Callable[..., Built],
    estimator: Estimator,
    network: Network,
    scan: Measurements,
    hypotheses: Collection[Hypothesis] = (),
    **changes: object,
) -> Built:
    """Build another estimator with this estimator's options, but for the `changes`. A list of zero
    injections is corrected for the `hypotheses`, as the network and the scan already are."""
    setup = setup_of(estimator)
    options = dataclasses.asdict(setup.options) | changes
    if not setup.settings.automatic_zeros:
        listed = connection(network, hypotheses)[Places(setup).zero_injections[:, 0] >= 0]
        released = [each.position for each in hypotheses if each.kind == ZERO_INJECTION]
        options["zero_injection"] = [network.bus_ids[k] for k in np.setdiff1d(listed, released)]
    with quietly():
        return build(network, scan, **options)
