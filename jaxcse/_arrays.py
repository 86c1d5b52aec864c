"""Small array operations. A complex number often stands for a pair of reals here: its *parts*."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")

UNKNOWN = complex(np.nan, np.nan)  # A plain NaN would leave the imaginary part 0.


def constant(value: ArrayLike) -> Array:
    """A NumPy array for a field that holds JAX's. Making one of those would compile a program."""
    return cast(Array, np.asarray(value))


def take(array: ArrayLike, index: ArrayLike) -> Array:
    """`array[index]`. An index beyond either end, as in padding, reads the entry at that end."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def add_at(array: Array, index: ArrayLike, values: ArrayLike) -> Array:
    """A copy of `array` with `values` added at `index`, unless that is beyond an end. Flags add
    by "or"."""
    add = array.at[index].max if array.dtype == bool else array.at[index].add
    return add(values, mode="drop", wrap_negative_indices=False)


def fusion_barrier(tree: Tree) -> Tree:
    """The same arrays, which XLA must store. Otherwise it repeats a cheap formula wherever that is
    read, and compiles each repetition."""
    return jax.tree.map(lax.optimization_barrier, tree)


def by_part(function: Callable[..., Array], *numbers: Array) -> Array:
    """Apply a real function to the real parts, and to the imaginary parts."""
    return lax.complex(function(*(z.real for z in numbers)), function(*(z.imag for z in numbers)))


def times(a: Array, b: Array) -> Array:
    """The product of the real parts, plus j times that of the imaginary parts."""
    return by_part(jnp.multiply, a, b)


def dot(a: Array, b: Array) -> Array:
    """The dot product of each pair of complex numbers, as vectors in the plane."""
    return a.real * b.real + a.imag * b.imag


def unit_phasor(angle: Array) -> Array:
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def direction_of(z: Array) -> Array:
    """z / |z|, and 1 for 0."""
    squared = dot(z, z)
    return jnp.where(squared > 0, z * lax.rsqrt(jnp.where(squared > 0, squared, 1)), 1)


def maxima(*arrays: Array) -> list[Array]:
    """The largest entry of each of several arrays of one shape, which have none below 0. A NaN
    counts as the largest. The arrays share one pass, where `jnp.max` would store each and read it.

    XLA vectorises that pass only for integers, and such floats are ordered as their bits are.
    """
    bits = [abs(array.astype(float)).view(np.int64) for array in arrays]
    zeros = [np.int64(0)] * len(bits)
    found = lax.reduce(bits, zeros, lambda a, b: [*map(lax.max, a, b)], range(bits[0].ndim))
    return [x.view(float) for x in found]
