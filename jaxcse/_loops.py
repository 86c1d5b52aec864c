"""Loops and branches that stay loops and branches in a batch of scenarios.

Under `vmap`, JAX runs both sides of a branch whose condition differs by scenario, and selects all
of a loop's state after each turn. So the conditions here are asked of the whole batch.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxcse._traced import is_traced

State = TypeVar("State")


@custom_vmap
def _highest(value: Array) -> Array:
    return jnp.max(value, initial=value.dtype.type(0)) if value.ndim else value


@_highest.def_vmap
def _(size: int, batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    return _highest(value), False


def highest_in_batch(value: Array) -> Array:
    """The highest of a flag or a count over the scenarios. The answer has no batch axis."""
    return _highest(value) if is_traced(value) else value


def if_any(flag: Array, change: Callable[[State], State], state: State) -> State:
    """`change(state)` if the flag is set in any scenario, and otherwise the state. A known flag is
    tested at once, so a `change` that is not needed is never compiled."""
    if is_traced(flag := highest_in_batch(flag)):
        return lax.cond(flag, change, lambda same: same, state)
    return change(state) if np.asarray(flag) else state


def while_any(
    is_active: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """Repeat `body` while any scenario is active. It must leave the other scenarios as they are.

    XLA makes an operation of each scalar that a loop carries, and on a CPU it hands those to other
    threads. So they travel as one array, which saves a small estimate a tenth of its time.
    """
    arrays, structure = jax.tree.flatten(state)
    types = {k: jnp.result_type(x) for k, x in enumerate(arrays) if _is_real_scalar(x)}

    def pack(state: State) -> tuple[Array, list[Array]]:
        arrays, packed = jax.tree.leaves(state), jnp.zeros(len(types))
        for place, k in enumerate(types):  # `jnp.stack` would also make an operation of each.
            packed = jnp.where(jnp.arange(len(types)) == place, arrays[k], packed)
        return packed, [x for k, x in enumerate(arrays) if k not in types]

    def unpack(carry: tuple[Array, list[Array]]) -> State:
        scalars, others = iter(jnp.unstack(carry[0])), iter(carry[1])
        each = (
            next(scalars).astype(types[k]) if k in types else next(others)
            for k in range(len(arrays))
        )
        return jax.tree.unflatten(structure, each)

    def goes_on(carry: tuple[Array, list[Array]]) -> Array:
        return highest_in_batch(is_active(unpack(carry)))

    return unpack(lax.while_loop(goes_on, lambda carry: pack(body(unpack(carry))), pack(state)))


def _is_real_scalar(x: ArrayLike) -> bool:
    return jnp.ndim(x) == 0 and not jnp.iscomplexobj(x)


def choose(flag: ArrayLike, chosen: State, other: State) -> State:
    """`jnp.where` on every array of two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, other)
