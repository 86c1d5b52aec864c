"""The order in which the nodes are eliminated: little fill, and no pivoting at run time."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spilu

from jaxcse.kkt.symbolic import fill, heights

STRETCH = 2048  # Blocks


def elimination_order(incidence: sparse.csr_array, partner: np.ndarray) -> np.ndarray:
    """The position of each node in the elimination.

    `incidence` has a row for each element and a column for each node; the nodes of one element
    are all coupled. The last `len(partner)` nodes are multipliers, each of a single element.

    A multiplier's pivot is zero until some of its element's unknowns have gone before it. It goes
    right after `partner`, which costs little fill, and is safe while the multipliers so placed
    form a regular square system with their partners. One whose partner is -1 waits for all the
    unknowns of its element, which is always safe.
    """
    unknowns = incidence.shape[1] - len(partner)
    graph = sparse.csr_array(incidence.T @ incidence)
    rank = _minimum_degree(graph[:unknowns, :unknowns])

    touched = graph[unknowns:, :unknowns].tocoo()
    last = np.zeros(len(partner))
    np.maximum.at(last, touched.row, rank[touched.col])
    after = np.where(partner >= 0, rank[partner] + 0.25, last + 0.5)

    order = np.argsort(np.concatenate([rank, after]), kind="stable")
    columns = fill(graph[order][:, order])
    parent = np.array([column[1] if len(column) > 1 else -1 for column in columns])
    order = order[_like_with_like(parent, np.array(list(map(len, columns))))]
    return np.argsort(order).astype(np.int32)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree order. SciPy offers it only as part of a factorisation,
    so ask for an incomplete one that drops everything."""
    pattern = (graph != 0).astype(float)
    dominant = sparse.csc_matrix(pattern + sparse.diags_array(pattern.sum(axis=1) + 1))
    dominant.indices, dominant.indptr = np.int32(dominant.indices), np.int32(dominant.indptr)
    options = {"SymmetricMode": True}
    return spilu(
        dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).perm_c


def _like_with_like(parent: np.ndarray, count: np.ndarray) -> np.ndarray:
    """An order with the same fill in which the kernel runs faster, from the elimination tree and
    the size of each column.

    Most supernodes are so small that their loops end in a mispredicted branch, and that each waits
    for the one before. So within each stretch of the postorder, sort them by their height in the
    tree and then by their shape. The stretch is short enough to stay in the cache.
    """
    post = np.array(_postorder(parent.tolist()))
    position = np.append(np.argsort(post), -1)
    parent, count = position[parent[post]], count[post]

    nested = (parent[:-1] == np.arange(1, len(post))) & (count[:-1] == count[1:] + 1)
    supernode = np.append(0, np.cumsum(~nested))
    last = np.flatnonzero(np.append(~nested, True))
    height = heights(np.append(supernode, -1)[parent[last]])
    keys = count[last], np.bincount(supernode), height, np.cumsum(count)[last] // STRETCH
    return post[np.lexsort([key[supernode] for key in keys])]


def _postorder(parent: list[int]) -> list[int]:
    """An order with the same fill that keeps each subtree together, and so in the cache."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    for node, above in enumerate(parent):
        children[above].append(node)
    backwards, stack = [], children[-1]
    while stack:
        backwards.append(node := stack.pop())
        stack += children[node]
    return backwards[::-1]
