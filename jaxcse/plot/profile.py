"""A feeder's voltage profile."""

import numpy as np

from jaxcse.errors import InputError
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.graph import components
from jaxcse.plot import canvas
from jaxcse.plot.canvas import BLUE, GREEN, GREY, ORANGE, Axes, Result
from jaxcse.plot.charts import Z_95
from jaxcse.reporting.phases import conductor_pairs

COLOURS = {1: BLUE, 2: ORANGE, 3: GREEN}
SECONDARY_BELOW = 1.0  # A bus whose base is below so many kV to ground is on a secondary.


def profile(result: Result, ax: Axes = None, *, secondaries: bool = True) -> Axes:
    """Each phase's voltage to ground against its distance from the source, along the lines of a
    feeder; of a `Diagnosis`, with its 95% interval. Neutrals are left out.

    Buses below 1 kV are drawn paler, or not at all without `secondaries`. The two legs of a
    centre-tapped service have the colour of the phase that feeds them.
    """
    estimate, diagnosis = canvas.unpack(result)
    topology = estimate.network.topology
    if not isinstance(topology, FeederTopology):
        raise InputError(f"A profile takes a three-phase feeder, and {topology.name} is balanced.")
    x, vm, ax = topology.distance_km, abs(canvas.live_voltages(estimate)), canvas.axes(ax)
    is_low = (topology.base_kv < SECONDARY_BELOW) & (topology.base_kv < topology.base_kv.max())
    shown = np.isfinite(x + vm + topology.nominal_vm) & (secondaries | ~is_low)

    pairs = conductor_pairs(topology)
    pairs = pairs[(pairs >= 0).all(axis=1)]
    ends = topology.conductor_bus[pairs]
    is_closed = np.asarray(estimate.network.in_service)[topology.conductor_branch[pairs[:, 0]]]
    phase = _feeding_phase(topology)
    ends = ends[is_closed & shown[ends].all(axis=1) & (phase[ends[:, 0]] == phase[ends[:, 1]])]

    area = canvas.marker_area(shown.sum()) / 1.5
    reach = None if diagnosis is None else Z_95 * np.asarray(diagnosis.vm_sigma)
    for number in np.unique(phase[shown]):
        colour, own = COLOURS.get(number, GREY), shown & (phase == number)
        name = topology.phase_names[np.argmax(topology.phase == number)]
        alpha, links = np.where(is_low, 0.35, 1.0), ends[own[ends[:, 0]]]
        lines = np.stack([x[links], vm[links]], -1)
        collection = canvas.matplotlib("collections").LineCollection
        ax.add_collection(collection(lines, colors=colour, linewidths=0.8, alpha=0.6))
        dots = ax.scatter(x[own], vm[own], area, colour, alpha=alpha[own], linewidths=0, zorder=3)
        dots.set_label(f"Phase {name}")
        if reach is not None:
            bars = x[own], (vm - reach)[own], (vm + reach)[own]
            ax.vlines(*bars, colour, linewidth=area**0.5 / 2, alpha=0.3)
    ax.set_xlabel("Distance from the source (km)")
    ax.set_ylabel("Voltage to ground (pu)" + ("" if reach is None else ", with 95% intervals"))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.3)
    canvas.legend(ax)
    canvas.entitle(ax, "Voltage profile", estimate)
    return ax


def _feeding_phase(topology: FeederTopology) -> np.ndarray:
    """(buses,) Each bus's own phase, or that of the single winding that feeds its secondary."""
    bus, hub, branch = topology.links
    first, others = np.split(topology.sides, 2)
    is_single = ((first >= 0).sum(axis=1) == 1) & ((others >= 0).sum(axis=1) > 1)
    is_service = is_single[branch] & (topology.conductor_terminal > 0)
    section = components(len(topology.phase), bus[~is_single[branch]], hub[~is_single[branch]])
    fed = np.zeros(section.max() + 1, int)
    fed[section[bus[is_service]]] = topology.phase[hub[is_service]]
    fed[section[topology.generator_bus]] = 0
    return np.where(fed[section] > 0, fed[section], topology.phase)
