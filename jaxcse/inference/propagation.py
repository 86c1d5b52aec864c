"""The covariance of any quantities q(x, z) of the state and the readings.

Noise e, in each reading's own sigmas, changes the weighted residuals by -e. The state answers by
the Gauss-Newton matrix K. With y = K^-1 dq/dx, which is one solve for each quantity,

    dq = (H y + sigma dq/dz) . e.

The covariance is the Gram matrix of these sensitivities, so it is never indefinite. For quantities
of the state alone it equals (dq/dx)^T K^-1 dq/dx, as in covariance.py.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import take
from jaxcse.inference.linear import Linear, Residuals, phasor_length
from jaxcse.measurements.layout import is_present
from jaxcse.planning.plan import Plan, Readings
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.routes import differentiable
from jaxcse.solving.solution import Point


def _propagate(plan: Plan, point: Point, by_state: Array, by_reading: Array) -> Array:
    """(k, k) The covariance, from gradients as JAX gives them: (k, nodes) and (k, rows)."""
    lagrangian = (linear := Linear.at_optimum(plan, point)).lagrangian
    still = Residuals.of([jnp.zeros_like(terms.weight) for terms in lagrangian.problem.terms])
    rows = jnp.concatenate([part for group in plan.groups for part in group.rows])
    sigma = _noise(lagrangian, point.inputs.readings, rows)

    def sensitivities(gradients: tuple[Array, Array]) -> Array:
        y = plan.solver.solve(linear.factor, lagrangian.permitted(gradients[0].conj()))
        indirect = linear.in_sigmas(linear.moved(still, y))
        direct = jnp.where(sigma > 0, take(gradients[1], rows), 0) * sigma
        return jnp.concatenate([part for z in indirect for part in (z.real, z.imag)]) + direct

    each = lax.map(sensitivities, (by_state, by_reading))
    return each @ each.T * jnp.where(point.report.converged, 1.0, jnp.nan)


def _noise(lagrangian: Lagrangian, readings: Readings, rows: Array) -> Array:
    """(parts,) The sigma that each part's weight stands for, or its row's if it has no weight."""
    weights: list[Array] = []
    shares: list[Array] = []
    for group, terms in zip(lagrangian.plan.groups, lagrangian.problem.terms, strict=True):
        share = (
            jnp.full_like(terms.weight, 1 + 1j)
            if terms.residual_sigma is None
            else terms.residual_sigma
        )
        weights += terms.weight.real, terms.weight.imag * phasor_length(group, terms, readings)
        shares += share.real, share.imag
    weight, value, own = jnp.concatenate(weights), *(take(a, rows) for a in readings[:2])
    assumed = jnp.concatenate(shares) / jnp.where(weight > 0, weight, 1)
    return jnp.where((rows >= 0) & is_present(value, own), jnp.where(weight > 0, assumed, own), 0)


propagate = differentiable(_propagate, factors=True)
