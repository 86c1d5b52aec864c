"""The algebra of an interior-point method for the sum of |t| over the weighted readings.

Split each t into p - n, with p and n positive. Its *pull* is the slope of |t|, between -1 and 1.
At the optimum the pulls balance, H^T pull + J^T l = 0, and a reading with a residual pulls fully:

    p (1 - pull) = 0        n (1 + pull) = 0

The method aims these products at a common value that falls to 0. Newton's method for all that gives

    d pull = (dt + offset) / compliance,        compliance = p / (1 - pull) + n / (1 + pull),

so the balance after a step, with dt = H dx, is the normal equation of weighted least squares.
Nothing here knows of H: the arrays are real, with one entry for each part of each meter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

Aims = tuple[Any, Any]  # For the two products


class Split(NamedTuple):
    """Each t as p - n, and its pull; or a change of the three."""

    p: Array
    n: Array
    pull: Array

    @classmethod
    def of(cls, t: Array, margin: Array) -> "Split":
        """With no pull at all, the pulls balance."""
        return cls(jnp.maximum(t, 0) + margin, jnp.maximum(-t, 0) + margin, jnp.zeros_like(t))

    @property
    def product(self) -> Array:
        """The mean of the two."""
        return (self.p * (1 - self.pull) + self.n * (1 + self.pull)) / 2

    @property
    def nearness(self) -> tuple[Array, Array]:
        """That of the pull to 1, and to -1. XLA stores each quotient, so all share these two."""
        return 1 / (1 - self.pull), 1 / (1 + self.pull)

    @property
    def compliance(self) -> Array:
        above, below = self.nearness
        return self.p * above + self.n * below

    def centred(self, least: Array, typical: Array) -> "Split":
        """With no product below `least`, by raising the smaller of its factors. One that has run
        ahead of the others would cut every step short."""
        nearest = jnp.sqrt(least * typical)
        other = jnp.maximum(jnp.where(self.pull > 0, self.p, self.n), nearest)
        bound = 1 - jnp.minimum(least / other, 0.5)
        pull = jnp.clip(self.pull, -bound, bound)
        above, below = self._replace(pull=pull).nearness
        return Split(jnp.maximum(self.p, least * above), jnp.maximum(self.n, least * below), pull)

    def offset(self, t: Array, aims: Aims) -> Array:
        above, below = self.nearness
        return t - aims[0] * above + aims[1] * below

    def change(self, pull: Array, aims: Aims) -> "Split":
        """The whole step, from the change of the pull."""
        above, below = self.nearness
        dp = (aims[0] + self.p * pull) * above - self.p
        dn = (aims[1] - self.n * pull) * below - self.n
        return Split(dp, dn, pull)

    def moved(self, change: "Split", primal: Any, dual: Any) -> "Split":
        return Split(
            self.p + primal * change.p, self.n + primal * change.n, self.pull + dual * change.pull
        )

    def overshoot(self, change: "Split") -> tuple[Array, Array]:
        """How many times a step covers the way to a bound: of p or n, and of the pull."""
        above, below = self.nearness
        return (
            jnp.maximum(-change.p / self.p, -change.n / self.n),
            jnp.maximum(change.pull * above, -change.pull * below),
        )
