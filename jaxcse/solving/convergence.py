"""What the loop makes of a step: whether it has converged, gives up, or keeps its factor.

A step's *norm* is the largest change of a voltage, in per unit. Its *length* is the share of it
that is taken.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import dot, reduced, where
from jaxcse._batching import choose, stored_together
from jaxcse.planning.plan import Plan, Role
from jaxcse.solving import damping
from jaxcse.solving.damping import Damping

TRUST_RADIUS = 1.0  # The largest norm that a step may have once it is taken
ROUNDING = 1e-13  # A step of this norm is noise

# Constraints that repeat each other do so only where they hold. With a larger weighted misfit than
# this they may pin a voltage that should be free, and a small step proves nothing.
EXACT_READING_TOLERANCE = 1e-4

# Currents in polar form wait for at least, and at most, so many steps, and for one of this norm.
WARM_UP_STEPS = 2, 8
WARM_UP_NORM = 0.1


class Progress(NamedTuple):
    x: Array
    step_norms: Array  # Of a plain step as proposed, of a damped one as taken; then NaN
    iterations: Any = 0
    factorizations: Any = 0
    last_norm: Any = jnp.inf
    converged: Any = False
    constraints_hold: Any = True


class Opening(NamedTuple):
    """How an attempt begins."""

    active: Any  # Whether this scenario takes any step
    takes_first_step: Any  # That of start.py
    is_flat: Any  # Whether from a flat start, which is too rough for currents in polar form
    is_lent: Any  # Whether with a lent factor, for as long as the steps shrink
    rate: Any  # Of a linear problem: a bound on the share of the error that such a step leaves
    has_redundancy: Any  # More readings than unknowns. Without, an old factor seldom contracts
    earlier_steps: Any  # Those of the plain attempt, if this is the damped one


class Loop(NamedTuple):
    """What one step hands to the next."""

    active: Any  # It comes first, as the condition of `while_anyone`
    progress: Progress
    damping: Damping
    is_first_step: Any
    warming_up: Any  # Whether currents in polar form are still waiting
    keeps_factor: Any  # Whether the step takes the old factor, and forms none
    is_lent: Any  # Whether the old factor is a lent one
    distance: Any = 0.0  # The sum of the norms since the factor was formed
    least_norm: Any = jnp.inf  # Since the warm-up
    stalled: Any = 0  # The steps since one closed in: see `_count_stalls`
    exact_violation: Any = jnp.inf  # That of the last `Assessment`


class Assessment(NamedTuple):
    """Of one step."""

    norm: Array  # Infinite if there is a NaN
    max_length: Array  # What the trust radius allows; 0 if the step's factor was too old
    decrease: Array  # Of the Lagrangian, to first order
    rayleigh_quotient: Any  # Of the matrix, along the step
    exact_violation: Array  # The largest misfit of an exact reading, before the step
    constraints_hold: Array  # Whether every one did, zero injections too, to the tolerance
    failed_pivot: Array

    @property
    def exact_readings_hold(self) -> Array:
        return self.exact_violation <= EXACT_READING_TOLERANCE


def feasibility_tolerance(plan: Plan, is_strict: Any) -> Array:
    """By node: the violation that a multiplier's constraint may keep. That is of second order in
    the last step if it is strict, and otherwise of first order."""
    tolerance = plan.settings.tolerance
    in_pu = where(is_strict, 100 * tolerance**2, 10 * tolerance) + 10 * ROUNDING
    return in_pu * plan.settings.misfit_per_pu + tolerance * plan.constraint_weight


def assess(
    plan: Plan, loop: Loop, negated_step: Array, gradient: Array, failed_pivot: Array
) -> Assessment:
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
    factor_is_stale = loop.keeps_factor & ~(norm < loop.progress.last_norm)
    max_length = where(is_limited, jnp.minimum(1, TRUST_RADIUS / norm), 1) * ~factor_is_stale
    quotient = abs(decrease) / jnp.maximum(total, 1e-300) if plan.can_damp else 0.0
    feasibility = jnp.sqrt(worst), is_violated == 0
    return stored_together(
        Assessment(norm, max_length, decrease, quotient, *feasibility, failed_pivot)
    )


def advance(plan: Plan, opening: Opening, loop: Loop, assessed: Assessment, share: Array) -> Loop:
    """The loop after a step that took this `share` of its `max_length`; all but the new x."""
    before = loop.progress
    norm = where(loop.damping.on, share * assessed.max_length, 1) * assessed.norm
    is_small = _is_within_tolerance(plan, assessed, before.last_norm)
    is_latest = jnp.arange(len(before.step_norms)) == before.iterations
    progress = before._replace(
        step_norms=where(is_latest, norm, before.step_norms),
        iterations=before.iterations + 1,
        factorizations=before.factorizations + ~loop.keeps_factor,
        last_norm=norm,
        converged=is_small & _may_stop(plan, loop, assessed),
        constraints_hold=assessed.constraints_hold,
    )
    stalled, gives_up = _count_stalls(plan, loop, norm, is_small)
    distance = where(loop.keeps_factor, loop.distance, 0) + norm
    (fewest, most), taken = WARM_UP_STEPS, progress.iterations - opening.earlier_steps
    after = Loop(
        active=~progress.converged & ~gives_up & has_steps_left(plan, progress),
        progress=progress,
        damping=damping.adjust(
            plan, loop.damping, norm, share, is_small, assessed.rayleigh_quotient
        ),
        is_first_step=False,
        warming_up=loop.warming_up & ((taken < fewest) | ((norm > WARM_UP_NORM) & (taken < most))),
        keeps_factor=_keeps_factor(plan, opening, loop, assessed, norm, distance),
        is_lent=loop.keeps_factor & loop.is_lent,
        distance=distance,
        least_norm=where(loop.warming_up, jnp.inf, jnp.minimum(loop.least_norm, norm)),
        stalled=stalled,
        exact_violation=assessed.exact_violation,
    )
    return choose(loop.is_first_step, _after_first_step(plan, opening, loop, progress), after)


def has_steps_left(plan: Plan, progress: Progress) -> Array:
    return progress.iterations < plan.settings.max_iterations


def _after_first_step(plan: Plan, opening: Opening, loop: Loop, progress: Progress) -> Loop:
    """The first step is on another problem, and says nothing of this one's convergence; unless the
    problem is linear, when a lent factor's known rate can spare a second step."""
    is_done = opening.is_lent & (progress.last_norm * opening.rate <= plan.settings.tolerance)
    is_done &= plan.linear
    return loop._replace(
        active=~is_done & has_steps_left(plan, progress),
        progress=progress._replace(last_norm=jnp.inf, converged=is_done, constraints_hold=True),
        is_first_step=False,
        keeps_factor=plan.linear,
        is_lent=False,
    )


