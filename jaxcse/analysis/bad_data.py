"""Finding gross errors by the largest normalised residual.

Removing a reading whose normalised residual is r lowers the objective by r^2, and removing two
lowers it by the same amount in either order. So one trial without reading j tells, for every other
suspect k, what j's residual would be without k:

    r(j without k)^2 = r(j)^2 - (r(k)^2 - r(k without j)^2)

That shows which suspects explain each other, with no column of the residuals' covariance.
"""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxcse._display import summary
from jaxcse._traced import refuse_jit, refuse_traced
from jaxcse.analysis.hypotheses.kinds import rows_of
from jaxcse.analysis.hypotheses.residuals import lacks_only
from jaxcse.analysis.hypotheses.trials import MARGIN
from jaxcse.analysis.identification.removals import WrongModel, find_wrong_model, points_at_a_branch
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import InputError, check_type, listing, warn
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import Identifier
from jaxcse.measurements.scan import Measurements
from jaxcse.reporting.summary import facts
from jaxcse.solving.solution import Status

TIE = 1e-3  # The model's curvature can make the r^2 of equal explanations differ by this share

# Two suspects are linked if removing one changes the other's r^2 by this share of the removed r^2.
LINKED = 0.25
# A zero injection shares a reading's error if removing the reading changes its r^2 by this share.
SHARES_ERROR = 0.05


class Suspects(NamedTuple):
    """Explanations of one error that fit about equally well."""

    rows: tuple[int, ...]  # The rows are positions in the scan, with the removed row first
    zero_injections: tuple[Identifier, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False)
class Cleaning:
    """What `remove_bad_data` finds. Rows are positions in the scan, counted from 0.

    Attributes:
        diagnosis: The diagnosis of the scan without the removed rows.
        removed: The rows in the order of their removal. Their values are NaN in `measurements`.
        ambiguous: Groups of suspects that the readings cannot tell apart. If a good reading was
            removed in place of the bad one, the estimate there is wrong, and no test can show it.
        zero_injections: Buses that seem to inject after all, likeliest first. They are still held
            at zero, and the readings that they put under suspicion are still in the scan.
        kept: Suspect rows that had to stay: exact ones, those without which the estimate fails,
            those beyond `max_removals`, and those that one of the `model_errors` explains.
        threshold: The normalised residual above which a reading was suspect.
        model_errors: A sentence for each wrong switch, tap, impedance or phase that made good
            readings look bad. If there is one, the estimate is wrong there: see `identify_errors`.
    """

    diagnosis: Diagnosis
    removed: tuple[int, ...]
    ambiguous: tuple[Suspects, ...]
    zero_injections: tuple[Identifier, ...]
    kept: tuple[int, ...]
    threshold: float
    model_errors: tuple[str, ...] = ()

    @property
    def estimate(self) -> Estimate:
        """The estimate of the scan without the removed rows."""
        return self.diagnosis.estimate

    @property
    def measurements(self) -> Measurements:
        """The scan, with NaN for the values of the removed rows."""
        return self.estimate.scan

    def _findings(self) -> list[tuple[str, str]]:
        """The lines of the report, each as a heading and the suspects that it names."""
        layout, topology = self.measurements.layout, self.estimate.network.topology

        def named(rows: tuple[int, ...], buses: tuple[Identifier, ...] = ()) -> str:
            zeros = [f"the zero injection at bus {bus}" for bus in buses]
            return listing([*(layout.describe(row, topology) for row in rows), *zeros])

        found = [(f"Removed above {self.threshold:.2f} sigma", named(self.removed) or "nothing")]
        found += [("Cannot tell apart", named(*group)) for group in self.ambiguous]
        if self.kept or self.zero_injections:
            found.append(("Suspect, but kept", named(self.kept, self.zero_injections)))
        return found + [("Wrong model", error) for error in self.model_errors]

    def __str__(self) -> str:
        return "\n".join(map(": ".join, self._findings()))

    def _repr_html_(self) -> str:
        title = f"Bad data in {self.estimate.network.topology.name}"
        return summary(title, facts(self.estimate), ("Finding", "Readings"), self._findings())

    def __repr__(self) -> str:
        return (
            f"Cleaning({len(self.removed)} removed, {len(self.ambiguous)} ambiguous, "
            f"{len(self.kept) + len(self.zero_injections)} suspect but kept: {self.estimate!r})"
        )


