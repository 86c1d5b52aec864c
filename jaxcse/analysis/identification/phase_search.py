"""The search for the wirings that fit many scans best.

A wiring is the same in every scan, so the scans' losses add up. The *score* of some wirings is that
sum, plus a penalty for each that is not as given. With the offsets e of wirings.py, and g and V as
in screen.py, one more wiring changes the sum by about 2 g + V. Each round chooses several wirings
in that linear model, and estimates all the scans again to confirm that the score falls.

A scan's *loss* is its chi-square while that is plausible, and grows as a logarithm beyond. That
takes a scan which fits badly to have larger sigmas, so one wild reading cannot outvote a day.
"""

import dataclasses
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from jaxcse._threads import Threads, cores
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.kinds import Corrections
from jaxcse.analysis.hypotheses.trials import MARGIN, Trial
from jaxcse.analysis.identification.linear import ErrorResponse, Places
from jaxcse.analysis.identification.linear_trials import LEAST_SQUARES, rebuilt
from jaxcse.analysis.identification.report import Suspect, name_wiring
from jaxcse.analysis.identification.wirings import Wirings
from jaxcse.errors import InputError
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.result import PLAUSIBLE_LEVEL
from jaxcse.measurements.scan import Measurements

LEAST_DRAWS, DRAWS_IN_ALL = 2, 384  # V comes from so many draws of noise for each scan, and in all
OVERRATED = 2.0  # The draws and the offsets may put V too high by this factor
MOST_STARTS = 50  # One round descends the linear model from so many first wirings
MOST_ESCAPES = 8  # From a minimum that fits badly, the search sets out uphill in so many ways
MOST_DESCENTS, MOST_SINGLES = 3, 20  # It tries at most so many of those, and of single wirings


class Fit(NamedTuple):
    """The scans' estimates under some wirings, summed over those that converged."""

    chosen: dict[int, int]  # For each point that is not as given, the position of its wiring
    converged: np.ndarray  # (scans,)
    objective: float
    loss: float
    freedom: int
    gradient: np.ndarray  # (wirings,) g
    noise: np.ndarray  # (wirings, draws) Its product with its transpose is about V.

    @property
    def is_plausible(self) -> bool:
        return not self.freedom or bool(chdtrc(self.freedom, self.objective) >= PLAUSIBLE_LEVEL)


