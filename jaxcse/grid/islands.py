"""Electrical islands, their reference buses, and a spanning forest for the phase shifts."""

from typing import NamedTuple

import numpy as np

from jaxcse.grid.columns import SLACK
from jaxcse.grid.graph import components, spanning_forest
from jaxcse.grid.topology import Topology


class BranchSummary(NamedTuple):
    """Each branch as a few real numbers, whichever model it has. All are (branches,)."""

    in_service: np.ndarray
    impedance: np.ndarray  # The size of the series impedance
    charging: np.ndarray  # The size of the shunt admittance that is given apart from the impedance
    shift: np.ndarray  # The phase shift in radians that the flat start has to add


class Islands(NamedTuple):
    """Each array is (buses,)."""

    has_generator: np.ndarray  # Whether a generator is in service at the bus
    by_rank: np.ndarray  # The buses, with those that make the best reference first
    reference: np.ndarray  # The reference of the bus's island, which is its first bus in `by_rank`

    # A spanning forest of all the links, whether they are in service or not.
    parent: np.ndarray  # The next bus towards the root. A root is its own parent.
    parent_link: np.ndarray  # The branch, or feeder's conductor, that leads to the parent
    parent_sign: np.ndarray  # The bus's angle is its parent's plus this times the link's shift.

    def no_load_angle(self, shift: np.ndarray) -> np.ndarray:
        """(buses,) The sum of the links' phase shifts on the way from the root to each bus. It is
        found by pointer doubling: each round doubles the length of the path that is summed."""
        angle, ancestor = self.parent_sign * np.append(shift, 0)[self.parent_link], self.parent
        for _ in range(len(ancestor).bit_length()):
            angle, ancestor = angle + angle[ancestor], ancestor[ancestor]
        return angle


def find_islands(topology: Topology, branches: BranchSummary) -> Islands:
    n, (f, t, branch) = len(topology.bus_ids), topology.links
    in_service, impedance, _, shift = (array[branch] for array in branches)
    running = topology.generator_in_service
    capacity = np.full(n, -np.inf)
    np.maximum.at(capacity, topology.generator_bus[running], topology.generator_capacity[running])
    has_generator = np.isin(np.arange(n), topology.generator_bus[running])
    ranks = np.isnan(topology.nominal_vm), -capacity, ~has_generator, topology.bus_type != SLACK
    by_rank = np.lexsort(ranks).astype(np.int32)

    label = components(n, f[in_service], t[in_service])
    best = np.unique(label[by_rank], return_index=True)[1].astype(np.int32)

    # The forest takes the phase shifters last. A shifter in a loop then stays out of it, so the
    # loop's mismatch of angle falls across the shifter's impedance, and not across a short line.
    preferred = np.lexsort((impedance, shift != 0, ~in_service))
    forest = spanning_forest(n, f, t, preferred)
    return Islands(has_generator, by_rank, by_rank[best[label]], *forest)
