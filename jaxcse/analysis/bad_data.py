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

from jaxcse._compile import is_staging
from jaxcse._display import summary
from jaxcse._traced import refuse_traced
from jaxcse.analysis.identification.search import MARGIN
from jaxcse.analysis.identification.warning import points_at_a_branch, warn_of_wrong_model
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import InputError, check_type, listing
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Identifier
from jaxcse.measurements.scan import Measurements
from jaxcse.reporting.summary import facts
from jaxcse.solving.solution import Status

TIE = 1e-3  # The model's curvature can make the r^2 of equal explanations differ by this share
SHARED = 0.25  # A suspect whose r^2 changes by this share of the removed one's is tied up with it
ECHO = 0.05  # A zero injection whose own r^2 changes by this share is in the same trouble


class Suspects(NamedTuple):
    """Explanations of one error that fit about equally well."""

    rows: tuple[int, ...]  # Positions in the scan. The one that was removed is the first
    zero_injections: tuple[Identifier, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False)
class Cleaning:
    """What `remove_bad_data` finds. Rows are positions in the scan, counted from 0.

    Attributes:
        diagnosis: Of the scan without the removed rows.
        removed: In the order of removal. Their values are NaN in `measurements`.
        ambiguous: Groups of suspects that the readings cannot tell apart. If the wrong one was
            removed, the estimate there is wrong, and no test can show it.
        zero_injections: Buses that seem to inject after all, likeliest first. They are still held
            at zero, and the readings that they put under suspicion are still in the scan.
        kept: Suspect rows that had to stay: exact ones, those without which the estimate fails,
            and those beyond `max_removals`.
        threshold: The normalised residual above which a reading was suspect.
    """

    diagnosis: Diagnosis
    removed: tuple[int, ...]
    ambiguous: tuple[Suspects, ...]
    zero_injections: tuple[Identifier, ...]
    kept: tuple[int, ...]
    threshold: float

    @property
    def estimate(self) -> Estimate:
        """Of the scan without the removed rows."""
        return self.diagnosis.estimate

    @property
    def measurements(self) -> Measurements:
        """The scan, with NaN for the values of the removed rows."""
        return self.estimate.scan

    def _findings(self) -> list[tuple[str, str]]:
        layout, topology = self.measurements.layout, self.estimate.network.topology

        def named(rows: tuple[int, ...], buses: tuple[Identifier, ...] = ()) -> str:
            zeros = [f"the zero injection at bus {bus}" for bus in buses]
            return listing([*(layout.describe(row, topology) for row in rows), *zeros])

        found = [(f"Removed above {self.threshold:.2f} sigma", named(self.removed) or "nothing")]
        found += [("Cannot tell apart", named(*group)) for group in self.ambiguous]
        if self.kept or self.zero_injections:
            found.append(("Suspect, but kept", named(self.kept, self.zero_injections)))
        return found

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
    call of `estimator.diagnose`, with nothing new to compile. The loop runs on the host.

    If the removed readings form a cluster, it looks for a wrong switch, tap or impedance that
    explains them, as `identify_errors` does, and warns if it finds one.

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
    refuse_traced("remove_bad_data", "It decides on the host, outside any transform.", **given)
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
    if found.removed and (
        search.entangled or points_at_a_branch(first, found.removed, found.threshold)
    ):
        warn_of_wrong_model(estimator, first.estimate, found.removed, level)
    return found


def default_threshold(diagnosis: Diagnosis, level: float) -> float:
    """The normalised residual that a clean scan of this size exceeds with this chance at most."""
    return _limit(level, int(np.count_nonzero(_by_part(diagnosis))))


def _limit(level: float, count: int) -> float:
    return float(-ndtri(level / 2 / max(count, 1)))


