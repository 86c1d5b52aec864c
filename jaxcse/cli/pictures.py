"""The files of `jaxcse estimate --plot`. They need no display, so pyplot stays out."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxcse import plot
from jaxcse.cli.estimating.solving import Solved
from jaxcse.grid.feeder import Feeder
from jaxcse.io.results import Results
from jaxcse.plot import canvas, charts

DOTS_PER_INCH = 150


def check_available() -> None:
    canvas.matplotlib("figure")


def save_scan(results: Results, solved: Solved) -> None:
    estimate, diagnosis = solved.estimate, solved.diagnosis
    graph = partial(plot.network, positions=plot.positions(estimate.network))
    suspects = solved.identification.suspects if solved.identification else ()
    pictures: dict[str, tuple[Callable[..., Any], tuple[float, float]]] = {
        "voltages": (plot.voltages, canvas.CHART),
        "convergence": (plot.convergence, canvas.CHART),
        "network": (partial(graph, suspects=suspects), canvas.MAP),
    }
    if isinstance(estimate.network, Feeder):
        pictures["profile"] = plot.profile, canvas.CHART
    if diagnosis is not None:
        threshold = solved.cleaning.threshold if solved.cleaning else None
        pictures["residuals"] = partial(plot.residuals, threshold=threshold), canvas.CHART
        pictures["uncertainty"] = partial(graph, color="vm_sigma"), canvas.MAP
    for name, (draw, size) in pictures.items():
        figure = _figure(size)
        draw(diagnosis or estimate, figure.add_subplot())
        figure.savefig(results.path(f"{name}.png"), dpi=DOTS_PER_INCH)


def save_series(results: Results, times: Mapping[str, np.ndarray]) -> None:
    figure = _figure(canvas.MAP)
    charts.history(times, *figure.subplots(2, sharex=True))
    figure.savefig(results.path("times.png"), dpi=DOTS_PER_INCH)


def _figure(size: tuple[float, float]) -> Any:
    return canvas.matplotlib("figure").Figure(size, layout="constrained")
