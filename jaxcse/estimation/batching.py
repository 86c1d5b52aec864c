"""How a batch of scenarios runs: together, but a few at a time, so that they stay in the cache."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

State = TypeVar("State")


@custom_vmap
def highest(value: Array) -> Array:
    """The highest of a flag or a count over the scenarios. The answer is not batched."""
    return jnp.max(value, initial=value.dtype.type(0))


@highest.def_vmap
def _(size: int, batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    return highest(value), False


def anyone(flag: Array) -> Array:
    """Whether the flag is set in any scenario. A `cond` or a `while_loop` on that stays real
    control flow, and does not become a select on all its state."""
    return highest(flag)


def choose(flag: Array, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)


def only_if(flag: Array, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` where the flag is set. It is skipped unless some scenario needs it."""
    return lax.cond(anyone(flag), lambda: choose(flag, compute(), otherwise), lambda: otherwise)


def while_anyone(
    active: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """A loop that runs while any scenario is active. `body` must leave the others as they are."""
    return lax.while_loop(lambda state: anyone(active(state)), body, state)


def in_chunks(function: Callable[..., Any], chunk: int) -> Callable[..., Any]:
    """The same function. Under `vmap`, however nested, it takes `chunk` scenarios at a time."""

    def wrapped(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        flat = _chunked(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), chunk, ())
        return flat(*leaves)

    return wrapped


def _chunked(
    function: Callable[..., Any], chunk: int, mapped: Sequence[bool]
) -> Callable[..., Any]:
    """`function`, over the first axis of the arguments that `mapped` marks, if there are any."""

    @custom_vmap
    def run(*leaves: Array) -> Any:
        return _map(function, chunk, mapped, leaves) if mapped else function(*leaves)

    @run.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: Array) -> tuple[Any, Any]:
        if not mapped:
            results = _chunked(function, chunk, batched)(*leaves)
        else:  # Merge the new axis with the one that is there
            count = next(x.shape[b] for x, b, m in zip(leaves, batched, mapped, strict=True) if m)

            def merge(x: Array, outer: bool, inner: bool) -> Array:
                if not outer and not inner:
                    return x
                x = jnp.expand_dims(x, [axis for axis, has in enumerate((outer, inner)) if not has])
                return jnp.broadcast_to(x, (size, count, *x.shape[2:])).reshape(
                    size * count, *x.shape[2:]
                )

            either = [b or m for b, m in zip(batched, mapped, strict=True)]
            merged = _chunked(function, chunk, either)(*map(merge, leaves, batched, mapped))
            results = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), merged)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _map(
    function: Callable[..., Any], chunk: int, mapped: Sequence[bool], leaves: Sequence[Array]
) -> Any:
    size = next(len(x) for x, m in zip(leaves, mapped, strict=True) if m)
    together = jax.vmap(function, [0 if m else None for m in mapped])
    if size <= chunk:
        return together(*leaves)

    # The last chunk overlaps the one before it, so that all have one shape and compile once.
    def part(first: Any) -> Any:
        cut = (
            lax.dynamic_slice_in_dim(x, first, chunk) if m else x
            for x, m in zip(leaves, mapped, strict=True)
        )
        return together(*cut)

    def fill(step: Array, results: Any) -> Any:
        first = jnp.minimum(step * chunk, size - chunk)
        return jax.tree.map(
            lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, first, 0),
            results,
            part(first),
        )

    part = jax.jit(part)  # Traced once, for the shapes and for the loop
    empty = jax.tree.map(
        lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), part.eval_shape(jnp.int64(0))
    )
    return lax.fori_loop(jnp.int64(0), -(-size // chunk), fill, empty)
