"""Products with the voltages' covariance, and draws that have it.

That covariance is the voltages' part of the inverse Z of the Gauss-Newton matrix K, so a product
is a solve. A draw is the state's answer to one draw of the readings' noise, and of the priors'.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, take, times
from jaxcse.inference.linear import Linear, Residuals, residual_sigma
from jaxcse.planning.plan import Plan
from jaxcse.problem.terms import separated
from jaxcse.solving.routes import differentiable
from jaxcse.solving.solution import Point

# The second solve removes the rounding of the first, and what the factor's regularisation added.
SOLVES = 2


def _solved(linear: Linear, right: Array, point: Point, buses: int) -> Array:
    """(buses,) The voltages' part of Z `right`, or NaN if the estimate failed."""
    lagrangian = linear.lagrangian

    def refined(_: Array, x: Array) -> Array:
        excess = lagrangian.gain_times(linear.slopes, x) - right
        return x + linear.step(lagrangian.permitted(excess))

    x = lax.fori_loop(0, SOLVES, refined, jnp.zeros_like(right))
    nan_if_failed = jnp.where(point.report.converged, 0, UNKNOWN)
    return take(x, take(lagrangian.plan.state_node, jnp.arange(buses))) + nan_if_failed


def _covariance_times(plan: Plan, point: Point, vectors: Array) -> Array:
    """(k, buses) Z v, for each row v of `vectors`."""
    linear = Linear.at_optimum(plan, point)

    def product(v: Array) -> Array:
        return _solved(linear, jnp.where(plan.is_bus, take(v, plan.bus), 0), point, len(v))

    return lax.map(product, vectors)


def _draw(plan: Plan, point: Point, voltage: Array, key: Array, numbers: Array) -> Array:
    """(k, buses) Draws around the `voltage`. Each has its own number, which it folds in the key."""
    linear = Linear.at_optimum(plan, point)
    terms = linear.lagrangian.problem.terms

    def one(number: Array) -> Array:
        parts = 2 * sum(len(own.weight) for own in terms)
        noise = separated(plan, jax.random.normal(jax.random.fold_in(key, number), (parts,)))
        t = [times(residual_sigma(own), e) for own, e in zip(terms, noise, strict=True)]
        return voltage + _solved(linear, linear.gradient(Residuals.of(t)), point, len(voltage))

    return lax.map(one, numbers)


covariance_times = differentiable(_covariance_times, factors=True)
draw = differentiable(_draw, factors=True)
