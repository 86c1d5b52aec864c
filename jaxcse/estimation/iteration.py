"""Gauss-Newton on the KKT system, in one compiled loop that serves every method.

The right side is always formed afresh, so the fixed point is the optimum whatever the matrix is.
That lets a step reuse the last factor once the steps are small, and repairs rounding errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse.estimation import start
from jaxcse.estimation.batching import anyone, choose, while_anyone
from jaxcse.estimation.lagrangian import Lagrangian, Ports
from jaxcse.estimation.options import Options
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Problem
from jaxcse.kkt.solver import Factor

REUSE_BELOW = 0.015  # Keep the factor while the voltages are this close to where it was formed,
CONTRACTION = 0.2  # and each step with it is at most this share of the one before.
LONGEST_STEP = 1.0
ROUNDING = 1e-13  # A step this short is noise
PATIENCE = 3  # Steps that may fail to halve the shortest one yet, before the rescue takes over


class Progress(NamedTuple):
    x: Array
    iterations: Array
    factorizations: Array
    steps: Array  # The size of each step so far, then NaN
    converged: Array


def begin(plan: Plan, x: Array) -> Progress:
    none = jnp.int32(0)
    return Progress(x, none, none, jnp.full(plan.options.max_iterations, jnp.nan), jnp.array(False))


def advance(
    progress: Progress, x: Array, size: Array, factored: Array, converged: Array
) -> Progress:
    steps = jnp.where(jnp.arange(len(progress.steps)) == progress.iterations, size, progress.steps)
    return Progress(
        x, progress.iterations + 1, progress.factorizations + factored, steps, converged
    )


def is_last_step(options: Options, size: Array, change: Array) -> Array:
    """Whether a step was within the tolerance. Across a short line even such a step can change
    the objective, so that must have settled too, as far as rounding lets it."""
    if options.steps == "full":
        return size <= options.tolerance
    settled = abs(change) <= 0.1 * max(1, options.tolerance / 1e-6) ** 2
    return (size <= options.tolerance) & (settled | (size < ROUNDING))


class _State(NamedTuple):
    progress: Progress
    active: Array
    reuse: Array
    moved: Array  # Since the factor was formed
    last: Array
    shortest: Array
    stalled: Array


def iterate(
    plan: Plan, problem: Problem, progress: Progress, cold: bool
) -> tuple[Progress, Factor]:
    """Step until convergence, or until plain steps stop helping. `cold` says that the start is
    too rough for currents in polar form."""
    options, solver, guarded = plan.options, plan.solver, plan.options.steps == "auto"
    warms_up = cold and any(start.needs_warm_up(bank.meters) for bank in plan.banks)

    def one_step(carry: tuple[_State, Factor]) -> tuple[_State, Factor]:
        state, factor = carry
        x, count = state.progress.x, state.progress.iterations
        early = start.is_early(count, state.last) & (state.shortest == jnp.inf)
        lagrangian = Lagrangian(
            plan, start.warming_up(plan, problem, early) if warms_up else problem
        )
        ports = lagrangian.ports(x)
        gradient = lagrangian.gradient(ports)
        keep = state.reuse | ~state.active
        factor = lax.cond(
            anyone(~keep),
            lambda old: lagrangian.factor(ports, unless=(keep, old)),
            lambda old: old,
            factor,
        )
        step = -solver.solve(factor, gradient)

        size, change = lagrangian.measure(step, gradient)
        taken = step * jnp.minimum(1, LONGEST_STEP / size) if guarded and not plan.linear else step
        taken = jnp.where(state.reuse & ~(size < state.last), 0, taken)  # The factor was too old
        x = start.polar_step(plan, x, taken) if options.method == "rec" else x + taken
        final = ~(early & warms_up)  # Whether this was a step on the real problem
        converged = is_last_step(options, size, change) & final
        converged &= ~state.reuse | (size <= state.last / 2) | (size < ROUNDING)
        progress = advance(state.progress, x, size, ~state.reuse, converged)

        moved = jnp.where(state.reuse, state.moved, 0) + size
        reuse = ~state.reuse | (size <= CONTRACTION * state.last)
        reuse &= plan.linear or (moved < REUSE_BELOW) & (factor.failed == 0) & final & guarded
        stalled = jnp.where((size < state.shortest / 2) | ~final, 0, state.stalled + 1)
        active = ~converged & (size < jnp.inf) & (progress.iterations < options.max_iterations)
        active &= (stalled < PATIENCE) | (not guarded)
        shortest = jnp.where(final, jnp.minimum(state.shortest, size), jnp.inf)
        after = _State(progress, active, reuse, moved, size, shortest, stalled)
        return choose(state.active, after, state), factor

    far, active = jnp.array(jnp.inf), problem.valid & (progress.iterations < options.max_iterations)
    state = _State(progress, active, jnp.array(False), far, far, far, jnp.int32(0))
    carry = state, solver.reserve(progress.x)
    state, factor = while_anyone(lambda carry: carry[0].active, one_step, carry)
    return state.progress, factor


def substitute(lagrangian: Lagrangian, factor: Factor, rate: Array) -> Progress:
    """Solve a linear problem with its kept factor. Each step is known to leave at most `rate` of
    the error, so none is spent on confirming the one before. The first is from 0, where every port
    is 0."""
    plan = lagrangian.plan

    def going(progress: Progress) -> Array:
        return ~progress.converged & (progress.iterations < plan.options.max_iterations)

    def step_from(progress: Progress, ports: Ports) -> Progress:
        step = -plan.solver.solve(factor, lagrangian.gradient(ports))
        size = lagrangian.largest(step)
        converged = size * rate <= plan.options.tolerance
        after = advance(progress, progress.x + step, size, jnp.array(False), converged)
        return choose(going(progress), after, progress)

    origin = jnp.zeros(plan.nodes, complex)
    at_origin = jax.tree.map(jnp.zeros_like, lagrangian.ports(origin))
    first = step_from(begin(plan, origin), at_origin)
    return while_anyone(going, lambda done: step_from(done, lagrangian.ports(done.x)), first)
