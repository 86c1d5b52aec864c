"""A slower iteration, for scans on which plain Gauss-Newton steps fail.

Three things go wrong on such scans, and each has its remedy here:

- Far from the optimum, weakly measured magnitudes run away, or collapse into a low-voltage root.
  So a voltmeter that reads 1 pu is added at every bus, and faded out.
- A full step overshoots. So steps are taken in polar form, and shortened until L falls.
- Where the residuals bend the problem more than the readings hold it, Gauss-Newton crawls or
  circles. So near the optimum the matrix is the exact Hessian, as far as that is convex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse.estimation import start
from jaxcse.estimation.batching import anyone, choose
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.iteration import LONGEST_STEP, Progress, advance, is_last_step
from jaxcse.estimation.lagrangian import Lagrangian, Ports, dot
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Problem, Terms
from jaxcse.kkt.solver import Factor
from jaxcse.measurements.wirtinger import columns

FIRST_PRIOR = 1.0  # The voltmeters' weight, as a share of the base weight
FADING = 0.03
LAST_PRIOR = 1e-6
SETTLED = 0.1  # After a step this short the voltmeters fade, and then the curvature counts
SHORTEST_SHARE = 1e-4  # Of a step, before the search gives up


class _State(NamedTuple):
    progress: Progress
    active: Array
    prior: Array
    last: Array  # The size of the last step
    outliers: Array  # The share of their reweighted weight that Huber's outliers keep in the matrix


def rescue(
    plan: Plan, grid: Grid, problem: Problem, progress: Progress, afresh: Array, wanted: Array
) -> Progress:
    """Go on from `progress`: with the voltmeters if it starts `afresh`, else without them."""
    options, solver, g = plan.options, plan.solver, len(plan.banks)
    coefficients = {**problem.coefficients, g: grid.coefficients[g]}
    live = grid.at(problem.energised, plan.prior.meters.bus[:, 0])

    def one_step(carry: tuple[_State, Factor]) -> tuple[_State, Factor]:
        state, factor = carry
        x, guided = state.progress.x, state.prior > 0
        weight = live * jnp.sqrt(state.prior * plan.base_weight) + 0j
        terms = start.warming_up(plan, problem, guided & (state.prior == FIRST_PRIOR)).terms
        terms = {**terms, g: Terms(jnp.ones_like(weight), (), weight, None, None)}
        lagrangian = Lagrangian(plan, problem._replace(coefficients=coefficients, terms=terms))

        ports = lagrangian.ports(x)
        gradient = lagrangian.gradient(ports)
        curvature = jnp.where(~guided & (state.last < SETTLED), 1.0, 0.0)
        factor = _convex_factor(lagrangian, ports, curvature, state, factor)
        step = -solver.solve(factor, gradient)
        size = lagrangian.largest(step)
        converged = is_last_step(options, size, step, gradient) & ~guided
        x, share = _search(lagrangian, x, step, size, state.active & ~converged)

        progress = advance(state.progress, x, share * size, jnp.array(True), converged)
        active = ~converged & (size < jnp.inf) & (progress.iterations < options.max_iterations)
        prior = jnp.where(size < SETTLED, state.prior * FADING, state.prior)
        outliers = jnp.clip(state.outliers * jnp.where(share == 1, 0.1, 4.0), 1e-6, 1)
        after = _State(progress, active, jnp.where(prior < LAST_PRIOR, 0, prior), size, outliers)
        return choose(state.active, after, state), factor

    active = wanted & (progress.iterations < options.max_iterations)
    first = jnp.where(afresh, FIRST_PRIOR, 0.0), jnp.where(afresh, jnp.inf, 0.0), jnp.array(1.0)
    state = _State(progress._replace(converged=jnp.array(False)), active, *first)
    carry = state, solver.no_factor()
    return lax.while_loop(lambda carry: anyone(carry[0].active), one_step, carry)[0].progress


def _convex_factor(
    lagrangian: Lagrangian, ports: Ports, curvature: Array, state: _State, factor: Factor
) -> Factor:
    """Factor with less and less of the curvature, until only multipliers have negative pivots."""
    multipliers = 2 * (lagrangian.plan.nodes - len(lagrangian.plan.node))

    def attempt(carry: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
        again, curvature, factor = carry
        factor = lagrangian.factor(ports, curvature, state.outliers, unless=(~again, factor))
        again &= (curvature > 0) & (factor.negative > multipliers)
        return again, jnp.maximum(curvature - 0.5, 0), factor

    return lax.while_loop(lambda c: anyone(c[0]), attempt, (state.active, curvature, factor))[2]


def _search(
    lagrangian: Lagrangian, x: Array, step: Array, size: Array, wanted: Array
) -> tuple[Array, Array]:
    """Halve the step until it lowers L. The multipliers take their whole step first: the change
    of the voltages then minimises a convex model of L, so a short enough one must go down."""
    plan = lagrangian.plan
    is_state = plan.state_of_node >= 0
    x, step = x + ~is_state * step, is_state * step

    def value(x: Array) -> Array:
        ports, total = lagrangian.ports(x), jnp.zeros(())
        for g, t in lagrangian.misfits(ports).items():
            part = lagrangian.parts[g]
            total += part.loss(t) + dot(part.multiplier(columns(ports[g])), t)
        return total

    def shorten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        again, share, before = carry
        first = jnp.isnan(before)
        found = value(start.polar_step(plan, x, jnp.where(first, 0, share) * step))
        worse = ~(found <= before + 1e-9 * (1 + abs(before))) & (share > SHORTEST_SHARE)
        after = (
            first | worse,
            jnp.where(worse & ~first, share / 2, share),
            jnp.where(first, jnp.nan_to_num(found), before),
        )
        return choose(again, after, carry)

    carry = wanted, jnp.minimum(1, LONGEST_STEP / size), jnp.array(jnp.nan)
    _, share, _ = lax.while_loop(lambda carry: anyone(carry[0]), shorten, carry)
    return start.polar_step(plan, x, share * step), share
