"""Estimating one scan or a series, in the way that the flags ask for."""

import dataclasses
import math
from collections.abc import Iterator
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcse.analysis.bad_data import Cleaning, remove_bad_data
from jaxcse.analysis.identification.identify import identify_errors
from jaxcse.analysis.identification.report import Identification
from jaxcse.analysis.observability import survey
from jaxcse.analysis.partial import PartialEstimator
from jaxcse.errors import UnobservableError
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.reanalysis import has_far_sigmas
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.parsing.series import Series
from jaxcse.measurements.scan import Measurements
from jaxcse.solving.solution import Status

CHUNK_READINGS = 500_000  # In the scans that are estimated together,
CHUNK_SCANS = 256  # and the most of those


class Solved(NamedTuple):
    """What came of one scan. The estimate holds the scan as it was read, bad data and all."""

    estimate: Estimate
    diagnosis: Diagnosis | None = None
    cleaning: Cleaning | None = None
    unobservable_buses: tuple[Identifier, ...] = ()
    identification: Identification | None = None

    @property
    def cleaned(self) -> Estimate:
        """The estimate with the scan that it was made from, which lacks the removed readings."""
        found = self.cleaning or self.identification
        if found is None:
            return self.estimate
        return dataclasses.replace(self.estimate, scan=found.measurements)


@dataclasses.dataclass(frozen=True)
class Job:
    network: Network
    options: dict[str, Any]
    diagnose: bool
    bad_data: bool
    threshold: float | None
    observable_part: bool
    identify: bool

    def one(self, scan: Measurements) -> Solved:
        """A failure raises."""
        kind = PartialEstimator if self.observable_part else OneOffEstimator
        return self._solve(kind(self.network, scan, **self.options), scan, True)

    def series(self, series: Series) -> Iterator[Solved]:
        """One result for each scan, in order. A failure is only reported in its result."""
        analysed = reduce(_either, map(every_reading, _chunks(series)))
        estimator = OneOffEstimator(self.network, analysed, **self.options)
        results: Iterator[Solved]
        if self.bad_data or self.identify:  # Each scan takes its own rounds
            each = (pick(chunk, k) for chunk in _chunks(series) for k in range(len(chunk.value)))
            results = (self._solve(estimator, scan, throw=False) for scan in each)
        else:
            results = self._together(estimator, series)
        for solved in results:
            failed = int(solved.estimate.status) != Status.CONVERGED
            # A batch gives no error bars for a scan whose sigmas need an analysis of their own.
            failed |= bool(solved.diagnosis and np.isnan(solved.diagnosis.vm_sigma).all())
            yield self._after_failure(estimator, solved) if failed else solved

    def _solve(
        self, estimator: Estimator | PartialEstimator, scan: Measurements, throw: bool
    ) -> Solved:
        if self.bad_data:
            cleaning = remove_bad_data(estimator, scan, threshold=self.threshold, throw=throw)
            estimate = dataclasses.replace(cleaning.estimate, scan=scan)
            solved = Solved(estimate, cleaning.diagnosis, cleaning)
        elif self.identify:
            found = identify_errors(estimator, scan, throw=throw)
            diagnosis = found.diagnosis if self.diagnose else None
            as_read = found.measurements.replace(value=scan.value)  # On the right phases
            solved = Solved(dataclasses.replace(found.estimate, scan=as_read), diagnosis)
            solved = solved._replace(identification=found)
        elif self.diagnose:
            diagnosis = estimator.diagnose(scan, throw=throw)
            solved = Solved(diagnosis.estimate, diagnosis)
        else:
            solved = Solved(estimator(scan, throw=throw))
        if isinstance(estimator, PartialEstimator):
            return solved._replace(unobservable_buses=estimator.observability.unobservable_buses)
        return solved

    def _together(self, estimator: Estimator, series: Series) -> Iterator[Solved]:
        size = _chunk_size(series)
        solve = jax.vmap(lambda scan: self._solve(estimator, scan, throw=False))
        for chunk in _chunks(series):
            count = len(chunk.value)
            # The last chunk repeats its last scan, so that all have one shape and compile once.
            batch = jax.device_get(solve(pick(chunk, np.minimum(np.arange(size), count - 1))))
            yield from (pick(batch, k) for k in range(count))

    def _after_failure(self, estimator: Estimator, failed: Solved) -> Solved:
        scan = failed.estimate.scan
        # In a batch the sigmas were traced, so the estimator could not analyse them anew.
        if has_far_sigmas(setup_of(estimator), scan):
            alone = self._solve(estimator, scan, throw=False)
            if alone.estimate.converged:
                return alone
        blind = survey(estimator, scan)[0].unobservable_buses
        if blind and self.observable_part:
            try:
                partial = PartialEstimator(self.network, scan, **self.options)
                return self._solve(partial, scan, throw=False)
            except UnobservableError:  # No bus is observable
                pass
        return failed._replace(unobservable_buses=blind)


def _chunk_size(series: Series) -> int:
    most = int(np.clip(CHUNK_READINGS // len(series.layout), 1, CHUNK_SCANS))
    return math.ceil(len(series.times) / math.ceil(len(series.times) / most))


def _chunks(series: Series) -> Iterator[Measurements]:
    """The series in pieces, so that a long one need not fit in memory."""
    count, size = len(series.times), _chunk_size(series)
    for first in range(0, count, size):
        value, sigma = series.numbers(first, min(first + size, count))
        yield Measurements(series.layout, value, sigma)  # type: ignore[arg-type]


def _either(one: Measurements, other: Measurements) -> Measurements:
    return every_reading(jax.tree.map(lambda *both: np.stack(both), one, other))


def pick(batch: Any, index: Any) -> Any:
    return jax.tree.map(itemgetter(index), batch)


def every_reading(scans: Measurements) -> Measurements:
    """One scan to analyse for a series. Each reading has its smallest sigma, since an estimator
    must know which are exact."""
    value, sigma = np.asarray(scans.value), np.asarray(scans.sigma)
    best = np.where(np.isnan(value), np.inf, sigma).argmin(axis=0)
    return Measurements(scans.layout, *(x[best, np.arange(len(scans))] for x in (value, sigma)))
