"""Standard sizes. A program is compiled for its arrays' sizes, so arrays are padded to a few."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax

NOWHERE = np.iinfo(np.int32).max  # An index past every end. What is written there is dropped
FINE_ABOVE = 2048  # Padding costs time only in long arrays


def standard_size(count: int, least: int = 1, fine: bool = False) -> int:
    """A power of two. Above `FINE_ABOVE`, or if `fine`, there are four sizes to each doubling."""
    count = max(int(count), least)
    step = 2 ** max((count - 1).bit_length() - (3 if fine or count > FINE_ABOVE else 0), 0)
    return -(-count // step) * step


def doubled(least: int, count: int) -> int:
    """`least`, doubled until it holds `count`: for the arrays whose padding is never read."""
    return least << (max(int(count) - 1, 0) // least).bit_length()


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over an array without a copy if it starts on a multiple of 64 bytes."""
    count = math.prod(shape) * dtype.itemsize
    room = np.zeros(count + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:count].view(dtype).reshape(shape)


def padded(array: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """Longer along the first axis."""
    make: Any = aligned_zeros if size > 4 * FINE_ABOVE else np.empty
    result = make((size, *array.shape[1:]), array.dtype)
    result[: len(array)], result[len(array) :] = array, fill
    return result


# The next two are the border between users' arrays and padded ones. JAX would compile a program
# for every size that it met there, so it gets only the arrays that it is tracing.


def pad(array: Any, size: int, fill: Any = 0) -> Any:
    """A user's array, made ready for a program."""
    if isinstance(array, jax.core.Tracer):
        return lax.pad(array, np.array(fill, array.dtype), [(0, size - len(array), 0)])
    return padded(np.asarray(array), size, fill)


def trim(array: Any, count: int, first: int = 0) -> Array:
    """`count` entries along the last axis of a program's result, for the user."""
    if isinstance(array, jax.core.Tracer):
        return lax.slice_in_dim(array, first, first + count, axis=-1)
    return jax.device_put(np.asarray(array)[..., first : first + count])


def quick_trim(array: Any, count: int) -> Array:
    """`trim` in a third of the time, which counts in a small estimate. The result is bound to its
    device, so this serves only where there is no other."""
    if jax.device_count() > 1:
        return trim(array, count)
    part = np.asarray(array)[:count]
    return jax.make_array_from_callback(part.shape, array.sharding, lambda _: part)
