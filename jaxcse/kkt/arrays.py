"""A matrix's pattern and numbers, as the padded arrays that both back ends take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcse._padding import NOWHERE, padded
from jaxcse.kkt import native
from jaxcse.kkt.symbolic import Group, Symbolic


class Pattern(NamedTuple):
    indices: Any  # For the kernel
    pivot: Any  # Each node's block on the diagonal
    narrow_pivot: Any = None


class Elements(NamedTuple):
    """A `Group`."""

    indices: Any  # For the kernel
    element: Any  # Of each term
    node: Any  # Of each term
    direct: Any


class Nodes(NamedTuple):
    """What each node may do, besides the matrix."""

    diagonal: Any  # Two arrays: a slope that is added to each node's block
    freedom: Array  # int8. 2: moves freely; 1: only along `direction`; 0: not at all
    direction: Array  # Complex, of size 1


class Factor(NamedTuple):
    """A block LDL factor. An unknown whose pivot is lost in rounding is held, and counted."""

    blocks: Array
    report: Array

    @property
    def first_failed(self) -> Array:
        """The node of the first failed pivot, or -1."""
        return self.report[..., 0]

    @property
    def failed(self) -> Array:
        return self.report[..., 1]

    @property
    def negative(self) -> Array:
        """The number of negative eigenvalues."""
        return self.report[..., 2]

    @property
    def is_cached(self) -> Array:
        """Whether `Solver.cached` stands in for the blocks."""
        return self.report[..., 3] > 0


def pad_pattern(patterns: Sequence[Symbolic], nodes: int) -> Pattern:
    arrays = []
    for s in patterns:
        slot = s.shadowed(s.update_slot(), *s.update_cuts[1:3])
        arrays.append((s.column_start, s.row, s.panel_start, slot, s.panel_cuts, s.update_cuts))
    pivot = [padded(s.column_start[:-1], nodes, NOWHERE) for s in patterns]
    return Pattern(native.joined(arrays, 64 * nodes), *pivot)


def pad_group(patterns: Sequence[Symbolic], g: int, elements: int, terms: int) -> Elements:
    group = patterns[0].groups[g]
    arrays = [_group_indices(s, s.groups[g]) for s in patterns if g < len(s.groups)]
    return Elements(
        native.joined(arrays, 6 * terms),
        padded(group.element, terms, NOWHERE),
        padded(group.node, terms),
        padded(group.direct.astype(np.int32), elements, -1),
    )


def _group_indices(symbolic: Symbolic, group: Group) -> tuple[np.ndarray, ...]:
    """The second half's elements are those from the first that touches it. That serves only groups
    that are in such an order; the others can be sampled and propagated, but no more."""
    lowest, terms = group.node[group.term_start[:-1]], np.diff(group.term_start)
    in_second = (lowest >= symbolic.cuts[0]) & (lowest < symbolic.cuts[1])
    second = np.append(in_second, True).argmax()
    first_slot = (terms if group.bordering else terms * (terms + 1) // 2)[:second].sum()
    sizes = symbolic.nodes, group.direct.shape[1], group.bordering, *symbolic.cuts
    slot = symbolic.shadowed(group.slot, first_slot)
    own_term = group.own_term.ravel()
    return group.term_start, group.node, slot, own_term, np.array([*sizes, second, first_slot])
