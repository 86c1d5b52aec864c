"""Why readings do not fit. A cause is named only if the readings fit once it is undone."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.alarm.slips import POSSIBLE_VOLTAGE, corrections
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import POWER_KINDS
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options
from jaxcse.reporting.consistency import misfit, noise_scale
from jaxcse.solving.plausibility import PLAUSIBLE_VOLTAGE

FIT_LEVEL = 1e-3  # Readings fit if a clean scan fits worse at least so often
MARGIN = 2 * np.log(20)  # Two causes whose objectives differ by less have odds within 20 to 1
SUSPECTS = 5  # The worst readings, each of which is left out in turn

# A trial that diverges takes all its iterations, so few are made on a large network.
MOST_WORK = 3_000_000  # Rows times iterations, over the trials of slips
CURVATURE = 4.0  # The factor by which a slip's predicted share of the misfit may be off
FEW_ROWS = 0.02  # A misfit that lies in this share of the rows is local

TRANSFORMERS = 3  # Whose taps are tried
LOCAL_SHARE = 0.25  # Of the squared residuals, that must lie at a transformer's two buses
TAP_RANGE = 0.75, 1.25  # Of the given ratio: more than a tap changer spans
TAP_STEPS = 3  # The residuals are nearly linear in the ratio


class Cause(NamedTuple):
    objective: float  # With a penalty if the cause has a number that was chosen to fit
    words: str


class Search(NamedTuple):
    """`solve` estimates a scan, and does not raise. With `varies_network` it takes `network=`."""

    solve: Callable[..., Estimate]
    network: Network
    scan: Measurements
    options: Options
    varies_network: bool

    @np.errstate(all="ignore")
    def likely_causes(self, found: Estimate | None) -> list[str]:
        """The likeliest cause and its close rivals, each as words that complete "The readings fit
        if". `found` is the scan's own estimate, if it has one."""
        causes = list(self.slips(found))
        if found is not None:
            causes += self._bad_readings(found)
            has_taps = self.varies_network and not isinstance(self.network, Feeder)
            if not causes and has_taps:  # Last, since it compiles another program
                causes += self._taps(found)
        causes.sort()
        return [words for objective, words in causes if objective <= causes[0].objective + MARGIN]

    def slips(self, found: Estimate | None) -> Iterator[Cause]:
        """The wrong signs and units of many readings at once."""
        slips = [
            (self._mismatch(found, scans[0]), words, scans)
            for words, scans in corrections(self.network, self.scan, found is not None)
        ]
        # A misfit all over the network is far from linear, so the prediction only orders trials.
        limit, work = CURVATURE if found is not None and self._is_local(found) else np.inf, 0
        for mismatch, words, scans in sorted(slips, key=itemgetter(0)):
            if mismatch > limit or work > MOST_WORK:
                return
            for scan in scans:
                trial = self.solve(scan)
                work += len(scan) * int(trial.iterations)
                if (objective := self._fit(trial)) is not None:
                    yield Cause(objective, words)
                    break

    def _mismatch(self, found: Estimate | None, mended: Measurements) -> float:
        """The factor, 1 or more, by which a slip of the powers misses the size of the misfit.

        To first order, weighted errors e leave the residuals r = S e, with S a projection. So if
        the slip made those errors, then r . e = r . r, but for the noise.
        """
        error = np.nan_to_num(np.asarray(self.scan.value) - np.asarray(mended.value))
        rows = np.flatnonzero(error)
        is_of_powers = np.isin(self.scan.layout.kind[rows], POWER_KINDS).all()
        if found is None or not is_of_powers or not misfit(found, self.options).alarming:
            return CURVATURE  # Nothing is known
        sigma = np.asarray(self.scan.sigma)[rows] if self.options.weights == "sigma" else 1.0
        explained = np.asarray(found.residual)[rows] @ (error[rows] / sigma)
        share = explained / (float(found.objective) - self._noise(found))
        return max(share, 1 / share) if share > 0 else np.inf

    def _is_local(self, found: Estimate) -> bool:
        squares = np.sort(np.asarray(found.residual) ** 2)[::-1]
        return bool(squares[int(FEW_ROWS * len(squares)) :].sum() < self._noise(found))

    def _noise(self, found: Estimate) -> float:
        """The objective that noise alone would give."""
        return int(found.degrees_of_freedom) * np.square(noise_scale(found, self.options))

    def _bad_readings(self, found: Estimate) -> Iterator[Cause]:
        layout, tried = self.scan.layout, set()
        for row in worst_rows(found, SUSPECTS):
            if row in tried:
                continue
            rows = [each for each in (row, int(layout.partner[row])) if each >= 0]
            tried.update(rows)
            value = np.array(self.scan.value)
            value[rows] = np.nan
            trial = self.solve(self.scan.replace(value=value))
            # Other rows fall idle if this one showed their island to be live.
            is_alone = np.sum(np.asarray(found.used) != np.asarray(trial.used)) == len(rows)
            size, (low, high) = _sizes(trial), PLAUSIBLE_VOLTAGE
            is_plausible = not ((size > 0) & ((size <= low) | (size >= high))).any()
            if is_alone and is_plausible and (objective := self._fit(trial)) is not None:
                where = layout.describe(row, self.network.topology)
                yield Cause(objective + MARGIN, f"{where} is left out")

    def _taps(self, found: Estimate) -> Iterator[Cause]:
        given = np.asarray(self.network.tap)
        for branch in _suspect_transformers(found):
            tap, before, residual = given.copy(), given[branch], np.asarray(found.residual)
            tap[branch] *= 1.01
            trial = self.solve(self.scan, network=self.network.replace(tap=tap))
            for _ in range(TAP_STEPS):  # Gauss-Newton, with the secant for a slope
                change = np.asarray(trial.residual) - residual
                residual = np.asarray(trial.residual)
                step = (before - tap[branch]) * (change @ residual) / (change @ change)
                if not np.isfinite(step):
                    break
                before = tap[branch]
                tap[branch] = np.clip(before + step, *given[branch] * np.array(TAP_RANGE))
                trial = self.solve(self.scan, network=self.network.replace(tap=tap))
            if int(trial.degrees_of_freedom) > 1 and (objective := self._fit(trial)) is not None:
                name, ratios = self.network.branch_ids[branch], (tap[branch], given[branch])
                words = "the tap ratio of branch {} is {:.3f}, not {:.3f}".format(name, *ratios)
                yield Cause(objective + MARGIN, words)

    def _fit(self, trial: Estimate) -> float | None:
        """The objective of a trial whose readings check each other and agree, or else None."""
        if not trial.converged or int(trial.degrees_of_freedom) < 1 or voltage_excess(trial).any():
            return None
        total, chance = misfit(trial, self.options)
        return total if chance >= FIT_LEVEL else None


