"""Saying what is wrong with a scan or its network, and correcting it."""

import numbers
from functools import partial
from typing import Any

import numpy as np

from jaxcse._compile import is_direct
from jaxcse._traced import refuse_traced
from jaxcse.analysis.alarm import causes as alarm
from jaxcse.analysis.identification import causes
from jaxcse.analysis.identification.causes import Cause
from jaxcse.analysis.identification.report import Identification, Suspect, describe
from jaxcse.analysis.identification.search import Search
from jaxcse.analysis.identification.trials import Trial, Trials, rebuilt, rows_of
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import InputError, check_type, warn
from jaxcse.estimation.estimator import Estimator, OneOffEstimator
from jaxcse.grid.feeder import refuse_feeder
from jaxcse.measurements.layout import ANGLE_KINDS
from jaxcse.measurements.scan import Measurements


def identify_errors(
    estimator: Estimator | PartialEstimator,
    scan: Measurements,
    *,
    level: float = 0.01,
    max_suspects: int = 20,
    throw: bool = True,
) -> Identification:
    """Find what is wrong: a reading, a branch's state, a tap, an impedance or a zero injection.

    Every possible cause is ranked by its normalised residual or Lagrange multiplier, and the
    leaders are confirmed by estimating again. The best is accepted, and the search repeats. Causes
    that the readings cannot tell from it are its `rivals`. The scan as given need not have an
    estimate. The search is by least squares, whatever the estimator's loss, and cannot run under a
    JAX transform. It warns if one wrong sign or unit would explain several suspects.

    Args:
        level: The highest chance that a scan with nothing wrong gets a suspect.
        max_suspects: The most errors to accept.
        throw: Whether to raise the estimator's error if no correction gives an estimate.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> field = network.replace(in_service=network.in_service.at[3].set(False))
    >>> scan = jaxcse.simulate(field, 0, jaxcse.simulate(network, None, "mixed"))
    >>> found = jaxcse.identify_errors(jaxcse.Estimator(network, scan), scan)
    >>> print(found.suspects[0])
    Branch 4 (bus 2 to 4) seems open.
    """
    given = {"scan": scan, "level": level, "max_suspects": max_suspects}
    refuse_traced("identify_errors", "It decides on the host, outside any transform.", **given)
    _check(estimator, scan, level, max_suspects)
    search = begin(estimator, scan, level)
    complete = search.run(int(max_suspects))
    before = float(search.first.estimate.objective)
    if len(search.trial.corrections) > 1:
        _warn_of_slips(search)
    if not search.trial.converged or not search.trial.corrections:
        diagnose = partial(estimator.diagnose, scan, level=level, throw=False)
        estimate = estimator(scan, throw=throw)
        return Identification((), estimator.network, scan, estimate, before, complete, diagnose)

    suspects, trial = _suspects(search), search.trial
    network, corrected = search.trials.corrected(trial.corrections)
    corrected = scan.replace(value=np.asarray(corrected.value)[: len(scan)])
    if injections := [each for each in suspects if each.kind == causes.ZERO_INJECTION]:
        load = np.array(network.load)
        for each in injections:
            load[network.topology.bus_position[each.element]] = -each.value
        network = network.replace(load=load)

    call: dict[str, Any] = {"start": trial.estimate}
    released = search.trials.released(trial.corrections)
    if isinstance(estimator, PartialEstimator):
        estimator = rebuilt(PartialEstimator, estimator._estimator, network, corrected, released)
        call = {}
    elif released:
        estimator = rebuilt(OneOffEstimator, estimator, network, corrected, released)
    elif network is not search.trials.network:
        call["network"] = network
    diagnose = partial(estimator.diagnose, corrected, level=level, throw=False, **call)
    estimate = estimator(corrected, throw=throw, **call)
    return Identification(suspects, network, corrected, estimate, before, complete, diagnose)


def begin(estimator: Estimator | PartialEstimator, scan: Measurements, level: float) -> Search:
    """A search on the whole network, by least squares. It has estimated the scan as given."""
    rows = len(scan)
    if isinstance(estimator, PartialEstimator):
        scan = scan if estimator.observability.observable else estimator._padded(scan)
        estimator = estimator._estimator
    options = estimator._setup.options
    if options.loss != "squared" or options.weights != "sigma":
        plain: dict[str, Any] = {"loss": "squared", "weights": "sigma", "pseudo_weight": None}
        estimator(scan, throw=False)  # It checks the scan against what was analysed
        estimator = rebuilt(OneOffEstimator, estimator, estimator.network, scan, **plain)
    return Search(Trials(estimator, scan), rows, level)


