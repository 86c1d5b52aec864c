"""The C kernel's routines on elements, in pure JAX: for any device, and differentiable.

They take and give the same arrays as the C kernel; native_cpu/kkt.h states what each one does.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse._padding import NOWHERE
from jaxcse.kkt import blocks
from jaxcse.kkt.arrays import Elements
from jaxcse.kkt.blocks import only_if, product, total

# Each column has one complex number for every element. They are a list, or the rows of one array.
Columns = Sequence[Array] | Array

# A group with more pairs of terms than the first number is assembled in so many turns. All their
# rows of H at once would take as much memory as the factor.
FEW_PAIRS, TURNS = 2**13, 8


def _all_ports(group: Elements, coefficient: Array) -> Array:
    """(terms, ports) The dense ports' coefficients, followed by a 1 or a 0 for each direct port."""
    is_direct = take(group.direct, group.element) == group.node[:, None]
    return jnp.concatenate([coefficient, is_direct.astype(complex)], 1)


def sample(group: Elements, coefficient: Array, x: Array) -> list[Array]:
    dense = jnp.zeros((len(group.direct), coefficient.shape[1]), complex)
    dense = add_at(dense, group.element, coefficient * take(x, group.node)[:, None])
    return [*dense.T, *(jnp.where(node < 0, 0, take(x, node)) for node in group.direct.T)]


def spread(group: Elements, coefficient: Array, ports: Columns, x: Array) -> Array:
    dense = zip(coefficient.T, ports, strict=False)
    by_term = sum(a.conj() * take(y, group.element) for a, y in dense)
    x = add_at(x, jnp.where(group.element == NOWHERE, NOWHERE, group.node), by_term)
    for node, y in zip(group.direct.T, ports[coefficient.shape[1] :], strict=True):
        x = add_at(x, node, y)
    return x


def _jacobian(group: Elements, coefficient: Array, slope: Columns, term: Array) -> list[Array]:
    """The two rows of H = S A for each of these terms, both (terms, 2)."""
    element, node = take(group.element, term), take(group.node, term)
    ports = [take(a, term) for a in coefficient.T]
    ports += [1.0 * (take(direct, element) == node) for direct in group.direct.T]
    slopes: list[Any] = [*(take(column, element)[:, None] for column in slope), 1, 1j]
    moves = (port[:, None] * np.array([1, 1j]) for port in ports)
    each = list(zip(moves, slopes[::2], slopes[1::2], strict=False))
    return [
        total(part(of_one) * dy.real + part(of_j) * dy.imag for dy, of_one, of_j in each)
        for part in (jnp.real, jnp.imag)
    ]


def assemble(
    group: Elements,
    pairs: np.ndarray,
    coefficient: Array,
    slope: Columns,
    curvature: Columns,
    into: Array,
    wanted: Array | bool = True,
) -> Array:
    if len(curvature):
        count = len(slope) // 2
        ports = blocks.from_complex(_all_ports(group, coefficient)[:, :count])
        by_element = jnp.asarray(curvature).T.reshape(-1, count, count, 2)
        by_term = take(blocks.from_slope(by_element), group.element)
        half = product(by_term, ports[:, None]).sum(2)

    def add(matrix: Array, own: Sequence[Array]) -> tuple[Array, None]:
        a, b, slot = own
        rows = zip(*(_jacobian(group, coefficient, slope, term) for term in (a, b)), strict=True)
        terms = total(left[:, :, None] * right[:, None] for left, right in rows)
        if len(curvature):
            terms += product(take(ports, a).mT, take(half, b)).sum(1)
        return add_at(matrix, only_if(wanted, slot), terms), None

    turns = TURNS if pairs.shape[1] > FEW_PAIRS else 1
    return lax.scan(add, into, [row.reshape(turns, -1) for row in pairs])[0]


def propagate(
    group: Elements, pairs: np.ndarray, coefficient: Array, slope: Columns, inverse: Array
) -> tuple[Array, Array]:
    a, b, slot = pairs
    left, right = (jnp.stack(_jacobian(group, coefficient, slope, term), 1) for term in (a, b))
    terms = product(left, blocks.unpack(take(inverse, slot))) * right
    terms = (terms[..., 0] + terms[..., 1]) * jnp.where(a == b, 1.0, 2.0)[:, None]
    element = jnp.where(slot == NOWHERE, NOWHERE, take(group.element, a))
    zeros = jnp.zeros(len(slope[0]), complex)
    variance, magnitude = (
        add_at(zeros, element, blocks.to_complex(t)) for t in (terms, abs(terms))
    )
    return variance, magnitude
