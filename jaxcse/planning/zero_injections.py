"""The buses that may be automatic zero injections.

A row of one bus's injection takes that bus off the list later, in problem/masks.py.
"""

import numpy as np

from jaxcse.grid.network import SLACK, Network
from jaxcse.measurements.layout import Layout, Side, Span


def idle_buses(network: Network, layout: Layout) -> np.ndarray:
    """The positions of the buses that have no load and no generator, and no share in a total."""
    topology = network.topology
    idle = (np.asarray(network.load) == 0) & (topology.bus_type != SLACK) & ~topology.may_inject
    idle[topology.generator_bus] = False

    # A row of a site's total injection, even an absent one, shows that the site may inject. Its
    # loads tell on which phases. If it has none, any phase may.
    totals = layout.index[(layout.span == Span.TOTAL) & (layout.side == Side.BUS)]
    if not len(totals):
        return np.flatnonzero(idle)
    is_phase = np.isin(topology.phase_names, ["a", "b", "c"])
    sites = np.setdiff1d(topology.site[totals], topology.site[is_phase & ~idle])
    return np.flatnonzero(idle & ~(is_phase & np.isin(topology.site, sites)))
