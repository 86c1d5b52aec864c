"""The loop: Gauss-Newton steps on the KKT system, for every method and every scan.

The right side is always formed afresh, so the fixed point is the optimum whatever the matrix is.
That lets a step reuse the last factor once the steps are small, and repairs rounding errors.

A step's *norm* is the largest change of a voltage, in per unit. Its *length* is the share of it
that is taken. A hard scan runs the same loop *damped*: see damping.py.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot, reduced, where
from jaxcse._batching import anyone, choose, fused, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Plan, Role
from jaxcse.solving import damping, start
from jaxcse.solving.damping import Damping, Linearisation
from jaxcse.solving.lagrangian import Lagrangian

TRUST_RADIUS = 1.0  # The largest norm that a step may have once it is taken
REUSE_BELOW = 0.015  # Keep the factor while the voltages are this close to where it was formed,
CONTRACTION = 0.2  # and each step with it is at most this share of the one before.
ROUNDING = 1e-13  # A step of this norm is noise
PATIENCE = 3  # Plain steps that may fail to halve the least norm yet

# Plain steps of this norm are wasted unless they close in. They do where noise puts a bus behind a
# feeble branch far away: each then gains the trust radius.
DIVERGING_NORM = 3.0
DIVERGED_NORM = 10.0  # From here on they are wasted even so

# The steps shrink at some rate r, and the last leaves an error of r / (1 - r) times its norm. A
# slow part of the error may hide behind a fast one, so assume a rate so many times the one seen,
RATE_MARGIN = 4.0
SLOWEST_RATE = 0.95  # up to this, which is also assumed of the first step,
ASYMPTOTIC_NORM = 1e-3  # and after a step larger than this, whose second order hides the rate.

# Across a short line even a tiny step can change the objective. The last may change it by so much
# at the default tolerance or below, and with the tolerance's square above.
OBJECTIVE_TOLERANCE = 0.1
DEFAULT_TOLERANCE = 1e-6

# Currents in polar form wait for at least, and at most, so many steps, and for one of this norm.
WARM_UP_STEPS = 2, 8
WARM_UP_NORM = 0.1

# Constraints that repeat each other do so only where they hold. With a larger weighted misfit than
# this they may pin a voltage that should be free, and a small step proves nothing.
EXACT_READING_TOLERANCE = 1e-4


class Progress(NamedTuple):
    x: Array
    step_norms: Array  # Of each step so far, then NaN
    iterations: Any
    factorizations: Any
    last_norm: Any
    converged: Any
    feasible: Any = True  # Whether the constraints hold


class Opening(NamedTuple):
    """How an attempt begins."""

    clock: start.Clock
    active: Any  # Whether this scenario takes any step
    first: Any  # Whether with the first step of start.py
    is_flat: Any  # Whether from a flat start, which is too rough for currents in polar form
    is_lent: Any  # Whether with a lent factor, for as long as the steps shrink
    rate: Any  # For a linear problem: the share of the error that a step with that factor leaves
    has_redundancy: Any  # More readings than unknowns. Without, an old factor seldom contracts


class _State(NamedTuple):
    active: Any
    progress: Progress
    damping: Damping
    first: Any
    warming_up: Any  # Whether currents in polar form are still waiting
    reuses: Any  # How many steps in a row, the next included, take an earlier factor
    is_lent: Any  # Whether that factor is a lent one
    distance: Any = 0.0  # The sum of the norms since the factor was formed
    least_norm: Any = jnp.inf  # Since the warm-up
    stalled: Any = 0  # The steps since that was halved
    infeasibility: Any = jnp.inf  # Before the last step


class _Assessment(NamedTuple):
    """Of one step."""

    norm: Array  # Infinite if there is a NaN
    max_length: Array  # What the trust radius allows; 0 if the step's factor was too old
    decrease: Array  # Of the Lagrangian, to first order
    rayleigh_quotient: Any  # Of the matrix, along the step
    infeasibility: Array  # The largest violation of an exact reading, before the step
    feasible: Array  # Whether every constraint held, to the tolerance
    failed_pivot: Array


def iterate(
    lagrangian: Lagrangian, progress: Progress, factor: Factor, initial_damping: Damping,
    opening: Opening,
) -> tuple[Progress, Factor]:  # fmt: skip
    """Step until convergence, or until plain steps stop helping."""
    plan = lagrangian.plan
    steps_before = progress.iterations * initial_damping.on  # It counts on from the plain attempt

    def one_step(carry: tuple[_State, Factor, Any]) -> tuple[_State, Factor, Any]:
        state, factor, overrides = carry  # The first step and the warm-up override some terms
        current = start.for_step(lagrangian, overrides, state.first)
        at = Linearisation(state.progress.x, *current.linearise(state.progress.x))
        state = state._replace(damping=damping.fade_outliers(current, at.ports, state.damping))

        def refactor(factor: Factor) -> Factor:
            loosened = start.for_matrix(current, opening.clock, state.first)
            return damping.convex_factor(loosened, at, state.damping, needs_factor, factor)

        needs_factor = state.active & (state.reuses == 0)
        factor = lax.cond(anyone(needs_factor), refactor, lambda kept: kept, factor)
        negated_step = current.solver.solve(factor, at.gradient)

        step = _assess(plan, state, negated_step, at.gradient, failed_pivot=factor.failed > 0)
        x, backtracking = _take_step(current, at, state, factor, negated_step, step)
        after = _next_state(plan, state, step, backtracking, steps_before, opening.has_redundancy)
        after = choose(state.first, _after_first(plan, state, after.progress, opening), after)
        after = choose(state.active, after, state)
        if not plan.linear:
            x, overrides = _leave_start(
                lagrangian, opening.clock, state, after.warming_up, negated_step, x, overrides
            )
        return after._replace(progress=after.progress._replace(x=x)), factor, overrides

    state = _State(
        opening.active & (progress.iterations < plan.settings.max_iterations),
        progress._replace(last_norm=jnp.inf),
        initial_damping,
        opening.first,
        warming_up=opening.is_flat & plan.settings.warms_up,
        reuses=opening.is_lent.astype(int),
        is_lent=opening.is_lent,
    )
    overrides = start.opening_terms(lagrangian, opening.clock, state.first, state.warming_up)
    state, factor, _ = while_anyone(one_step, (state, factor, overrides))
    return state.progress, factor


def feasibility_tolerance(plan: Plan, is_strict: Any) -> Array:
    """By node: the violation that a multiplier's constraint may keep. That is of second order in
    the last step if it is strict, and otherwise of first order."""
    tolerance = plan.settings.tolerance
    in_pu = where(is_strict, 100 * tolerance**2, 10 * tolerance) + 10 * ROUNDING
    return in_pu * plan.settings.misfit_per_volt + tolerance * plan.constraint_weight


def _take_step(
    lagrangian: Lagrangian, at: Linearisation, state: _State, factor: Factor, negated_step: Array,
    step: _Assessment,
) -> tuple[Array, Array]:  # fmt: skip
    """The next point, and the share of `max_length` to which the line search backtracked. A plain
    step goes straight, and one that is damped, or is REC's, is taken in polar form."""
    plan, backtracking = lagrangian.plan, jnp.ones(())
    x = where(state.active, at.x - step.max_length * negated_step, at.x)
    if not plan.hard:
        return x, backtracking
    searches = state.active & ~state.first & (state.reuses == 0)
    searches &= state.damping.on | plan.settings.polar_steps
    search = partial(
        damping.line_search, lagrangian, at, state.damping, factor, negated_step, step.norm,
        step.max_length, searches,
    )  # fmt: skip
    return lax.cond(anyone(searches), search, lambda *same: same, x, backtracking)


