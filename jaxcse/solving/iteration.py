"""The loop: Gauss-Newton steps on the KKT system, for every method and every scan.

The right side is always formed afresh, so the fixed point is the optimum whatever the matrix is.
That lets a step reuse the last factor once the steps are small, and repairs rounding errors.

A hard scan runs the same loop *damped*: see damping.py.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot, reduced
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Plan, Role
from jaxcse.solving import damping, start
from jaxcse.solving.batching import anyone, choose, while_anyone
from jaxcse.solving.damping import Damping, Linearisation
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand

REUSE_BELOW = 0.015  # Keep the factor while the voltages are this close to where it was formed,
CONTRACTION = 0.2  # and each step with it is at most this share of the one before.
ROUNDING = 1e-13  # A step this short is noise
PATIENCE = 3  # Plain steps that may fail to halve the shortest one yet
LOST = 3.0  # Per unit. After a plain step that wants to be this long, more are wasted

# The steps shrink at some rate r, and the last leaves an error of r / (1 - r) times its size. A
# slow part of the error may hide behind a fast one, so assume a rate so many times the one seen,
RATE_MARGIN = 4.0
SLOWEST_RATE = 0.95  # up to this, which is also assumed of the first step,
SHOWS_RATE = 1e-3  # and after a step longer than this, whose second-order error hides the rate.

# Currents in polar form wait for at least, and at most, so many steps, and for one this short.
WARM_UP_STEPS = 2, 8
WARM = 0.1

# Constraints that repeat each other do so only where they hold. Further off than this, in units of
# t, they may pin a voltage that should be free, and a short step proves nothing.
FEASIBLE = 1e-4


class Progress(NamedTuple):
    x: Array
    steps: Array  # The size of each step so far, then NaN
    iterations: Any
    factorizations: Any
    last: Any  # The size of the last step
    converged: Any
    feasible: Any = True  # Whether the constraints hold


class _State(NamedTuple):
    active: Any
    progress: Progress
    damping: Damping
    early: Any  # Whether currents in polar form are still waiting
    reuses: Any  # How many steps in a row, the next included, take an earlier factor
    moved: Any = 0.0  # The length of the steps since the factor was formed
    shortest: Any = jnp.inf  # Of the steps on the real problem
    stalled: Any = 0  # The steps since that was halved
    violation: Any = jnp.inf  # Of the exact readings, before the last step


class _Step(NamedTuple):
    size: Array  # The largest change of a voltage; infinite if there is a NaN
    change: Array  # Of L, to first order
    stiffness: Array  # L's second derivative along the step
    violation: Array  # The largest of an exact reading, before the step
    feasible: Array  # Whether every constraint held, to the tolerance


def iterate(
    lagrangian: Lagrangian,
    progress: Progress,
    factor: Factor,
    damped: Damping,
    *,
    wanted: Array,
    cold: Array,
    reuse: Array,
) -> tuple[Progress, Factor]:
    """Step until convergence, or until plain steps stop helping. `cold` says that the start is
    too rough for currents in polar form, and `reuse` that `factor` will do for the next step."""
    settings, began = lagrangian.plan.settings, progress.iterations * damped.on

    def one_step(carry: tuple[_State, Factor]) -> tuple[_State, Factor]:
        state, factor = carry
        x, here = state.progress.x, start.warmed_up(lagrangian, state.early)
        ports = here.ports(x)
        gradient = here.gradient(ports)
        state = state._replace(damping=damping.fade_outliers(here, ports, state.damping))
        factor, point, share = _linearise(here, ports, gradient, state, factor)
        solution = here.solver.solve(factor, gradient)  # The step, negated

        step = _measure(here.plan, solution, gradient, strict=factor.failed > 0)
        after = _advance(here.plan, state, step, solution, point, share, factor.failed > 0, began)
        return choose(state.active, after, state), factor

    active = wanted & (progress.iterations < settings.max_iterations)
    first = _State(
        active, progress._replace(last=jnp.inf), damped, cold & settings.warms_up, reuse.astype(int)
    )
    state, factor = while_anyone(one_step, (first, factor))
    return state.progress, factor


def _searches(plan: Plan, state: _State) -> Array:
    """Whether the step is taken in polar form, by `damping.search`."""
    is_polar = (state.damping.on | plan.settings.polar_steps) & (not plan.linear)
    return state.active & (state.reuses == 0) & is_polar


def _linearise(
    lagrangian: Lagrangian, ports: Ports, gradient: Array, state: _State, factor: Factor
) -> tuple[Any, ...]:
    """A new factor, unless the last is reused; where a search leads; its share of a step."""
    plan, x, damped = lagrangian.plan, state.progress.x, state.damping
    wanted, searches = state.active & (state.reuses == 0), _searches(plan, state)

    def afresh(factor: Factor) -> tuple[Any, ...]:
        slopes = lagrangian.each(Summand.slopes, ports, damped.outliers)
        at = Linearisation(x, ports, gradient, slopes)
        factor = damping.convex_factor(lagrangian, at, damped, factor, wanted)
        search = partial(damping.search, lagrangian, at, damped, factor, searches)
        return factor, *(stay() if plan.linear else lax.cond(anyone(searches), search, stay))

    def stay() -> tuple[Array, Array]:
        return x, jnp.ones(())

    return lax.cond(anyone(wanted), afresh, lambda factor: (factor, *stay()), factor)


def _measure(plan: Plan, step: Array, gradient: Array, strict: Array) -> _Step:
    """At a multiplier, the gradient is its constraint's violation. A constraint whose pivot failed
    is ignored by the steps, so the test of all is then as `strict` as that of exact readings."""
    tolerance, is_reading = plan.settings.tolerance, plan.role == Role.READING
    volts = jnp.where(strict | is_reading, 100 * tolerance**2, 10 * tolerance) + 1e-12
    allowed = volts * plan.settings.per_volt + tolerance * plan.scale
    squared, violation = jnp.where(plan.is_bus, dot(step, step), 0), dot(gradient, gradient)
    largest, total, change, worst, excess = reduced(
        ("max", squared),
        ("sum", squared),
        ("sum", jnp.where(plan.is_state, dot(step, gradient), 0)),
        ("max", jnp.where(is_reading, violation, 0)),
        ("max", plan.is_multiplier & (violation > allowed**2)),
    )
    size = jnp.where(jnp.isnan(change), jnp.inf, jnp.sqrt(largest))
    return _Step(
        size, change, abs(change) / jnp.maximum(total, 1e-300), jnp.sqrt(worst), excess == 0
    )


def _advance(
    plan: Plan,
    state: _State,
    step: _Step,
    solution: Array,
    point: Array,
    share: Array,
    lost_pivot: Array,
    began: Array,
) -> _State:
    """Move straight, against the `solution`, or else to the `point` that a search found at this
    `share` of it. Then decide whether and how to go on."""
    settings, before, reused = plan.settings, state.progress, state.reuses > 0
    is_limited = settings.guarded & (not plan.linear)
    longest = jnp.where(is_limited, jnp.minimum(1, damping.LONGEST_STEP / step.size), 1)
    length = jnp.where(reused & ~(step.size < before.last), 0, longest)  # The factor was too old
    x = jnp.where(_searches(plan, state), point, before.x - length * solution)
    size = jnp.where(state.damping.on, share, 1) * step.size
    steps = jnp.where(jnp.arange(len(before.steps)) == before.iterations, size, before.steps)

    # Exact readings must hold, or else have stopped improving, which shows that they conflict.
    short, holds = _is_short(plan, step, state), step.violation <= FEASIBLE
    stuck = (before.last <= settings.tolerance) & (step.violation >= state.violation / 2)
    converged = short & ((holds & step.feasible) | stuck) & ~state.early & ~state.damping.holds_back
    count = before.iterations + 1
    stalled = jnp.where((size < state.shortest / 2) | state.early | short, 0, state.stalled + 1)
    goes_on = ((stalled < PATIENCE) & (size < LOST)) | state.damping.on | ~settings.guarded

    moved = jnp.where(reused, state.moved, 0) + size
    reuse = (
        (moved < REUSE_BELOW) & ~lost_pivot & ~state.early & settings.guarded & ~state.damping.on
    )
    reuse = (reuse | plan.linear) & holds & (~reused | (size <= CONTRACTION * before.last))
    fewest, most = WARM_UP_STEPS
    return _State(
        active=~converged & (size < jnp.inf) & (count < settings.max_iterations) & goes_on,
        progress=Progress(
            x, steps, count, before.factorizations + ~reused, size, converged, step.feasible
        ),
        damping=damping.adjust(plan, state.damping, size, share / longest, short, step.stiffness),
        early=state.early & ((count - began < fewest) | ((size > WARM) & (count - began < most))),
        reuses=reuse * (state.reuses + 1),
        moved=moved,
        shortest=jnp.where(state.early, jnp.inf, jnp.minimum(state.shortest, size)),
        stalled=stalled,
        violation=step.violation,
    )


def _is_short(plan: Plan, step: _Step, state: _State) -> Array:
    """Whether the step, and the error that it leaves, are within the tolerance. Across a short line
    even such a step can change the objective, so that must have settled too."""
    tolerance = plan.settings.tolerance
    rate = jnp.minimum(RATE_MARGIN * step.size / state.progress.last, SLOWEST_RATE)
    rate = jnp.where((state.progress.last > SHOWS_RATE) & (not plan.linear), SLOWEST_RATE, rate)
    bounded = step.size * rate <= tolerance * (1 - rate)
    settled = abs(step.change) <= 0.1 * jnp.maximum(1, tolerance * 1e6) ** 2
    return (step.size <= tolerance) & (
        (bounded & settled) | (step.size < ROUNDING) | ~plan.settings.guarded
    )
