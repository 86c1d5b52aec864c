"""A matrix's pattern and numbers, as the padded arrays that both back ends take."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcse._padding import NOWHERE, padded
from jaxcse.kkt import native
from jaxcse.kkt.symbolic import Group, Symbolic


class Pattern(NamedTuple):
    indices: Any  # For the kernel
    pivot: Any  # Each node's block on the diagonal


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


def pad_pattern(symbolic: Symbolic, nodes: int) -> Pattern:
    arrays = symbolic.column_start, symbolic.row, symbolic.panel_start, symbolic.update_slot()
    pivot = padded(symbolic.column_start[:-1], nodes, NOWHERE)
    return Pattern(native.joined(arrays, 64 * nodes), pivot)


def pad_group(symbolic: Symbolic, group: Group, elements: int, terms: int) -> Elements:
    sizes = np.array([symbolic.nodes, group.direct.shape[1]])
    arrays = group.term_start, group.node, group.slot, group.own_term.ravel(), sizes
    return Elements(
        native.joined(arrays, 6 * terms),
        padded(group.element, terms, NOWHERE),
        padded(group.node, terms),
        padded(group.direct.astype(np.int32), elements, -1),
    )