def _leave_start(
    lagrangian: Lagrangian, clock: start.Clock, state: _State, warming_up: Array,
    negated_step: Array, x: Array, overrides: start.Overrides,
) -> tuple[Array, start.Overrides]:  # fmt: skip
    """The first step is taken in polar form. After it, and after the warm-up, the terms change. The
    clock is read from the scan's own terms, since the angles of currents, which wait during the
    warm-up, may be all that tells it."""
    first = state.active & state.first

    def leave(x: Array, overrides: Any) -> tuple[Array, Any]:
        x = where(first, start.after_first_step(lagrangian, clock, -negated_step), x)
        return x, start.later_terms(lagrangian, overrides, warming_up)

    leaves = first | (state.warming_up & ~warming_up)
    return lax.cond(anyone(leaves), leave, lambda *same: same, x, overrides)


def _assess(
    plan: Plan, state: _State, negated_step: Array, gradient: Array, failed_pivot: Array
) -> _Assessment:
    """At a multiplier, the gradient is its constraint's violation. A constraint whose pivot failed
    is ignored by the steps, so the test of all is then as strict as that of exact readings."""
    is_exact = plan.role == Role.EXACT_READING
    allowed = feasibility_tolerance(plan, is_strict=failed_pivot | is_exact)
    squared_step = where(plan.is_bus, dot(negated_step, negated_step), 0)
    squared_violation = dot(gradient, gradient)
    largest, total, decrease, worst, is_violated = reduced(
        ("max", squared_step),
        ("sum", squared_step),
        ("sum", where(plan.is_state, dot(negated_step, gradient), 0)),
        ("max", where(is_exact, squared_violation, 0)),
        ("max", plan.is_multiplier & (squared_violation > allowed**2)),
    )
    norm = where(jnp.isnan(decrease), jnp.inf, jnp.sqrt(largest))
    is_limited = plan.settings.safeguarded & (not plan.linear)
    factor_is_stale = (state.reuses > 0) & ~(norm < state.progress.last_norm)
    max_length = where(is_limited, jnp.minimum(1, TRUST_RADIUS / norm), 1) * ~factor_is_stale
    quotient = abs(decrease) / jnp.maximum(total, 1e-300) if plan.hard else 0.0
    feasibility = jnp.sqrt(worst), is_violated == 0
    return fused(_Assessment(norm, max_length, decrease, quotient, *feasibility, failed_pivot))


