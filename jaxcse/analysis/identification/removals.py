"""Whether a wrong model, and not the meters, made `remove_bad_data` remove its readings."""

from typing import NamedTuple

import numpy as np

from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.residuals import residuals_from_zero
from jaxcse.analysis.hypotheses.trials import Finding
from jaxcse.analysis.identification.directions import NO_FLOW_SIGMAS
from jaxcse.analysis.identification.identify import begin_search, name_suspect
from jaxcse.analysis.identification.search import Search
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.kinds import FLOW_KINDS
from jaxcse.measurements.layout import Side
from jaxcse.reporting.energisation import ignored_residuals

MOST_ERRORS = 5  # The search looks at so many of the scan's largest errors
MOST_NAMED = 3  # The words for an error name at most so many rivals
EXPLAINED = 0.5  # A correction explains a reading if it leaves less than this share of its residual


class WrongModel(NamedTuple):
    """Errors in the model, and the removed readings that they clear of suspicion."""

    errors: tuple[str, ...] = ()  # Each error in words, with its rivals
    cleared: tuple[int, ...] = ()  # Positions in the scan, in the order of their removal


def points_at_a_branch(diagnosis: Diagnosis, removed: tuple[int, ...], threshold: float) -> bool:
    """Whether the search for a wrong model is worth its cost. `diagnosis` is of the whole scan."""
    estimate, rows = diagnosis.estimate, np.array(removed, int)
    network, scan, used = estimate.network, estimate.scan, np.asarray(estimate.used)
    layout, on_branch = scan.layout, scan.layout.side != Side.BUS

    def at_its_buses(by_bus: np.ndarray) -> np.ndarray:
        """The sum over each branch's buses: (branches,)."""
        topology = network.topology
        return np.bincount(topology.conductor_branch, by_bus[topology.conductor_bus])

    def count(chosen: np.ndarray) -> np.ndarray:
        """How many of the chosen rows are on each branch or at one of its buses: (branches,)."""
        at_bus = np.bincount(layout.index[chosen & ~on_branch], minlength=network.n_buses)
        own = np.bincount(layout.index[chosen & on_branch], minlength=network.n_branches)
        return own + at_its_buses(at_bus)

    # A branch may be open if its own meters read no flow, and no injection at its ends shows one.
    is_flow = used & np.isin(layout.kind, FLOW_KINDS)
    is_nonzero = abs(residuals_from_zero(scan, np.arange(len(scan)))) > NO_FLOW_SIGMAS
    is_zero_injection = np.asarray(diagnosis.normalized_multiplier) != 0
    may_be_open = count(is_flow & (is_nonzero | ~on_branch)) == 0
    may_be_open &= at_its_buses(~is_zero_injection) > 0

    # A polar phasor counts as one removed reading.
    is_removed = np.isin(np.arange(len(scan)), rows[layout.partner[rows] < rows])
    two_at_one_branch = np.any(count(is_removed) > 1)
    one_where_open = np.any(may_be_open & (count(is_removed & on_branch) > 0))
    flow_where_open = np.any(abs(ignored_residuals(estimate)) > threshold)
    return bool(two_at_one_branch or one_where_open or flow_where_open)


def find_wrong_model(
    estimator: Estimator | PartialEstimator,
    estimate: Estimate,
    removed: tuple[int, ...],
    level: float,
) -> WrongModel:
    """Those of an estimate's largest errors that lie in the model, and explain removed rows."""
    scan, rows = estimate.scan, np.array(removed)
    search = begin_search(estimator, scan, level)
    errors: list[str] = []
    cleared: set[int] = set()
    blamed: set[int] = set()
    for count in range(MOST_ERRORS):
        if count >= len(rows) and not errors:
            break
        if (finding := search.next_finding()) is None:
            # The search has seen every error, so a reading that it does not blame is good.
            cleared.update(removed if errors else ())
            break
        hypothesis, before, after = finding.leader.hypothesis, search.trial, finding.leader.trial
        explained = rows[abs(after.residuals[rows]) < EXPLAINED * abs(before.residuals[rows])]
        if hypothesis.kind == kinds.READING:
            blamed.update(kinds.rows_of(scan, hypothesis.position))
        elif len(explained) and _blames_the_model(finding):
            errors.append(_in_words(search, finding))
            cleared.update(row for k in explained.tolist() for row in kinds.rows_of(scan, k))
        search.accept(finding)
    return WrongModel(tuple(errors), tuple(row for row in removed if row in cleared - blamed))


def _in_words(search: Search, finding: Finding) -> str:
    return " Or: ".join(
        str(name_suspect(search.trials, each.hypothesis, each.trial, np.nan))
        for each in (finding.leader, *finding.rivals[:MOST_NAMED])
    )


def _blames_the_model(finding: Finding) -> bool:
    """Whether a finding is a wrong status, or a wrong parameter or phase that no reading rivals.

    A fitted tap or impedance can mimic any one reading on its branch, as a wrong phase can mimic a
    voltmeter, and a switch cannot. A wrong zero injection does not count, since `Cleaning` reports
    those itself.
    """
    hypothesis = finding.leader.hypothesis
    has_reading_rival = any(each.hypothesis.kind == kinds.READING for each in finding.rivals)
    may_mimic = hypothesis.is_fitted or hypothesis.kind == kinds.PHASE
    return hypothesis.kind == kinds.STATUS or (may_mimic and not has_reading_rival)
