"""The factor L D L^T in pure JAX: forming it, solving with it and inverting it, wave by wave.

schedule.py plans the waves. A factor is (blocks, 2, 2), with its blocks in the slots of the whole
pattern. Each diagonal block holds D^-1, and those below it L, where the C kernel has W = L D.
The kernel stores a block by columns, and this factor by rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, fusion_barrier, take
from jaxcse._loops import if_any
from jaxcse._padding import NOWHERE
from jaxcse.kkt import blocks, panels
from jaxcse.kkt.arrays import Nodes
from jaxcse.kkt.blocks import apply, entries, only_if, product, total
from jaxcse.kkt.schedule import Panels, Products, Schedule, Sweep

# A pivot fails below this share of its assembled block. The kernel has it as KKT_PIVOT_FLOOR.
PIVOT_FLOOR = 4e-15

ALL = slice(None)


def empty(schedule: Schedule) -> Array:
    """A matrix of zeros, in which the block before the last is the identity."""
    count = len(schedule.column)
    return (jnp.arange(count) == count - 2)[:, None, None] * np.eye(2)


def report(pivot: Array, factor: Array, freedom: Array) -> Array:
    """`Factor.report`, from the rank and the signs of the inverse pivots in the slots `pivot`."""
    inverse = take(factor, pivot)
    a, b, c = inverse[:, 0, 0], inverse[:, 1, 0], inverse[:, 1, 1]
    is_regular = (freedom == 2) & ((b != 0) | ((a != 0) & (c != 0)))
    rank = jnp.where(is_regular, 2, a + c != 0)
    failed = jnp.where(pivot == NOWHERE, 0, freedom - rank)
    negative = jnp.where(is_regular & (a * c < b * b), 1, rank * (a + c < 0))
    first = jnp.where(failed.any(), jnp.argmax(failed > 0), -1)
    return jnp.stack([first, failed.sum(), negative.sum(), 0]).astype(jnp.int32)


def factor(
    pivot: Array, schedule: Schedule, matrix: Array, nodes: Nodes, wanted: Array | bool
) -> Array:
    """The factor of the assembled `matrix`, in its place. `pivot` is as in `Pattern`."""
    assembled = lax.stop_gradient(take(matrix, pivot))
    floor = PIVOT_FLOOR * (abs(assembled[:, 0, 0]) + abs(assembled[:, 1, 1]))
    limits = jnp.stack([floor, nodes.freedom, nodes.direction.real, nodes.direction.imag], 1)

    # This barrier has the matrix read before it is written to. XLA would otherwise copy it.
    matrix, limits = lax.optimization_barrier((matrix, limits))
    own = blocks.from_slope(jnp.asarray(nodes.diagonal).T)
    matrix = add_at(matrix, only_if(wanted, pivot), own)

    def wave(matrix: Array, work: Panels) -> tuple[Array, None]:
        # Without the barriers the writes would read the matrix, and so would have to copy it.
        triangles = fusion_barrier(panels.factor_triangles(matrix, limits, work))
        rows = fusion_barrier(panels.factor_rows(matrix, triangles, work))
        slots = only_if(wanted, jnp.concatenate([work.triangle.ravel(), work.slot.ravel()]))
        done = jnp.concatenate([triangles.reshape(-1, 2, 2), rows[:, 1].reshape(-1, 2, 2)])
        matrix = matrix.at[slots].set(done, mode="drop", wrap_negative_indices=False)
        update = total(
            entries(rows, work.left, 1, c, ALL, k)[:, :, None]
            * entries(rows, work.right, 0, c, ALL, k)[:, None]
            for c, k in np.ndindex(work.node.shape[1], 2)
        )
        return add_at(matrix, only_if(wanted, work.target), -update), None

    def eliminate(stages: Sequence[Panels], matrix: Array) -> Array:
        for stage in stages:
            matrix = lax.scan(wave, matrix, stage)[0]
        return _invert_triangles(schedule, matrix, wanted)

    # Wide panels save launches. On a CPU they save no time, and take seconds to compile.
    by_columns, by_panels = (partial(eliminate, s) for s in ([schedule.columns], schedule.panels))
    either = partial(lax.platform_dependent, cpu=by_columns, default=by_panels)
    return if_any(cast(Array, wanted), either if schedule.panels else by_columns, matrix)


def _invert_triangles(schedule: Schedule, factor: Array, wanted: Array | bool) -> Array:
    def wave(factor: Array, both: tuple[Products, np.ndarray]) -> tuple[Array, None]:
        work, sign = both
        terms = sign * total(
            entries(factor, work.left, ALL, k)[:, :, None] * entries(factor, work.right, k)[:, None]
            for k in (0, 1)
        )
        return add_at(factor, only_if(wanted, work.target), terms), None

    return lax.scan(wave, factor, (schedule.triangles, schedule.signs))[0]


def from_kernel(pivot: Array, schedule: Schedule, stored: Array, slot: Array) -> Array:
    """A factor that the C kernel has `stored`, as one that `solve` takes. `slot` says where the
    kernel has each block of the whole pattern, if anywhere."""

    def read(own: Array) -> Array:
        at = slot.at[own].get(mode="fill", fill_value=NOWHERE)
        return blocks.unpack(stored.at[at].get(mode="fill", fill_value=0))

    inverse = read(pivot)
    lower = product(read(jnp.arange(len(schedule.column))), take(inverse, schedule.column))
    factor = jnp.where((schedule.column == NOWHERE)[:, None, None], empty(schedule), lower)
    return _invert_triangles(schedule, add_at(factor, pivot, inverse), True)


@jax.jit
def solve(pivot: Array, schedule: Schedule, factor: Array, right: Array) -> Array:
    """(nodes,) The solution. Each sweep carries what is left of its right side, and its result."""

    def plus(y: Array, work: Products, x: Array, sign: int) -> Array:
        a, b = (
            entries(factor, work.left, ALL, k) * entries(x, work.right, k)[:, None] for k in (0, 1)
        )
        return add_at(y, work.target, sign * (a + b))

    def plus_transposed(y: Array, work: Products, x: Array, sign: int) -> Array:
        a, b = (entries(factor, work.left, k) * entries(x, work.target, k)[:, None] for k in (0, 1))
        return add_at(y, work.right, sign * (a + b))

    def forward(carry: tuple[Array, Array], work: Sweep) -> tuple[tuple[Array, Array], None]:
        found = plus(carry[1], work.within, carry[0], 1)
        return (plus(carry[0], work.below, found, -1), found), None

    def back(carry: tuple[Array, Array], work: Sweep) -> tuple[tuple[Array, Array], None]:
        rest = plus_transposed(carry[0], work.below, carry[1], -1)
        return (rest, plus_transposed(carry[1], work.within, rest, 1)), None

    zeros = jnp.zeros((len(right), 2))
    carry = blocks.to_pairs(right), zeros
    for stage in schedule.sweeps:
        carry = lax.scan(forward, carry, stage)[0]
    carry = apply(take(factor, pivot), carry[1]), zeros
    for stage in reversed(schedule.sweeps):
        carry = lax.scan(back, carry, stage, reverse=True)[0]
    return blocks.to_complex(carry[1])


def invert(pivot: Array, schedule: Schedule, factor: Array) -> Array:
    """The blocks of the inverse Z that lie in the pattern."""

    # This runs the factorisation's updates backwards. Where column k updated the block (i, j), the
    # inverse's Z_ij adds its share to Z_ik, Z_jk and Z_kk.
    def wave(z: Array, work: Panels) -> tuple[Array, None]:
        lower, z_ij = take(factor, work.slot[:, 0]), take(z, work.target)
        l_ik, l_jk = take(lower, work.left), take(lower, work.right)
        once = jnp.where(work.left == work.right, 0.5, 1.0)[:, None, None]
        column = add_at(jnp.zeros_like(lower), work.left, -once * product(z_ij, l_jk))
        column = add_at(column, work.right, -once * product(z_ij.mT, l_ik))
        slots = jnp.concatenate([work.slot[:, 0], take(work.triangle[:, 0], work.panel)])
        return add_at(z, slots, jnp.concatenate([column, -product(lower.mT, column)])), None

    z = add_at(jnp.zeros_like(factor), pivot, take(factor, pivot))
    return lax.scan(jax.checkpoint(wave), z, schedule.columns, reverse=True)[0]