def remove_bad_data(
    estimator: Estimator | PartialEstimator,
    scan: Measurements,
    *,
    threshold: float | None = None,
    level: float = 0.01,
    max_removals: int | None = None,
    throw: bool = True,
) -> Cleaning:
    """Remove the reading with the largest normalised residual, estimate again, and so on.

    A polar phasor goes as a whole, and a critical or exact reading never does. Each round is one
    call of `estimator.diagnose`, with nothing new to compile. The loop runs in Python.

    If the removed readings form a cluster, as any two on a feeder do, it looks for a wrong switch,
    tap, impedance or phase that explains them, as `identify_errors` does. If it finds one it warns,
    and keeps those readings, so that the estimate does not hide its misfit.

    Args:
        threshold: By default, what a clean scan of this size exceeds with the chance `level`.
        level: The rate of false alarms, of that default and of the chi-square test.
        max_removals: The most readings to remove, a phasor counting as one.
        throw: Whether to raise if the scan as given has no estimate. If not, nothing is removed.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, 0)
    >>> scan = scan.replace(value=scan.value.at[6].add(0.5))
    >>> jaxcse.remove_bad_data(jaxcse.Estimator(network, scan), scan).removed
    (6,)
    """
    given = {"scan": scan, "threshold": threshold, "level": level, "max_removals": max_removals}
    refuse_traced("remove_bad_data", "It decides in Python, outside any transform.", **given)
    _check(estimator, threshold, max_removals)
    first = estimator.diagnose(scan, level=level, throw=throw)
    if threshold is None:
        threshold = default_threshold(first, level)
    search = _Search(estimator, first, float(threshold))
    while (row := search.next_suspect()) is not None:
        if len(search.removed) == max_removals:
            search.kept.add(row)
        else:
            search.examine(row)
    found = search.report()
    # A feeder has few readings to spare, so a wrong model can cost any two, however far apart.
    is_sparse = isinstance(estimator.network, Feeder) and len(search.removed) > 1
    if found.removed and (
        is_sparse
        or search.suggests_common_cause
        or points_at_a_branch(first, found.removed, found.threshold)
    ):
        wrong = find_wrong_model(estimator, first.estimate, found.removed, level)
        if wrong.errors:
            return _put_back(estimator, first, found, wrong)
    return found


def _put_back(
    estimator: Estimator | PartialEstimator, first: Diagnosis, found: Cleaning, wrong: WrongModel
) -> Cleaning:
    """Undo the removals that a wrong model caused, and warn. `first` is of the whole scan."""
    scan, topology = first.estimate.scan, estimator.network.topology
    removed = tuple(row for row in found.removed if row not in wrong.cleared)
    value = np.where(np.isin(np.arange(len(scan)), removed), np.nan, scan.value)
    diagnosis = estimator.diagnose(scan.replace(value=value), level=first.level, throw=False)
    if not diagnosis.estimate.converged:
        diagnosis, removed = first, ()
    back = tuple(row for row in found.removed if row not in removed)
    named = listing((scan.layout.describe(row, topology) for row in back), 3)
    kept = f" Readings that only look bad because of that were kept: {named}." if back else ""
    warn(
        f"The network does not fit the readings. {' '.join(wrong.errors)}{kept} "
        "jaxcse.identify_errors, or --identify-errors, corrects the model."
    )
    return dataclasses.replace(
        found,
        diagnosis=diagnosis,
        removed=removed,
        ambiguous=tuple(group for group in found.ambiguous if group.rows[0] in removed),
        kept=back + found.kept,
        model_errors=wrong.errors,
    )


def default_threshold(diagnosis: Diagnosis, level: float) -> float:
    """The normalised residual that a clean scan of this size exceeds with this chance at most."""
    return _limit(level, int(np.count_nonzero(_by_part(diagnosis))))


def _limit(level: float, count: int) -> float:
    """The size that any of so many standard normal numbers exceeds with this chance at most."""
    return float(-ndtri(level / 2 / max(count, 1)))


