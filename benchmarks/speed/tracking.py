"""What a tracked series costs, with SCADA at every tenth scan and PMUs at a tenth of the buses."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import jaxcse
from benchmarks.speed.studies import LARGE, _peak_gigabytes
from benchmarks.speed.timing import Row, apart, beside_estimate, in_turns, ms, scan_of
from benchmarks.walks import walk

RELATIVE = 0.01 / 60**0.5  # The loads change by 1% in a minute, and there is a scan each second.
SCANS = 60


def _job(case: str, count: int) -> Callable[[], object]:
    network, times = jaxcse.load_network(case), np.arange(float(count))
    series = walk(network, times, RELATIVE)
    estimator = jaxcse.Estimator(network, series.scan)
    drift = jaxcse.load_drift(network, relative=RELATIVE)
    return partial(_voltage, estimator, series.scans, times, drift)


def _voltage(
    estimator: jaxcse.Estimator,
    scans: jaxcse.Measurements,
    times: np.ndarray,
    drift: jaxcse.Measurements,
) -> object:
    return jaxcse.track(estimator, scans, times, drift=drift).voltage


def _large() -> tuple[float, float, float]:
    network, analysed, scan = scan_of(LARGE, "scada")
    estimator = jaxcse.Estimator(network, analysed)
    plain, times = beside_estimate(lambda: estimator(scan).voltage, {"": _job(LARGE, SCANS)}, 2)
    return plain, times[""], _peak_gigabytes()


def cost() -> Iterator[Row]:
    plain, whole, peak = apart(_large)
    detail = ms(whole)
    work = f"`track`, {SCANS} scans of 9241 buses"
    yield Row(work, detail, whole / SCANS / plain, 40, True, "estimates a scan")
    yield Row(f"Peak memory, {work}", "", peak, 4, True, "GB")

    times = in_turns({str(count): _job("case118", count) for count in (SCANS, 10 * SCANS)}, 3)
    short, long = times.values()
    detail = f"{ms(long)}; {SCANS} scans {ms(short)}"
    yield Row(
        f"`track`, {10 * SCANS} scans of 118 buses", detail, long / short, 12, True, "as long"
    )
