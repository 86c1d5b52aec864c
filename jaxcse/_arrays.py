"""Array operations that take NumPy arrays to NumPy arrays, and anything else through JAX.

One piece of code can then serve the analysis, which should compile nothing, and a traced call.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*trees: Any) -> Any:
    """`numpy`, unless there is a JAX array among the leaves."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def take(array: Any, index: Any) -> Any:
    """`array[index]`, with no test for negative indices. One past the end reads the last entry."""
    if namespace(array, index) is np:
        return np.take(array, index, axis=0, mode="clip")
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def add_at(array: Any, index: Any, values: Any) -> Any:
    """A copy of `array` with `values` added at `index`. In JAX, one past the end is dropped."""
    if namespace(array, index, values) is np:
        np.add.at(array := array.copy(), index, values)
        return array
    return jnp.asarray(array).at[index].add(values, mode="drop", wrap_negative_indices=False)
