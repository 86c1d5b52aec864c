"""The network as a graph, coloured by a quantity at its buses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcse._traced import refuse_traced
from jaxcse.analysis.hypotheses.kinds import PHASE, READING, STATUS, ZERO_INJECTION
from jaxcse.analysis.identification.report import Identification, Suspect
from jaxcse.errors import InputError, check_type
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.layout import Side
from jaxcse.plot import canvas, embedding, labels
from jaxcse.plot.canvas import GREY, ORANGE, RED, Axes, Result

# Each quantity's title, unit and colour map.
QUANTITIES = {
    "vm": ("Voltage magnitude", "pu", "viridis"),
    "va": ("Voltage angle", "deg", "viridis"),
    "vm_sigma": ("Standard deviation of the magnitude", "pu", "plasma_r"),
    "va_sigma": ("Standard deviation of the angle", "deg", "plasma_r"),
}
NAMED_UP_TO = 150  # The buses are labelled if there are no more than this.
CLIPPED = 0.5  # The percentage of a large network's buses beyond each end of the colour scale
ALONG = 0.25  # How far along its branch a suspect meter is drawn, as a share of the length


def network(
    result: Result | Identification,
    ax: Axes = None,
    *,
    color: str = "vm",
    positions: ArrayLike | None = None,
    suspects: Iterable[Suspect] | None = None,
) -> Axes:
    """The buses and branches, coloured by "vm" or "va", or by a `Diagnosis`'s "vm_sigma" or
    "va_sigma". A bus with no voltage is a grey cross, and a branch out of service is dotted.

    `positions`, of shape (buses, 2), places the buses. The default is `positions(network)`.
    The `suspects` of `identify_errors` are marked in red and numbered, and their rivals in orange.
    Its whole result may stand for both `result` and `suspects`.
    """
    refuse_traced("A plot", positions=positions)
    if isinstance(result, Identification):
        suspects = result.suspects if suspects is None else suspects
        result = result.diagnosis if str(color).endswith("sigma") else result.estimate
    values, estimate = _values(result, color), canvas.unpack(result)[0]
    case, (title, unit, colors) = estimate.network, QUANTITIES[color]
    xy = embedding.positions(case) if positions is None else np.asarray(positions, float)
    if xy.shape != (case.n_buses, 2):
        raise InputError(f"positions needs the shape ({case.n_buses}, 2), not {xy.shape}.")
    ax, area = canvas.axes(ax, canvas.MAP), np.clip(2500 / case.n_buses**0.68, 1.5, 200)

    *buses, branch = case.topology.links
    ends, on = xy[np.stack(buses, 1)], np.asarray(case.in_service)[branch]
    lines = {"colors": "#aaaaaa", "linewidths": np.clip(area**0.5 / 10, 0.2, 1), "zorder": 1}
    for chosen, style in (on, "-"), (~on, ":"):
        collection = canvas.matplotlib("collections").LineCollection
        ax.add_collection(collection(ends[chosen], linestyles=style, **lines))

    known = np.flatnonzero(np.isfinite(values))
    if len(known) < len(values):
        ax.scatter(*np.delete(xy, known, 0).T, area / 2, GREY, marker="x", label="No voltage")
    if len(known):
        # The unusual buses go on top, and a few of them must not flatten the scale for the rest.
        known = known[np.argsort(abs(values[known] - np.median(values[known])))]
        clipped = CLIPPED * (len(known) > 1000)
        low, high = np.percentile(values[known], [clipped, 100 - clipped])
        scale = {"cmap": colors, "vmin": low, "vmax": high, "linewidths": 0, "zorder": 2}
        dots = ax.scatter(*xy[known].T, area, values[known], **scale)
        extend = "both" if clipped else "neither"
        bar = ax.figure.colorbar(dots, ax=ax, shrink=0.7, extend=extend, format="%.5g")
        bar.ax.set_title(unit, fontsize="medium", pad=18)

    if case.n_buses <= NAMED_UP_TO:
        size, reach = 9 if case.n_buses <= 40 else 6.5, 0.5 * area**0.5 + 1.5
        for bus, at in zip(case.bus_ids, xy, strict=True):
            labels.write(ax, canvas.short(bus), at, labels.clearing(at, ends), reach, fontsize=size)
    _mark(ax, list(suspects or ()), estimate, xy, area)
    if ax.get_legend_handles_labels()[0]:
        canvas.legend(ax)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.04)
    ax.set_axis_off()
    canvas.entitle(ax, title, estimate)
    return ax


def _mark(
    ax: Axes, suspects: list[Suspect], estimate: Estimate, xy: np.ndarray, area: float
) -> None:
    """Draw a ring at each suspect and each rival, and a heavy line along a marked branch."""
    for suspect in suspects:
        check_type("suspect", suspect, Suspect)
    rivals = [rival for suspect in suspects for rival in suspect.rivals]
    ring = max(3 * area, 120)
    branches = xy[np.stack(estimate.network.topology.links[:2], 1)]
    for label, colour, marked in ("Rival", ORANGE, rivals), ("Suspect", RED, suspects):
        if not marked:
            continue
        places = [_place(each, estimate, xy) for each in marked]
        style = {"facecolors": "none", "edgecolors": colour, "linewidths": 1.8, "zorder": 4}
        ax.scatter(*np.transpose([point for point, _ in places]), ring, label=label, **style)
        for rank, (each, (point, ends)) in enumerate(zip(marked, places, strict=True), 1):
            if each.kind not in (READING, ZERO_INJECTION, PHASE):
                is_open = each.kind == STATUS and not each.value
                ax.plot(*ends.T, ":" if is_open else "-", color=colour, linewidth=2.5, zorder=1.5)
            if marked is suspects:
                state = "closed" if each.value else "open"
                words = state if each.kind == STATUS else each.kind.replace("_", " ")
                if ends is None:  # The bus's own name has the widest clearing.
                    side = labels.clearing(point, branches, rank=1)
                else:
                    side = labels.across(ends, xy)
                labels.write(
                    ax, f"{rank}: {words}", point, side, 0.5 * ring**0.5 + 3,
                    color=RED, weight="bold", zorder=5,
                    bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
                )  # fmt: skip


def _place(suspect: Suspect, estimate: Estimate, xy: np.ndarray) -> tuple[np.ndarray, Any]:
    """Where a suspect is drawn, and the ends of its branch if it is on one."""
    topology, layout = estimate.network.topology, estimate.scan.layout
    at_bus = dict.fromkeys([ZERO_INJECTION, PHASE], topology.bus_position)
    known: Any = {READING: range(len(layout)), **at_bus}.get(suspect.kind, topology.branch_position)
    if suspect.element not in known:
        raise InputError(f"{suspect!r} is not of this network and scan.")
    k, side = known[suspect.element], None
    if suspect.kind == READING:
        k, side = layout.index[k], layout.side[k]
    if suspect.kind in at_bus or side == Side.BUS:
        return xy[k], None
    share = 0.5 if side is None else ALONG if side == Side.FROM else 1 - ALONG
    ends = xy[[topology.from_bus[k], topology.to_bus[k]]]
    return [1 - share, share] @ ends, ends


def _values(result: Result, color: str) -> np.ndarray:
    estimate, diagnosis = canvas.unpack(result)
    if not isinstance(color, str) or color not in QUANTITIES:
        raise InputError(f"color must be one of {', '.join(QUANTITIES)}, not {color!r}.")
    voltage = canvas.live_voltages(estimate)
    if color.endswith("sigma"):
        values = np.asarray(getattr(canvas.needs(diagnosis, color), color))
    else:
        values = abs(voltage) if color == "vm" else np.angle(voltage)
    values = np.degrees(values) if QUANTITIES[color][1] == "deg" else values
    return np.where(np.isnan(voltage), np.nan, values)
