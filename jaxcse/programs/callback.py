"""A user's compiled program calls one of ours, on the host.

JAX's own callbacks would tie the user's program to this process, and it could be neither cached nor
stored. So the program holds a *record* of the call as a constant: its digest, its length, and the
pickled call. Any process that has loaded the kernel can answer it.
"""

import atexit
import ctypes
import math
import pickle
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir

from jaxcse._compile import now
from jaxcse._structure import digest
from jaxcse._threads import in_double
from jaxcse.kkt import native
from jaxcse.programs.batches import run_batch
from jaxcse.programs.call import Call

DIGEST, HEAD = 16, 24  # Bytes of a record


class _Answer:
    """Reads the operands of a call from their addresses, and writes its results to theirs."""

    def __init__(self, call: Call, types: Sequence[tuple[tuple[int, ...], np.dtype]]) -> None:
        self.call, self.types = call, types
        self.run = None if any(call.mapped) else call.program.bound(call.tree, call.known)
        _wait_at_exit()

    def __call__(self, addresses: Sequence[int]) -> None:
        arrays = [_view(address, *own) for address, own in zip(addresses, self.types, strict=True)]
        operands, results = arrays[: len(self.call.mapped)], arrays[len(self.call.mapped) :]
        if self.run is None:
            return run_batch(self.call, operands, results, in_jit=True)
        for whole, found in zip(results, self.call.chosen(self.run(operands)), strict=True):
            whole[...] = found

    def __reduce__(self) -> Any:
        """A stored program needs only its record."""
        return tuple, ()


_ready = WeakValueDictionary[bytes, _Answer]()  # Each lives as long as JAX keeps its program


def lower(context: Any, *operands: Any, call: Call) -> Any:
    types = [(x.shape, x.dtype) for x in (*context.avals_in, *context.avals_out)]
    pickled = pickle.dumps((call, types))
    key = digest(pickled)
    context.module_context.add_keepalive(_ready.setdefault(key, _Answer(call, types)))
    record = np.frombuffer(key + len(pickled).to_bytes(HEAD - DIGEST) + pickled, np.uint8)
    kinds = [jax.core.ShapedArray(*own) for own in [(record.shape, record.dtype), *types]]
    context = context.replace(
        avals_in=kinds[: 1 + len(operands)], avals_out=kinds[1 + len(operands) :]
    )
    return jax.ffi.ffi_lowering("jaxcse_callback")(context, mlir.ir_constant(record), *operands)


@ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_void_p), ctypes.c_void_p, ctypes.c_size_t)
def _answer(addresses: Any, error: int, room: int) -> None:
    """See native_cpu/ffi/callback.c."""
    try:
        head = ctypes.string_at(addresses[0], HEAD)
        with now(), in_double():
            answer = _ready.get(head[:DIGEST]) or _loaded(head, addresses[0] + HEAD)
            answer(addresses[1 : 1 + len(answer.types)])
    except BaseException as cause:  # ctypes would drop it, and the results would hold anything
        message = f"jaxcse: {cause!a}".encode()[: room - 1] + b"\0"
        ctypes.memmove(error, message, len(message))


@lru_cache(maxsize=4)
def _loaded(head: bytes, address: int) -> _Answer:
    """That of a program which was stored, or which runs after JAX has let go of it."""
    return _Answer(*pickle.loads(ctypes.string_at(address, int.from_bytes(head[DIGEST:]))))


def _view(address: int | None, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory: Any = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address or 0)
    return np.ndarray(shape, dtype, memory)


@cache
def _wait_at_exit() -> None:
    """A callback that is still queued when Python ends would abort the process. A device runs its
    programs in order, so wait for one more on each."""

    @atexit.register
    def wait() -> None:
        for device in jax.local_devices(backend="cpu"):
            jnp.negative(jax.device_put(np.int32(0), device)).block_until_ready()


native.answer = _answer
