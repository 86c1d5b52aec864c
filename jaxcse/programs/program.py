"""A function of one scenario that is compiled once, however it is transformed.

JAX would compile a function anew for each size of batch, and within each of a user's programs.
Under a transform a `Program` is one primitive instead, which takes a batch whole.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxcse._compile import is_direct, result_types
from jaxcse._host import for_user, on_host
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.programs.call import Call, filled
from jaxcse.programs.hosted import Hosted, can_host
from jaxcse.programs.primitive import primitive


class Program:
    """Of a `function(plan, ...)`."""

    def __init__(
        self, function: Callable[..., Any], options: Any = None, is_symmetric: bool = False
    ) -> None:
        """It `is_symmetric` if it multiplies its last argument by a real symmetric matrix."""
        self.compiled, self.is_symmetric = Hosted(function, options), is_symmetric
        self.is_inlined, self.name = False, f"{function.__module__}.{function.__name__}"
        _PROGRAMS[self.name] = self

    def __reduce__(self) -> Any:
        return _named, (self.name,)

    def inlined(self) -> "Program":
        """The same, but a user's `jit` of one scenario compiles it again, among its own operations.
        XLA then shares work between an estimate and its derivative, which saves a fifth."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), is_inlined=True)
        return other

    def __call__(self, setup: Setup, plan: Plan, *arguments: Any, holds: bool = True) -> Any:
        """Unless the call `holds` the arguments that are constant, they are operands too."""
        if is_direct():
            return jax.tree.map(for_user, self.shortened(setup, self.run(plan, *arguments)))
        leaves, tree = jax.tree.flatten((plan, *arguments))
        types = self.shortened(setup, result_types(self.outline, tree, leaves))
        types, results = jax.tree.flatten(types)
        holds &= can_host()
        known = (*(on_host(x) if holds and _is_constant(x) else None for x in leaves[:-1]), None)
        operands = [x for x, own in zip(leaves, known, strict=True) if own is None]
        call = Call(
            self, tree, known, (False,) * len(operands), (*enumerate(types),), weakref.ref(setup),
            identity=tuple(map(id, (setup, *known))),
        )  # fmt: skip
        return jax.tree.unflatten(results, primitive.bind(*operands, call=call))

    def run(self, plan: Plan, *arguments: Any) -> Any:
        return self.compiled(plan, *arguments)

    def shortened(self, setup: Setup, results: Any) -> Any:
        """The results, or their types, without any padding that would only be trimmed later."""
        return results

    def bound(self, tree: Any, leaves: Sequence[Any]) -> Callable[[Sequence[Any]], Any]:
        """The results of a direct call, as a function of the leaves that are None here."""
        return lambda given: self.run(*tree.unflatten(filled(leaves, given)))

    def outline(self, plan: Plan, *arguments: Any) -> Any:
        """Results of the same types, by the least that is worth tracing."""
        return self.run(plan, *arguments)

    def for_batch(self, *arguments: Any) -> tuple[Any, ...]:
        """The arguments of a batch, with any change to those that all its scenarios share."""
        return arguments


_PROGRAMS: dict[str, Program] = {}


def _named(name: str) -> Program:
    return _PROGRAMS[name]


def _is_constant(x: Any) -> bool:
    """Whether it can go to the host directly, and not by way of a user's program."""
    is_known = isinstance(x, Array) and not isinstance(x, jax.core.Tracer)
    return is_known and x.sharding.num_devices == 1
