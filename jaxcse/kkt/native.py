"""The C kernel, as XLA custom calls."""

import ctypes
import importlib.util
import os
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse.errors import InputError
from jaxcse.kkt.symbolic import Symbolic

ROUTINES = ("sample", "spread", "factor", "refactor", "reserve", "solve", "invert")


@cache
def paths() -> tuple[str, ...]:
    """Load the kernel, and name the paths that this processor can run, the fastest first."""
    spec = importlib.util.find_spec("jaxcse._kernel")
    if spec is None or spec.origin is None:
        raise InputError(
            "The native kernel is not built. Install jaxcse with pip, which needs a C compiler, "
            'or use backend="jax".'
        )
    library = ctypes.CDLL(spec.origin)
    for routine in ROUTINES:
        handler = jax.ffi.pycapsule(getattr(library, f"jaxcse_{routine}"))
        jax.ffi.register_ffi_target(f"jaxcse_{routine}", handler, platform="cpu")
    return ("avx2", "portable") if library.jaxcse_has_avx2() else ("portable",)


def chosen_path() -> str:
    """The fastest path, unless the environment variable JAXCSE_KERNEL forces one."""
    path = os.environ.get("JAXCSE_KERNEL") or paths()[0]
    if path not in paths():
        raise InputError(f"JAXCSE_KERNEL is {path!r}, but this processor runs {paths()}.")
    return path


def run(
    routine: str,
    path: str,
    symbolic: Symbolic,
    groups: Sequence[int],
    shared: Sequence[Array],
    by_group: Sequence[Sequence[Array]],
    results: Sequence[Any],
) -> Sequence[Array]:
    """Call a routine with its operands in the order of native_cpu/ffi/handlers.c."""
    paths()  # An estimator that was unpickled has not loaded the kernel yet
    operands: list[Any] = []
    outputs = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    if routine not in ("sample", "spread", "reserve"):
        operands.append(_indices(symbolic, None, routine != "solve"))

    aliases = {}
    if routine == "refactor":
        aliases = {len(operands): 0, len(operands) + 1: 1}
        earlier = (jnp.broadcast_to(shared[k], results[k].shape) for k in range(2))
        shared = [*earlier, *shared[2:]]
    operands += shared

    for index, arrays in zip(groups, by_group, strict=True):
        operands += _indices(symbolic, index), *arrays

    if routine in ("factor", "refactor", "invert"):
        outputs.append(jax.ShapeDtypeStruct((*results[0].shape[:-2], symbolic.nodes, 4), float))
    call = jax.ffi.ffi_call(f"jaxcse_{routine}", outputs, input_output_aliases=aliases)
    return call(*operands, path=path)[: len(results)]


@lru_cache(maxsize=16)
def _indices(symbolic: Symbolic, group: int | None, updates: bool = False) -> np.ndarray:
    """The index arrays of the pattern, or of one group, as one operand: their lengths first."""
    if group is None:
        slots = symbolic.update_slot if updates else symbolic.row[:0]  # The largest array by far
        arrays = [symbolic.column_start, symbolic.row, symbolic.panel_start, slots]
    else:
        own = symbolic.groups[group]
        arrays = [own.term_start, own.node, own.slot, own.direct, np.array([symbolic.nodes])]
    return np.concatenate([list(map(len, arrays)), *arrays], dtype=np.int32)
