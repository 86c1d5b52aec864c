"""The C kernel's routines in pure JAX: for any device, and differentiable.

They take and give the same arrays as the C kernel; native_cpu/kkt.h states what each one does.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse._padding import NOWHERE
from jaxcse.kkt import blocks
from jaxcse.kkt.arrays import Elements, Factor, Nodes, Pattern
from jaxcse.kkt.blocks import product
from jaxcse.kkt.schedule import Schedule, Sweep, Updates

# Each column has one complex number for every element. They are a list, or the rows of one array.
Columns = Sequence[Array] | Array

# A pivot fails below this share of its assembled block. The kernel has it as KKT_PIVOT_FLOOR.
PIVOT_FLOOR = 4e-15


def _all_ports(group: Elements, coefficient: Array) -> Array:
    """(terms, ports) The dense ports' coefficients, followed by a 1 or a 0 for each direct port."""
    is_direct = take(group.direct, group.element) == group.node[:, None]
    return jnp.concatenate([coefficient, is_direct.astype(complex)], 1)


def _blocks(columns: Columns, ports: int, otherwise: complex) -> Array:
    """(elements, ports, 2, 2) The blocks in these columns. If the last ports have no columns,
    their blocks are those of a product with `otherwise`."""
    given = jnp.asarray(columns).T.reshape(len(columns[0]), -1, 2)
    last = jnp.broadcast_to(otherwise * np.array([1, 1j]), (len(given), ports - given.shape[1], 2))
    return blocks.from_slope(jnp.concatenate([given, last], 1))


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


def _jacobian(group: Elements, coefficient: Array, slope: Columns) -> Array:
    """(terms, 2, 2) H = S A."""
    ports = blocks.from_complex(_all_ports(group, coefficient))
    return product(take(_blocks(slope, ports.shape[1], 1), group.element), ports).sum(1)


def assemble(
    group: Elements,
    pairs: np.ndarray,
    coefficient: Array,
    slope: Columns,
    curvature: Columns,
    into: Array,
) -> Array:
    (a, b, slot), h = pairs, _jacobian(group, coefficient, slope)
    terms = product(take(h, a).mT, take(h, b))
    if len(curvature):
        count = len(slope) // 2
        ports = blocks.from_complex(_all_ports(group, coefficient)[:, :count])
        by_term = take(_blocks(curvature, count**2, 0), group.element).reshape(
            -1, count, count, 2, 2
        )
        half = product(by_term, ports[:, None]).sum(2)
        terms += product(take(ports, a).mT, take(half, b)).sum(1)
    return add_at(into, slot, terms)


def propagate(
    group: Elements, pairs: np.ndarray, coefficient: Array, slope: Columns, inverse: Array
) -> tuple[Array, Array]:
    (a, b, slot), h = pairs, _jacobian(group, coefficient, slope)
    terms = product(take(h, a), blocks.unpack(take(inverse, slot))) * take(h, b)
    terms = (terms[..., 0] + terms[..., 1]) * jnp.where(a == b, 1.0, 2.0)[:, None]
    element = jnp.where(slot == NOWHERE, NOWHERE, take(group.element, a))
    zeros = jnp.zeros(len(slope[0]), complex)
    variance, magnitude = (
        add_at(zeros, element, blocks.to_complex(t)) for t in (terms, abs(terms))
    )
    return variance, magnitude


