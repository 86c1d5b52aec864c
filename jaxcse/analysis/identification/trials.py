"""Estimating a scan again with some causes corrected, and fitting their sizes."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from jaxcse.analysis.identification import causes
from jaxcse.analysis.identification.causes import FITTED, Cause
from jaxcse.analysis.identification.linear import Linearisation, Places
from jaxcse.errors import quietly
from jaxcse.estimation.estimator import Estimator, OneOffEstimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.solving.plausibility import PLAUSIBLE_VOLTAGE
from jaxcse.solving.solution import Status

# For each cause, in the order in which they were found: the logarithms of its fitted factors.
Corrections = Mapping[Cause, np.ndarray]

MOST_STEPS = 10
LONGEST_STEP = 10.0  # A factor
HALVINGS = 3
SETTLED = 0.05, 1e-5  # A fit ends when a step would gain less than this, plus this share


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    corrections: Corrections
    estimate: Estimate
    places: Places

    @cached_property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @cached_property
    def is_sane(self) -> bool:
        """Whether its voltages are such that a linearisation, or a start, is of use."""
        size, (low, high) = abs(np.asarray(self.estimate.voltage)), PLAUSIBLE_VOLTAGE
        return bool(np.all((size == 0) | ((size > low) & (size < high))))

    @cached_property
    def residuals(self) -> np.ndarray:
        return np.asarray(self.estimate.residual) + self._idle

    @cached_property
    def _idle(self) -> np.ndarray:
        return causes.idle_residuals(self.estimate)

    @cached_property
    @np.errstate(over="ignore")
    def misfit(self) -> float:
        """The objective, with the idle rows and the priors of the fitted factors. It is infinite
        if there is no estimate."""
        if not self.converged:
            return np.inf
        _, logs, precision = _fitted(self.corrections)
        total = float(self.estimate.objective) + np.sum(self._idle**2) + logs @ precision @ logs
        return float(total)

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.places, self.estimate, flat=not self.converged)

    def forget(self) -> None:
        """Let go of the linearisation, which holds a factor."""
        vars(self).pop("linear", None)

    def in_order(self, order: list[Cause]) -> "Trial":
        return dataclasses.replace(self, corrections={k: self.corrections[k] for k in order})


class Trials:
    """Of one scan. The `estimator` must be one of least squares, weighted by the sigmas."""

    def __init__(self, estimator: Estimator, scan: Measurements) -> None:
        self.estimator, self.scan, self.network = estimator, scan, estimator.network
        self.places = Places(estimator._setup)
        self._by_released = {frozenset[int](): (estimator, self.places)}

    def corrected(self, corrections: Corrections) -> tuple[Network, Measurements]:
        """A bus that injects after all gets a load of 1 pu, whose size no estimate reads."""
        arrays: dict[str, np.ndarray] = {}

        def own(name: str) -> np.ndarray:
            if name not in arrays:
                owner = self.scan if name == "value" else self.network
                arrays[name] = np.array(getattr(owner, name))
            return arrays[name]

        for (kind, k), logs in corrections.items():
            if kind == causes.READING:
                own("value")[rows_of(self.scan, k)] = np.nan
            elif kind == causes.STATUS:
                own("in_service")[k] ^= True
            elif kind == causes.ZERO_INJECTION:
                own("load")[k] = 1
            else:
                for name, log in zip(FITTED[kind][0], logs, strict=True):
                    own(name)[k] *= np.exp(log)
        scan = self.scan.replace(value=arrays.pop("value")) if "value" in arrays else self.scan
        return self.network.replace(**arrays) if arrays else self.network, scan

    def released(self, corrections: Corrections) -> frozenset[int]:
        """The zero injections that a load does not cancel, since the user listed them."""
        if self.estimator._setup.settings.automatic_zeros:
            return frozenset()
        return frozenset(k for kind, k in corrections if kind == causes.ZERO_INJECTION)

    def estimate(self, corrections: Corrections, near: Trial | None = None) -> Trial:
        """As they stand. The iteration starts at the estimate of a trial that is `near`."""
        if (released := self.released(corrections)) not in self._by_released:
            other = rebuilt(OneOffEstimator, self.estimator, self.network, self.scan, released)
            self._by_released[released] = other, Places(other._setup)
        estimator, places = self._by_released[released]
        network, scan = self.corrected(corrections)
        start = near.estimate if near and near.is_sane else None
        given = None if network is self.network else network
        return Trial(corrections, estimator(scan, network=given, start=start, throw=False), places)

    def adding(self, base: Trial, cause: Cause, hopeless: float = np.inf) -> Trial:
        """With one more cause, and all factors fitted. See `fit`."""
        if cause.kind in FITTED:
            logs = np.zeros(len(FITTED[cause.kind][0]))
            trial = dataclasses.replace(base, corrections={**base.corrections, cause: logs})
            vars(trial)["linear"] = base.linear  # Nothing has changed yet
        else:
            near = None if cause.kind == causes.STATUS else base
            trial = self.estimate({**base.corrections, cause: np.zeros(0)}, near)
        return self.fit(trial, hopeless)

    def without(self, trial: Trial, cause: Cause) -> Trial:
        others = {other: logs for other, logs in trial.corrections.items() if other != cause}
        return self.estimate(others)

    def fit(self, trial: Trial, hopeless: float = np.inf) -> Trial:
        """Gauss-Newton steps on the factors, with the state estimated afresh after each. They stop
        early if they cannot bring the misfit below `hopeless`."""
        if not any(cause.kind in FITTED for cause in trial.corrections):
            return trial
        for count in range(MOST_STEPS):
            step, gain = _step(trial)
            if trial.converged and not gain > SETTLED[0] + SETTLED[1] * trial.misfit:
                break
            if count and trial.misfit - 2 * gain > hopeless:
                break
            for halved in range(HALVINGS if trial.converged else 1):
                new = self.estimate(_moved(trial.corrections, step / 2**halved), trial)
                if new.misfit < trial.misfit:
                    break
            else:
                break
            trial = new
        return trial


def _fitted(corrections: Corrections) -> tuple[list[Cause], np.ndarray, np.ndarray]:
    """The causes that have factors, their logarithms, and the inverse of their prior covariance."""
    fitted = [cause for cause in corrections if cause.kind in FITTED]
    blocks = [np.linalg.inv(FITTED[cause.kind][1]) for cause in fitted]
    logs = np.concatenate([np.zeros(0), *(corrections[cause] for cause in fitted)])
    return fitted, logs, scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)


@np.errstate(all="ignore")  # A step that is not finite leads to no estimate
def _step(trial: Trial) -> tuple[np.ndarray, float]:
    """The step of the logarithms, and what it would take off the misfit."""
    linear, network = trial.linear, trial.estimate.network
    (fitted, logs, precision), pulls, signatures = _fitted(trial.corrections), [], []
    for kind, k in fitted:
        index = linear.places.of_branches(np.array([k]))[0]
        slopes = causes.current_slopes(linear, network, kind, np.array([k]))[0]
        pulls.append(slopes @ linear.force[index])
        signatures.append(linear.signatures(index, slopes))
    gradient, jacobian = np.concatenate(pulls) + precision @ logs, np.concatenate(signatures)
    try:
        change = -np.linalg.solve(jacobian @ jacobian.T + precision, gradient)
    except np.linalg.LinAlgError:
        change = 0 * gradient
    # Readings are nearer to linear in a factor than in its logarithm.
    return np.log(np.clip(1 + change, 1 / LONGEST_STEP, LONGEST_STEP)), float(-gradient @ change)


def _moved(corrections: Corrections, step: np.ndarray) -> Corrections:
    parts = np.split(step, np.cumsum([len(logs) for logs in corrections.values()]))
    return {cause: logs + part for (cause, logs), part in zip(corrections.items(), parts)}  # noqa: B905


def rows_of(scan: Measurements, row: int) -> list[int]:
    """A polar phasor goes as a whole."""
    return [k for k in (row, int(scan.layout.partner[row])) if k >= 0]


def rebuilt(
    kind: Any,
    estimator: Estimator,
    network: Network,
    scan: Measurements,
    released: frozenset[int] = frozenset(),
    **changes: Any,
) -> Any:
    """An estimator of some `kind` with the options of this one, but for the `changes`, and without
    the zero injections at the `released` buses."""
    setup = estimator._setup
    options = dataclasses.asdict(setup.options) | changes
    if not setup.settings.automatic_zeros:
        listed = np.flatnonzero(Places(setup).zero_injections[:, 0] >= 0).tolist()
        options["zero_injection"] = [network.bus_ids[k] for k in listed if k not in released]
    with quietly():
        return kind(network, scan, **options)
