"""The order in which the nodes are eliminated: little fill, and no pivoting at run time.

A large factor is also cut in three runs of nodes: two *halves* that no element joins, so that two
threads can work on them at once, and then a short *top*, which separates them. The *cuts* are the
first node of the second half, and the first node of the top. A small factor is all top.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spilu

from jaxcse.kkt.symbolic import fill, heights

STRETCH = 2048  # So many blocks stay in a core's cache. `_like_with_like` sorts within that many.
HALVED = 10_000  # A factor of fewer blocks is done before a second thread would have started.
MOST_TOP = 2000  # The top has at most so many nodes.
TOP = 2  # The number of the top, where the halves are 0 and 1


def elimination_order(
    incidence: sparse.csr_array, partner: np.ndarray, awaited: sparse.csr_array | None = None
) -> tuple[np.ndarray, tuple[int, int]]:
    """The position of each node in the elimination, (nodes,), and the cuts.

    `incidence` has a row for each element and a column for each node; the nodes of one element
    are all coupled. The last `len(partner)` nodes are multipliers, each of a single element.

    A multiplier's pivot is zero until some of its element's unknowns have gone before it. It goes
    right after its `partner`, which costs little fill, and is safe while the multipliers so placed
    form a regular square system with their partners. A multiplier whose partner is -1 waits for the
    unknowns in its row of `awaited`: by default all those of its element, which is always safe.
    """
    unknowns = incidence.shape[1] - len(partner)
    graph = sparse.csr_array(incidence.T @ incidence)
    rank = _minimum_degree(graph[:unknowns, :unknowns])

    touched = sparse.coo_array((graph[unknowns:] if awaited is None else awaited)[:, :unknowns])
    touched.eliminate_zeros()
    last = np.zeros(len(partner))
    np.maximum.at(last, touched.row, rank[touched.col])
    after = np.where(partner >= 0, rank[partner] + 0.25, last + 0.5)

    order = np.argsort(np.concatenate([rank, after]), kind="stable")
    columns = fill(graph[order][:, order])
    parent = np.array([column[1] if len(column) > 1 else -1 for column in columns])
    count = np.array(list(map(len, columns)))
    part = _halve(parent, count) if count.sum() >= HALVED else np.full(len(count), TOP)
    order = order[_like_with_like(parent, count, part)]
    return np.argsort(order).astype(np.int32), (int(np.sum(part == 0)), int(np.sum(part < TOP)))


def _halve(parent: np.ndarray, count: np.ndarray) -> np.ndarray:
    """(nodes,) Each node's half, or `TOP`, from the elimination tree and each column's `count` of
    blocks. The heaviest subtree gives its root to the top, for as long as that helps. Each subtree
    that is left goes to the half that is lighter so far."""
    # Over all the steps of an estimate, a column costs about so many blocks of a substitution. The
    # square is for the updates that it makes in each factorisation.
    own = (4 + count + count**2 / 8).tolist()
    weight, children = [*own, 0.0], _children(parent.tolist())
    for node, above in enumerate(parent.tolist()):
        weight[above] += weight[node]

    best: tuple[float, dict[int, int]] = np.inf, {}
    roots, top = children[-1], 0.0
    for _ in range(MOST_TOP):
        roots.sort(key=lambda root: -weight[root])
        load, dealt = [0.0, 0.0], {}
        for root in roots:
            dealt[root] = int(load[1] < load[0])
            load[dealt[root]] += weight[root]
        best = min(best, (top + max(load), dealt), key=lambda found: found[0])
        if not roots or top + sum(load) / 2 >= best[0]:
            break
        top, roots = top + own[roots[0]], roots[1:] + children[roots[0]]

    part = [TOP] * (len(own) + 1)
    for node in reversed(range(len(own))):
        part[node] = best[1].get(node, part[parent[node]])
    return np.array(part[:-1])


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree order. SciPy offers it only as part of a factorisation,
    so this asks for an incomplete factorisation that drops everything."""
    pattern = (graph != 0).astype(float)
    dominant = sparse.csc_matrix(pattern + sparse.diags_array(pattern.sum(axis=1) + 1))
    dominant.indices, dominant.indptr = np.int32(dominant.indices), np.int32(dominant.indptr)
    options = {"SymmetricMode": True}
    return spilu(
        dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).perm_c


def _like_with_like(parent: np.ndarray, count: np.ndarray, part: np.ndarray) -> np.ndarray:
    """An order with the same fill in which the kernel runs faster, from the elimination tree and
    the size of each column.

    Most supernodes are so small that their loops end in a mispredicted branch, and each must wait
    for the one before. So within each `STRETCH` of the postorder, the supernodes are sorted by
    their height in the tree and then by their shape. `part` has each node's half.
    """
    post = np.array(_postorder(parent.tolist()))
    post = post[np.argsort(part[post], kind="stable")]
    position, part = np.append(np.argsort(post), -1), part[post]
    parent, count = position[parent[post]], count[post]

    nested = (parent[:-1] == np.arange(1, len(post))) & (count[:-1] == count[1:] + 1)
    nested &= part[:-1] == part[1:]
    supernode = np.append(0, np.cumsum(~nested))
    last = np.flatnonzero(np.append(~nested, True))
    height = heights(np.append(supernode, -1)[parent[last]])
    stretch = np.cumsum(count)[last] // STRETCH
    keys = count[last], np.bincount(supernode), height, stretch, part[last]
    return post[np.lexsort([key[supernode] for key in keys])]


def _postorder(parent: list[int]) -> list[int]:
    """An order with the same fill that keeps each subtree together, and so in a core's cache."""
    children = _children(parent)
    backwards, stack = [], children[-1]
    while stack:
        backwards.append(node := stack.pop())
        stack += children[node]
    return backwards[::-1]


def _children(parent: list[int]) -> list[list[int]]:
    """A list of children for each node, and then a list of the roots."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    for node, above in enumerate(parent):
        children[above].append(node)
    return children