def _invert_pivots(
    pivot: Array, floor: Array, freedom: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """Each pivot's inverse on the directions in which its node may move, (pivots, 2, 2); and the
    numbers of those directions that failed and that are negative, both (pivots,)."""
    a, b, c = pivot[:, 0, 0], pivot[:, 1, 0], pivot[:, 1, 1]
    determinant = a * c - b * b
    regular = (freedom == 2) & (abs(determinant) > floor * (abs(a) + abs(b) + abs(c)))
    full = jnp.stack([c, -b, -b, a], -1) / jnp.where(regular, determinant, 1)[:, None]

    t = jnp.where(freedom == 1, direction, jnp.where(abs(a) >= abs(c), 1, 1j))
    tt = jnp.stack([t.real**2, t.real * t.imag, t.real * t.imag, t.imag**2], -1)
    along = a * tt[:, 0] + 2 * b * tt[:, 1] + c * tt[:, 3]
    one_left = (freedom > 0) & (abs(along) > floor)
    partial = tt * (one_left / jnp.where(one_left, along, 1))[:, None]

    inverse = blocks.unpack(jnp.where(regular[:, None], full, partial))
    failed = jnp.where(regular, 0, freedom - one_left)
    negative = jnp.where(
        regular, jnp.where(determinant < 0, 1, 2 * (a < 0)), one_left & (along < 0)
    )
    return inverse, failed, negative


def factor(pattern: Pattern, schedule: Schedule, matrix: Array, nodes: Nodes) -> Factor:
    (diagonal, freedom, direction), start = nodes, pattern.pivot
    assembled = lax.stop_gradient(take(matrix, start))
    floor = PIVOT_FLOOR * (abs(assembled[:, 0, 0]) + abs(assembled[:, 1, 1]))
    matrix = add_at(matrix, start, _blocks(diagonal, 1, 0)[:, 0])

    def wave(matrix: Array, work: Updates) -> tuple[Array, Array]:
        real = work.ready != NOWHERE
        at = jnp.where(real, take(start, work.ready), NOWHERE)
        limits = (take(array, work.ready) for array in (floor, freedom, direction))
        inverse, failed, negative = _invert_pivots(take(matrix, at), *limits)
        matrix = matrix.at[at].set(inverse, mode="drop", wrap_negative_indices=False)

        left, pivot, right = (take(matrix, at) for at in (work.left, work.pivot, work.right))
        matrix = add_at(matrix, work.target, -product(left, product(pivot, right.mT)))
        first = jnp.where(failed > 0, work.ready, NOWHERE).min()
        return matrix, jnp.stack([first, (failed * real).sum(), (negative * real).sum()])

    matrix, counts = lax.scan(wave, matrix, schedule.updates)
    failed, negative = counts[:, 1].sum(), counts[:, 2].sum()
    report = jnp.stack([jnp.where(failed > 0, counts[:, 0].min(), -1), failed, negative, 0])
    return Factor(blocks.pack(matrix), report.astype(jnp.int32))


def _split(pattern: Pattern, schedule: Schedule, packed: Array) -> tuple[Array, Array]:
    """The factor's D^-1, (nodes, 2, 2), and its L = W D^-1, (blocks, 2, 2)."""
    matrix = blocks.unpack(packed)
    inverse = matrix.at[pattern.pivot].get(mode="fill", fill_value=0)
    return inverse, product(matrix, take(inverse, schedule.column))


def solve(pattern: Pattern, schedule: Schedule, packed: Array, right: Array) -> Array:
    inverse, lower = _split(pattern, schedule, packed)

    def forward(x: Array, work: Sweep) -> tuple[Array, None]:
        return add_at(
            x, work.row, -blocks.apply(take(lower, work.block), take(x, work.column))
        ), None

    def back(x: Array, work: Sweep) -> tuple[Array, None]:
        known = take(x, work.row)
        return add_at(x, work.column, -blocks.apply(take(lower, work.block).mT, known)), None

    x, _ = lax.scan(forward, blocks.to_pairs(right), schedule.sweep)
    x, _ = lax.scan(back, blocks.apply(inverse, x), schedule.sweep, reverse=True)
    return blocks.to_complex(x)


def invert(pattern: Pattern, schedule: Schedule, packed: Array) -> Array:
    inverse, lower = _split(pattern, schedule, packed)

    # This runs the factorisation's updates backwards. Where column k updated the block (i, j), the
    # inverse's Z_ij adds its share to Z_ik, Z_jk and Z_kk.
    def wave(z: Array, work: Updates) -> tuple[Array, None]:
        z_ij, l_ik, l_jk = take(z, work.target), take(lower, work.left), take(lower, work.right)
        once = jnp.where(work.left == work.right, 0.5, 1.0)[:, None, None]
        to_ik, to_jk = once * product(z_ij, l_jk), once * product(z_ij.mT, l_ik)
        to_kk = product(l_ik.mT, to_ik)
        targets = jnp.concatenate([work.left, work.right, work.pivot])
        return add_at(z, targets, jnp.concatenate([-to_ik, -to_jk, to_kk + to_kk.mT])), None

    z = add_at(jnp.zeros_like(lower), pattern.pivot, inverse)
    return blocks.pack(lax.scan(jax.checkpoint(wave), z, schedule.updates, reverse=True)[0])
