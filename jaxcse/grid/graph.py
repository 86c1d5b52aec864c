"""Connected components and spanning forests of undirected graphs, and finding edges."""

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike
from scipy.sparse import csgraph


def find_pairs(
    known: tuple[ArrayLike, ArrayLike], wanted: tuple[ArrayLike, ArrayLike]
) -> np.ndarray:
    """The position of each wanted pair of integers among the known pairs, or -1."""
    keys, sought = (np.asarray(a, np.int64) * 2**32 + np.asarray(b) for a, b in (known, wanted))
    if not len(keys):
        return np.full(sought.shape, -1)
    order = np.argsort(keys)
    nearest = order[np.searchsorted(keys, sought, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[nearest] == sought, nearest, -1)


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(count,) A label for each vertex, equal where edges join them. Edge k joins the vertices
    `first[k]` and `second[k]`."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def spanning_forest(
    n: int, f: np.ndarray, t: np.ndarray, preferred: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A spanning forest of `n` vertices, from the edges `f` to `t` in their `preferred` order.

    Each result is (n,): the vertex's parent; the edge to that parent; and a sign, which is 1 if the
    edge leaves the vertex and -1 if it enters. A root is its own parent, and has the sign 0.
    """
    low, high = np.minimum(f, t)[preferred], np.maximum(f, t)[preferred]
    keys, best = np.unique(low.astype(np.int64) * n + high, return_index=True)

    # One extra vertex, joined to every vertex at the highest cost, roots all the trees.
    vertex = np.arange(n, dtype=np.int32)
    cost = np.concatenate([best + 1.0, np.full(n, len(f) + 1.0)])
    edges = (
        np.concatenate([low[best], vertex]),
        np.concatenate([high[best], np.full_like(vertex, n)]),
    )
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((cost, edges), (n + 1, n + 1)))
    parent = csgraph.breadth_first_order(tree, n, directed=False)[1][:n]

    child = np.flatnonzero(parent != n)
    key = np.minimum(child, parent[child]) * n + np.maximum(child, parent[child])
    edge, sign = np.zeros(n, np.int32), np.zeros(n)
    edge[child] = preferred[best[np.searchsorted(keys, key)]]
    sign[child] = np.where(t[edge[child]] == child, -1, 1)
    return np.where(parent == n, vertex, parent).astype(np.int32), edge, sign
