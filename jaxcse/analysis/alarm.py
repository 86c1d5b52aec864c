"""The estimate of a one-call front end, which warns if the readings cannot all be true.

The warning names a cause only if the readings fit once that cause alone is corrected. The causes
are a short list: a wrong sign or unit, one of the worst readings, or a tap where residuals gather.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxcse.analysis.branches import branches_of
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.conventions import try_conventions
from jaxcse.analysis.hypotheses.kinds import Hypothesis
from jaxcse.analysis.hypotheses.residuals import lacks_only
from jaxcse.analysis.hypotheses.trials import MARGIN, Candidate, Trial, Trials, ranked, rivals_of
from jaxcse.errors import ConvergenceError, listing, warn
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options
from jaxcse.planning.voltage_range import is_out_of_range
from jaxcse.reporting.ambiguity import describe_ambiguity
from jaxcse.reporting.consistency import fit_test
from jaxcse.reporting.energisation import dead_generators

if TYPE_CHECKING:
    from jaxcse.analysis.partial import PartialEstimator

MOST_NAMED = 3  # The warning names at most so many readings, buses or causes
MOST_READINGS = 5  # So many of the worst readings are left out, each in turn
MOST_TAPS = 3  # The taps of at most so many transformers are fitted
LOCAL_SHARE = 0.25  # A tap is tried if this share of the objective lies at its branch's two buses
TAP_RANGE = 0.75, 1.25  # A fitted ratio must lie within these multiples of the given ratio
NO_CAUSE = (
    "No one common fault explains it. Check the signs, units and sigmas of the readings, and the "
    "taps and switches near the worst. jaxcse.remove_bad_data finds several gross errors, and "
    "jaxcse.identify_errors a wrong switch, tap or impedance too."
)
VOLTAGE_ADVICE = (
    "Check the base voltages, whether the voltage readings are to neutral or between lines, and "
    "whether the meters there are accurate enough to determine the voltage."
)


def estimate_and_warn(
    estimator: "Estimator | PartialEstimator",
    scan: Measurements,
    *,
    throw: bool,
    start: ArrayLike | Estimate | None = None,
) -> Estimate:
    """Estimate a scan, outside any transform, and warn if its readings cannot all be true or its
    voltages are implausible.

    If the estimate does not converge, the error gains the likely cause.
    """
    options, varies_network = estimator.options, isinstance(estimator, Estimator)
    trials = Trials(estimator, estimator.network, scan, options, _penalty, start)
    if options.loss == "absolute":  # The alarm and its trials rest on sums of squares
        estimate = trials.estimate({}, throw=throw).estimate
        warn_of_voltages(estimate)
        return estimate
    try:
        as_given = trials.estimate({}, throw=throw)
    except ConvergenceError as error:
        if causes := _likely_causes(trials, None, varies_network):
            raise ConvergenceError(f"{error} {causes}") from None
        raise
    estimate = as_given.estimate
    if as_given.converged and fit_test(estimate, options).alarming:
        causes = _likely_causes(trials, as_given, varies_network)
        warn(f"{_bad_fit(estimate, options)} {causes or NO_CAUSE}")
    elif complaint := _bad_voltages(estimate):
        causes = _likely_causes(trials, as_given, varies_network, must_mend_voltages=True)
        warn(f"{complaint} {causes or VOLTAGE_ADVICE}")
    elif complaint := describe_ambiguity(estimate):
        warn(complaint)
    return estimate


def warn_of_voltages(estimate: Estimate) -> None:
    """Warn if an estimate's voltages are implausible or ambiguous, with no search for the cause."""
    if complaint := _bad_voltages(estimate):
        warn(f"{complaint} {VOLTAGE_ADVICE}")
    elif complaint := describe_ambiguity(estimate):
        warn(complaint)


def _bad_fit(estimate: Estimate, options: Options) -> str:
    layout, topology = estimate.scan.layout, estimate.network.topology
    size = abs(np.asarray(estimate.residual))
    unit = "sigmas" if options.weights == "sigma" else "in weighted pu"
    worst = "; ".join(
        f"{layout.describe(row, topology)}, off by {size[row]:.3g} {unit}"
        for row in _worst_rows(estimate, MOST_NAMED)
    )
    return (
        f"The readings cannot all be true: the objective is {float(estimate.objective):.4g} for "
        f"{int(estimate.degrees_of_freedom)} degrees of freedom. The worst: {worst}."
    )


