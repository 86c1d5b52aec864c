"""One call of a `Program`, as the parameter of its primitive."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from jaxcse.programs.program import Program


@dataclasses.dataclass(frozen=True, repr=False)
class Call:
    program: "Program"
    tree: Any  # Of the arguments
    known: tuple[Any, ...] = dataclasses.field(compare=False)  # Their leaves; None for an operand
    mapped: tuple[bool, ...]  # The operands whose first axis is the batch
    wanted: tuple[tuple[int, Any], ...]  # The place of each result, and its type in one scenario
    setup: Any = dataclasses.field(compare=False)  # Weakly, or JAX's caches would keep it alive
    identity: tuple[int, ...]  # Of the setup and the known leaves

    def __call__(self, *operands: Any) -> list[Any]:
        """One scenario, at once. JAX's caches hold a parameter weakly only if it is callable, so
        this also keeps the known leaves from outliving their estimator."""
        return self.chosen(self.program.bound(self.tree, self.known)(operands))

    def __repr__(self) -> str:
        return self.program.compiled.name

    def __getstate__(self) -> dict[str, Any]:
        """Without what belongs to this process."""
        return vars(self) | {
            "known": jax.tree.map(np.asarray, self.known),
            "setup": type(None),
            "identity": (),
        }

    def size(self, operands: Sequence[Any]) -> int | None:
        """That of the batch, if it is one."""
        return next((x.shape[0] for x in compress(operands, self.mapped)), None)

    def result_types(self, operands: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        batch = () if (size := self.size(operands)) is None else (size,)
        return [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for _, x in self.wanted]

    def chosen(self, results: Any) -> list[Any]:
        """The wanted ones, each no longer than its type."""
        leaves = jax.tree.leaves(results)
        return [_cut(leaves[k], kind.shape) for k, kind in self.wanted]


def _cut(array: Any, shape: tuple[int, ...]) -> Any:
    return array[..., : shape[-1]] if shape and array.shape[-1] > shape[-1] else array


def filled(leaves: Iterable[Any], given: Iterable[Any]) -> list[Any]:
    """The leaves, with each None replaced by the next of those `given`."""
    rest = iter(given)
    return [next(rest) if leaf is None else leaf for leaf in leaves]
