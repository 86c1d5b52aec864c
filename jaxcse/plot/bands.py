"""The voltages of chosen buses through time."""

from collections.abc import Iterable

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, check_type, listing
from jaxcse.grid.network import Identifier
from jaxcse.plot import canvas
from jaxcse.plot.canvas import Axes
from jaxcse.plot.charts import Z_95
from jaxcse.tracking.result import Track

MOST_CHOSEN = 3  # By default, so many buses are drawn.
MOST_TICKS = 8


def bands(
    track: Track,
    buses: Iterable[Identifier] | None = None,
    ax: Axes = None,
    *,
    quantity: str = "vm",
) -> Axes:
    """The magnitude ("vm") or the angle ("va") of these buses through time, with 95% intervals.

    By default the buses are the three whose magnitudes vary most.
    """
    check_type("track", track, Track)
    refuse_traced("A plot", track=track, buses=buses)
    if quantity not in ("vm", "va"):
        raise InputError(f'quantity must be "vm" or "va", not {quantity!r}.')
    topology, seconds = track.network.topology, np.asarray(track.seconds)
    sigma = np.asarray(track.vm_sigma if quantity == "vm" else np.degrees(track.va_sigma))
    voltage = np.where(np.asarray(track.voltage) == 0, np.nan, track.voltage)
    chosen, ax = _positions(track, voltage, buses), canvas.axes(ax)
    for k in chosen:
        value = abs(voltage[:, k]) if quantity == "vm" else _unwrapped(voltage[:, k])
        label = canvas.short(f"Bus {topology.bus_ids[k]}").replace("$", r"\$")
        colour = canvas.SERIES[len(ax.lines) % len(canvas.SERIES)]
        ax.plot(seconds, value, color=colour, linewidth=1.2, label=label)
        edges = value - Z_95 * sigma[:, k], value + Z_95 * sigma[:, k]
        ax.fill_between(seconds, *edges, color=colour, alpha=0.25, linewidth=0)

    if isinstance(track.times[0], str):
        at = np.unique(np.linspace(0, len(seconds) - 1, MOST_TICKS).astype(int))
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(seconds[at], [track.times[k] for k in at], **slant, **canvas.AS_TEXT)
    else:
        ax.set_xlabel("Time (s)")
    name = "Voltage magnitude (pu)" if quantity == "vm" else "Voltage angle (deg)"
    ax.set_ylabel(f"{name},\nwith 95% intervals")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.3)
    canvas.legend(ax)
    ax.set_title(f"Track, {canvas.short(topology.name, 40)}", loc="left", **canvas.AS_TEXT)
    return ax


def _positions(track: Track, voltage: np.ndarray, buses: Iterable[Identifier] | None) -> list[int]:
    topology = track.network.topology
    if buses is None:
        spread = np.ma.masked_invalid(abs(voltage) / topology.nominal_vm).std(axis=0).filled(-1)
        return np.argsort(-spread, kind="stable")[:MOST_CHOSEN].tolist()
    names = [buses] if isinstance(buses, str) or not isinstance(buses, Iterable) else list(buses)
    if unknown := [str(name) for name in names if name not in topology.bus_position]:
        raise InputError(f"buses: the network has no bus {listing(unknown)}.")
    if not names:
        raise InputError("buses must name one bus or more.")
    return [topology.bus_position[name] for name in names]


def _unwrapped(voltage: np.ndarray) -> np.ndarray:
    """The angles in degrees, with no jump of a whole turn. A NaN stays so."""
    angle, is_known = np.angle(voltage), ~np.isnan(voltage)
    angle[is_known] = np.unwrap(angle[is_known])
    return np.degrees(angle)
