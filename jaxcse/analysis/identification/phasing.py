"""Finding the customers and meters that are on a wrong phase, from many scans at once.

A wiring is the same in every scan, so the scans' chi-squares add up. The *score* of some wirings is
that sum, plus a penalty for each that is not as given. With the offsets e of wirings.py, and g and
V as in screen.py, one more wiring changes the sum by about 2 g + V. Each round chooses several
wirings in that linear model, and estimates all the scans again to confirm that the score falls.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from jaxcse._compile import eagerly
from jaxcse._threads import Threads, cores
from jaxcse._traced import refuse_jit, refuse_traced
from jaxcse.analysis.calibration.scans import one_by_one
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.kinds import Corrections
from jaxcse.analysis.hypotheses.trials import MARGIN, Trial
from jaxcse.analysis.identification.identify import check_level
from jaxcse.analysis.identification.linear import ErrorResponse, Places
from jaxcse.analysis.identification.linear_trials import LEAST_SQUARES, rebuilt
from jaxcse.analysis.identification.report import Suspect, counted, figure, name_wiring
from jaxcse.analysis.identification.wirings import Wirings
from jaxcse.errors import InputError, check_type, warn
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.result import PLAUSIBLE_LEVEL
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements

LEAST_DRAWS, DRAWS_IN_ALL = 2, 384  # V comes from so many draws of noise for each scan, and in all
OVERRATED = 2.0  # The draws and the offsets may put V too high by this factor
MOST_STARTS = 50  # One round descends the linear model from so many first wirings
MOST_ESCAPES = 8  # From a minimum that fits badly, the search sets out uphill in so many ways
MOST_DESCENTS, MOST_SINGLES = 3, 20  # It tries at most so many of those, and of single wirings


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Phasing:
    """What `identify_phases` finds. `print` gives it as a report.

    Attributes:
        suspects: The customers and meters that are on a wrong phase, in the order of the rows. The
            `objective` of each is the final one, and that of a rival has the rival in its place.
        network: The feeder with each customer's load on its right phase.
        measurements: The scans with each row on its right phase: a list if they were given as one.
        used: Whether each scan has an estimate as given. The other scans are left out.
        initial_objective: The sum of the used scans' objectives as given.
        objective: That sum with the suspects corrected.
        degrees_of_freedom: Those of that sum.
    """

    suspects: tuple[Suspect, ...]
    network: Network
    measurements: Measurements | list[Measurements]
    used: np.ndarray
    initial_objective: float
    objective: float
    degrees_of_freedom: int

    def __str__(self) -> str:
        lines = []
        for suspect in self.suspects:
            rivals = (f"  The readings cannot tell that from: {each}" for each in suspect.rivals)
            lines += [str(suspect), *rivals]
        before = f"falls from {figure(self.initial_objective)} to" if self.suspects else "is"
        verdict = (
            f"No {'further ' * bool(self.suspects)}wrong phase stands out in "
            f"{counted(int(self.used.sum()), 'scan')}. The objective {before} "
            f"{figure(self.objective)} for {counted(self.degrees_of_freedom, 'degree')} of freedom."
        )
        return "\n".join([*lines, verdict])

    def __repr__(self) -> str:
        suspects, scans = (
            counted(len(self.suspects), "suspect"),
            counted(int(self.used.sum()), "scan"),
        )
        return f"Phasing({suspects} from {scans}: objective {figure(self.objective)})"


def identify_phases(
    estimator: Estimator, scans: Measurements | Sequence[Measurements], *, level: float = 0.01
) -> Phasing:
    """Find the customers and meters of a feeder that are on another phase than the scans say.

    The search is by least squares, and cannot run under a JAX transform. It warns if the readings
    do not fit even with the phases that it finds.

    Args:
        scans: One scan of the estimator's layout, a list of them, or a batch whose `value` has the
            shape (scans, rows). Scans at many different loads tell the most.
        level: The highest chance that scans with nothing wrong get a suspect.
    """
    check_type("estimator", estimator, Estimator)
    refuse_traced("identify_phases", estimator=estimator, scans=scans, level=level)
    refuse_jit("identify_phases decides in Python, so it cannot run under a transform.")
    check_level(level)
    with eagerly():
        read = one_by_one("identify_phases", setup_of(estimator), scans)[0]
        search = _Search(estimator, read, level)
        first = search.as_given()
        last, failed = search.run(first)
    if not last.is_plausible:
        warn(
            f"The readings do not fit even on the best phases that were found: the objective is "
            f"{figure(last.objective)} for {last.freedom} degrees of freedom, so those may be "
            "wrong. Check the sigmas, and try identify_errors on one scan."
        )
    network, suspects = estimator.network, search.suspects(last, failed)
    corrections = search.corrections(last.chosen)
    each = scans if isinstance(scans, Sequence) else [scans]
    network, moved = kinds.corrected(network, each[0], corrections)
    rewired = [dataclasses.replace(scan, layout=moved.layout) for scan in each]
    measurements = rewired if isinstance(scans, Sequence) else rewired[0]
    objectives = first.objective, last.objective
    return Phasing(suspects, network, measurements, first.converged, *objectives, last.freedom)


class _Fit(NamedTuple):
    """The scans' estimates under some wirings, summed over those that converged."""

    chosen: dict[int, int]  # For each point that is not as given, the position of its wiring
    converged: np.ndarray  # (scans,)
    objective: float
    chi_square: float
    freedom: int
    gradient: np.ndarray  # (wirings,) g
    noise: np.ndarray  # (wirings, draws) Its product with its transpose is about V.

    @property
    def is_plausible(self) -> bool:
        return not self.freedom or bool(chdtrc(self.freedom, self.chi_square) >= PLAUSIBLE_LEVEL)


