"""Saying what is wrong with a scan or its network, and correcting it."""

import numbers
from functools import partial

import numpy as np

from jaxcse._traced import refuse_jit, refuse_traced
from jaxcse.analysis.branches import branches_of
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.conventions import try_conventions
from jaxcse.analysis.hypotheses.kinds import Hypothesis
from jaxcse.analysis.hypotheses.trials import Trial, Trials, ranked
from jaxcse.analysis.identification.linear_trials import LEAST_SQUARES, LinearTrials, rebuilt
from jaxcse.analysis.identification.report import (
    Identification,
    Suspect,
    Value,
    describe,
    name_wiring,
)
from jaxcse.analysis.identification.search import Search
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import InputError, check_type, warn
from jaxcse.estimation.checks import check_call
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.reanalysis import has_far_sigmas
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.kinds import ANGLE_KINDS
from jaxcse.measurements.scan import Measurements
from jaxcse.reporting.energisation import LEAST_SIGMA


def identify_errors(
    estimator: Estimator | PartialEstimator,
    scan: Measurements,
    *,
    level: float = 0.01,
    max_suspects: int = 20,
    throw: bool = True,
) -> Identification:
    """Find what is wrong: a reading, a branch's state, a tap, an impedance or a zero injection.
    On a feeder, a capacitor is a branch, and a meter or a customer may be on the wrong phase.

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
    refuse_traced("identify_errors", "It decides in Python, outside any transform.", **given)
    _check(estimator, scan, level, max_suspects)
    search = begin_search(estimator, scan, level)
    complete = search.run(int(max_suspects))
    before, trials, trial = float(search.as_given.estimate.objective), search.trials, search.trial
    if len(trial.corrections) > 1:
        _warn_of_convention(search)
    if not trial.converged or not trial.corrections:
        diagnose = partial(estimator.diagnose, scan, level=level, throw=False)
        estimate = estimator(scan, throw=throw)
        return Identification((), estimator.network, scan, estimate, before, complete, diagnose)

    suspects = _suspects(search)
    network, corrected = kinds.corrected(trials.network, scan, trial.corrections)
    if injections := [each for each in suspects if each.kind == kinds.ZERO_INJECTION]:
        load = np.array(network.load)
        for each in injections:
            load[network.topology.bus_position[each.element]] = -complex(each.value)
        network = network.replace(load=load)

    # The final estimate has the loss and the weights of the user's estimator.
    structural = trials.structural(trial.corrections)
    if isinstance(estimator, PartialEstimator):
        estimator = rebuilt(PartialEstimator, estimator._estimator, network, corrected, structural)
        diagnose = partial(estimator.diagnose, corrected, level=level, throw=False)
        estimate = estimator(corrected, throw=throw)
    else:
        if structural:
            estimator = rebuilt(OneOffEstimator, estimator, network, corrected, structural)
        changed = None if structural or network is trials.network else network
        start = trial.estimate
        diagnose = partial(
            estimator.diagnose, corrected, network=changed, start=start, level=level, throw=False
        )
        estimate = estimator(corrected, network=changed, start=start, throw=throw)
    return Identification(suspects, network, corrected, estimate, before, complete, diagnose)


def begin_search(
    estimator: Estimator | PartialEstimator, scan: Measurements, level: float
) -> Search:
    """A search of the whole network by least squares, which has estimated the scan as given."""
    rows = len(scan)
    if isinstance(estimator, PartialEstimator):
        scan = scan if estimator.observability.observable else estimator._padded(scan)
        estimator = estimator._estimator
    options = estimator.options
    check_call(setup := setup_of(estimator), None, scan)
    if options.loss != "squared" or options.weights != "sigma" or has_far_sigmas(setup, scan):
        estimator = rebuilt(OneOffEstimator, estimator, estimator.network, scan, **LEAST_SQUARES)
    return Search(LinearTrials(estimator, scan), rows, level)


@np.errstate(all="ignore")
def _warn_of_convention(search: Search) -> None:
    """Warn if one wrong sign or unit explains the scan. It passes for several other errors."""
    as_given = search.as_given if search.as_given.converged else None
    if candidates := ranked(try_conventions(search.trials, as_given)):
        words = candidates[0].hypothesis.words
        warn(f"One slip may stand behind all these suspects: the readings fit if {words}.")


def _suspects(search: Search) -> tuple[Suspect, ...]:
    """The accepted hypotheses and their rivals. A suspect's value is fitted with all the errors
    corrected, but its objective is found with only itself and the earlier suspects corrected."""
    trials, final, suspects = search.trials, search.trial, []
    earlier: dict[Hypothesis, np.ndarray] = {}

    def suspect(hypothesis: Hypothesis, trial: Trial, rivals: tuple[Suspect, ...] = ()) -> Suspect:
        so_far = earlier | {hypothesis: trial.corrections[hypothesis]}
        then = trial if so_far.keys() == trial.corrections.keys() else trials.estimate(so_far)
        return name_suspect(trials, hypothesis, trial, float(then.estimate.objective), rivals)

    for hypothesis, logs in final.corrections.items():
        rivals = tuple(
            suspect(rival.hypothesis, rival.trial)
            for rival in search.rivals[hypothesis]
            if rival.hypothesis not in final.corrections
        )
        suspects.append(suspect(hypothesis, final, rivals))
        earlier[hypothesis] = logs
    return tuple(suspects)


def name_suspect(
    trials: Trials,
    hypothesis: Hypothesis,
    trial: Trial,
    objective: float,
    rivals: tuple[Suspect, ...] = (),
) -> Suspect:
    """A hypothesis in the user's terms, with the value that a trial gives it."""
    kind, k = hypothesis.kind, hypothesis.position
    network, estimate = trials.network, trial.estimate
    if hypothesis.wiring:
        return name_wiring(hypothesis.wiring, network, trials.scan.layout, objective, rivals)
    element: Identifier
    given: Value
    value: Value
    if kind == kinds.READING:
        k, given, value = _worst_part(trials.scan, k, trial)
        element = k
    elif kind == kinds.ZERO_INJECTION:
        element, given, value = network.bus_ids[k], 0j, complex(np.asarray(estimate.injection)[k])
    else:
        element = network.branch_ids[k]
        given, value = (_branch_value(hypothesis, each) for each in (network, estimate.network))
    words = describe(kind, k, given, value, network, trials.scan)
    return Suspect(kind, element, value, given, objective, rivals, words)


