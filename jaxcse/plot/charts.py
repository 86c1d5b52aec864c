"""The voltage profile, the residuals and the convergence of one estimate; a series' history; and
the error that further meters leave."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.analysis.bad_data import default_threshold
from jaxcse.errors import check_type
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from jaxcse.plot import canvas, labels
from jaxcse.plot.canvas import BLUE, GREY, PALE, RED, Axes, Result
from jaxcse.studies.placement.choice import MeterChoice

Z_95 = NormalDist().inv_cdf(0.975)
SORTED_FROM = 500  # So many buses, in the file's order, would be a cloud that hides its error bars.
NAMED = 5  # At most so many suspect readings get a label.
NAMED_PICKS = 20  # The names of more meters would not fit along the curve.


def voltages(result: Result, ax: Axes = None, *, sort: bool | None = None) -> Axes:
    """Each live bus's voltage magnitude; of a `Diagnosis`, with its 95% interval.

    The buses are in the file's order, or by rising voltage if `sort`, the default from 500 buses.
    """
    estimate, diagnosis = canvas.unpack(result)
    vm, ax = abs(canvas.live_voltages(estimate)), canvas.axes(ax)
    sort = len(vm) >= SORTED_FROM if sort is None else sort
    order = np.argsort(vm, kind="stable") if sort else np.arange(len(vm))
    x, vm, area = np.arange(len(vm)), vm[order], canvas.marker_area(len(vm))

    ax.scatter(x, vm, area, BLUE, linewidths=0, zorder=3, label="Estimate")
    if diagnosis is not None:
        reach = Z_95 * np.asarray(diagnosis.vm_sigma)[order]
        width = np.clip(200 / len(vm), 0.7, 2.5)
        ax.vlines(x, vm - reach, vm + reach, PALE, linewidth=width, label="95% interval")
        canvas.legend(ax)
    if not sort or len(vm) < SORTED_FROM:
        canvas.label_ticks(ax, [estimate.network.bus_ids[k] for k in order])
    ax.set_xlabel("Buses, by rising voltage" if sort else "Bus")
    ax.set_ylabel("Voltage magnitude (pu)")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(axis="y", alpha=0.3)
    canvas.entitle(ax, "Voltages", estimate)
    return ax


def residuals(result: Result, ax: Axes = None, *, threshold: float | None = None) -> Axes:
    """The normalised residual of each reading that can be tested. It takes a `Diagnosis`.

    Those beyond `threshold` are red, and the largest are named. By default, the readings of a
    clean scan all stay within it 99 times in 100.
    """
    estimate, diagnosis = canvas.unpack(result)
    refuse_traced("A plot", threshold=threshold)
    diagnosis = canvas.needs(diagnosis, "normalised residuals")
    rows = np.flatnonzero(np.asarray(estimate.used) & ~np.asarray(diagnosis.critical))
    score, x = np.asarray(diagnosis.normalized_residual)[rows], estimate.scan.layout.line[rows]
    if threshold is None:
        threshold = default_threshold(diagnosis, 0.01)
    suspect, ax = abs(score) > threshold, canvas.axes(ax)

    area = canvas.marker_area(len(rows))
    ax.scatter(x[~suspect], score[~suspect], area, BLUE, linewidths=0, alpha=0.7, label="Reading")
    if suspect.any():
        area = canvas.marker_area(suspect.sum())
        ax.scatter(x[suspect], score[suspect], area, RED, linewidths=0, label="Suspect")
    for limit, label in (threshold, f"Threshold, {threshold:.1f}"), (-threshold, None):
        ax.axhline(limit, color=GREY, linestyle="--", linewidth=1, label=label)
    ax.margins(y=0.12)
    ax.autoscale_view()
    largest = np.argsort(-abs(score))[: min(NAMED, suspect.sum())]
    names = {int(k): _reading(estimate, rows[k]) for k in largest}
    labels.name_points(ax, np.stack([x, score], 1), names, levels=(threshold, -threshold))
    if not len(rows):
        ax.text(0.5, 0.5, "Every reading is critical", ha="center", transform=ax.transAxes)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Row of the scan")
    ax.set_ylabel("Normalised residual")
    canvas.legend(ax)
    canvas.entitle(ax, "Residuals", estimate)
    return ax


def _reading(estimate: Estimate, row: int) -> str:
    """A short label for a row: its name, or else its kind and its place."""
    layout, network, topology = estimate.scan.layout, estimate.network, estimate.network.topology
    side, index = Side(layout.side[row]), layout.index[row]
    if phase := layout.phase(topology)[row]:
        place = f"{topology.site_ids[topology.site[layout.bus(topology)[row]]]} {phase}"
        place += "" if side == Side.BUS else f", {network.branch_ids[index]}"
    elif side == Side.BUS:
        place = f"bus {network.bus_ids[index]}"
    else:
        place = f"branch {network.branch_ids[index]} {side.name.lower()}"
    return canvas.short(layout.name[row] or f"{Kind(layout.kind[row]).name.lower()}, {place}", 30)


def convergence(result: Result, ax: Axes = None) -> Axes:
    """The largest change of a voltage in each step. It also takes an estimate that failed."""
    estimate, _ = canvas.unpack(result, failed_too=True)
    steps, ax = np.asarray(estimate.steps)[: int(estimate.iterations)], canvas.axes(ax)
    floor = np.finfo(float).eps  # A step of 0 has no place on a logarithmic scale
    ax.semilogy(np.arange(len(steps)) + 1, np.maximum(steps, floor), "o-", color=BLUE)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel("Iteration")
    ax.set_ylabel("Largest change of a voltage (pu)")
    ax.grid(alpha=0.3)
    canvas.entitle(ax, "No convergence" if int(estimate.status) else "Convergence", estimate)
    return ax


def accuracy(choice: MeterChoice, ax: Axes = None) -> Axes:
    """The error against the number of further meters, from what `choose_meters` gives. The error is
    the root of the summed variance."""
    check_type("choice", choice, MeterChoice)
    error, ax = np.sqrt([choice.initial_variance, *choice.variance]), canvas.axes(ax)
    error, names = np.where(error < np.inf, error, np.nan), list(map(canvas.short, choice.devices))
    ax.plot(error, "o-", color=BLUE, label="Each point names the meter that it adds")
    if 0 < len(names) <= NAMED_PICKS:
        is_crowded = len(names) * (max(map(len, names)) + 2) > 90
        slant = {"rotation": 60 * is_crowded, "rotation_mode": "anchor"}
        for count, name in enumerate(names, 1):  # The curve falls, so the upper right is free.
            labels.write(ax, name, (count, error[count]), 1 + 1j, 6, fontsize="small", **slant)
        canvas.legend(ax)
    ax.locator_params(axis="x", integer=True)
    ax.margins(0.08, 0.15)
    ax.set_ylim(bottom=0)
    ax.set_xlabel("Number of further meters")
    ax.set_ylabel("Root of the summed variance")
    ax.grid(alpha=0.3)
    ax.set_title("Accuracy", loc="left")
    return ax


def history(times: Mapping[str, np.ndarray], above: Axes, below: Axes) -> None:
    """A series' range of voltages and its fit, from the columns of the command's times.csv."""
    x, area = np.arange(len(times["time"])), canvas.marker_area(len(times["time"]))
    above, below = canvas.axes(above), canvas.axes(below)
    line = {"marker": "o", "markersize": area**0.5 / 1.5, "linewidth": 1}
    above.plot(x, times["vm_max_pu"], color=BLUE, label="Highest", **line)
    above.plot(x, times["vm_min_pu"], color=GREY, label="Lowest", **line)
    above.set_ylabel("Voltage magnitude (pu)")
    above.set_title("Time series", loc="left")
    canvas.legend(above)

    fit = times["objective"] / np.maximum(times["degrees_of_freedom"], 1)
    failed = times["status"] != "converged"
    below.plot(x, fit, color=BLUE, **line)
    below.axhline(1, color=GREY, linestyle="--", linewidth=1, label="Expected")
    if (doubted := ~failed & ~times["plausible"]).any():
        below.scatter(x[doubted], fit[doubted], 30, RED, zorder=3, label="Implausible")
    if failed.any():
        whole = below.get_xaxis_transform()
        below.vlines(x[failed], 0, 1, RED, linestyles=":", transform=whole, label="Failed")
    below.set_ylim(bottom=0)
    below.set_ylabel("Objective / degrees of freedom")
    canvas.label_ticks(below, times["time"].tolist(), most=12)
    canvas.legend(below)
