"""Where the non-zero blocks of the matrix and of its factor lie. native_cpu/kkt.h describes the
arrays, and both back ends use them. ordering.py explains the halves and the top.

A *slot* is the position of a block in the factor. A *panel* is a run of columns that share their
rows below the run. Both halves add to the top's blocks, so the second half adds to a copy of them,
the *shadow*, which follows the factor's own blocks.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse as sparse

from jaxcse._padding import NOWHERE
from jaxcse._structure import Structure, digest

PANEL_WIDTH = 4  # The most columns of a panel. The C kernel has this as KKT_PANEL_WIDTH.


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each item's run, and its place in the run."""
    run = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    starts = (np.cumsum(lengths) - lengths).astype(np.int32)
    return run, np.arange(len(run), dtype=np.int32) - starts[run]


def pairs(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (a, b) with start <= b <= a < end: range by range, then by b, then by a."""
    run, place = runs(ends - starts)
    b = starts[run] + place
    item, place = runs(ends[run] - b)
    return b[item] + place, b[item]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Group(Structure):
    """Elements of one kind, and the nodes that each touches (its terms)."""

    term_start: np.ndarray  # (elements + 1,) Each element's first term, and the number of terms
    node: np.ndarray  # (terms,) The node of each term, in rising order within an element
    slot: np.ndarray  # (slots,) The block that each of the `pairs` of terms adds to
    direct: np.ndarray  # (elements, direct ports) The node that each reads, or -1 for a port of 0
    bordering: bool = False  # If so, there is one slot for each term, paired with the last port.

    @property
    def elements(self) -> int:
        return len(self.term_start) - 1

    @cached_property
    def element(self) -> np.ndarray:
        """(terms,) The element of each term."""
        return runs(np.diff(self.term_start))[0]

    @property
    def own_term(self) -> np.ndarray:
        """(elements, direct ports) Which of its element's terms each direct port reads, or -1."""
        term, port = np.nonzero(self.node[:, None] == self.direct[self.element])
        found = np.full(self.direct.shape, -1, np.int32)
        found[self.element[term], port] = term - self.term_start[self.element[term]]
        return found

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two terms of each slot, both (slots,), in a group that is not bordering."""
        return pairs(self.term_start[:-1], self.term_start[1:])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Symbolic(Structure):
    """The pattern of the factor, and the groups of elements that add up to the matrix."""

    column_start: np.ndarray  # (nodes + 1,) Each column's first block, which is on the diagonal
    row: np.ndarray  # (blocks,) The row of each block
    panel_start: np.ndarray  # (panels + 1,) Each panel's first column
    groups: tuple[Group, ...]
    cuts: tuple[int, int] = (0, 0)  # The first node of the second half, and that of the top

    @cached_property
    def _content(self) -> bytes:
        return digest(self.column_start, self.row, self.cuts, *self.groups)

    @property
    def nodes(self) -> int:
        return len(self.column_start) - 1

    @property
    def blocks(self) -> int:
        return len(self.row)

    @property
    def shadow(self) -> int:
        """The number of blocks in the shadow."""
        return self.blocks - int(self.column_start[self.cuts[1]]) if self.cuts[1] else 0

    def shadowed(self, slot: np.ndarray, first: int, end: int | None = None) -> np.ndarray:
        """A copy of `slot`, in which `slot[first:end]` points to the shadow in place of the top."""
        slot = slot.copy()
        slot[first:end] += self.shadow * (slot[first:end] >= self.blocks - self.shadow)
        return slot

    @cached_property
    def column(self) -> np.ndarray:
        """(blocks,) The column of each block."""
        return runs(np.diff(self.column_start))[0]

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.column.astype(np.int64) * self.nodes + self.row

    def slot(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where blocks of the lower triangle are stored. They must be in the pattern."""
        keys = column.astype(np.int64) * self.nodes + row
        return np.searchsorted(self._keys, keys).astype(np.int32)

    def find(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Like `slot`, with `NOWHERE` for a block that is not in the pattern."""
        slot = self.slot(row, column).clip(max=self.blocks - 1)
        return np.where((self.row[slot] == row) & (self.column[slot] == column), slot, NOWHERE)

    @property
    def parent(self) -> np.ndarray:
        """(nodes,) Each node's parent in the elimination tree, or -1."""
        start = self.column_start
        return np.where(np.diff(start) > 1, self.row.take(start[:-1] + 1, mode="clip"), -1)

    @property
    def panel_cuts(self) -> np.ndarray:
        """(4,) Where the panels of the two halves and of the top start and end."""
        return np.searchsorted(self.panel_start, [0, *self.cuts, self.nodes])

    @property
    def update_cuts(self) -> np.ndarray:
        """(4,) Where the updates of the halves and of the top start and end in `update_slot`."""
        below = np.diff(self.column_start)[self.panel_start[1:] - 1].astype(np.int64) - 1
        return np.append(0, np.cumsum(below * (below + 1) // 2))[self.panel_cuts]

    def update_slot(self) -> np.ndarray:
        """The blocks that each panel updates, found a slice at a time to bound the memory."""
        last = self.panel_start[1:] - 1
        starts, ends = self.column_start[last] + 1, self.column_start[last + 1]
        done = np.cumsum((ends - starts).astype(np.int64) ** 2) // 4_000_000
        slices = np.split(np.arange(len(last)), np.flatnonzero(np.diff(done)) + 1)
        sources = (pairs(starts[panels], ends[panels]) for panels in slices)
        return np.concatenate([self.slot(self.row[i], self.row[j]) for i, j in sources])

    def group(self, incidence: sparse.csr_array, direct: np.ndarray) -> Group:
        """The group of the elements in the rows of `incidence`. They must lie in the pattern."""
        incidence = incidence.sorted_indices()
        start, node = incidence.indptr.astype(np.int32), incidence.indices.astype(np.int32)
        a, b = pairs(start[:-1], start[1:])
        return Group(start, node, self.slot(node[a], node[b]), direct)

    def with_groups(self, groups: Iterable[tuple[sparse.csr_array, np.ndarray]]) -> "Symbolic":
        return dataclasses.replace(self, groups=tuple(self.group(*group) for group in groups))


def narrow(symbolic: Symbolic, bordering: Sequence[bool]) -> Symbolic:
    """The narrow pattern, with the nodes in the same order. It has only the groups that have a flag
    in `bordering`, and a group whose flag is true adds only its multipliers' rows and columns."""
    groups, ends = symbolic.groups[: len(bordering)], []
    for group, flag in zip(groups, bordering, strict=True):
        if flag:
            both = [group.node, group.direct[group.element, -1]]
        else:
            both = [group.node[term] for term in group.pairs]
        ends.append(np.sort(both, axis=0)[::-1])
    at = np.hstack(ends)
    graph = sparse.coo_array((np.ones(at.shape[1]), tuple(at)), (symbolic.nodes,) * 2)
    found = _pattern(graph, symbolic.cuts)
    each = zip(groups, ends, bordering, strict=True)
    moved = (dataclasses.replace(g, slot=found.slot(*own), bordering=flag) for g, own, flag in each)
    return dataclasses.replace(found, groups=tuple(moved))


def analyse(incidence: sparse.csr_array, cuts: tuple[int, int] = (0, 0)) -> Symbolic:
    """The pattern for a matrix that is a sum of dense elements. `incidence` has a row for each
    element, and a column for each node in the order of elimination."""
    return _pattern(incidence.T @ incidence, cuts)


def _pattern(graph: sparse.sparray, cuts: tuple[int, int]) -> Symbolic:
    columns = fill(graph)
    column_start = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    row = np.fromiter(chain.from_iterable(columns), np.int32, column_start[-1])
    return Symbolic(column_start, row, _panels(column_start, row, cuts), (), cuts)


def fill(graph: sparse.sparray) -> list[list[int]]:
    """The rows of each column of the factor: its own, and those that its children pass up."""
    lower = sparse.tril(graph, -1, format="csc")
    start, rows = lower.indptr.tolist(), lower.indices.tolist()
    passed_up: dict[int, set[int]] = {}
    columns = []
    for k in range(lower.shape[0]):
        found = passed_up.pop(k, None) or {k}
        found.update(rows[start[k] : start[k + 1]])
        columns.append(column := sorted(found))
        if len(column) > 1:
            passed_up.setdefault(column[1], set()).update(column[1:])
    return columns


def heights(parent: np.ndarray) -> np.ndarray:
    """The height of each vertex of a forest in which children come before their parents."""
    height = [0] * (len(parent) + 1)  # A root's parent is -1, which writes to the extra entry.
    for child, above in enumerate(parent.tolist()):
        height[above] = max(height[above], height[child] + 1)
    return np.array(height[:-1])


def _panels(column_start: np.ndarray, row: np.ndarray, cuts: tuple[int, int]) -> np.ndarray:
    """Cut the supernodes, runs of columns with nested rows, into panels."""
    count = np.diff(column_start)
    nested = (count[:-1] == count[1:] + 1) & (
        row[column_start[:-2] + 1] == np.arange(1, len(count))
    )
    nested &= ~np.isin(np.arange(1, len(count)), cuts)
    supernode_start = np.flatnonzero(np.concatenate([[True], ~nested, [True]]))
    _, place = runs(np.diff(supernode_start))
    return np.append(np.flatnonzero(place % PANEL_WIDTH == 0), len(count)).astype(np.int32)