def worst_rows(estimate: Estimate, count: int) -> list[int]:
    """By their weighted residuals, largest first."""
    size = abs(np.asarray(estimate.residual))
    return [row for row in np.argsort(-size, kind="stable")[:count].tolist() if size[row] > 0]


def voltage_excess(estimate: Estimate) -> np.ndarray:
    """How far each bus is outside the possible range, in per unit; 0 if it is dead or unknown."""
    size = _sizes(estimate)
    return np.where(size > 0, abs(size - np.clip(size, *POSSIBLE_VOLTAGE)), 0)


def _sizes(estimate: Estimate) -> np.ndarray:
    return abs(np.asarray(estimate.voltage)) / estimate.network.topology.nominal_vm


def _suspect_transformers(found: Estimate) -> list[int]:
    network, squares = found.network, np.asarray(found.residual) ** 2
    kv, ends = network.topology.base_kv, (network.from_bus, network.to_bus)
    at_bus = np.bincount(found.scan.layout.bus(network.topology), squares, network.n_buses)
    share = (at_bus[ends[0]] + at_bus[ends[1]]) / squares.sum()
    is_transformer = (np.asarray(network.tap) != 1) | (kv[ends[0]] != kv[ends[1]])
    share = np.where(is_transformer & np.asarray(network.in_service), share, 0)
    return [k for k in np.argsort(-share)[:TRANSFORMERS].tolist() if share[k] >= LOCAL_SHARE]
