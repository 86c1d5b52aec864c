"""Control flow that stays control flow in a batch of scenarios."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap

from jaxcse._arrays import where
from jaxcse._compile import is_on_host

State = TypeVar("State")


@custom_vmap
def highest(value: Array) -> Array:
    """The highest of a flag or a count over the scenarios. The answer is not batched."""
    return jnp.max(value, initial=value.dtype.type(0)) if value.ndim else value


@highest.def_vmap
def _(size: int, batched: Sequence[bool], value: Array) -> tuple[Any, bool]:
    is_known = not isinstance(value, jax.core.Tracer) and is_on_host([value])
    return np.asarray(value).max(initial=0) if is_known else highest(value), False


def anyone(flag: Array) -> Array:
    """Whether the flag is set in any scenario. The answer is not batched, so a `cond` or a
    `while_loop` on it does not become a select on all its state."""
    return highest(jnp.asarray(flag))


def choose(flag: Array, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: a if a is b else where(flag, a, b), chosen, other)


def while_anyone(body: Callable[[Any], Any], state: State) -> State:
    """A loop that runs while the first leaf of the state is set in any scenario. `body` must leave
    the other scenarios as they are."""
    first, unpack = _packed(state)
    step = jax.make_jaxpr(lambda now: _packed(body(unpack(now)))[0])(first)
    constants, unpack_constants = _packed([jax.tree.leaves(state)[0], *step.consts])

    # XLA would lift out of the loop whatever does not change, each as a kernel of its own. So the
    # loop carries all that it reads, behind a barrier.
    def advance(carry: Any) -> Any:
        known = unpack_constants(carry[1])[1:]
        scalars, *arrays = eval_jaxpr(step.jaxpr, known, *jax.tree.leaves(carry[0]))
        return (scalars, arrays), lax.optimization_barrier(carry[1])

    # It would also take a test of one array for that of a counter, and spend seconds on the count.
    def goes_on(carry: Any) -> Array:
        (scalars, _), (at_first, _) = carry
        return anyone(scalars[0] * at_first[0] != 0)

    return unpack(lax.while_loop(goes_on, advance, (first, constants))[0])


def stored_together(scalars: State) -> State:
    """The same scalars, all worked out by one kernel."""
    packed, unpack = _packed(scalars)
    return unpack(lax.optimization_barrier(packed))


def _packed(tree: Any) -> tuple[tuple[Array, list[Array]], Callable[[Any], Any]]:
    """A tree's scalars as one array, and its other leaves; and the function that undoes this."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    types = [None if jnp.ndim(leaf) else jnp.result_type(leaf) for leaf in leaves]

    def unpack(packed: tuple[Array, list[Array]]) -> Any:
        kinds = (kind for kind in types if kind is not None)
        scalars = map(lax.convert_element_type, jnp.unstack(packed[0]), kinds)
        arrays = iter(packed[1])
        return structure.unflatten(next(arrays if kind is None else scalars) for kind in types)

    scalars = _stack([leaf for leaf in leaves if not jnp.ndim(leaf)])
    return (scalars, [leaf for leaf in leaves if jnp.ndim(leaf)]), unpack


def _stack(scalars: Sequence[Any]) -> Array:
    """As `jnp.array`, which would get a kernel for each of more than eight."""
    if len(scalars) <= 8:
        return jnp.array(scalars, float)
    place, found = lax.iota(np.int32, len(scalars)), jnp.zeros(len(scalars))
    for k, scalar in enumerate(scalars):
        entry = lax.broadcast(lax.convert_element_type(scalar, float), found.shape)
        found = lax.select(lax.eq(place, np.int32(k)), entry, found)
    return found
