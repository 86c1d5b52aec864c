"""Array operations that take NumPy arrays to NumPy arrays, and anything else through JAX.

One piece of code can then serve the analysis, which should compile nothing, and a traced call.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

UNKNOWN = complex(np.nan, np.nan)  # A plain NaN would leave the imaginary part 0


def namespace(*trees: Any) -> Any:
    """`numpy`, unless there is a JAX array among the leaves."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def take(array: Any, index: Any) -> Any:
    """`array[index]`, with no test for negative indices. One past the end reads the last entry."""
    if namespace(array, index) is np:
        return np.take(array, index, axis=0, mode="clip")
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def add_at(array: Any, index: Any, values: Any) -> Any:
    """A copy of `array` with `values` added at `index`; flags add by "or". In JAX, an index one
    past the end is dropped."""
    if namespace(array, index, values) is np:
        np.add.at(array := array.copy(), index, values)
        return array
    at = jnp.asarray(array).at[index]
    add = at.max if array.dtype == bool else at.add
    return add(values, mode="drop", wrap_negative_indices=False)


def reduced(*pairs: tuple[str, Any]) -> Sequence[Any]:
    """The "sum" or the "max" of each of several arrays of one shape, as floats.

    On a CPU, XLA makes three kernels of each ordinary reduction, and one of all these together.
    """
    how, arrays = zip(*pairs, strict=True)

    def combine(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
        return [
            a + b if h == "sum" else lax.max(a, b)
            for h, a, b in zip(how, first, second, strict=True)
        ]

    floats, axes = [jnp.asarray(array, float) for array in arrays], range(np.ndim(arrays[0]))
    return lax.reduce(floats, [0.0 if h == "sum" else -np.inf for h in how], combine, axes)


@jax.custom_jvp
def unit_phasor(angle: Any) -> Any:
    """exp(j angle), to rounding. XLA calls the C library for each sine; it vectorises this."""
    half = angle / 2 - np.pi * jnp.round(angle / (2 * np.pi))
    cos, sin = jnp.ones_like(half), jnp.ones_like(half)
    for n in range(20, 0, -2):  # Taylor's series, by Horner's rule
        cos, sin = 1 - half**2 * (1 / (n * (n - 1))) * cos, 1 - half**2 * (1 / (n * (n + 1))) * sin
    return lax.complex(cos**2 - (half * sin) ** 2, 2 * cos * half * sin)


unit_phasor.defjvps(lambda change, value, _: 1j * change * value)
