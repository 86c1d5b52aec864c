"""The network as a graph, coloured by a quantity at its buses."""

import numpy as np
from numpy.typing import ArrayLike

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError
from jaxcse.plot import canvas, embedding
from jaxcse.plot.canvas import GREY, Axes, Result

# Each quantity's title, unit and colour map.
QUANTITIES = {
    "vm": ("Voltage magnitude", "pu", "viridis"),
    "va": ("Voltage angle", "deg", "viridis"),
    "vm_sigma": ("Standard deviation of the magnitude", "pu", "plasma_r"),
    "va_sigma": ("Standard deviation of the angle", "deg", "plasma_r"),
}
NAMED_UP_TO = 150  # Buses
CLIPPED = 0.5  # The percentage of a large network's buses beyond each end of the colour scale


def network(
    result: Result, ax: Axes = None, *, color: str = "vm", positions: ArrayLike | None = None
) -> Axes:
    """The buses and branches, coloured by "vm" or "va", or by a `Diagnosis`'s "vm_sigma" or
    "va_sigma". A bus with no voltage is a grey cross, and a branch out of service is dotted.

    `positions`, of shape (buses, 2), places the buses. The default is `positions(network)`.
    """
    refuse_traced("A plot", positions=positions)
    values, estimate = _values(result, color), canvas.unpack(result)[0]
    case, (title, unit, colors) = estimate.network, QUANTITIES[color]
    xy = embedding.positions(case) if positions is None else np.asarray(positions, float)
    if xy.shape != (case.n_buses, 2):
        raise InputError(f"positions needs the shape ({case.n_buses}, 2), not {xy.shape}.")
    ax, area = canvas.axes(ax, canvas.MAP), np.clip(2500 / case.n_buses**0.68, 1.5, 200)

    ends, on = xy[np.stack([case.from_bus, case.to_bus], 1)], np.asarray(case.in_service)
    lines = {"colors": "#aaaaaa", "linewidths": np.clip(area**0.5 / 10, 0.2, 1), "zorder": 1}
    for chosen, style in (on, "-"), (~on, ":"):
        collection = canvas.matplotlib("collections").LineCollection
        ax.add_collection(collection(ends[chosen], linestyles=style, **lines))

    known = np.flatnonzero(np.isfinite(values))
    if len(known) < len(values):
        ax.scatter(*np.delete(xy, known, 0).T, area / 2, GREY, marker="x", label="No voltage")
        canvas.legend(ax)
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
        beside = {"xytext": (0.4 * area**0.5,) * 2, "textcoords": "offset points"}
        size = 9 if case.n_buses <= 40 else 6.5
        for bus, at in zip(case.bus_ids, xy, strict=True):
            ax.annotate(canvas.short(bus), at, fontsize=size, **beside, **canvas.AS_TEXT)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.04)
    ax.set_axis_off()
    canvas.entitle(ax, title, estimate)
    return ax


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
