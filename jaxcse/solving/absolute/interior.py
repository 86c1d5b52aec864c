"""The algebra of an interior-point method for the sum of |t| over the weighted readings.

Split each t into p - n, with p and n positive. Its *dual* variable is the slope of |t|, between -1
and 1. At the optimum H^T dual + J^T l = 0, and a reading with a residual has a dual of -1 or 1:

    p (1 - dual) = 0        n (1 + dual) = 0

The method aims these products at a common value that falls to 0. Newton's method for all that gives

    d dual = (dt + offset) / variance,        variance = p / (1 - dual) + n / (1 + dual),

so a step, with dt = H dx, solves the normal equations of least squares with these variances.
Nothing here knows of H: the arrays are real, with one entry for each part of each meter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Aims = tuple[Array | int, Array | int]  # The values at which a step aims the two products


class Split(NamedTuple):
    """Each t as p - n, and its dual; or a change of the three."""

    p: Array
    n: Array
    dual: Array

    @classmethod
    def of(cls, t: Array, margin: Array) -> "Split":
        """The first split. Duals of 0 satisfy the first condition of the optimum."""
        return cls(jnp.maximum(t, 0) + margin, jnp.maximum(-t, 0) + margin, jnp.zeros_like(t))

    @property
    def product(self) -> Array:
        """The mean of the two products."""
        return (self.p * (1 - self.dual) + self.n * (1 + self.dual)) / 2

    @property
    def nearness(self) -> tuple[Array, Array]:
        """The inverses of the dual's distances from 1 and from -1."""
        return 1 / (1 - self.dual), 1 / (1 + self.dual)

    @property
    def variance(self) -> Array:
        above, below = self.nearness
        return self.p * above + self.n * below

    def centred(self, least: Array, typical: Array) -> "Split":
        """Raise each product to at least `least`, by raising the smaller of its factors. A product
        that has run ahead of the others would cut every step short."""
        nearest = jnp.sqrt(least * typical)
        other = jnp.maximum(jnp.where(self.dual > 0, self.p, self.n), nearest)
        bound = 1 - jnp.minimum(least / other, 0.5)
        dual = jnp.clip(self.dual, -bound, bound)
        above, below = self._replace(dual=dual).nearness
        return Split(jnp.maximum(self.p, least * above), jnp.maximum(self.n, least * below), dual)

    def offset(self, t: Array, aims: Aims) -> Array:
        above, below = self.nearness
        return t - aims[0] * above + aims[1] * below

    def change(self, dual: Array, aims: Aims) -> "Split":
        """The whole step, from the change of the dual."""
        above, below = self.nearness
        dp = (aims[0] + self.p * dual) * above - self.p
        dn = (aims[1] - self.n * dual) * below - self.n
        return Split(dp, dn, dual)

    def moved(self, change: "Split", primal: Array, dual: Array) -> "Split":
        return Split(
            self.p + primal * change.p, self.n + primal * change.n, self.dual + dual * change.dual
        )

    def overshoot(self, change: "Split") -> tuple[Array, Array]:
        """How many times a step covers the way to a bound: of p or n, and of the dual."""
        above, below = self.nearness
        return (
            jnp.maximum(-change.p / self.p, -change.n / self.n),
            jnp.maximum(change.dual * above, -change.dual * below),
        )
