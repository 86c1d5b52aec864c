"""What the absolute loss costs, in estimates by least squares."""

from collections.abc import Iterator
from functools import partial

import jaxcse
from benchmarks.speed.timing import Row, beside_estimate, ms, scan_of


def cost() -> Iterator[Row]:
    for layout in ("A", "scada"):
        network, analysed, scan = scan_of("case9241pegase", layout)
        jobs = {
            loss: partial(_voltage, jaxcse.Estimator(network, analysed, loss=loss), scan)
            for loss in ("squared", "absolute")
        }
        plain, times = beside_estimate(jobs.pop("squared"), jobs, 9)
        absolute = times["absolute"]
        work, detail = (
            f'`loss="absolute"`, layout {layout}',
            ms(absolute),
        )
        yield Row(work, detail, absolute / plain, 15, True, "estimates")


def _voltage(estimator: jaxcse.Estimator, scan: jaxcse.Measurements) -> object:
    return estimator(scan).voltage