class _Search:
    """A descent of the score, in which a point can also go back to its given wiring."""

    def __init__(self, estimator: Estimator, scans: list[Measurements], level: float) -> None:
        setup, network = setup_of(estimator), estimator.network
        self.estimator, self.scans, rows = estimator, scans, len(setup.layout)
        value, sigma = (np.asarray(column)[:rows] for column in setup.readings[:2])
        self.analysed = scans[0].replace(value=value, sigma=sigma)
        self.wirings = Wirings(network, self.analysed.layout, rows)
        if not self.wirings.others:
            raise InputError(
                f"No row can be on another phase. identify_phases needs a three-phase feeder, and "
                f"readings of single phases at sites of {network.topology.name} that have several."
            )
        self.penalty = float(chdtri(1, level / self.wirings.others))

    def as_given(self) -> _Fit:
        """The fit with no correction. From now on, the scans that have no estimate are left out."""
        fit = self._fit({})
        if not fit.converged.any():
            self.estimator(self.scans[0])  # This call raises the error that names the cause.
        self.scans = [scan for scan, ok in zip(self.scans, fit.converged, strict=True) if ok]
        return fit

    def run(self, fit: _Fit) -> tuple[_Fit, list[_Fit]]:
        """The best fit, and the fits with one wiring changed that were found to be no better. The
        linear model adds up the wirings' effects, so it can miss a way out of a local minimum."""
        while True:
            fit, failed = self._descend(fit)
            if fit.is_plausible:
                return fit, failed
            rise = self._rise(fit)
            uphill = np.argsort(rise)[: min(MOST_ESCAPES, np.isfinite(rise).sum())].tolist()
            ends = (
                self._descend(self._changed(fit, [k]), self.wirings.point[k])[0] for k in uphill
            )
            if (end := next((e for e in ends if self._score(e) < self._score(fit)), None)) is None:
                return fit, failed
            fit = end

    def _descend(self, fit: _Fit, held: int | None = None) -> tuple[_Fit, list[_Fit]]:
        """Take batches of wirings while the score falls. The point that is `held` stays as it is,
        and only the likeliest batches are then tried."""
        while True:
            failed, rise = [], np.where(self.wirings.point == held, np.inf, self._rise(fit))
            others = self._last_resorts(fit, rise) if held is None else ()
            for batch in chain(self._promising(fit, rise), others):
                if self._score(new := self._changed(fit, batch)) < self._score(fit):
                    fit = new
                    break
                if len(batch) == 1 and new.converged.all():
                    failed.append(new)
            else:
                return fit, failed

    def _score(self, fit: _Fit) -> float:
        is_whole = fit.converged.sum() == len(self.scans)
        return fit.chi_square + self.penalty * len(fit.chosen) if is_whole else np.inf

    def _changed(self, fit: _Fit, batch: list[int]) -> _Fit:
        chosen = fit.chosen | {int(self.wirings.point[k]): k for k in batch}
        return self._fit({point: k for point, k in chosen.items() if not self.wirings.is_given[k]})

    def _present(self, fit: _Fit) -> list[int]:
        """The wiring that each point has."""
        given = np.flatnonzero(self.wirings.is_given).tolist()
        return [fit.chosen.get(int(self.wirings.point[k]), k) for k in given]

    def _rise(self, fit: _Fit) -> np.ndarray:
        """(wirings,) What each would add to the score. That of a present wiring is infinite."""
        more = 1.0 * ~self.wirings.is_given - np.isin(self.wirings.point, list(fit.chosen))
        rise = 2 * fit.gradient + np.sum(fit.noise**2, axis=1) + self.penalty * more
        rise[self._present(fit)] = np.inf
        return rise

    def _promising(self, fit: _Fit, rise: np.ndarray) -> Iterator[list[int]]:
        """The best descents of the linear model, each followed by its first half, and so on. A
        descent may start uphill, since two wrong wirings can make up for each other."""
        starts = np.argsort(rise)[:MOST_STARTS].tolist()
        descents = sorted(_descent(k, rise, fit.noise, self.wirings.point) for k in starts)
        promising = {frozenset(taken): taken for total, taken in descents if total < 0}
        batches = (
            taken[: len(taken) >> halved]
            for taken in [*promising.values()][:MOST_DESCENTS]
            for halved in range(len(taken).bit_length())
        )
        yield from {
            frozenset(each): each for each in batches if len(each) > 1 or rise[each] < 0
        }.values()

    def _last_resorts(self, fit: _Fit, rise: np.ndarray) -> Iterator[list[int]]:
        """Each wiring that may help, or be a rival, alone. Then all the phases renamed, if that
        leaves fewer suspects: a symmetrical feeder fits as well so, and no single step leads there."""
        is_given, order = self.wirings.is_given, np.argsort(rise)
        may_rival = np.isin(self.wirings.point, list(fit.chosen)) & ~is_given
        may_help = rise - (1 - 1 / OVERRATED) * np.sum(fit.noise**2, axis=1) < MARGIN * may_rival
        yield from ([k] for k in order[may_help[order]][:MOST_SINGLES].tolist())
        for batch in self.wirings.renamed(self._present(fit)):
            if np.count_nonzero(~is_given[batch]) < len(fit.chosen):
                yield batch

    def corrections(self, chosen: dict[int, int]) -> Corrections:
        return {self.wirings.hypotheses[k]: np.zeros(0) for k in chosen.values()}

    def suspects(self, fit: _Fit, failed: list[_Fit]) -> tuple[Suspect, ...]:
        def named(point: int, own: _Fit, rivals: tuple[Suspect, ...] = ()) -> Suspect:
            wiring = self.wirings.hypotheses[own.chosen[point]].wiring
            assert wiring is not None
            network, layout = self.estimator.network, self.analysed.layout
            return name_wiring(wiring, network, layout, own.objective, rivals)

        close = [each for each in failed if each.chi_square < fit.chi_square + MARGIN]
        close.sort(key=lambda each: each.chi_square)
        return tuple(
            named(p, fit, tuple(named(p, each) for each in close if each.chosen.get(p, k) != k))
            for p, k in sorted(fit.chosen.items())
        )

    def _fit(self, chosen: dict[int, int]) -> _Fit:
        corrections = self.corrections(chosen)
        network, analysed = kinds.corrected(self.estimator.network, self.analysed, corrections)
        estimator = rebuilt(
            OneOffEstimator, self.estimator, network, analysed, corrections, **LEAST_SQUARES
        )
        places, count = Places(setup_of(estimator)), len(self.wirings.point)
        draws = max(LEAST_DRAWS, DRAWS_IN_ALL // len(self.scans))

        def one(k: int) -> _Fit:
            scan = dataclasses.replace(self.scans[k], layout=analysed.layout)
            trial = Trial(corrections, estimate := estimator(scan, throw=False), estimator.options)
            if not trial.converged:
                return _Fit(
                    chosen, np.array([False]), 0, 0, 0, np.zeros(count), np.zeros((count, 0))
                )
            linear = ErrorResponse(places, estimate, flat=False)
            offsets = self.wirings.offsets(linear, estimate, corrections)
            gradients = linear.gradient, linear.noise(draws, k * draws).gradients / np.sqrt(draws)
            sums = trial.objective, trial.chi_square, int(estimate.degrees_of_freedom)
            return _Fit(
                chosen, np.array([True]), *sums, *(offsets @ g[: places.parts] for g in gradients)
            )

        found = [one(0)]  # The first scan may have to compile a program.
        with Threads(cores()) as pool:
            found += pool.map(one, range(1, len(self.scans)))
        _, converged, *added, noise = zip(*found, strict=True)
        sums: Iterator[Any] = map(sum, added)
        return _Fit._make([chosen, np.concatenate(converged), *sums, np.hstack(noise)])


def _descent(
    first: int, rise: np.ndarray, noise: np.ndarray, point: np.ndarray
) -> tuple[float, list[int]]:
    """Take a first wiring, and then the best of another point while that lowers the linear model's
    score. `rise` is what each would add alone. The result is the total rise, and the wirings."""
    total, taken, k = 0.0, [], first
    while not taken or rise[k] < 0:
        total += rise[k]
        taken.append(k)
        rise = np.where(point == point[k], np.inf, rise + 2 * noise @ noise[k])
        k = int(rise.argmin())
    return total, taken
