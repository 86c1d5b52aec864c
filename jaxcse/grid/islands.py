"""Electrical islands, their reference buses, and the angles that transformers carry across them.

Branches can be switched under `jit` and `vmap`, so the islands are found in JAX.
"""

import dataclasses
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array, lax
from scipy.sparse import csgraph

from jaxcse._structure import Structure
from jaxcse.grid.network import SLACK, Topology


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Islands(Structure):
    from_bus: np.ndarray
    to_bus: np.ndarray
    has_generator: np.ndarray  # Per bus: one that is in service

    # An island's reference is its bus of lowest rank.
    by_rank: np.ndarray
    usual_service: np.ndarray  # The switching that was analysed
    usual_rank: np.ndarray  # The rank of each bus's reference, under that switching

    # A spanning forest. A root is its own parent.
    parent: np.ndarray
    parent_branch: np.ndarray
    parent_sign: np.ndarray  # How the branch's shift adds to the parent's angle; 0 for a root

    @property
    def single(self) -> bool:
        """Whether the network, as it was analysed, is all one island."""
        return not self.usual_rank.any()

    @property
    def usual_reference(self) -> np.ndarray:
        return self.by_rank[self.usual_rank]

    def reference(self, in_service: Array) -> Array:
        """The reference bus of each bus's island."""
        rank = np.argsort(self.by_rank).astype(np.int32)
        ends = rank[self.from_bus], rank[self.to_bus]

        # In the order of rank, each bus points at a better bus of its island. Every round hooks
        # the worse of a branch's two targets onto the better, and then shortens the chains.
        def split(target: Array) -> Array:
            return jnp.any(in_service & (target[ends[0]] != target[ends[1]]))

        def join(target: Array) -> Array:
            a, b = target[ends[0]], target[ends[1]]
            worse = jnp.maximum(a, b)
            target = target.at[worse].min(jnp.where(in_service, jnp.minimum(a, b), worse))
            return target[target[target]]

        opened = jnp.any(self.usual_service & ~in_service)
        first = jnp.where(
            opened, np.arange(len(rank), dtype=np.int32), self.usual_rank[self.by_rank]
        )
        return jnp.asarray(self.by_rank)[lax.while_loop(split, join, first)[rank]]

    def no_load_angle(self, shift: Any) -> Any:
        """Each bus's angle from its tree's root if no current flowed: the sum of the shifts on
        the way. Every round doubles the length of the path that has been summed."""
        if not len(shift):
            return np.zeros(len(self.parent))
        path = self.parent_sign * shift[self.parent_branch], self.parent

        def double(_: Any, path: tuple[Any, Any]) -> tuple[Any, Any]:
            angle, ancestor = path
            return angle + angle[ancestor], ancestor[ancestor]

        rounds = len(self.parent).bit_length()
        if isinstance(shift, np.ndarray):
            return reduce(lambda path, k: double(k, path), range(rounds), path)[0]
        return lax.fori_loop(0, rounds, double, path)[0]


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A label for each of `count` vertices, equal where the given edges join them."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def find_islands(
    topology: Topology, in_service: np.ndarray, impedance: np.ndarray, shift: np.ndarray
) -> Islands:
    n, f, t = len(topology.bus_ids), topology.from_bus, topology.to_bus
    running = topology.generator_in_service
    capacity = np.full(n, -np.inf)
    np.maximum.at(capacity, topology.generator_bus[running], topology.generator_capacity[running])
    has_generator = np.isin(np.arange(n), topology.generator_bus[running])
    by_rank = np.lexsort((-capacity, ~has_generator, topology.bus_type != SLACK)).astype(np.int32)

    label = components(n, f[in_service], t[in_service])
    best = np.unique(label[by_rank], return_index=True)[1].astype(np.int32)

    # Take the phase shifters last. One in a loop then stays out of the forest, and its mismatch
    # falls across its own impedance, not across some short line.
    preferred = np.lexsort((abs(impedance), shift != 0, ~in_service))
    forest = _spanning_forest(n, f, t, preferred)
    return Islands(f, t, has_generator, by_rank, in_service, best[label], *forest)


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
