"""Assemble, factor, solve and invert a sparse symmetric matrix of 2x2 blocks.

The unknowns are one complex number for each node. The matrix is a sum over elements. An element
sees the unknowns through a few linear *ports*, y = A x, and adds (S A)^T (S A) + A^T C A, where
the slopes S and the curvatures C are derivatives by those ports that the caller supplies.

Arguments that differ by group are dictionaries, keyed by the group's index in the analysis.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse.kkt import pure
from jaxcse.kkt.dispatch import Call
from jaxcse.kkt.symbolic import Symbolic

ByGroup = Mapping[int, Array]


class Nodes(NamedTuple):
    """What each node may do, besides the matrix."""

    diagonal: Array  # Complex: its two parts are added to the diagonal of the node's block
    freedom: Array  # int8. 2: moves freely; 1: only along `direction`; 0: not at all
    direction: Array  # Complex, of size 1


class Factor(NamedTuple):
    """A block LDL factor. An unknown whose pivot is lost in rounding is held, and counted."""

    blocks: Array
    report: Array

    @property
    def first_failed(self) -> Array:
        """The node of the first failed pivot, or -1."""
        return self.report[..., 0]

    @property
    def failed(self) -> Array:
        return self.report[..., 1]

    @property
    def negative(self) -> Array:
        """The number of negative eigenvalues."""
        return self.report[..., 2]


@dataclasses.dataclass(frozen=True)
class Solver:
    """The routines for one pattern, on one back end.

    `backend` is "native", "jax", or "auto" to let the platform choose. None of those can be
    differentiated; `differentiable` gives a solver that can.
    """

    symbolic: Symbolic
    backend: str
    path: str = ""

    def differentiable(self) -> "Solver":
        return Solver(self.symbolic, "traced")

    def sample(self, coefficients: ByGroup, x: Array) -> dict[int, Array]:
        """y = A x, shaped (elements, ports), from coefficients shaped (terms, dense ports)."""
        groups = self.symbolic.groups
        results = [
            ((groups[g].elements, a.shape[1] + bool(len(groups[g].direct))), complex)
            for g, a in coefficients.items()
        ]
        ports = self._run("sample", [x], {g: [a] for g, a in coefficients.items()}, results)
        return dict(zip(coefficients, ports, strict=True))

    def spread(self, coefficients: ByGroup, ports: ByGroup) -> Array:
        """The sum of A^H y."""
        by_group = {g: [coefficients[g], y] for g, y in ports.items()}
        return self._run("spread", [], by_group, [((self.symbolic.nodes,), complex)])[0]

    def factor(
        self,
        coefficients: ByGroup,
        nodes: Nodes,
        slopes: ByGroup,
        curvatures: ByGroup | None = None,
        unless: tuple[Array, Factor] | None = None,
    ) -> Factor:
        """Assemble and factor, from slopes (elements, ports, 2) and curvatures (elements, ports,
        ports, 2). `unless` is a flag and an earlier factor to keep, in place, where it is set."""
        by_group = {}
        for g, slope in slopes.items():
            flat = jnp.zeros((0, slope.shape[1], *slope.shape[1:]), complex)
            by_group[g] = [coefficients[g], slope, (curvatures or {}).get(g, flat)]
        results = self._factor_types
        if unless is None:
            return Factor(*self._run("factor", nodes, by_group, results))
        keep, earlier = unless
        return Factor(*self._run("refactor", [*earlier, ~keep[None], *nodes], by_group, results))

    def reserve(self, x: Array) -> Factor:
        """Room for a loop to factor into, for each member of x's batch. It holds anything."""
        return Factor(*self._run("reserve", [x], {}, self._factor_types))

    def solve(self, factor: Factor, right: Array) -> Array:
        return self._run("solve", [factor.blocks, right], {}, [(right.shape, complex)])[0]

    def invert(self, factor: Factor) -> Array:
        """The blocks of the inverse that lie in the factor's pattern, in the factor's layout."""
        return self._run("invert", [factor.blocks], {}, [(factor.blocks.shape, float)])[0]

    @property
    def _factor_types(self) -> Sequence[Any]:
        return ((self.symbolic.blocks, 4), float), ((3,), jnp.int32)

    def _run(
        self,
        routine: str,
        shared: Sequence[Array],
        by_group: Mapping[int, Sequence[Array]],
        results: Sequence[Any],
    ) -> Sequence[Array]:
        groups, arrays = tuple(by_group), list(by_group.values())
        if self.backend == "traced":
            return pure.run(routine, self.symbolic, groups, shared, arrays)
        call = Call(
            routine, self.symbolic, self.backend, self.path, groups, len(shared), tuple(results)
        )
        return call(*shared, *chain.from_iterable(arrays))
