"""The kernel's routines in pure JAX: for any device, and differentiable.

They take and give the same arrays as the C kernel; native_cpu/kkt.h states what each one does.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse.kkt import blocks, schedule
from jaxcse.kkt.blocks import product
from jaxcse.kkt.symbolic import Group, Symbolic

PIVOT_FLOOR = 4e-15  # KKT_PIVOT_FLOOR in the kernel


def _all_ports(group: Group, coefficient: Array) -> Array:
    """The coefficients, with those of the direct port written out."""
    if not len(group.direct):
        return coefficient
    is_direct = np.zeros((len(group.node), 1))
    is_direct[group.term_start[:-1] + group.direct] = 1
    return jnp.concatenate([coefficient, is_direct + 0j], 1)


def sample(group: Group, coefficient: Array, x: Array) -> Array:
    coefficient = _all_ports(group, coefficient)
    ports = jnp.zeros((group.elements, coefficient.shape[1]), complex)
    return add_at(ports, group.element, coefficient * take(x, group.node)[:, None])


def spread(group: Group, coefficient: Array, ports: Array, x: Array) -> Array:
    by_port = _all_ports(group, coefficient).conj() * take(ports, group.element)
    return add_at(x, group.node, sum(by_port.T, jnp.zeros(())))


def jacobian(group: Group, coefficient: Array, slope: Array) -> Array:
    """H = S A, as one block for each term."""
    by_port = blocks.from_slope(take(slope, group.element))
    return product(by_port, blocks.from_complex(_all_ports(group, coefficient))).sum(1)


def assemble(
    group: Group, coefficient: Array, slope: Array, curvature: Array, into: Array
) -> Array:
    a, b = group.pairs
    h = jacobian(group, coefficient, slope)
    terms = product(take(h, a).mT, take(h, b))
    if len(curvature):
        ports = blocks.from_complex(_all_ports(group, coefficient))
        by_term = blocks.from_slope(take(curvature, group.element))
        half = product(by_term, ports[:, None]).sum(2)
        terms += product(take(ports, a).mT, take(half, b)).sum(1)
    return add_at(into, group.slot, terms)


def _invert_pivots(
    pivot: Array, floor: Array, freedom: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """Each pivot's inverse, its failed directions and its negative ones."""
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


def factor(
    symbolic: Symbolic,
    elements: Sequence[tuple[Group, Array, Array, Array]],
    diagonal: Array,
    freedom: Array,
    direction: Array,
) -> tuple[Array, Array]:
    matrix = jnp.zeros((symbolic.blocks, 2, 2))
    for group in elements:
        matrix = assemble(*group, matrix)
    start = symbolic.column_start[:-1]
    gain = lax.stop_gradient(take(matrix, start))
    floor = PIVOT_FLOOR * (abs(gain[:, 0, 0]) + abs(gain[:, 1, 1]))
    matrix = add_at(matrix, start, blocks.to_pairs(diagonal)[:, None] * jnp.eye(2))

    def wave(matrix: Array, work: schedule.Updates) -> tuple[Array, Array]:
        real = work.ready != schedule.NOWHERE
        at = jnp.where(real, take(start, work.ready), schedule.NOWHERE)
        rules = (take(array, work.ready) for array in (floor, freedom, direction))
        inverse, failed, negative = _invert_pivots(take(matrix, at), *rules)
        matrix = matrix.at[at].set(inverse, mode="drop", wrap_negative_indices=False)

        left, pivot, right = (take(matrix, at) for at in (work.left, work.pivot, work.right))
        matrix = add_at(matrix, work.target, -product(left, product(pivot, right.mT)))
        first = jnp.where(failed > 0, work.ready, schedule.NOWHERE).min()
        return matrix, jnp.stack([first, (failed * real).sum(), (negative * real).sum()])

    matrix, counts = lax.scan(wave, matrix, schedule.updates(symbolic))
    failed, negative = counts[:, 1].sum(), counts[:, 2].sum()
    report = jnp.stack([jnp.where(failed > 0, counts[:, 0].min(), -1), failed, negative])
    return blocks.pack(matrix), report.astype(jnp.int32)


def _split(symbolic: Symbolic, stored: Array) -> tuple[Array, Array]:
    """D^-1 for each node, and L = W D^-1 for each block."""
    matrix = blocks.unpack(stored)
    inverse = take(matrix, symbolic.column_start[:-1])
    return inverse, product(matrix, take(inverse, symbolic.column))


def solve(symbolic: Symbolic, stored: Array, right: Array) -> Array:
    inverse, lower = _split(symbolic, stored)

    def forward(x: Array, work: schedule.Sweep) -> tuple[Array, None]:
        return add_at(
            x, work.row, -blocks.apply(take(lower, work.block), take(x, work.column))
        ), None

    def back(x: Array, work: schedule.Sweep) -> tuple[Array, None]:
        known = take(x, work.row)
        return add_at(x, work.column, -blocks.apply(take(lower, work.block).mT, known)), None

    x, _ = lax.scan(forward, blocks.to_pairs(right), schedule.sweep(symbolic))
    x, _ = lax.scan(back, blocks.apply(inverse, x), schedule.sweep(symbolic), reverse=True)
    return blocks.to_complex(x)


def invert(symbolic: Symbolic, stored: Array) -> Array:
    inverse, lower = _split(symbolic, stored)

    # The update of (i, j) by column k, run backwards: Z_ij adds its share to Z_ik, Z_jk and Z_kk.
    def wave(z: Array, work: schedule.Updates) -> tuple[Array, None]:
        z_ij, l_ik, l_jk = take(z, work.target), take(lower, work.left), take(lower, work.right)
        once = jnp.where(work.left == work.right, 0.5, 1.0)[:, None, None]
        to_ik, to_jk = once * product(z_ij, l_jk), once * product(z_ij.mT, l_ik)
        to_kk = product(l_ik.mT, to_ik)
        targets = jnp.concatenate([work.left, work.right, work.pivot])
        return add_at(z, targets, jnp.concatenate([-to_ik, -to_jk, to_kk + to_kk.mT])), None

    z = add_at(jnp.zeros_like(lower), symbolic.column_start[:-1], inverse)
    return blocks.pack(
        lax.scan(jax.checkpoint(wave), z, schedule.updates(symbolic), reverse=True)[0]
    )


def run(
    routine: str,
    symbolic: Symbolic,
    groups: Sequence[int],
    shared: Sequence[Array],
    by_group: Sequence[Sequence[Array]],
) -> Sequence[Array]:
    """Call a routine with the operands that `native.run` takes, for one member of a batch."""
    elements: list[Any] = [
        (symbolic.groups[index], *arrays) for index, arrays in zip(groups, by_group, strict=True)
    ]
    match routine:
        case "sample":
            return [sample(group, coefficient, shared[0]) for group, coefficient in elements]
        case "spread":
            x = jnp.zeros(symbolic.nodes, complex)
            for group, coefficient, ports in elements:
                x = spread(group, coefficient, ports, x)
            return [x]
        case "factor":
            return factor(symbolic, elements, *shared)
        case "refactor":
            fresh = factor(symbolic, elements, *shared[3:])
            return [jnp.where(shared[2], fresh[k], shared[k]) for k in range(2)]
        case "reserve":
            return [jnp.zeros((symbolic.blocks, 4)), jnp.zeros(3, jnp.int32)]
        case "solve":
            return [solve(symbolic, *shared)]
        case _:
            return [invert(symbolic, *shared)]
