"""The C kernel, as XLA custom calls. A *path* is one build of it: "avx2" or "portable"."""

import ctypes
import importlib.util
import os
from collections.abc import Sequence
from functools import cache

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcse._devices import host
from jaxcse._padding import aligned, doubled
from jaxcse.errors import InputError, warn

ROUTINES = ("sample", "spread", "reserve", "factor", "solve", "invert", "propagate")

Result = tuple[tuple[int, ...], DTypeLike]  # The shape and the type of a routine's result


@cache
def _load() -> tuple[tuple[str, ...], str]:
    """The paths that this processor can run, the fastest first, and the reason if there is none."""
    spec = importlib.util.find_spec("jaxcse._kernel")
    if spec is None or spec.origin is None:
        return (), "it was not built, which takes GCC or Clang when jaxcse is installed"
    if host() is None:
        return (), "it needs a CPU device, which JAX_PLATFORMS leaves out"
    try:
        library = ctypes.CDLL(spec.origin)
        for routine in ROUTINES:
            handler = jax.ffi.pycapsule(getattr(library, f"jaxcse_{routine}"))
            jax.ffi.register_ffi_target(f"jaxcse_{routine}", handler, platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return (), f"JAX {jax.__version__} cannot load it ({error})"
    return ("avx2", "portable") if library.jaxcse_has_avx2() else ("portable",), ""


def paths() -> tuple[str, ...]:
    found, obstacle = _load()
    if not found:
        raise InputError(f'There is no native kernel, as {obstacle}. Use backend="jax".')
    return found


@cache
def is_available() -> bool:
    """Whether there is a kernel. If not, the first call warns."""
    found, obstacle = _load()
    if not found:
        warn(
            f"jaxcse uses its slower JAX back end. There is no native kernel, as {obstacle}.",
            always=True,
        )
    return bool(found)


def chosen_path() -> str:
    """The fastest path, unless the environment variable JAXCSE_KERNEL forces one."""
    path = os.environ.get("JAXCSE_KERNEL") or paths()[0]
    if path not in paths():
        raise InputError(f"JAXCSE_KERNEL is {path!r}, but this processor runs {paths()}.")
    return path


def joined(by_pattern: Sequence[Sequence[np.ndarray]], least: int) -> np.ndarray:
    """Each pattern's index arrays as a row of one padded operand, their true lengths first. The
    padding is never written, and so takes no memory."""
    lengths = [len(own) + sum(map(len, own)) for own in by_pattern]
    rows = aligned((len(lengths), doubled(least, max(lengths))), np.dtype(np.int32), np.zeros)
    for row, own, length in zip(rows, by_pattern, lengths, strict=True):
        np.concatenate([list(map(len, own)), *own], out=row[:length])
    return rows


def call(
    routine: str, path: str, results: Sequence[Result], *operands: ArrayLike, in_place: int = 0
) -> Sequence[Array]:
    """Call a routine with its operands in the order of native_cpu/ffi/handlers.c. `results` has
    their shapes and types, and the first `in_place` of them overwrite the first operands."""
    paths()  # An estimator that was unpickled has not loaded the kernel yet.
    return jax.ffi.ffi_call(
        f"jaxcse_{routine}",
        [jax.ShapeDtypeStruct(*result) for result in results],
        vmap_method="expand_dims",  # The kernel spreads a batch over XLA's threads.
        input_output_aliases={k: k for k in range(in_place)},
    )(*operands, path=path)
