"""The loop: Gauss-Newton steps on the KKT system, for every method and every scan.

The right side is always formed afresh, so the fixed point is the optimum whatever the matrix is.
That lets a step reuse the last factor once the steps are small, and repairs rounding errors.

A hard scan runs the same loop *damped*: see damping.py.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot, reduced, where
from jaxcse._batching import anyone, choose, together, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Plan, Role
from jaxcse.solving import damping, start
from jaxcse.solving.damping import Damping, Linearisation
from jaxcse.solving.lagrangian import Lagrangian

LONGEST_STEP = 1.0  # Per unit
REUSE_BELOW = 0.015  # Keep the factor while the voltages are this close to where it was formed,
CONTRACTION = 0.2  # and each step with it is at most this share of the one before.
ROUNDING = 1e-13  # A step this short is noise
PATIENCE = 3  # Plain steps that may fail to halve the shortest one yet

# Plain steps that want to be this long, in per unit, are wasted unless they close in. They do where
# noise puts a bus behind a feeble branch far away: each then gains the length that it may take.
LOST = 3.0
HOPELESS = 10.0  # From here on they are wasted even so

# The steps shrink at some rate r, and the last leaves an error of r / (1 - r) times its size. A
# slow part of the error may hide behind a fast one, so assume a rate so many times the one seen,
RATE_MARGIN = 4.0
SLOWEST_RATE = 0.95  # up to this, which is also assumed of the first step,
SHOWS_RATE = 1e-3  # and after a step longer than this, whose second-order error hides the rate.

# Currents in polar form wait for at least, and at most, so many steps, and for one this short.
WARM_UP_STEPS = 2, 8
WARM = 0.1

# Constraints that repeat each other do so only where they hold. With a larger weighted misfit than
# this they may pin a voltage that should be free, and a short step proves nothing.
EXACT_FIT = 1e-4


class Progress(NamedTuple):
    x: Array
    steps: Array  # The size of each step so far, then NaN
    iterations: Any
    factorizations: Any
    last: Any  # The size of the last step
    converged: Any
    feasible: Any = True  # Whether the constraints hold


class Opening(NamedTuple):
    """How an attempt begins."""

    clock: start.Clock
    wanted: Any
    first: Any  # Whether with the first step of start.py
    cold: Any  # Whether from a start that is too rough for currents in polar form
    reuse: Any  # Whether with the factor as it is, for as long as the steps shrink
    rate: Any  # For a linear problem: the share of the error that a step with that factor leaves
    is_redundant: Any  # If not, as in a power flow, steps with an old factor seldom contract


class _State(NamedTuple):
    active: Any
    progress: Progress
    damping: Damping
    first: Any
    early: Any  # Whether currents in polar form are still waiting
    reuses: Any  # How many steps in a row, the next included, take an earlier factor
    moved: Any  # The length of the steps since the factor was formed; -inf while it is a lent one
    shortest: Any = jnp.inf  # Of the steps on the real problem
    stalled: Any = 0  # The steps since that was halved
    violation: Any = jnp.inf  # Of the exact readings, before the last step


class _Step(NamedTuple):
    size: Array  # The largest change of a voltage; infinite if there is a NaN
    permitted: Array  # The share of it that may be taken: none if its factor was too old
    change: Array  # Of the Lagrangian, to first order
    stiffness: Any  # Its second derivative along the step
    violation: Array  # The largest of an exact reading, before the step
    feasible: Array  # Whether every constraint held, to the tolerance
    lost_pivot: Array


def iterate(
    lagrangian: Lagrangian, progress: Progress, factor: Factor, damped: Damping, opening: Opening
) -> tuple[Progress, Factor]:
    """Step until convergence, or until plain steps stop helping."""
    plan = lagrangian.plan
    began = progress.iterations * damped.on  # A damped attempt counts on from the plain one

    def one_step(carry: tuple[_State, Factor, Any]) -> tuple[_State, Factor, Any]:
        state, factor, terms = carry
        here = start.for_step(lagrangian, terms, state.first)
        at = Linearisation(state.progress.x, *here.linearise(state.progress.x))
        state = state._replace(damping=damping.fade_outliers(here, at.ports, state.damping))

        def refactor(factor: Factor) -> Factor:
            matrix = start.for_matrix(here, opening.clock, state.first)
            return damping.convex_factor(matrix, at, state.damping, fresh, factor)

        fresh = state.active & (state.reuses == 0)
        factor = lax.cond(anyone(fresh), refactor, lambda kept: kept, factor)
        uphill = here.solver.solve(factor, at.gradient)  # The step, negated

        step = _measure(plan, state, uphill, at.gradient, lost_pivot=factor.failed > 0)
        x, share = _move(here, at, state, factor, uphill, step)
        after = _advance(plan, state, step, share, began, opening.is_redundant)
        after = choose(state.first, _after_first(plan, state, after.progress, opening), after)
        after = choose(state.active, after, state)
        if not plan.linear:
            x, terms = _leave_start(lagrangian, opening.clock, state, after.early, uphill, x, terms)
        return after._replace(progress=after.progress._replace(x=x)), factor, terms

    state = _State(
        opening.wanted & (progress.iterations < plan.settings.max_iterations),
        progress._replace(last=jnp.inf),
        damped,
        opening.first,
        early=opening.cold & plan.settings.warms_up,
        reuses=opening.reuse.astype(int),
        moved=where(opening.reuse, -jnp.inf, 0),
    )
    terms = start.opening_terms(lagrangian, opening.clock, state.first, state.early)
    state, factor, _ = while_anyone(one_step, (state, factor, terms))
    return state.progress, factor


def _move(
    lagrangian: Lagrangian, at: Linearisation, state: _State, factor: Factor, uphill: Array,
    step: _Step,
) -> tuple[Array, Array]:  # fmt: skip
    """The next point, and the share of the longest permitted step that leads to it. A plain step
    goes straight, and one that is damped, or is REC's, is taken in polar form."""
    plan, share = lagrangian.plan, jnp.ones(())
    x = where(state.active, at.x - step.permitted * uphill, at.x)
    if not plan.hard:
        return x, share
    wanted = state.active & ~state.first & (state.reuses == 0)
    wanted &= state.damping.on | plan.settings.polar_steps
    trial = damping.Trial(uphill, step.size, step.permitted)
    search = partial(damping.search, lagrangian, at, state.damping, factor, trial, wanted)
    return lax.cond(anyone(wanted), search, lambda *same: same, x, share)