class _Search:
    """A *suspect* is a row's position, or the number of rows plus a zero injection's bus. A polar
    phasor is one suspect, under its first row."""

    def __init__(
        self, estimator: Estimator | PartialEstimator, diagnosis: Diagnosis, threshold: float
    ) -> None:
        self.estimator, self.diagnosis, self.threshold = estimator, diagnosis, threshold
        self.partner = diagnosis.estimate.scan.layout.partner
        self.count, self.scores = len(self.partner), _scores(diagnosis)
        self.removed: list[int] = []
        self.kept: set[int] = set()
        self.diverged: set[int] = set()  # Kept for now: a later removal may cure that
        self.explained: set[int] = set()  # By a likelier suspect that stays
        self.rivals: dict[int, list[int]] = {}
        self.tied = np.zeros(len(self.scores), int)  # How many removals have moved each suspect

    @property
    def entangled(self) -> bool:
        """Whether the removals left more than noise in the suspects that they moved, or one of them
        followed from several others. Bad readings that have no common cause seldom do either."""
        left = self.scores[self.tied > 0]
        limit = _limit(self.diagnosis.level, len(left))
        return bool(np.any(left > limit**2) or np.any(self.tied[self.removed] > 2))

    def next_suspect(self) -> int | None:
        scores = self.scores[: self.count].copy()
        scores[[k for k in self.kept | self.diverged | self.explained if k < self.count]] = 0
        return int(scores.argmax()) if scores.max() > self.threshold**2 else None

    def examine(self, row: int) -> None:
        """Try the scan without this reading, and go on from there if nothing is against it."""
        trial = self._without(row)
        if trial is None:
            return
        scores, own = self.scores, self.scores[row]
        change = abs(_by_part(self.diagnosis) - _by_part(trial)).max(axis=1)
        linked = change > SHARED * own

        # Meters fail more often than models do, so a suspect that stays takes the blame from this
        # one only if it is clearly likelier.
        stays = np.arange(len(scores)) >= self.count
        stays[list(self.kept | self.diverged)] = True
        causes = np.flatnonzero(stays & linked & (scores > own + _margin(own)))
        if len(causes):
            cause = int(causes[scores[causes].argmax()])
            echoes = (change > ECHO * scores) & (scores < scores[cause] - _margin(scores[cause]))
            self.explained.update([row, *(self.count + np.flatnonzero(echoes[self.count :]))])
            return

        # A rival is about as likely, and its removal would clear this one.
        clears = linked & (own - change < max(self.threshold**2, _margin(own)))
        rivals = np.flatnonzero(clears & (scores > own - _margin(own)))
        self.rivals[row] = [int(k) for k in rivals[np.argsort(-scores[rivals])] if k != row]
        self.removed.append(row)
        self.diverged.clear()
        self.diagnosis, self.scores = trial, _scores(trial)
        self.tied += (scores > self.threshold**2) & (change > SHARED * scores)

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
        rows, scan = list(self._named([row]).rows), self.diagnosis.estimate.scan
        if (np.asarray(self.diagnosis.critical) | (np.asarray(scan.sigma) == 0))[rows].any():
            self.kept.add(row)
            return None
        value, used = np.array(scan.value), np.array(self.diagnosis.estimate.used)
        value[rows], used[rows] = np.nan, False
        scan = scan.replace(value=value)
        trial = self.estimator.diagnose(scan, level=self.diagnosis.level, throw=False)
        status = int(trial.estimate.status)
        # Other rows fall idle if this was the reading that showed their island to be live.
        if status == Status.CONVERGED and np.array_equal(trial.estimate.used, used):
            return trial
        (self.diverged if status == Status.NOT_CONVERGED else self.kept).add(row)
        return None

    def _named(self, suspects: list[int]) -> Suspects:
        rows = [int(r) for k in suspects if k < self.count for r in (k, self.partner[k]) if r >= 0]
        bus_ids = self.estimator.network.bus_ids
        buses = [bus_ids[k - self.count] for k in suspects if k >= self.count]
        return Suspects(tuple(rows), tuple(buses))


def _by_part(diagnosis: Diagnosis) -> np.ndarray:
    """The squared normalised residuals of each suspect's two parts; 0 for a part that it lacks."""
    residual = np.asarray(diagnosis.normalized_residual)
    multiplier = np.asarray(diagnosis.normalized_multiplier)
    partner, row = diagnosis.estimate.scan.layout.partner, np.arange(len(residual))
    first = np.append(residual * ((partner < 0) | (partner > row)), multiplier.real)
    second = np.append(residual[partner] * (partner > row), multiplier.imag)
    return np.nan_to_num(np.stack([first, second], 1)) ** 2


def _scores(diagnosis: Diagnosis) -> np.ndarray:
    return _by_part(diagnosis).max(axis=1)


def _margin(score: float) -> float:
    return max(MARGIN, TIE * score)


def _check(estimator: object, threshold: object, max_removals: object) -> None:
    check_type("estimator", estimator, Estimator, PartialEstimator)
    if is_staging():
        raise InputError("remove_bad_data decides on the host, so it cannot run under a transform.")
    if threshold is not None and not (isinstance(threshold, numbers.Real) and float(threshold) > 0):
        raise InputError(f"threshold must be a positive number, not {threshold!r}.")
    whole = isinstance(max_removals, numbers.Integral) and int(max_removals) >= 0
    if max_removals is not None and not whole:
        raise InputError(f"max_removals must be a whole number, 0 or more, not {max_removals!r}.")
