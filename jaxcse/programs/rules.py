"""Derivative rules for programs, whose arguments have many arrays of which few ever vary."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcse._compile import is_direct
from jaxcse._eager import eager
from jaxcse.planning.setup import Setup
from jaxcse.programs.program import Program

_STILL = object()  # The tangent of an array that is not traced


def with_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.custom_jvp` of `function(setup, ...)`, by `rule(setup, primals, tangents)`. JAX is shown
    only the traced arrays, since a plain `grad` would go over all the others several times."""

    def call(setup: Setup, *arguments: Any) -> Any:
        tree: Any
        leaves, tree = jax.tree.flatten(arguments)
        traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        if not traced:
            return function(setup, *arguments)
        others = [None if k in traced else leaf for k, leaf in enumerate(leaves)]

        def inner_rule(primals: Any, tangents: Any) -> Any:
            changes = with_leaves(tree, [_STILL] * len(others), *tangents)
            return rule(setup, with_leaves(tree, others, *primals), changes)

        inner = jax.custom_jvp(lambda given: function(setup, *with_leaves(tree, others, given)))
        inner.defjvp(inner_rule, symbolic_zeros=True)
        return inner(traced)

    return lambda *arguments: (function if is_direct() else call)(*arguments)


def differentiable(function: Callable[..., Any], factors: bool) -> Callable[..., Any]:
    """A `Program` whose derivatives are those of the same function on the JAX back end. Say whether
    it `factors` a matrix, since the schedule for that takes time to make."""
    in_jax = eager(function)

    def rule(setup: Setup, primals: Any, tangents: Any) -> tuple[Any, Any]:
        plan = primals[0].in_jax(setup.schedule if factors else None)
        changes = known_changes(tangents[1:])
        return partial_jvp(lambda rest: in_jax(plan, *rest), primals[1:], changes)

    return with_rule(Program(function), rule)


def known_changes(tangents: Any) -> dict[int, Array]:
    """The leaves that are not known to be 0, by their places."""
    return {
        k: leaf
        for k, leaf in enumerate(jax.tree.leaves(tangents))
        if leaf is not _STILL
        and not isinstance(leaf, SymbolicZero)
        and leaf.dtype != jax.dtypes.float0
    }


def partial_jvp(function: Callable[[Any], Any], at: Any, changes: dict[int, Array]) -> Any:
    """`jax.jvp` by only some leaves."""
    leaves, tree = jax.tree.flatten(at)
    varied = {k: leaves[k] for k in changes}
    return jax.jvp(lambda given: function(with_leaves(tree, leaves, given)), [varied], [changes])


def with_leaves(tree: Any, leaves: Sequence[Any], given: Mapping[int, Any]) -> Any:
    """The tree of these leaves, but for those that are `given`."""
    return tree.unflatten(given.get(k, leaf) for k, leaf in enumerate(leaves))
