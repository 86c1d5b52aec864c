"""The parts of all the meters as one real array, and Theorem 1's system with new weights on them.

Here t is a residual over its sigma. The Lagrangian's own t of a *stiff* reading, one that has a
multiplier but is not exact, must be multiplied by its `ratio` to give that.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import by_part, times
from jaxcse.kkt.arrays import Factor, Nodes
from jaxcse.problem.terms import by_multiplier, joined, separated
from jaxcse.solving.lagrangian import Columns, Lagrangian, Ports, Summand


@dataclasses.dataclass(frozen=True)
class Parts:
    lagrangian: Lagrangian
    counts: Array  # (parts,) Whether a part is in the sum: it is used, and is not exact
    is_stiff: Array  # (parts,)
    ratio: Array  # (parts,) From the Lagrangian's t to the residual over its sigma

    @classmethod
    def of(cls, lagrangian: Lagrangian) -> "Parts":
        columns = []
        for group, terms in zip(lagrangian.plan.groups, lagrangian.problem.terms, strict=True):
            zero = jnp.zeros_like(terms.weight)
            own = (
                (zero, zero + (1 + 1j))
                if group.scale is None
                else (group.scale, terms.residual_sigma)
            )
            columns.append((terms.weight, *own))
        weight, scale, share = map(joined, zip(*columns, strict=True))
        counts = (weight != 0) & (share > 0)
        return cls(lagrangian, counts, counts & (scale > 0), 1 / jnp.where(counts, share, 1))

    def means(self, *arrays: Array) -> list[Array]:
        """The mean of each array over the parts that count."""
        count = jnp.maximum(self.counts.sum(), 1)
        return [jnp.where(self.counts, array, 0).sum() / count for array in arrays]

    def residual(self, ports: Ports) -> Array:
        return joined(self.lagrangian.residuals(ports)) * self.ratio

    def gradient(self, ports: Ports, slopes: Ports, t: Array, loss_derivative: Array) -> Array:
        """(nodes,) The gradient of L, if the loss has this derivative by each t that counts."""

        def response(summand: Summand, own: Columns, loss_derivative: Array, y: Columns) -> Columns:
            return jnp.stack(summand.response(own, loss_derivative, summand.split(y)[1]))

        by_group = self._by_group(jnp.where(self.counts, loss_derivative * self.ratio, t))
        return self._but_stiff(
            self.lagrangian.spread(self.lagrangian.each(response, slopes, by_group, ports))
        )

    def curvatures(self, ports: Ports, loss_derivative: Array) -> Ports:
        by_group = self._by_group(jnp.where(self.counts, loss_derivative * self.ratio, 0))
        return self.lagrangian.each(Summand.curvature, ports, by_group)

    def narrowed(self, flag: Array) -> "Parts":
        return dataclasses.replace(self, lagrangian=self.lagrangian.narrowed(flag))

    def matrix(self, slopes: Ports, weight: Array, gradient: Array) -> tuple[Nodes, Ports]:
        """A stiff part of weight w enters the gain with w / (1 + w), which is capped as in least
        squares. Its multiplier, with a constraint variance of 1 / w, adds the rest."""
        lagrangian, problem = self.lagrangian, self.lagrangian.problem
        whole = jnp.where(self.counts, weight * self.ratio**2, 1)
        roots = self._by_group(jnp.sqrt(jnp.where(self.is_stiff, whole / (1 + whole), whole)))
        variance = by_part(
            lambda new, old: jnp.where(new > 0, new, old),
            self._by_node(jnp.where(self.is_stiff, 1 / whole, 0)),
            lagrangian.constraint_variance,
        )
        changed = dataclasses.replace(
            lagrangian, problem=problem._replace(constraint_variance=variance)
        )
        weighted = [
            times(root[None], jnp.asarray(own)) for root, own in zip(roots, slopes, strict=True)
        ]
        return changed.nodes(gradient), weighted

    def step(self, factor: Factor, slopes: Ports, gradient: Array) -> tuple[Array, Array]:
        """The change of x, and that of t to first order."""
        lagrangian = self.lagrangian
        dx = self._but_stiff(-lagrangian.solver.solve(factor, gradient))
        dt = joined(lagrangian.each(Summand.linear_change, slopes, lagrangian.ports(dx)))
        return dx, jnp.where(self.counts, dt * self.ratio, 0)

    def as_solution(self, x: Array) -> Array:
        """x, with the multipliers from which an `Estimate` reads the stiff parts' residuals."""
        t = self.residual(self.lagrangian.ports(x))
        return x + self._by_node(jnp.where(self.is_stiff, t * self.ratio - t / self.ratio, 0))

    def _but_stiff(self, by_node: Array) -> Array:
        """Zero the multipliers of the parts that count: those serve the matrix alone."""
        return times(1 + 1j - self._by_node(self.counts.astype(float)), by_node)

    def _by_group(self, parts: Array) -> list[Array]:
        return separated(self.lagrangian.plan, parts)

    def _by_node(self, parts: Array) -> Array:
        """For each multiplier, the two parts of its meter."""
        return by_multiplier(self.lagrangian.plan, self._by_group(parts))
