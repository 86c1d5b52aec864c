"""A matrix's pattern and numbers, as the padded arrays that both back ends take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcse._arrays import constant
from jaxcse._padding import NOWHERE, padded
from jaxcse.kkt import native
from jaxcse.kkt.symbolic import Group, Symbolic


class Pattern(NamedTuple):
    """Where the factor's blocks lie."""

    indices: Array  # (patterns, any) The kernel's index arrays, as `native.joined` packs them
    pivot: Array  # (nodes,) The position of each node's diagonal block
    narrow_pivot: Array | None = None  # (nodes,) The same in the narrow pattern, if there is one
    narrow_slot: Array | None = (
        None  # (blocks,) Where the narrow pattern has each block, if it does
    )


class Elements(NamedTuple):
    """The arrays of a `symbolic.Group`, padded."""

    indices: Array  # (patterns, any) The kernel's index arrays, as `native.joined` packs them
    element: Array  # (terms,) The element that each term belongs to
    node: Array  # (terms,) The node of each term
    direct: Array  # (elements, direct ports) The node that each direct port reads, or -1


class Nodes(NamedTuple):
    """What a factorisation needs of each node, besides the elements."""

    diagonal: Sequence[Array] | Array  # (2, nodes) The columns of a block added to the node's own

    # (nodes,) int8. A node's *freedom* is the number of real directions in which it may move: 2 if
    # it is free, 1 if it moves only along its `direction`, and 0 if it is held.
    freedom: Array
    direction: Array  # (nodes,) Complex, of size 1


class Factor(NamedTuple):
    """A block LDL factor. An unknown whose pivot is lost in rounding is held, and counted."""

    blocks: Array  # (blocks, 4) As native_cpu/kkt.h lays them out, or else as waves.py does
    report: Array  # (4,) int32, which the properties below read

    @property
    def first_failed(self) -> Array:
        """The node of the first failed pivot, or -1."""
        return self.report[..., 0]

    @property
    def failed(self) -> Array:
        """The number of real unknowns whose pivot failed."""
        return self.report[..., 1]

    @property
    def negative(self) -> Array:
        """The number of negative eigenvalues."""
        return self.report[..., 2]

    @property
    def is_cached(self) -> Array:
        """Whether `Solver.cached` stands in for the blocks."""
        return self.report[..., 3] > 0


def pad_pattern(patterns: Sequence[Symbolic], nodes: int, blocks: int) -> Pattern:
    arrays = []
    for s in patterns:
        slot = s.shadowed(s.update_slot(), *s.update_cuts[1:3])
        arrays.append((s.column_start, s.row, s.panel_start, slot, s.panel_cuts, s.update_cuts))
    pivot = [padded(s.column_start[:-1], nodes, NOWHERE) for s in patterns]
    whole = patterns[0].row, patterns[0].column
    narrow_slot = [padded(s.find(*whole), blocks, NOWHERE) for s in patterns[1:]]
    return Pattern(constant(native.joined(arrays, 64 * nodes)), *pivot, *narrow_slot)


def pad_group(patterns: Sequence[Symbolic], g: int, elements: int, terms: int) -> Elements:
    group = patterns[0].groups[g]
    arrays = [_group_indices(s, s.groups[g]) for s in patterns if g < len(s.groups)]
    return Elements(
        constant(native.joined(arrays, 6 * terms)),
        padded(group.element, terms, NOWHERE),
        padded(group.node, terms),
        padded(group.direct.astype(np.int32), elements, -1),
    )


def _group_indices(symbolic: Symbolic, group: Group) -> tuple[np.ndarray, ...]:
    """The kernel's index arrays for a group. ordering.py explains the halves.

    The second half gets all the elements from the first one that touches it. If a group's elements
    are not sorted that way, it can only be sampled and propagated, and not spread or assembled.
    """
    lowest, terms = group.node[group.term_start[:-1]], np.diff(group.term_start)
    in_second = (lowest >= symbolic.cuts[0]) & (lowest < symbolic.cuts[1])
    second = np.append(in_second, True).argmax()
    first_slot = (terms if group.bordering else terms * (terms + 1) // 2)[:second].sum()
    sizes = symbolic.nodes, group.direct.shape[1], group.bordering, *symbolic.cuts
    slot = symbolic.shadowed(group.slot, first_slot)
    own_term = group.own_term.ravel()
    return group.term_start, group.node, slot, own_term, np.array([*sizes, second, first_slot])