@np.errstate(all="ignore")
def _warn_of_slips(search: Search) -> None:
    """One wrong sign or unit on many readings passes for several errors of other kinds."""
    trials, first = search.trials, search.first
    solve, options = partial(trials.estimator, throw=False), trials.estimator._setup.options
    simpler = alarm.Search(solve, trials.network, trials.scan, options, varies_network=False)
    if slips := list(simpler.slips(first.estimate if first.converged else None)):
        warn(
            f"One slip may stand behind all these suspects: the readings fit if {min(slips).words}."
        )


def _suspects(search: Search) -> tuple[Suspect, ...]:
    """The values are those of the whole set of corrections. The objectives are those on the way."""
    trials, final, suspects = search.trials, search.trial, []
    earlier: dict[Cause, np.ndarray] = {}

    def suspect(cause: Cause, trial: Trial, rivals: tuple[Suspect, ...] = ()) -> Suspect:
        so_far = earlier | {cause: trial.corrections[cause]}
        then = trial if so_far.keys() == trial.corrections.keys() else trials.estimate(so_far)
        return name_suspect(trials, cause, trial, float(then.estimate.objective), rivals)

    for cause, logs in final.corrections.items():
        rivals = [each for each in search.rivals[cause] if each.cause not in final.corrections]
        suspects.append(suspect(cause, final, tuple(suspect(*each[:2]) for each in rivals)))
        earlier[cause] = logs
    return tuple(suspects)


def name_suspect(
    trials: Trials, cause: Cause, trial: Trial, objective: float, rivals: tuple[Suspect, ...] = ()
) -> Suspect:
    """A cause in the user's terms, with the value that it has in a trial."""
    (kind, k), network, scan, estimate = cause, trials.network, trials.scan, trial.estimate
    element: Any
    given: Any
    value: Any
    if kind == causes.READING:
        rows = rows_of(scan, k)
        read, fitted = np.asarray(scan.value)[rows], np.asarray(estimate.fitted)[rows]
        fitted = fitted if trial.converged else 0 * read  # It is on a branch that stays open
        is_angle = np.isin(scan.layout.kind[rows], ANGLE_KINDS)
        fitted = fitted + is_angle * 2 * np.pi * np.round((read - fitted) / (2 * np.pi))
        # Of a polar phasor, name the part that is further off.
        sigma = np.maximum(np.asarray(scan.sigma)[rows], causes.LEAST_SIGMA)
        worst = int(np.argmax(abs(read - fitted) / sigma))
        element = k = rows[worst]
        given, value = float(read[worst]), float(fitted[worst])
    elif kind == causes.ZERO_INJECTION:
        element, given, value = network.bus_ids[k], 0j, complex(np.asarray(estimate.injection)[k])
    else:
        element = network.branch_ids[k]
        given, value = (_branch_value(kind, each, k) for each in (network, estimate.network))
    words = describe(kind, k, given, value, network, scan)
    return Suspect(kind, element, value, given, objective, rivals, words)


def _branch_value(kind: str, network: Any, k: int) -> Any:
    names = causes.FITTED[kind][0] if kind in causes.FITTED else ("in_service",)
    values = [np.asarray(getattr(network, name))[k].item() for name in names]
    return complex(*values) if kind == causes.IMPEDANCE else values[0]


def _check(estimator: Any, scan: object, level: object, max_suspects: object) -> None:
    check_type("estimator", estimator, Estimator, PartialEstimator)
    check_type("scan", scan, Measurements)
    refuse_feeder(estimator.network, "identify_errors", "remove_bad_data finds its wrong readings.")
    refuse_traced("identify_errors", estimator=estimator, scan=scan)
    if not is_direct():
        raise InputError("identify_errors decides on the host, so it cannot run under a transform.")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")
    if not (isinstance(max_suspects, numbers.Integral) and int(max_suspects) >= 0):
        raise InputError(f"max_suspects must be a whole number, 0 or more, not {max_suspects!r}.")