def _bad_voltages(estimate: Estimate) -> str:
    """The sentence that names the voltages that keep an estimate from being `plausible`, or ""."""
    vm, network = abs(np.asarray(estimate.voltage)), estimate.network
    buses = np.flatnonzero(is_out_of_range(network.topology, np.asarray(estimate.voltage)))
    if not estimate.converged or estimate.plausible:
        return ""
    if not len(buses):
        return dead_generators(estimate)
    where = listing((f"bus {network.bus_ids[k]} at {vm[k]:.3g} pu" for k in buses), MOST_NAMED)
    return f"The readings cannot all be true, or this is a false optimum: it puts {where}."


@np.errstate(all="ignore")
def _likely_causes(
    trials: Trials, as_given: Trial | None, varies_network: bool, must_mend_voltages: bool = False
) -> str:
    """The sentence that names the likeliest cause and its rivals, or "" if no cause fits.
    `as_given` is the trial with no correction, or None if the scan as given has no estimate."""
    candidates = list(try_conventions(trials, as_given))
    if as_given:
        candidates += _try_readings(trials, as_given)
        # Taps are the last resort, since an estimate on another network compiles another program.
        if not candidates and varies_network:
            candidates += _try_taps(trials, as_given)
    if must_mend_voltages:
        candidates = [each for each in candidates if each.trial.has_plausible_state]
    if not candidates:
        return ""
    leader = ranked(candidates)[0]
    named = [leader, *rivals_of(leader, candidates)][:MOST_NAMED]
    return f"The readings fit if {', or if '.join(_clause(trials, each) for each in named)}."


def _penalty(hypothesis: Hypothesis) -> float:
    """A cause with a number to fit goes before a wrong sign or unit only at odds of 20 to 1."""
    return MARGIN if hypothesis.unknowns else 0.0


def _try_readings(trials: Trials, as_given: Trial) -> Iterator[Candidate]:
    """Those of the worst readings without which the other readings fit."""
    tried: set[int] = set()
    for row in _worst_rows(as_given.estimate, MOST_READINGS):
        if row not in tried:
            tried.update(rows := kinds.rows_of(trials.scan, row))
            candidate = trials.test(kinds.wrong_reading(trials.scan, row))
            trial = candidate.trial
            is_alone = lacks_only(trial.estimate, rows, as_given.estimate)
            if is_alone and trial.has_plausible_state and trial.fits:
                yield candidate


def _try_taps(trials: Trials, as_given: Trial) -> Iterator[Candidate]:
    """The taps at which the residuals gather, and whose fitted ratio makes the readings fit."""
    network, squares = trials.network, np.asarray(as_given.estimate.residual) ** 2
    at_bus = np.bincount(trials.scan.layout.bus(network.topology), squares, network.n_buses)
    share = (at_bus[network.from_bus] + at_bus[network.to_bus]) / squares.sum()
    share = np.where(branches_of(network).is_transformer & np.asarray(network.in_service), share, 0)
    for branch in np.argsort(-share)[:MOST_TAPS].tolist():
        if share[branch] >= LOCAL_SHARE:
            candidate = trials.test(kinds.wrong_parameter(network, kinds.TAP, branch), as_given)
            trial = candidate.trial
            (factor,) = np.exp(trial.corrections[candidate.hypothesis])
            # The fitted ratio takes up one degree of freedom, and another must remain to check it.
            is_checked = int(trial.estimate.degrees_of_freedom) > 1
            if is_checked and TAP_RANGE[0] <= factor <= TAP_RANGE[1] and trial.fits:
                yield candidate


def _clause(trials: Trials, candidate: Candidate) -> str:
    """The words for a candidate that complete "The readings fit if"."""
    hypothesis, network = candidate.hypothesis, trials.network
    k = hypothesis.position
    if hypothesis.kind == kinds.READING:
        return f"{trials.scan.layout.describe(k, network.topology)} is left out"
    if hypothesis.kind == kinds.TAP:
        new, old = (np.asarray(each.tap)[k] for each in (candidate.trial.estimate.network, network))
        return f"the tap ratio of branch {network.branch_ids[k]} is {new:.3f}, not {old:.3f}"
    return hypothesis.words


def _worst_rows(estimate: Estimate, count: int) -> list[int]:
    """The rows with the largest weighted residuals, the worst first."""
    size = abs(np.asarray(estimate.residual))
    return [row for row in np.argsort(-size, kind="stable")[:count].tolist() if size[row] > 0]
