"""The factorisation as waves of independent work, for the JAX back end.

Columns on one level of the elimination tree do not depend on each other. Each level is cut into
waves of one fixed size, so a single `lax.scan` runs them all and the compile time does not grow
with their number. A wave is padded with an index past the end, whose writes are dropped.
"""

from typing import NamedTuple

import numpy as np

from jaxcse._padding import NOWHERE, padded, standard_size
from jaxcse.kkt.symbolic import Symbolic, heights, pairs, runs


class Updates(NamedTuple):
    """The work of a factorisation. A wave first inverts its pivots. Then the block (i, j) loses the
    block (i, k) times the inverse pivot (k, k) times the transpose of the block (j, k)."""

    ready: np.ndarray  # (waves, pivots) The nodes whose pivots are inverted

    # These are (waves, products), and hold positions of blocks.
    target: np.ndarray  # The block (i, j)
    left: np.ndarray  # The block (i, k)
    pivot: np.ndarray  # The block (k, k)
    right: np.ndarray  # The block (j, k)


class Sweep(NamedTuple):
    """The blocks below the diagonal, in the order of a forward substitution: (waves, any) each."""

    block: np.ndarray
    row: np.ndarray
    column: np.ndarray


class Schedule(NamedTuple):
    """What the JAX back end needs beyond the C kernel's arrays."""

    updates: Updates
    sweep: Sweep
    column: np.ndarray  # (blocks,) The column of each block
    pairs: tuple[np.ndarray, ...]  # For each group, (3, slots): two terms, and their block


def make_schedule(symbolic: Symbolic) -> Schedule:
    def joined(*columns: np.ndarray) -> np.ndarray:
        return np.stack([padded(c, standard_size(len(c), 1024), NOWHERE) for c in columns])

    slots = tuple(joined(*group.pairs, group.slot) for group in symbolic.groups)
    return Schedule(_updates(symbolic), _sweep(symbolic), joined(symbolic.column)[0], slots)


def _levels(symbolic: Symbolic) -> np.ndarray:
    """(nodes,) Each column's height in the elimination tree."""
    start = symbolic.column_start
    return heights(np.where(np.diff(start) > 1, symbolic.row.take(start[:-1] + 1, mode="clip"), -1))


class _Waves:
    """Work items of known levels, cut into waves. A wave has `slack` times a level's mean size."""

    def __init__(self, level: np.ndarray, depth: int, slack: int = 1) -> None:
        self.order = np.argsort(level, kind="stable")
        self.count = np.bincount(level, minlength=depth)
        self.width = standard_size(slack * len(level) // depth, 4)
        self.needed = -(-self.count // self.width)

    def lay_out(self, first: np.ndarray, total: int, *columns: np.ndarray) -> list[np.ndarray]:
        """Each array of `columns`, (items,), as a table of at least `total` waves. A level's items
        start in its wave of `first`, (levels,)."""
        level, place = runs(self.count)
        at = first[level] * self.width + place
        total = standard_size(total, 16, fine=True)
        tables = np.full((len(columns), total * self.width), NOWHERE, np.int32)
        for table, column in zip(tables, columns, strict=True):
            table[at] = column[self.order]
        return list(tables.reshape(len(columns), total, self.width))


def _updates(symbolic: Symbolic) -> Updates:
    start, level = symbolic.column_start, _levels(symbolic)
    left, right = pairs(start[:-1] + 1, start[1:])
    column = symbolic.column[left]
    pivots = _Waves(level, level.max() + 1, slack=4)
    products = _Waves(level[column], level.max() + 1)

    # A level's updates begin in the wave that inverts its last pivots.
    length = pivots.needed + np.maximum(products.needed - 1, 0)
    first, total = np.cumsum(length) - length, length.sum()
    target = symbolic.slot(symbolic.row[left], symbolic.row[right])
    return Updates(
        *pivots.lay_out(first, total, np.arange(symbolic.nodes)),
        *products.lay_out(first + pivots.needed - 1, total, target, left, start[column], right),
    )


def _sweep(symbolic: Symbolic) -> Sweep:
    level = _levels(symbolic)
    block = np.flatnonzero(symbolic.row != symbolic.column)
    row, column = symbolic.row[block], symbolic.column[block]
    waves = _Waves(level[column], level.max() + 1)
    first = np.cumsum(waves.needed) - waves.needed
    return Sweep(*waves.lay_out(first, waves.needed.sum(), block, row, column))
