"""Compiling a function that is called both directly and under JAX transforms."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# XLA's newer code generator takes twice as long on our many small loops, and they run no faster.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}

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
    """Compute on known arrays at once, even while a program is being built."""
    return jax.ensure_compile_time_eval() if is_staging() else nullcontext()


def compiled(function: Callable[..., Any], static: int = 1) -> Callable[..., Any]:
    """`jax.jit`, with the first arguments static. Called outside any transform it compiles with
    options that JAX accepts only there."""
    numbers = tuple(range(static))
    plain = jax.jit(function, static_argnums=numbers)
    quick = jax.jit(function, static_argnums=numbers, compiler_options=QUICK_COMPILATION)

    def call(*arguments: Any) -> Any:
        return (quick if is_direct() and _has_options() else plain)(*arguments)

    return call


@cache
def _has_options() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=QUICK_COMPILATION).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
