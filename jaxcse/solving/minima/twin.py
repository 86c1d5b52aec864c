"""Where a second minimum may lie along the direction that the readings know least.

Powers are quadratic in the voltages. Along a direction v, the weighted residuals therefore change
by a H v + a^2 q. Their part along H v is back where it was at a = -|H v|^2 / (H v . q). If v is a
weak direction, the other unknowns can make up for most of the rest, and a *twin* of the minimum
lies near that point. The two solutions of a heavily loaded power flow are twins.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Lagrangian

INVERSE_ITERATIONS = 4  # So many solves turn a random vector into the weakest direction.
PROBING = 0.01  # Per unit. The second differences that give q are over this distance.
FARTHEST = 2.0  # Per unit. A twin that is farther away would not have plausible voltages.


def twin_start(lagrangian: Lagrangian, x: Array, factor: Factor) -> Array:
    """(nodes,) The point near the twin of the minimum x, or NaN if that is not worth trying.
    `factor` is that of the gain at x."""
    plan, ports = lagrangian.plan, lagrangian.ports(x)

    def weaken(_: Array, v: Array) -> Array:
        v = plan.is_state * lagrangian.solver.solve(factor, plan.is_bus * v)
        return v * PROBING * lax.rsqrt(lagrangian.largest_square(v))

    v = lax.fori_loop(0, INVERSE_ITERATIONS, weaken, plan.disturbance)
    behind, here, ahead = (
        jnp.concatenate(lagrangian.residuals(y))
        for y in (lagrangian.ports(x - v), ports, lagrangian.ports(x + v))
    )
    slope, bend = (ahead - behind) / 2, (ahead + behind) / 2 - here
    length = -dot(slope, slope).sum() / dot(slope, bend).sum()
    return x + jnp.where(abs(length) * PROBING < FARTHEST, length, jnp.nan) * v
