"""Small JAX operations, in the forms that XLA compiles best."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

UNKNOWN = complex(np.nan, np.nan)  # A plain NaN would leave the imaginary part 0
LONG = 2048  # Entries. Beyond, a kernel's running time counts for more than its compiling

_inline = partial(
    jax.jit, inline=True
)  # Each operator is traced as a program, and this is only one


def where(flag: Any, chosen: Any, other: Any) -> Array:
    """As `jnp.where`, whose own small programs would take a fifth of the time that ours trace."""
    shape = np.broadcast_shapes(*map(np.shape, (flag, chosen, other)))
    dtype = jnp.result_type(chosen, other)

    def fitted(x: Any, dtype: Any, shape: tuple[int, ...]) -> Any:
        if not isinstance(x, Array):
            x = np.asarray(x, dtype)
        elif x.dtype != dtype or jax.typeof(x).weak_type:
            x = lax.convert_element_type(x, dtype)
        axes = range(len(shape) - x.ndim, len(shape))
        return x if x.shape == shape else lax.broadcast_in_dim(x, shape, axes)

    flag = fitted(flag, bool, shape if np.ndim(flag) else ())
    return lax.select(flag, fitted(chosen, dtype, shape), fitted(other, dtype, shape))


def take(array: Any, index: Any) -> Array:
    """`array[index]`. An index beyond either end reads the entry at that end."""
    rank, rest = np.ndim(index), np.shape(array)[1:]
    axes = lax.GatherDimensionNumbers((*range(rank, rank + len(rest)),), (0,), (0,))
    return lax.gather(array, lax.expand_dims(index, [rank]), axes, (1, *rest), mode="clip")


def add_at(array: Array, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` added at `index`, unless that is beyond an end. Flags add
    by "or"."""
    add = array.at[index].max if array.dtype == bool else array.at[index].add
    return add(values, mode="drop", wrap_negative_indices=False)


def reduced(*pairs: tuple[str, Any]) -> Sequence[Array]:
    """The "sum" or the "max" of each of several arrays of one shape, as floats. A maximum is at
    least 0. It is unreliable if there is a NaN, so a caller that may meet one takes a sum too.

    On a CPU, XLA makes three kernels of each ordinary reduction, and one of all these together.
    """
    how, arrays = zip(*pairs, strict=True)
    floats = [jnp.asarray(array, float) for array in arrays]
    if floats[0].size <= LONG:
        return _in_one_kernel(how, floats)

    # That kernel is vectorised only for integers. Positive floats are ordered as their bits are.
    bits = [x.view(np.int64) for h, x in zip(how, floats, strict=True) if h == "max"]
    highest = iter(_in_one_kernel(["max"] * len(bits), bits) if bits else ())
    each = zip(how, floats, strict=True)
    return [x.sum() if h == "sum" else next(highest).view(float) for h, x in each]


def _in_one_kernel(how: Sequence[str], arrays: list[Array]) -> Sequence[Array]:
    def combine(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
        return [
            lax.add(a, b) if h == "sum" else lax.select(lax.gt(a, b), a, b)
            for h, a, b in zip(how, first, second, strict=True)
        ]

    zeros = [np.zeros((), x.dtype) for x in arrays]
    return lax.reduce(arrays, zeros, combine, range(arrays[0].ndim))


def total(array: Array) -> Array:
    """The sum, in one kernel. Even `reduced` would get three, unless a second result is read."""
    if array.size > LONG:
        return array.sum(dtype=float)
    return jnp.add(*reduced(("sum", array), ("max", array != array)))


def stored(tree: Tree) -> Tree:
    """Each array, worked out by one kernel. XLA would repeat a cheap formula wherever it is read,
    and then give a kernel of its own to each gather, root and quotient in it."""
    return jax.tree.map(lax.optimization_barrier, tree)


def by_part(function: Callable[..., Array], *numbers: Any) -> Array:
    """Apply a real function to the real parts, and to the imaginary parts."""
    return lax.complex(function(*(z.real for z in numbers)), function(*(z.imag for z in numbers)))


@_inline
def times(a: Array, b: Array) -> Array:
    return by_part(jnp.multiply, a, b)


@_inline
def dot(a: Array, b: Array) -> Array:
    """Of each pair of complex numbers, as vectors in the plane."""
    return a.real * b.real + a.imag * b.imag


def unit_phasor(angle: Array) -> Array:
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


@_inline
def direction_of(z: Array) -> Array:
    """z / |z|, and 1 for 0."""
    squared = dot(z, z)
    return where(squared > 0, z * lax.rsqrt(where(squared > 0, squared, 1)), 1)
