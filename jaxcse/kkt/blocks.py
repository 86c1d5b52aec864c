"""Arithmetic on arrays of 2x2 blocks, written out so that XLA fuses it.

The block of the map dz -> a dz + b conj(dz) is the real matrix whose columns are the images of 1
and of j. A *slope* is such a block held as those two complex numbers.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcse._padding import NOWHERE


def to_pairs(z: Array) -> Array:
    return jnp.stack([z.real, z.imag], -1)


def to_complex(pair: Array) -> Array:
    return lax.complex(pair[..., 0], pair[..., 1])


def from_slope(slope: Array) -> Array:
    """(..., 2, 2) The blocks of slopes that are (..., 2) and complex."""
    return jnp.stack([slope.real, slope.imag], -2)


def from_complex(c: Array) -> Array:
    """The block of dz -> c dz."""
    return from_slope(jnp.stack([c, 1j * c], -1))


def unpack(stored: Array) -> Array:
    """(..., 2, 2) Blocks from (..., 4), which holds them by columns as the C kernel does."""
    return stored.reshape(*stored.shape[:-1], 2, 2).mT


def pack(block: Array) -> Array:
    return block.mT.reshape(*block.shape[:-2], 4)


def product(a: Array, b: Array) -> Array:
    return a[..., :, :1] * b[..., :1, :] + a[..., :, 1:] * b[..., 1:, :]


def apply(a: Array, pair: Array) -> Array:
    return a[..., 0] * pair[..., :1] + a[..., 1] * pair[..., 1:]


def along(symmetric: Sequence[Array], z: Array) -> Array:
    """z^T S z for symmetric blocks S that are given by their entries (0, 0), (1, 0) and (1, 1)."""
    a, b, c = symmetric
    return a * z.real**2 + 2 * b * z.real * z.imag + c * z.imag**2


def total(terms: Iterable[Array]) -> Array:
    """Like `sum`, which would also add a 0."""
    return reduce(add, terms)


def only_if(wanted: Array | bool, slots: ArrayLike) -> Array:
    """Slots to write to. In a scenario where no factor is `wanted`, the writes are dropped."""
    return jnp.where(wanted, slots, NOWHERE)


def entries(array: Array, *index: ArrayLike | slice) -> Array:
    """`array[index]`, where an index beyond an end reads that end. XLA makes quicker code of
    gathering just the entries that a term needs, than of slicing gathered blocks."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)