def _leave_start(
    lagrangian: Lagrangian, clock: start.Clock, state: _State, early: Array, uphill: Array,
    x: Array, terms: start.Changes,
) -> tuple[Array, start.Changes]:  # fmt: skip
    """The first step is taken in polar form. After it, and after the last `early` one, the terms
    change. The clock is read from the scan's own terms, since the angles of currents, which wait in
    the early steps, may be all that tells it."""
    first = state.active & state.first

    def leave(x: Array, terms: Any) -> tuple[Array, Any]:
        x = where(first, start.after_first_step(lagrangian, clock, -uphill), x)
        return x, start.later_terms(lagrangian, terms, early)

    return lax.cond(anyone(first | (state.early & ~early)), leave, lambda *same: same, x, terms)


def _measure(plan: Plan, state: _State, step: Array, gradient: Array, lost_pivot: Array) -> _Step:
    """At a multiplier, the gradient is its constraint's violation. A constraint whose pivot failed
    is ignored by the steps, so the test of all is then as strict as that of exact readings."""
    tolerance, is_exact = plan.settings.tolerance, plan.role == Role.EXACT_READING
    allowed_in_pu = where(lost_pivot | is_exact, 100 * tolerance**2, 10 * tolerance) + 1e-12
    allowed = allowed_in_pu * plan.settings.misfit_per_volt + tolerance * plan.constraint_weight
    squared, violation = where(plan.is_bus, dot(step, step), 0), dot(gradient, gradient)
    largest, total, change, worst, is_violated = reduced(
        ("max", squared),
        ("sum", squared),
        ("sum", where(plan.is_state, dot(step, gradient), 0)),
        ("max", where(is_exact, violation, 0)),
        ("max", plan.is_multiplier & (violation > allowed**2)),
    )
    size = where(jnp.isnan(change), jnp.inf, jnp.sqrt(largest))
    is_limited = plan.settings.safeguarded & (not plan.linear)
    permitted = where(is_limited, jnp.minimum(1, LONGEST_STEP / size), 1)
    too_old = (state.reuses > 0) & ~(size < state.progress.last)  # The factor
    stiffness = abs(change) / jnp.maximum(total, 1e-300) if plan.hard else 0.0
    found = (
        size,
        permitted * ~too_old,
        change,
        stiffness,
        jnp.sqrt(worst),
        is_violated == 0,
        lost_pivot,
    )
    return together(_Step(*found))


