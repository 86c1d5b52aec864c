"""Electrical islands, their reference buses, and the angles that transformers carry across them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxcse.grid.network import SLACK, Topology


class Islands(NamedTuple):
    """Each array has one entry for each bus."""

    has_generator: np.ndarray  # One that is in service
    by_rank: np.ndarray  # The buses, sorted. An island's reference is its first
    reference: np.ndarray

    # A spanning forest. A root is its own parent.
    parent: np.ndarray
    parent_branch: np.ndarray
    parent_sign: np.ndarray  # How the branch's shift adds to the parent's angle; 0 for a root

    def no_load_angle(self, shift: np.ndarray) -> np.ndarray:
        """Each bus's angle from its tree's root if no current flowed: the sum of the shifts on
        the way. Every round doubles the length of the path that has been summed."""
        angle, ancestor = self.parent_sign * np.append(shift, 0)[self.parent_branch], self.parent
        for _ in range(len(ancestor).bit_length()):
            angle, ancestor = angle + angle[ancestor], ancestor[ancestor]
        return angle


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A label for each of `count` vertices, equal where the given edges join them."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def find_islands(
    topology: Topology, in_service: np.ndarray, impedance: np.ndarray, shift: np.ndarray
) -> Islands:
    """The arrays have one entry for each of the topology's `links`."""
    n, (f, t, _) = len(topology.bus_ids), topology.links
    running = topology.generator_in_service
    capacity = np.full(n, -np.inf)
    np.maximum.at(capacity, topology.generator_bus[running], topology.generator_capacity[running])
    has_generator = np.isin(np.arange(n), topology.generator_bus[running])
    ranks = np.isnan(topology.nominal_vm), -capacity, ~has_generator, topology.bus_type != SLACK
    by_rank = np.lexsort(ranks).astype(np.int32)

    label = components(n, f[in_service], t[in_service])
    best = np.unique(label[by_rank], return_index=True)[1].astype(np.int32)

    # Take the phase shifters last. One in a loop then stays out of the forest, and its mismatch
    # falls across its own impedance, not across some short line.
    preferred = np.lexsort((abs(impedance), shift != 0, ~in_service))
    forest = _spanning_forest(n, f, t, preferred)
    return Islands(has_generator, by_rank, by_rank[best[label]], *forest)


def _spanning_forest(
    n: int, f: np.ndarray, t: np.ndarray, preferred: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = np.minimum(f, t)[preferred], np.maximum(f, t)[preferred]
    keys, best = np.unique(low.astype(np.int64) * n + high, return_index=True)

    # One extra vertex, joined to every bus at the highest cost, roots all the trees.
    bus = np.arange(n, dtype=np.int32)
    cost = np.concatenate([best + 1.0, np.full(n, len(f) + 1.0)])
    edges = np.concatenate([low[best], bus]), np.concatenate([high[best], np.full_like(bus, n)])
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((cost, edges), (n + 1, n + 1)))
    parent = csgraph.breadth_first_order(tree, n, directed=False)[1][:n]

    child = np.flatnonzero(parent != n)
    key = np.minimum(child, parent[child]) * n + np.maximum(child, parent[child])
    branch, sign = np.zeros(n, np.int32), np.zeros(n)
    branch[child] = preferred[best[np.searchsorted(keys, key)]]
    sign[child] = np.where(t[branch[child]] == child, -1, 1)
    return np.where(parent == n, bus, parent).astype(np.int32), branch, sign
