"""Standard sizes. A program is compiled for its arrays' sizes, so arrays are padded to a few."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcse._compile import is_on_cpu, to_jax, to_numpy_if_on_cpu

NOWHERE = np.iinfo(np.int32).max  # An index past every end. What is written there is dropped.
FINE_ABOVE = 2048  # Entries. Padding costs time only in longer arrays.
SHORT_COPY = 2**15  # Bytes. Copying so many takes less time than aligning an array does.


def standard_size(count: int, least: int = 1, fine: bool = False) -> int:
    """A power of two. Above `FINE_ABOVE`, or if `fine`, there are four sizes to each doubling."""
    count = max(int(count), least)
    step = 2 ** max((count - 1).bit_length() - (3 if fine or count > FINE_ABOVE else 0), 0)
    return -(-count // step) * step


def doubled(least: int, count: int) -> int:
    """`least`, doubled until it holds `count`: for the arrays whose padding is never read."""
    return least << (max(int(count) - 1, 0) // least).bit_length()


def aligned(
    shape: tuple[int, ...], dtype: np.dtype, make: Callable[..., np.ndarray] = np.empty
) -> np.ndarray:
    """A new array that starts on a multiple of 64 bytes, which JAX takes over without a copy."""
    if (count := math.prod(shape) * dtype.itemsize) <= SHORT_COPY:
        return make(shape, dtype)
    room = make(count + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:count].view(dtype).reshape(shape)


def padded(array: np.ndarray, size: int, fill: Any = 0) -> Any:
    """A NumPy array, lengthened along its first axis. Its type is left open, since planning puts
    it into fields that later hold JAX's arrays."""
    result = aligned((size, *array.shape[1:]), array.dtype)
    result[: len(array)], result[len(array) :] = array, fill
    return result


# `pad` and `trim` are the border between users' arrays and padded ones. JAX would compile a program
# for every size that it met there, so they work in NumPy wherever they can.


def pad(array: Array | np.ndarray, size: int, fill: complex = 0) -> Any:
    """A user's array, lengthened along its last axis. The result is NumPy's or JAX's."""
    count = array.shape[-1]
    if not is_on_cpu(array):
        widths = [(0, 0, 0)] * (array.ndim - 1) + [(0, size - count, 0)]
        return lax.pad(array, np.array(fill, array.dtype), widths) if size > count else array
    if size == count:
        return np.asarray(array)
    result = aligned((*array.shape[:-1], size), array.dtype)
    result[..., :count], result[..., count:] = array, fill
    return result


def trim(array: Array, count: int, first: int = 0) -> Array:
    """`count` entries along the last axis of a padded result, as a JAX array for the user."""
    if (first, count) != (0, array.shape[-1]):
        array = to_numpy_if_on_cpu(array)[..., first : first + count]
    return to_jax(array)