def _after_first(plan: Plan, state: _State, progress: Progress, opening: Opening) -> _State:
    """The first step is on another problem, and says nothing of this one's convergence; unless the
    problem is linear, when a cached factor's known rate can spare a second step."""
    is_done = opening.reuse & (progress.last * opening.rate <= plan.settings.tolerance)
    is_done &= plan.linear
    return state._replace(
        active=~is_done & (progress.iterations < plan.settings.max_iterations),
        progress=progress._replace(last=jnp.inf, converged=is_done, feasible=True),
        first=False,
        reuses=int(plan.linear),
        moved=0.0,
    )


def _advance(
    plan: Plan, state: _State, step: _Step, share: Array, began: Array, is_redundant: Array
) -> _State:
    """Decide whether and how to go on."""
    settings, before, reused = plan.settings, state.progress, state.reuses > 0
    size = where(state.damping.on, share * step.permitted, 1) * step.size
    steps = where(jnp.arange(len(before.steps)) == before.iterations, size, before.steps)

    # Exact readings must hold, or else have stopped improving, which shows that they conflict.
    short, fits_exact = _is_short(plan, step, state), step.violation <= EXACT_FIT
    stuck = (before.last <= settings.tolerance) & (step.violation >= state.violation / 2)
    converged = (
        short
        & ((fits_exact & step.feasible) | stuck)
        & ~state.early
        & ~state.damping.shortens_steps
    )
    count = before.iterations + 1
    closes_in = size < jnp.maximum(state.shortest / 2, state.shortest - LONGEST_STEP / 2)
    stalled = where(closes_in | state.early | short, 0, state.stalled + 1)
    is_lost = (size >= LOST) & ~(closes_in & (size < HOPELESS))
    goes_on = ((stalled < PATIENCE) & ~is_lost) | state.damping.on | ~settings.safeguarded

    moved = where(reused, state.moved, 0) + size
    reuse = (moved < REUSE_BELOW) & ~step.lost_pivot & ~state.early
    reuse &= settings.safeguarded & ~state.damping.on & is_redundant
    is_lent = (moved == -jnp.inf) & (not plan.linear)  # It was formed where exact readings fitted
    reuse = (reuse | plan.linear) & (fits_exact | is_lent)
    reuse &= ~reused | (size <= CONTRACTION * before.last)
    fewest, most = WARM_UP_STEPS
    return _State(
        active=~converged & (size < jnp.inf) & (count < settings.max_iterations) & goes_on,
        progress=Progress(
            before.x, steps, count, before.factorizations + ~reused, size, converged, step.feasible
        ),
        damping=damping.adjust(plan, state.damping, size, share, short, step.stiffness),
        first=False,
        early=state.early & ((count - began < fewest) | ((size > WARM) & (count - began < most))),
        reuses=reuse * (state.reuses + 1),
        moved=moved,
        shortest=where(state.early, jnp.inf, jnp.minimum(state.shortest, size)),
        stalled=stalled,
        violation=step.violation,
    )


def _is_short(plan: Plan, step: _Step, state: _State) -> Array:
    """Whether the step, and the error that it leaves, are within the tolerance. Across a short line
    even such a step can change the objective, so that must have settled too."""
    tolerance = plan.settings.tolerance
    rate = jnp.minimum(RATE_MARGIN * step.size / state.progress.last, SLOWEST_RATE)
    rate = where((state.progress.last > SHOWS_RATE) & (not plan.linear), SLOWEST_RATE, rate)
    bounded = step.size * rate <= tolerance * (1 - rate)
    settled = abs(step.change) <= 0.1 * jnp.maximum(1, tolerance * 1e6) ** 2
    return (step.size <= tolerance) & (
        (bounded & settled) | (step.size < ROUNDING) | ~plan.settings.safeguarded
    )
