"""What every picture shares: its axes, its colours and its handling of the user's names."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, JaxcseError
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.result import Estimate

Axes = Any  # This stands for matplotlib's class, which is imported only when a plot is drawn.
Result = Estimate | Diagnosis

BLUE, PALE, RED, GREY = "#1f5fa8", "#8ab4e3", "#c8321e", "#777777"
ORANGE, GREEN, PURPLE = "#e69500", "#2e8b57", "#8856a7"
SERIES = BLUE, ORANGE, GREEN, RED, PURPLE, GREY, PALE  # style.mplstyle has the same cycle.
CHART, MAP = (9.0, 4.5), (10.0, 7.0)  # The sizes of figures, in inches
AS_TEXT = {"parse_math": False, "usetex": False}  # "$x$" in a name is no formula.


def matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise JaxcseError(
            "Plots need matplotlib: install the `plot` extra, or run `pip install matplotlib`."
        ) from None


def axes(ax: Axes, size: tuple[float, float] = CHART) -> Axes:
    if ax is None:
        ax = matplotlib("pyplot").figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def unpack(result: Result, failed_too: bool = False) -> tuple[Estimate, Diagnosis | None]:
    diagnosis = result if isinstance(result, Diagnosis) else None
    estimate = result.estimate if isinstance(result, Diagnosis) else result
    if not isinstance(estimate, Estimate):
        raise InputError(f"A plot takes an Estimate or a Diagnosis, not {type(result).__name__}.")
    refuse_traced("A plot", result=result)
    if estimate.status.ndim:
        raise InputError(
            "A plot takes one estimate. Pick scenario k of a batch with "
            "jax.tree.map(lambda x: x[k], batch)."
        )
    if not failed_too and int(estimate.status):
        raise InputError("The estimate failed, so only its convergence can be plotted.")
    return estimate, diagnosis


def needs(diagnosis: Diagnosis | None, what: str) -> Diagnosis:
    if diagnosis is None:
        raise InputError(f"A plot of {what} takes a Diagnosis, from estimator.diagnose(scan).")
    return diagnosis


def live_voltages(estimate: Estimate) -> np.ndarray:
    """(buses,) The voltages, with NaN at neutrals and dead buses, which would stretch the scale."""
    voltage = np.asarray(estimate.voltage)
    return np.where(abs(voltage) * estimate.network.topology.nominal_vm > 0, voltage, np.nan)


def entitle(ax: Axes, text: str, estimate: Estimate) -> None:
    ax.set_title(f"{text}, {short(estimate.network.topology.name, 40)}", loc="left", **AS_TEXT)


def label_ticks(ax: Axes, labels: Sequence[object], most: int = 30) -> None:
    """Name some of the x positions 0, 1, 2, ..., as many as stay legible."""
    count = len(labels)
    at = range(0, count, 1 if count <= most else -(-count // 12))
    texts = [short(labels[k], 26) for k in at]
    crowded = len(texts) * (max(map(len, texts)) + 1) > 90
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(list(at), texts, **slant, **AS_TEXT)


def short(label: object, most: int = 20) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= most else f"{text[: most - 1]}…"


def marker_area(count: int) -> float:
    """The area of a marker in points squared, which shrinks as there are more markers to draw."""
    return float(np.clip(250 / max(count, 1) ** 0.5, 1.5, 36))


def legend(ax: Axes) -> None:
    """Put a legend above the axes, where it hides no data, with marks large enough to see."""
    key = ax.legend(
        loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, fontsize="small"
    )
    for handle in key.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([20])