def _worst_part(scan: Measurements, row: int, trial: Trial) -> tuple[int, float, float]:
    """The row of a wrong reading, what it reads, and what it should read. Of the two rows of a
    polar phasor, the result is the row that is more sigmas off."""
    rows = kinds.rows_of(scan, row)
    read = np.asarray(scan.value)[rows]
    # Without an estimate, the reading is on a branch that stays open, and should be 0.
    fitted = np.asarray(trial.estimate.fitted)[rows] if trial.converged else 0 * read
    is_angle = np.isin(scan.layout.kind[rows], ANGLE_KINDS)
    fitted = fitted + is_angle * 2 * np.pi * np.round((read - fitted) / (2 * np.pi))
    sigma = np.maximum(np.asarray(scan.sigma)[rows], LEAST_SIGMA)
    worst = int(np.argmax(abs(read - fitted) / sigma))
    return rows[worst], float(read[worst]), float(fitted[worst])


def _branch_value(hypothesis: Hypothesis, network: Network) -> Value:
    """What a network holds where a hypothesis edits it: a status, a tap, or r + jx."""
    if hypothesis.kind == kinds.STATUS:
        return bool(np.asarray(network.in_service)[hypothesis.position])
    branches, k = branches_of(network), np.array([hypothesis.position])
    values = [branches.values(edit.array, k).item() for edit in hypothesis.edits]
    return complex(*values) if hypothesis.kind == kinds.IMPEDANCE else values[0]


def check_level(level: object) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")


def _check(
    estimator: Estimator | PartialEstimator, scan: object, level: object, max_suspects: object
) -> None:
    check_type("estimator", estimator, Estimator, PartialEstimator)
    check_type("scan", scan, Measurements)
    refuse_traced("identify_errors", estimator=estimator, scan=scan)
    refuse_jit("identify_errors decides in Python, so it cannot run under a transform.")
    check_level(level)
    if not (isinstance(max_suspects, numbers.Integral) and int(max_suspects) >= 0):
        raise InputError(f"max_suspects must be a whole number, 0 or more, not {max_suspects!r}.")
