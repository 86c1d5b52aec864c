"""Compiling a function that is called both directly and under JAX transforms."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

SHORT = 2**15  # Entries. The longest array of a plan for some 500 buses has no more

# JAX 0.10 still has XLA's older code generator for CPUs, which takes a third less time.
QUICKER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no JAX transform is at work."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is building a program, so that no result is known yet.
    Plain `vmap` and `grad` compute as they go."""
    return not is_direct() and is_traced(_nothing())


@jax.jit
def _nothing() -> Any:
    return jax.numpy.zeros(0)


def now() -> AbstractContextManager[Any]:
    """Compute on known arrays at once, whatever transform is at work."""
    return nullcontext() if is_direct() else jax.core.eval_context()


def compiled(function: Callable[..., Any], optimised: bool = False) -> Callable[..., Any]:
    """`jax.jit`, under JAX's usual rules of promotion whatever the user has set.

    Optimising the machine code is over half of a compilation, and saves next to nothing on short
    arrays. So it is left out for those, unless it is asked for or a transform is at work.
    """

    @jax.jit
    @wraps(function)
    def usual(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    def outermost(**options: Any) -> Callable[..., Any]:
        named = wraps(function)(lambda *given: usual(*given))
        return jax.jit(named, compiler_options=QUICKER | options) if QUICKER | options else usual

    full, quick = outermost(), outermost(xla_backend_optimization_level=0)

    def call(*arguments: Any) -> Any:
        if not is_direct():
            return usual(*arguments)
        is_short = not optimised and max(map(np.size, jax.tree.leaves(arguments))) <= SHORT
        return (quick if is_short else full)(*arguments)

    return call