def _after_first(plan: Plan, state: _State, progress: Progress, opening: Opening) -> _State:
    """The first step is on another problem, and says nothing of this one's convergence; unless the
    problem is linear, when a cached factor's known rate can spare a second step."""
    is_done = opening.is_lent & (progress.last_norm * opening.rate <= plan.settings.tolerance)
    is_done &= plan.linear
    return state._replace(
        active=~is_done & (progress.iterations < plan.settings.max_iterations),
        progress=progress._replace(last_norm=jnp.inf, converged=is_done, feasible=True),
        first=False,
        reuses=int(plan.linear),
        is_lent=False,
    )


def _next_state(
    plan: Plan, state: _State, step: _Assessment, backtracking: Array, steps_before: Array,
    has_redundancy: Array,
) -> _State:  # fmt: skip
    """Whether the loop has converged or given up, and whether the next step keeps the factor."""
    settings, before, reused = plan.settings, state.progress, state.reuses > 0
    norm = where(state.damping.on, backtracking * step.max_length, 1) * step.norm
    norms = where(jnp.arange(len(before.step_norms)) == before.iterations, norm, before.step_norms)
    count = before.iterations + 1

    # Exact readings must hold, or else have stopped improving, which shows that they conflict.
    is_small = _is_within_tolerance(plan, step, before.last_norm)
    exact_readings_hold = step.infeasibility <= EXACT_READING_TOLERANCE
    conflict = before.last_norm <= settings.tolerance
    conflict &= step.infeasibility >= state.infeasibility / 2
    converged = is_small & ((exact_readings_hold & step.feasible) | conflict)
    converged &= ~state.warming_up & ~state.damping.shortens_steps

    closes_in = norm < jnp.maximum(state.least_norm / 2, state.least_norm - TRUST_RADIUS / 2)
    stalled = where(closes_in | state.warming_up | is_small, 0, state.stalled + 1)
    diverges = (norm >= DIVERGING_NORM) & ~(closes_in & (norm < DIVERGED_NORM))
    goes_on = ((stalled < PATIENCE) & ~diverges) | state.damping.on | ~settings.safeguarded

    # A lent factor was formed near the optimum, where the exact readings held.
    distance, is_lent = where(reused, state.distance, 0) + norm, reused & state.is_lent
    reuse = (is_lent | (distance < REUSE_BELOW)) & ~step.failed_pivot & ~state.warming_up
    reuse &= settings.safeguarded & ~state.damping.on & has_redundancy
    reuse = (reuse | plan.linear) & (exact_readings_hold | (is_lent & (not plan.linear)))
    reuse &= ~reused | (norm <= CONTRACTION * before.last_norm)

    (fewest, most), taken = WARM_UP_STEPS, count - steps_before
    return _State(
        active=~converged & (norm < jnp.inf) & (count < settings.max_iterations) & goes_on,
        progress=Progress(
            before.x, norms, count, before.factorizations + ~reused, norm, converged, step.feasible
        ),
        damping=damping.adjust(
            plan, state.damping, norm, backtracking, is_small, step.rayleigh_quotient
        ),
        first=False,
        warming_up=state.warming_up & ((taken < fewest) | ((norm > WARM_UP_NORM) & (taken < most))),
        reuses=reuse * (state.reuses + 1),
        is_lent=is_lent,
        distance=distance,
        least_norm=where(state.warming_up, jnp.inf, jnp.minimum(state.least_norm, norm)),
        stalled=stalled,
        infeasibility=step.infeasibility,
    )


def _is_within_tolerance(plan: Plan, step: _Assessment, last_norm: Array) -> Array:
    """Whether the step is, and the error that it leaves, and its change of the objective."""
    tolerance = plan.settings.tolerance
    rate = jnp.minimum(RATE_MARGIN * step.norm / last_norm, SLOWEST_RATE)
    rate = where((last_norm > ASYMPTOTIC_NORM) & (not plan.linear), SLOWEST_RATE, rate)
    bounded = step.norm * rate <= tolerance * (1 - rate)
    looseness = jnp.maximum(1, tolerance / DEFAULT_TOLERANCE) ** 2
    settled = abs(step.decrease) <= OBJECTIVE_TOLERANCE * looseness
    return (step.norm <= tolerance) & (
        (bounded & settled) | (step.norm < ROUNDING) | ~plan.settings.safeguarded
    )