class _Search:
    """The state of the removals so far.

    A *suspect* is a row's position, or the number of rows plus the position of a zero injection's
    bus. A polar phasor is one suspect, which goes by its first row.

    Attributes:
        diagnosis: The diagnosis of the scan without the removed rows.
        count: The number of rows.
        scores: (rows + buses,). The squared normalised residual, r^2, of each suspect.
        removed: The suspects that were removed, in order.
        kept: The suspects that must stay.
        diverged: The suspects without which the estimate diverges. A later removal may cure that.
        explained: The suspects that a likelier suspect explains, though that suspect stays.
        rivals: For each removed suspect, the suspects that could have been removed in its place.
        moves: (rows + buses,). How many removals changed each suspect's r^2 while it was large.
    """

    def __init__(
        self, estimator: Estimator | PartialEstimator, diagnosis: Diagnosis, threshold: float
    ) -> None:
        self.estimator, self.diagnosis, self.threshold = estimator, diagnosis, threshold
        self.count, self.scores = len(diagnosis.estimate.scan), _scores(diagnosis)
        self.removed: list[int] = []
        self.kept: set[int] = set()
        self.diverged: set[int] = set()
        self.explained: set[int] = set()
        self.rivals: dict[int, list[int]] = {}
        self.moves = np.zeros(len(self.scores), int)

    @property
    def suggests_common_cause(self) -> bool:
        """Whether the removals left more than noise in the suspects that they moved, or removed a
        reading that several removals had moved. Independent bad readings seldom do either."""
        left = self.scores[self.moves > 0]
        limit = _limit(self.diagnosis.level, len(left))
        return bool(np.any(left > limit**2) or np.any(self.moves[self.removed] > 2))

    def next_suspect(self) -> int | None:
        """The row with the largest r^2 that may still be removed, if it exceeds the threshold."""
        scores = self.scores[: self.count].copy()
        scores[[k for k in self.kept | self.diverged | self.explained if k < self.count]] = 0
        return int(scores.argmax()) if scores.max() > self.threshold**2 else None

    def examine(self, row: int) -> None:
        """Remove this reading, unless it must stay or a likelier suspect explains it."""
        trial = self._without(row)
        if trial is None:
            return
        scores, own = self.scores, self.scores[row]
        change = abs(_by_part(self.diagnosis) - _by_part(trial)).max(axis=1)
        linked = change > LINKED * own

        # Meters fail more often than models do, so a suspect that stays takes the blame from this
        # reading only if that suspect is clearly likelier.
        stays = np.arange(len(scores)) >= self.count
        stays[list(self.kept | self.diverged)] = True
        causes = np.flatnonzero(stays & linked & (scores > own + _margin(own)))
        if len(causes):
            cause = int(causes[scores[causes].argmax()])
            is_less_likely = scores < scores[cause] - _margin(scores[cause])
            shares = is_less_likely & (change > SHARES_ERROR * scores)
            self.explained.update([row, *(self.count + np.flatnonzero(shares[self.count :]))])
            return

        # A rival is about as likely as this reading, and its removal would clear this reading.
        clears = linked & (own - change < max(self.threshold**2, _margin(own)))
        rivals = np.flatnonzero(clears & (scores > own - _margin(own)))
        self.rivals[row] = [int(k) for k in rivals[np.argsort(-scores[rivals])] if k != row]
        self.removed.append(row)
        self.diverged.clear()
        self.diagnosis, self.scores = trial, _scores(trial)
        self.moves += (scores > self.threshold**2) & (change > LINKED * scores)

    def report(self) -> Cleaning:
        ranked = [int(k) for k in np.argsort(-self.scores) if self.scores[k] > self.threshold**2]
        left = self._named([k for k in ranked if k not in self.explained])
        groups = [self._named([k, *rivals]) for k, rivals in self.rivals.items() if rivals]
        removed = self._named(self.removed).rows
        return Cleaning(
            self.diagnosis, removed, tuple(groups), left.zero_injections, left.rows, self.threshold
        )

    def _without(self, row: int) -> Diagnosis | None:
        """The diagnosis without this reading, or None if the reading must stay."""
        before = self.diagnosis.estimate
        scan, rows = before.scan, rows_of(before.scan, row)
        if (np.asarray(self.diagnosis.critical) | (np.asarray(scan.sigma) == 0))[rows].any():
            self.kept.add(row)
            return None
        value = np.array(scan.value)
        value[rows] = np.nan
        scan = scan.replace(value=value)
        trial = self.estimator.diagnose(scan, level=self.diagnosis.level, throw=False)
        status = int(trial.estimate.status)
        if status == Status.CONVERGED and lacks_only(trial.estimate, rows, before):
            return trial
        (self.diverged if status == Status.NOT_CONVERGED else self.kept).add(row)
        return None

    def _named(self, suspects: list[int]) -> Suspects:
        """Some suspects as the user knows them: rows, and the identifiers of buses."""
        scan, bus_ids = self.diagnosis.estimate.scan, self.estimator.network.bus_ids
        rows = [row for k in suspects if k < self.count for row in rows_of(scan, k)]
        buses = [bus_ids[k - self.count] for k in suspects if k >= self.count]
        return Suspects(tuple(rows), tuple(buses))


def _by_part(diagnosis: Diagnosis) -> np.ndarray:
    """The r^2 of each suspect's two parts, and 0 for a part that it lacks: (rows + buses, 2)."""
    residual = np.asarray(diagnosis.normalized_residual)
    multiplier = np.asarray(diagnosis.normalized_multiplier)
    partner, row = diagnosis.estimate.scan.layout.partner, np.arange(len(residual))
    first = np.append(residual * ((partner < 0) | (partner > row)), multiplier.real)
    second = np.append(residual[partner] * (partner > row), multiplier.imag)
    return np.nan_to_num(np.stack([first, second], 1)) ** 2


def _scores(diagnosis: Diagnosis) -> np.ndarray:
    return _by_part(diagnosis).max(axis=1)


def _margin(score: float) -> float:
    """The difference from a score within which another suspect is about as likely."""
    return max(MARGIN, TIE * score)


def _check(estimator: object, threshold: object, max_removals: object) -> None:
    check_type("estimator", estimator, Estimator, PartialEstimator)
    refuse_jit("remove_bad_data decides in Python, so it cannot run under a transform.")
    if threshold is not None and not (isinstance(threshold, numbers.Real) and float(threshold) > 0):
        raise InputError(f"threshold must be a positive number, not {threshold!r}.")
    whole = isinstance(max_removals, numbers.Integral) and int(max_removals) >= 0
    if max_removals is not None and not whole:
        raise InputError(f"max_removals must be a whole number, 0 or more, not {max_removals!r}.")
