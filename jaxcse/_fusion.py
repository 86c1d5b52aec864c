"""Hints that make XLA compile fewer kernels for a CPU. None of them changes a value.

XLA takes some 20 ms over each kernel, however small, and makes one for every array that it must
store. So the wait for a first estimate is set by the number of stored arrays, unless one kernel
stores many.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

Tree = TypeVar("Tree")


def together(tree: Tree) -> Tree:
    """The same arrays. Those of one shape, scalars apart, are computed in one pass."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _together.bind(*map(jnp.asarray, leaves)))


def stack(scalars: Sequence[Any]) -> Array:
    """As `jnp.array`, which would get a kernel for each of more than eight."""
    place, found = lax.iota(np.int32, len(scalars)), jnp.zeros(len(scalars))
    for k, scalar in enumerate(scalars):
        entry = lax.broadcast(lax.convert_element_type(scalar, float), found.shape)
        found = lax.select(lax.eq(place, np.int32(k)), entry, found)
    return found


def unstack(array: Array, types: Sequence[Any]) -> list[Array]:
    entries = (lax.index_in_dim(array, k, keepdims=False) for k in range(len(types)))
    return list(map(lax.convert_element_type, entries, types))


def without_mesh(context: Any) -> Any:
    """For lowering code that every device runs alike, and that so need know of no mesh."""
    types = {name: getattr(context, name) for name in ("avals_in", "avals_out")}
    return context.replace(
        **{k: [jax.core.ShapedArray(x.shape, x.dtype) for x in v] for k, v in types.items()}
    )


def _in_one_pass(*arrays: Array) -> list[Array]:
    """A reduction is the one operation that may have several results, so add a 0 to each entry.
    The barrier keeps XLA from doing that at compile time, which is slow."""
    results, by_shape = list(arrays), defaultdict(list)
    for k, array in enumerate(arrays):
        by_shape[array.shape].append(k)

    def add(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        return [
            lax.bitwise_or(a, b) if a.dtype == bool else lax.add(a, b)
            for a, b in zip(first, second, strict=True)
        ]

    for shape, places in by_shape.items():
        if len(places) > 1 and shape:
            zeros, widths = (
                [arrays[k].dtype.type(0) for k in places],
                [(0, 0, 0)] * len(shape) + [(0, 1, 0)],
            )
            wide = [
                lax.pad(lax.reshape(arrays[k], (*shape, 1)), zero, widths)
                for k, zero in zip(places, zeros, strict=True)
            ]
            for k, result in zip(
                places,
                lax.reduce(lax.optimization_barrier(wide), zeros, add, [len(shape)]),
                strict=True,
            ):
                results[k] = result
    return results


def _unless_zero(arrays: Sequence[Any]) -> list[Any]:
    known = iter(together([x for x in arrays if not isinstance(x, ad.Zero)]))
    return [x if isinstance(x, ad.Zero) else next(known) for x in arrays]


def _only_used(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = next(each for each in rest if isinstance(each, JaxprEqn))  # Its place varies
    kept = {
        k: [v for v, u in zip(getattr(equation, k), used, strict=True) if u]
        for k in ("invars", "outvars")
    }
    return used, equation.replace(**kept) if any(used) else None


_together = Primitive("jaxcse_together")
_together.multiple_results = True
_together.def_impl(lambda *arrays: arrays)
_together.def_abstract_eval(lambda *types: types)
ad.primitive_jvps[_together] = lambda arrays, changes: (
    together(list(arrays)),
    _unless_zero(changes),
)
ad.primitive_transposes[_together] = lambda changes, *arrays: [
    c if ad.is_undefined_primal(x) else None
    for c, x in zip(_unless_zero(changes), arrays, strict=True)
]
# XLA shares a kernel among its threads only if it has one result, which a batch needs more.
batching.primitive_batchers[_together] = lambda arrays, axes: (arrays, axes)
partial_eval.dce_rules[_together] = _only_used
mlir.register_lowering(_together, lambda _, *arrays: arrays)
mlir.register_lowering(
    _together,
    lambda context, *arrays: mlir.lower_fun(_in_one_pass)(without_mesh(context), *arrays),
    platform="cpu",
)
