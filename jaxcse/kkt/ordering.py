"""The order in which the nodes are eliminated: little fill, and no pivoting at run time."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spilu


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
    order = order[_postorder(_elimination_tree(graph[order][:, order]))]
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


def _elimination_tree(graph: sparse.csr_array) -> list[int]:
    """Each node's parent, or -1, by Liu's algorithm."""
    lower = sparse.tril(graph, -1, format="coo")
    order = np.argsort(lower.row, kind="stable")
    parent, shortcut = [-1] * graph.shape[0], [-1] * graph.shape[0]
    for node, earlier in zip(lower.row[order].tolist(), lower.col[order].tolist(), strict=True):
        while (above := shortcut[earlier]) != node:
            shortcut[earlier] = node
            if above < 0:
                parent[earlier] = node
                break
            earlier = above
    return parent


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
