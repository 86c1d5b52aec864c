"""Whether a wrong model, and not the meters, made `remove_bad_data` remove its readings."""

import numpy as np

from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.residuals import ignored_residuals, residuals_from_zero
from jaxcse.analysis.hypotheses.trials import Finding
from jaxcse.analysis.identification.directions import NO_FLOW_SIGMAS
from jaxcse.analysis.identification.identify import begin_search, name_suspect
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import listing, warn
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.kinds import FLOW_KINDS
from jaxcse.measurements.layout import Side

MOST_ERRORS = 5  # The search looks at so many of the scan's largest errors
MOST_NAMED = 3  # The warning names at most so many rows, and so many rivals
EXPLAINED = 0.5  # A correction explains a reading if it leaves less than this share of its residual


def points_at_a_branch(diagnosis: Diagnosis, removed: tuple[int, ...], threshold: float) -> bool:
    """Whether the search for a wrong model is worth its cost. `diagnosis` is of the whole scan."""
    estimate, rows = diagnosis.estimate, np.array(removed, int)
    network, scan, used = estimate.network, estimate.scan, np.asarray(estimate.used)
    layout, on_branch = scan.layout, scan.layout.side != Side.BUS

    def count(chosen: np.ndarray) -> np.ndarray:
        """How many of the chosen rows are on each branch or at one of its buses: (branches,)."""
        at_bus = np.bincount(layout.index[chosen & ~on_branch], minlength=network.n_buses)
        own = np.bincount(layout.index[chosen & on_branch], minlength=network.n_branches)
        return own + at_bus[network.from_bus] + at_bus[network.to_bus]

    # A branch may be open if its own meters read no flow, and no injection at its ends shows one.
    is_flow = used & np.isin(layout.kind, FLOW_KINDS)
    is_nonzero = abs(residuals_from_zero(scan, np.arange(len(scan)))) > NO_FLOW_SIGMAS
    is_zero_injection = np.asarray(diagnosis.normalized_multiplier) != 0
    may_be_open = count(is_flow & (is_nonzero | ~on_branch)) == 0
    may_be_open &= ~(is_zero_injection[network.from_bus] & is_zero_injection[network.to_bus])

    # A polar phasor counts as one removed reading.
    is_removed = np.isin(np.arange(len(scan)), rows[layout.partner[rows] < rows])
    two_at_one_branch = np.any(count(is_removed) > 1)
    one_where_open = np.any(may_be_open & (count(is_removed & on_branch) > 0))
    flow_where_open = np.any(abs(ignored_residuals(estimate)) > threshold)
    return bool(two_at_one_branch or one_where_open or flow_where_open)


def warn_of_wrong_model(
    estimator: Estimator | PartialEstimator,
    estimate: Estimate,
    removed: tuple[int, ...],
    level: float,
) -> None:
    """Warn if one of an estimate's largest errors lies in a branch, and explains removed rows."""
    if not kinds.has_parameters(estimator.network):
        return
    search, rows = begin_search(estimator, estimate.scan, level), np.array(removed)
    for _ in range(min(len(rows), MOST_ERRORS)):
        if (finding := search.next_finding()) is None:
            return
        before, after = search.trial, finding.leader.trial
        explained = rows[abs(after.residuals[rows]) < EXPLAINED * abs(before.residuals[rows])]
        if len(explained) and _blames_a_branch(finding):
            layout, topology = estimate.scan.layout, estimator.network.topology
            named = listing((layout.describe(row, topology) for row in explained), MOST_NAMED)
            leader, *rivals = (
                name_suspect(search.trials, each.hypothesis, each.trial, np.nan)
                for each in (finding.leader, *finding.rivals[:MOST_NAMED])
            )
            others = "".join(f" Or: {rival}" for rival in rivals)
            warn(
                f"One error in the model explains {len(explained)} of the {len(rows)} removed "
                f"readings, which may be good: {named}. {leader}{others} "
                "jaxcse.identify_errors corrects the model."
            )
            return
        search.accept(finding)


def _blames_a_branch(finding: Finding) -> bool:
    """Whether a finding is a wrong status, or a wrong parameter that no reading rivals.

    A fitted tap or impedance can mimic any one reading on its branch, and a switch cannot. A wrong
    zero injection does not count, since `Cleaning` reports those itself.
    """
    hypothesis = finding.leader.hypothesis
    has_reading_rival = any(each.hypothesis.kind == kinds.READING for each in finding.rivals)
    return hypothesis.kind == kinds.STATUS or (hypothesis.is_fitted and not has_reading_rival)