class PhaseSearch:
    """A descent of the score, in which a point can also go back to its given wiring."""

    def __init__(self, estimator: Estimator, scans: list[Measurements], level: float) -> None:
        setup, network = setup_of(estimator), estimator.network
        self.estimator, self.scans, rows = estimator, scans, len(setup.layout)
        value, sigma = (np.asarray(column)[:rows] for column in setup.readings[:2])
        self.analysed = scans[0].replace(value=value, sigma=sigma)
        self.wirings = Wirings(network, self.analysed.layout, rows)
        if not self.wirings.others:
            raise InputError(
                "No row can be on another phase. identify_phases needs a three-phase feeder, and "
                f"readings of single phases at sites of {network.topology.name} that have several."
            )
        self.penalty = float(chdtri(1, level / self.wirings.others))

    def as_given(self) -> Fit:
        """The fit with no correction. From now on, the scans that have no estimate are left out."""
        fit = self._fit({})
        if not fit.converged.any():
            self.estimator(self.scans[0])  # This call raises the error that names the cause.
        self.scans = [scan for scan, ok in zip(self.scans, fit.converged, strict=True) if ok]
        return fit

    def run(self, fit: Fit) -> tuple[Fit, list[Fit]]:
        """The best fit, and those near it that were found to be no better. The linear model
        adds up the wirings' effects, so it can miss a way out of a local minimum."""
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

    def _descend(self, fit: Fit, held: int | None = None) -> tuple[Fit, list[Fit]]:
        """Take batches of wirings while the score falls. The point that is `held` stays as it is,
        and only the likeliest batches are then tried."""
        while True:
            failed, rise = [], np.where(self.wirings.point == held, np.inf, self._rise(fit))
            others = self._last_resorts(fit, rise) if held is None else ()
            for batch in chain(self._promising(fit, rise), others):
                if self._score(new := self._changed(fit, batch)) < self._score(fit):
                    fit = new
                    break
                failed.append(new)
            else:
                return fit, failed

    def _score(self, fit: Fit) -> float:
        is_whole = fit.converged.sum() == len(self.scans)
        return fit.loss + self.penalty * len(fit.chosen) if is_whole else np.inf

    def _changed(self, fit: Fit, batch: list[int]) -> Fit:
        chosen = fit.chosen | {int(self.wirings.point[k]): k for k in batch}
        return self._fit({point: k for point, k in chosen.items() if not self.wirings.is_given[k]})

    def _present(self, fit: Fit) -> list[int]:
        """The wiring that each point has."""
        given = np.flatnonzero(self.wirings.is_given).tolist()
        return [fit.chosen.get(int(self.wirings.point[k]), k) for k in given]

    def _rise(self, fit: Fit) -> np.ndarray:
        """(wirings,) What each would add to the score. That of a present wiring is infinite."""
        more = 1.0 * ~self.wirings.is_given - np.isin(self.wirings.point, list(fit.chosen))
        rise = 2 * fit.gradient + np.sum(fit.noise**2, axis=1) + self.penalty * more
        rise[self._present(fit)] = np.inf
        return rise

    def _promising(self, fit: Fit, rise: np.ndarray) -> Iterator[list[int]]:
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
        distinct = {frozenset(each): each for each in batches}
        return (each for each in distinct.values() if len(each) > 1 or rise[each[0]] < 0)

    def _last_resorts(self, fit: Fit, rise: np.ndarray) -> Iterator[list[int]]:
        """The batches that may still help, or be rivals: single wirings; another point in place of
        a suspect; and all the phases renamed, which fits a symmetrical feeder as well."""
        is_given, order = self.wirings.is_given, np.argsort(rise)
        is_moved = np.isin(self.wirings.point, list(fit.chosen))
        least_rise = rise - (1 - 1 / OVERRATED) * np.sum(fit.noise**2, axis=1)
        may_help = least_rise < MARGIN * (is_moved & ~is_given)
        yield from ([k] for k in order[may_help[order]][:MOST_SINGLES].tolist())
        for k in np.flatnonzero(is_moved & is_given).tolist():
            total, batch = _descent(k, rise, fit.noise, self.wirings.point)
            if len(batch) > 1 and total < OVERRATED * MARGIN:
                yield batch
        for batch in self.wirings.renamed(present := self._present(fit)):
            if batch != present and np.count_nonzero(~is_given[batch]) <= len(fit.chosen):
                yield batch

    def corrections(self, chosen: dict[int, int]) -> Corrections:
        return {self.wirings.hypotheses[k]: np.zeros(0) for k in chosen.values()}

    def suspects(self, fit: Fit, failed: list[Fit]) -> tuple[Suspect, ...]:
        """The rivals of a suspect are the new wirings of the close fits that do without it."""

        def named(k: int, own: Fit, rivals: tuple[Suspect, ...] = ()) -> Suspect:
            wiring = self.wirings.hypotheses[k].wiring
            assert wiring is not None
            network, layout = self.estimator.network, self.analysed.layout
            return name_wiring(wiring, network, layout, own.objective, rivals)

        def rivals(k: int) -> tuple[Suspect, ...]:
            found: dict[int, Suspect] = {}
            for each in close:
                others = [] if k in each.chosen.values() else sorted({*each.chosen.values()} - ours)
                found |= {other: named(other, each) for other in others if other not in found}
            return tuple(found.values())

        ours, reach = {*fit.chosen.values()}, self._score(fit) + MARGIN
        close = sorted((each for each in failed if self._score(each) < reach), key=self._score)
        return tuple(named(k, fit, rivals(k)) for k in sorted(ours))

    def _fit(self, chosen: dict[int, int]) -> Fit:
        corrections = self.corrections(chosen)
        network, analysed = kinds.corrected(self.estimator.network, self.analysed, corrections)
        estimator = rebuilt(
            OneOffEstimator, self.estimator, network, analysed, corrections, **LEAST_SQUARES
        )
        places, none = Places(setup_of(estimator)), np.zeros((len(self.wirings.point), 0))
        draws = max(LEAST_DRAWS, DRAWS_IN_ALL // len(self.scans))

        def one(k: int) -> Fit:
            scan = dataclasses.replace(self.scans[k], layout=analysed.layout)
            trial = Trial(corrections, estimate := estimator(scan, throw=False), estimator.options)
            if not trial.converged:
                return Fit(chosen, np.array([False]), 0, 0, 0, none.sum(axis=1), none)
            linear = ErrorResponse(places, estimate, flat=False)
            offsets = self.wirings.offsets(linear, estimate, corrections)
            freedom = int(estimate.degrees_of_freedom)
            loss, slope = _loss(trial.chi_square, freedom)
            gradient = slope * offsets @ linear.gradient[: places.parts]
            noise = offsets @ linear.noise(draws, k * draws).gradients[: places.parts]
            sums = trial.objective, loss, freedom, gradient
            return Fit(chosen, np.array([True]), *sums, np.sqrt(slope / draws) * noise)

        found = [one(0)]  # The first scan may have to compile a program.
        with Threads(cores()) as pool:
            found += pool.map(one, range(1, len(self.scans)))
        _, converged, *added, noise = zip(*found, strict=True)
        sums: Iterator[Any] = map(sum, added)
        return Fit._make([chosen, np.concatenate(converged), *sums, np.hstack(noise)])


def _loss(chi_square: float, freedom: int) -> tuple[float, float]:
    """A scan's loss, and its derivative by the chi-square."""
    limit = chdtri(max(freedom, 1), PLAUSIBLE_LEVEL)
    ratio = max(chi_square / limit, 1)
    return min(chi_square, limit) + limit * np.log(ratio), 1 / ratio


def _descent(
    first: int, rise: np.ndarray, noise: np.ndarray, point: np.ndarray
) -> tuple[float, list[int]]:
    """Take a first wiring, and then the best of another point while that lowers the linear model's
    score. `rise` is what each would add alone. The result is the total rise, and the wirings."""
    taken: list[int] = []
    total, k = 0.0, first
    while not taken or rise[k] < 0:
        total += rise[k]
        taken.append(k)
        rise = np.where(point == point[k], np.inf, rise + 2 * noise @ noise[k])
        k = int(rise.argmin())
    return total, taken
