"""The warning of `remove_bad_data`, that the model may be at fault and not the meters."""

import numpy as np

from jaxcse.analysis.identification import causes
from jaxcse.analysis.identification.identify import begin, name_suspect
from jaxcse.analysis.identification.search import Finding
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import listing, warn
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import Feeder
from jaxcse.measurements.layout import Side

LARGEST = 5  # So many errors are looked at
NAMED = 3  # Rows, and rivals
EXPLAINED = 0.5  # A correction explains a reading if it leaves less than this of its residual


def points_at_a_branch(diagnosis: Diagnosis, removed: tuple[int, ...], threshold: float) -> bool:
    """Whether the search is worth its cost: two removed rows lie on one branch or at its ends; or
    one lies on a branch that may well be open; or an open branch seems to carry something."""
    estimate, rows = diagnosis.estimate, np.array(removed, int)
    network, scan, used = estimate.network, estimate.scan, np.asarray(estimate.used)
    layout, on_branch = scan.layout, scan.layout.side != Side.BUS

    def count(chosen: np.ndarray) -> np.ndarray:
        """For each branch, the chosen rows that are on it or at one of its buses."""
        at_bus = np.bincount(layout.index[chosen & ~on_branch], minlength=network.n_buses)
        own = np.bincount(layout.index[chosen & on_branch], minlength=network.n_branches)
        return own + at_bus[network.from_bus] + at_bus[network.to_bus]

    is_removed = np.isin(np.arange(len(scan)), rows[layout.partner[rows] < rows])
    is_flow = used & np.isin(layout.kind, causes.FLOW_KINDS)
    is_busy = abs(causes.against_zero(scan, np.arange(len(scan)))) > causes.NOISE
    # Its own meters read nothing, and no injections at its ends vouch for a flow.
    is_zero = np.asarray(diagnosis.normalized_multiplier) != 0
    is_quiet = count(is_flow & (is_busy | ~on_branch)) == 0
    is_quiet &= ~(is_zero[network.from_bus] & is_zero[network.to_bus])
    return bool(
        np.any(count(is_removed) > 1)
        or np.any(is_quiet & (count(is_removed & on_branch) > 0))
        or np.any(abs(causes.idle_residuals(estimate)) > threshold)
    )


def warn_of_wrong_model(
    estimator: Estimator | PartialEstimator,
    estimate: Estimate,
    removed: tuple[int, ...],
    level: float,
) -> None:
    """Warn if one of the largest errors of an estimate is a branch's, and explains removed rows."""
    if isinstance(estimator.network, Feeder):
        return
    search, rows = begin(estimator, estimate.scan, level), np.array(removed)
    for _ in range(min(len(rows), LARGEST)):
        if (finding := search.next_finding()) is None:
            return
        before, after = search.trial, finding.leader.trial
        explained = rows[abs(after.residuals[rows]) < EXPLAINED * abs(before.residuals[rows])]
        if len(explained) and _blames_a_branch(finding):
            layout, topology = estimate.scan.layout, estimator.network.topology
            named = listing((layout.describe(row, topology) for row in explained), NAMED)
            leader, *rivals = (
                name_suspect(search.trials, each.cause, each.trial, np.nan)
                for each in (finding.leader, *finding.rivals[:NAMED])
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
    """A fitted tap or impedance can mimic any one reading on its branch, so it must do clearly
    better. A switch has nothing to fit. `Cleaning` reports zero injections itself."""
    kind, rivals = finding.leader.cause.kind, {each.cause.kind for each in finding.rivals}
    return kind == causes.STATUS or (kind in causes.FITTED and causes.READING not in rivals)
