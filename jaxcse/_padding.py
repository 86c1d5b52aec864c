"""Standard sizes. A program is compiled for its arrays' sizes, so arrays are padded to a few."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcse._compile import is_on_host, lowering
from jaxcse._host import Rows, for_user

NOWHERE = np.iinfo(np.int32).max  # An index past every end. What is written there is dropped
FINE_ABOVE = 2048  # Padding costs time only in long arrays
SHORT_COPY = 2**15  # Bytes. Such a copy takes less time than any way around it


def standard_size(count: int, least: int = 1, fine: bool = False) -> int:
    """A power of two. Above `FINE_ABOVE`, or if `fine`, there are four sizes to each doubling."""
    count = max(int(count), least)
    step = 2 ** max((count - 1).bit_length() - (3 if fine or count > FINE_ABOVE else 0), 0)
    return -(-count // step) * step


def doubled(least: int, count: int) -> int:
    """`least`, doubled until it holds `count`: for the arrays whose padding is never read."""
    return least << (max(int(count) - 1, 0) // least).bit_length()


def aligned(shape: tuple[int, ...], dtype: np.dtype, make: Any = np.empty) -> np.ndarray:
    """JAX takes over an array without a copy if it starts on a multiple of 64 bytes."""
    if (count := math.prod(shape) * dtype.itemsize) <= SHORT_COPY:
        return make(shape, dtype)
    room = make(count + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:count].view(dtype).reshape(shape)


def padded(array: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """Longer along the first axis."""
    result = aligned((size, *array.shape[1:]), array.dtype)
    result[: len(array)], result[len(array) :] = array, fill
    return result


# The next two are the border between users' arrays and padded ones. JAX would compile a program
# for every size that it met there, so they work in NumPy whenever the numbers are known.


def pad(array: Any, size: int, fill: Any = 0) -> Any:
    """A user's array, made ready for a program."""
    if isinstance(array, jax.core.Tracer):
        return _window.bind(array, first=0, size=size, fill=fill)
    result, count = aligned((*array.shape[:-1], size), array.dtype), array.shape[-1]
    result[..., :count], result[..., count:] = array, fill
    return result.view(Rows) if type(array) is Rows else result


def trim(array: Any, count: int, first: int = 0) -> Array:
    """`count` entries along the last axis of a program's result, for the user."""
    if isinstance(array, jax.core.Tracer):
        is_whole = (first, count) == (0, array.shape[-1])
        return array if is_whole else _window.bind(array, first=first, size=count, fill=0)
    return for_user(np.asarray(array)[..., first : first + count])


# Plain `vmap` and `grad` compute as they go, and hand a primitive the numbers behind their tracers.
# This one gives `size` entries of the last axis from `first` on, with `fill` beyond its ends.
_window = Primitive("window")


def _in_jax(array: Array, *, first: int, size: int, fill: Any) -> Array:
    last = -first, first + size - array.shape[-1], 0
    return lax.pad(array, np.array(fill, array.dtype), [*[(0, 0, 0)] * (array.ndim - 1), last])


def _in_numpy(array: Any, *, first: int, size: int, fill: Any) -> Array:
    if not is_on_host([array]):
        return _in_jax(array, first=first, size=size, fill=fill)
    part, start = np.asarray(array)[..., max(first, 0) : first + size], max(-first, 0)
    result, end = aligned((*part.shape[:-1], size), part.dtype), start + part.shape[-1]
    result[..., :start], result[..., start:end], result[..., end:] = fill, part, fill
    return for_user(result)


def _jvp(primals: Any, tangents: Any, **where: Any) -> tuple[Array, Array]:
    return _window.bind(*primals, **where), _window.bind(*tangents, **where | {"fill": 0})


def _transpose(cotangent: Any, array: Any, *, first: int, **_: Any) -> list[Array]:
    return [_window.bind(cotangent, first=-first, size=array.aval.shape[-1], fill=0)]


def _batched(arrays: Any, axes: Any, **where: Any) -> tuple[Array, int]:
    (array,), (axis,) = arrays, axes
    return _window.bind(jnp.moveaxis(array, axis, 0) if axis else array, **where), 0


_window.def_impl(_in_numpy)
_window.def_abstract_eval(lambda x, size, **_: x.update((*x.shape[:-1], size), weak_type=False))
ad.deflinear2(_window, _transpose)
ad.primitive_jvps[_window] = _jvp
batching.primitive_batchers[_window] = _batched
mlir.register_lowering(_window, lowering(_in_jax, multiple_results=False))
