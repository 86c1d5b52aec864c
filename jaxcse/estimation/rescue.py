"""A slower iteration, for scans on which plain Gauss-Newton steps fail.

Each thing that goes wrong on such scans has its remedy here:

- Far from the optimum, weakly measured magnitudes run away, or collapse into a low-voltage root.
  So a voltmeter that reads 1 pu is added at every bus, and faded out.
- A full step overshoots, or leaves a narrow, curved valley. So each step is bent to follow the
  valley, and shortened until L falls. The next is then damped, after Levenberg and Marquardt, so
  that one weak direction does not hold back all the others.
- Where the residuals bend the problem more than the readings hold it, Gauss-Newton crawls or
  circles. So near the optimum the matrix is the exact Hessian, as far as that is convex.
- Under Huber's loss, reweighting crawls where outliers pull against each other. So a reading that
  stays an outlier loses its weight in the matrix, where its true weight is 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse.estimation import start
from jaxcse.estimation.batching import choose, while_anyone
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.iteration import LONGEST_STEP, Progress, advance, is_last_step
from jaxcse.estimation.lagrangian import REWEIGHTED, Lagrangian, Local, Ports, by_part, dot
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Problem, Terms
from jaxcse.kkt.solver import Factor
from jaxcse.measurements.wirtinger import columns

FIRST_PRIOR = 1.0  # The voltmeters' weight, as a share of the base weight
FADING = 0.03
LAST_PRIOR = 1e-6
SETTLED = 0.1  # After a step this short the voltmeters fade, and the curvature counts
# A step that is cut to less than this share brings damping. Huber's kinks cut many a good step.
DAMPED = {"squared": 0.5, "huber": 0.03}
EASING = 0.2  # Of the damping, after a step that went well
NEGLIGIBLE = 0.1
OUTLIER_FADING = 0.25
LAST_OUTLIER_SHARE = 1e-4
SHORTEST_SHARE = 1e-4  # Of a step, before the search gives up


class _State(NamedTuple):
    progress: Progress
    active: Array
    prior: Array
    damping: Array
    last: Array  # The size of the last step
    outliers: dict[int, Array]  # The share of its reweighted weight that each keeps, with its sign


def rescue(
    plan: Plan, grid: Grid, problem: Problem, progress: Progress, afresh: Array, wanted: Array
) -> tuple[Progress, Factor]:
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
        damped = problem.nodes.diagonal + plan.is_bus * state.damping * (1 + 1j)
        nodes = problem.nodes._replace(diagonal=damped)
        lagrangian = Lagrangian(
            plan, problem._replace(coefficients=coefficients, terms=terms, nodes=nodes)
        )

        ports = lagrangian.ports(x)
        gradient = lagrangian.gradient(ports)
        curvature = jnp.where(state.last < SETTLED, 1.0, 0.0)
        outliers = {
            g: _fade(lagrangian.parts[g], ports[g], old) for g, old in state.outliers.items()
        }
        factor = _convex_factor(lagrangian, ports, curvature, outliers, state.active, factor)
        step = -solver.solve(factor, gradient)
        size, change = lagrangian.measure(step, gradient)
        short = is_last_step(options, size, change)
        converged = short & ~guided & (state.damping == 0)
        stiffness = abs(change) / jnp.maximum(
            dot(step * plan.is_bus, step), 1e-300
        )  # Along the step
        step *= (longest := jnp.minimum(1, LONGEST_STEP / size))
        bend = _bend(lagrangian, x, ports, step, factor, outliers)
        x, share = _search(lagrangian, x, step, bend, state.active & ~short)

        progress = advance(state.progress, x, share * longest * size, jnp.array(True), converged)
        active = ~converged & (size < jnp.inf) & (progress.iterations < options.max_iterations)
        prior = jnp.where(share * size < SETTLED, state.prior * FADING, state.prior)
        prior = jnp.where(prior < LAST_PRIOR, 0, prior)
        eased = jnp.where(
            short | (state.damping < NEGLIGIBLE * stiffness), 0, state.damping * EASING
        )
        damping = jnp.where(
            share < DAMPED[options.loss],
            state.damping + (DAMPED[options.loss] / share - 1) * stiffness,
            eased,
        )
        after = _State(progress, active, prior, damping, share * size, outliers)
        return choose(state.active, after, state), factor

    active = wanted & (progress.iterations < options.max_iterations)
    robust = {g: part for g, part in Lagrangian(plan, problem).parts.items() if part.threshold}
    outliers = {g: jnp.zeros_like(part.terms.weight) for g, part in robust.items()}
    first = (
        jnp.where(afresh, FIRST_PRIOR, 0.0),
        jnp.zeros(()),
        jnp.where(afresh, jnp.inf, 0.0),
        outliers,
    )
    state = _State(progress._replace(converged=jnp.array(False)), active, *first)
    carry = state, solver.reserve(progress.x)
    state, factor = while_anyone(lambda carry: carry[0].active, one_step, carry)
    return state.progress, factor


def _fade(part: Local, ports: Array, before: Array) -> Array:
    def fade(t: Array, limit: Array, before: Array) -> Array:
        share = jnp.where(
            t * before > 0, jnp.maximum(abs(before) * OUTLIER_FADING, LAST_OUTLIER_SHARE), 1
        )
        return jnp.where(abs(t) > limit, jnp.sign(t) * share, 0)

    return by_part(fade, part.misfit(columns(ports)), part.limit(), before)


def _convex_factor(
    lagrangian: Lagrangian,
    ports: Ports,
    curvature: Array,
    outliers: Ports,
    wanted: Array,
    factor: Factor,
) -> Factor:
    """Factor with less and less of the curvature, until only multipliers have negative pivots."""
    multipliers = 2 * (lagrangian.plan.nodes - len(lagrangian.plan.node))

    def attempt(carry: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
        again, curvature, factor = carry
        factor = lagrangian.factor(ports, curvature, outliers, unless=(~again, factor))
        again &= (curvature > 0) & (factor.negative > multipliers)
        return again, jnp.maximum(curvature - 0.5, 0), factor

    return while_anyone(lambda c: c[0], attempt, (wanted, curvature, factor))[2]


def _bend(
    lagrangian: Lagrangian, x: Array, ports: Ports, step: Array, factor: Factor, outliers: Ports
) -> Array:
    """The change of the state that best cancels what the step does to t beyond first order. It is
    dropped if it is not much shorter than the step, for then the step is too long to be bent."""
    plan, responses = lagrangian.plan, {}
    before, change = lagrangian.misfits(ports), lagrangian.ports(step)
    for g, after in lagrangian.misfits(lagrangian.ports(start.polar_step(plan, x, step))).items():
        part = lagrangian.parts[g]
        excess = after - before[g] - part.linear_change(ports[g], change[g])
        responses[g] = part.response(ports[g], excess, 0 * excess, outliers.get(g, REWEIGHTED))
    bend = -plan.solver.solve(factor, lagrangian.spread(responses)) * (plan.state_of_node >= 0)
    return jnp.where(lagrangian.largest(bend) < lagrangian.largest(step) / 2, bend, 0)


def _search(
    lagrangian: Lagrangian, x: Array, step: Array, bend: Array, wanted: Array
) -> tuple[Array, Array]:
    """Halve the step until it lowers L. The multipliers take their whole step first: the change
    of the voltages then minimises a convex model of L, so a short enough one must go down."""
    plan = lagrangian.plan
    is_state = plan.state_of_node >= 0
    x, step = x + step * ~is_state, step * is_state

    def along(share: Array) -> Array:
        return start.polar_step(plan, x, share * step + share**2 * bend)

    def value(share: Array) -> Array:
        ports, total = lagrangian.ports(along(share)), jnp.zeros(())
        for g, t in lagrangian.misfits(ports).items():
            part = lagrangian.parts[g]
            total += part.loss(t) + dot(part.multiplier(columns(ports[g])), t)
        return total

    # The first round finds L before the step, so that `value` is compiled only once.
    def shorten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        again, share, before = carry
        found, first = value(share), share == 0
        worse = ~(found <= before + 1e-9 * (1 + abs(before))) & (share > SHORTEST_SHARE)
        shorter = worse, jnp.where(worse, share / 2, share), before
        return choose(again, choose(first, (again, jnp.ones(()), found), shorter), carry)

    carry = wanted, jnp.where(wanted, 0.0, 1.0).astype(float), jnp.zeros(())
    _, share, _ = while_anyone(lambda carry: carry[0], shorten, carry)
    return along(share), share