# The steps shrink at some rate r, and the last leaves an error of r / (1 - r) times its norm. A
# slow part of the error may hide behind a fast one, so assume a rate so many times the one seen,
RATE_MARGIN = 4.0
SLOWEST_RATE = 0.95  # up to this, which is also assumed of the first step,
ASYMPTOTIC_NORM = 1e-3  # and after a step larger than this, whose second order hides the rate.

# Across a short line even a tiny step can change the objective. The last may change it by so much
# at the default tolerance or below, and with the tolerance's square above.
OBJECTIVE_TOLERANCE = 0.1
DEFAULT_TOLERANCE = 1e-6


def _is_within_tolerance(plan: Plan, assessed: Assessment, last_norm: Array) -> Array:
    """Whether the step is, and the error that it leaves, and its change of the objective."""
    tolerance, norm = plan.settings.tolerance, assessed.norm

    # The error is within the tolerance if r (norm + tolerance) is.
    shows_rate = (last_norm <= ASYMPTOTIC_NORM) | plan.linear
    is_bounded = shows_rate & (RATE_MARGIN * norm * (norm + tolerance) <= tolerance * last_norm)
    is_bounded |= SLOWEST_RATE * (norm + tolerance) <= tolerance
    looseness = jnp.maximum(1, tolerance / DEFAULT_TOLERANCE) ** 2
    is_settled = abs(assessed.decrease) <= OBJECTIVE_TOLERANCE * looseness
    is_trusted = (is_bounded & is_settled) | (norm < ROUNDING) | ~plan.settings.safeguarded
    return (norm <= tolerance) & is_trusted


def _may_stop(plan: Plan, loop: Loop, assessed: Assessment) -> Array:
    """After a small step. The constraints must hold, unless the step before was small too and no
    exact reading is improving. They then conflict, and the status will say so."""
    conflict = loop.progress.last_norm <= plan.settings.tolerance
    conflict &= assessed.exact_violation >= loop.exact_violation / 2
    is_feasible = assessed.exact_readings_hold & assessed.constraints_hold
    return (is_feasible | conflict) & ~loop.warming_up & ~loop.damping.shortens_steps


PATIENCE = 3  # Plain steps that may fail to close in

# Plain steps of this norm are wasted unless they close in. They do where noise puts a bus behind a
# feeble branch far away: each then gains the trust radius.
DIVERGING_NORM = 3.0
DIVERGED_NORM = 10.0  # From here on they are wasted even so


def _count_stalls(plan: Plan, loop: Loop, norm: Array, is_small: Array) -> tuple[Array, Array]:
    """The new `Loop.stalled`, and whether to give up. Only safeguarded plain steps do so early. A
    step *closes in* if it undercuts the least norm yet by half, or by half the trust radius."""
    closes_in = norm < jnp.maximum(loop.least_norm / 2, loop.least_norm - TRUST_RADIUS / 2)
    stalled = where(closes_in | loop.warming_up | is_small, 0, loop.stalled + 1)
    diverges = (norm >= DIVERGING_NORM) & ~(closes_in & (norm < DIVERGED_NORM))
    is_futile = ((stalled >= PATIENCE) | diverges) & plan.settings.safeguarded & ~loop.damping.on
    return stalled, is_futile | ~(norm < jnp.inf)


REUSE_BELOW = 0.015  # Keep the factor while the voltages are this close to where it was formed,
CONTRACTION = 0.2  # and each step with it is at most this share of the one before.


def _keeps_factor(
    plan: Plan, opening: Opening, loop: Loop, assessed: Assessment, norm: Array, distance: Array
) -> Array:
    """Whether the step after this one does."""
    contracts = ~loop.keeps_factor | (norm <= CONTRACTION * loop.progress.last_norm)
    if plan.linear:
        return contracts & assessed.exact_readings_hold
    is_near = (distance < REUSE_BELOW) & assessed.exact_readings_hold
    is_near |= loop.keeps_factor & loop.is_lent  # It was formed at an optimum like this one
    is_plain = plan.settings.safeguarded & ~loop.damping.on & ~loop.warming_up
    return contracts & is_near & is_plain & ~assessed.failed_pivot & opening.has_redundancy
