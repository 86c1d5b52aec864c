"""Compiling a function that is called both directly and under JAX transforms."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# XLA's newer code generator takes twice as long on our many small loops, and they run no faster.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}


def is_traced(tree: Any) -> bool:
    """Whether a leaf is a tracer, or an enclosing `jit` would make one of the result."""
    leaves = jax.tree.leaves(tree)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or isinstance(
        _nothing(), jax.core.Tracer
    )


@jax.jit
def _nothing() -> Any:
    return jax.numpy.zeros(0)


def compiled(function: Callable[..., Any], static: int = 1) -> Callable[..., Any]:
    """`jax.jit`, with the first arguments static. Called outside any transform it compiles with
    options that JAX accepts only there."""
    numbers = tuple(range(static))
    plain = jax.jit(function, static_argnums=numbers)
    quick = jax.jit(function, static_argnums=numbers, compiler_options=QUICK_COMPILATION)

    def call(*arguments: Any) -> Any:
        return (plain if is_traced(arguments[static:]) or not _has_options() else quick)(*arguments)

    return call


@cache
def _has_options() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=QUICK_COMPILATION).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
