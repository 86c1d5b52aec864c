"""The measures of a step, and the test of whether the iteration has converged.

A step's *norm* is the largest change of a voltage, in per unit. Its *length* is the share of it
that is taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import dot, maxima
from jaxcse.planning.plan import Plan, Role
from jaxcse.solving.lagrangian import Lagrangian

TRUST_RADIUS = 1.0  # The largest norm that a limited step may have once it is taken
ROUNDING = 1e-13  # A step of this norm is noise.

# Constraints that repeat each other do so only where they hold. With a larger weighted residual
# than this they may pin a voltage that should be free, and a small step then proves nothing.
EXACT_READING_TOLERANCE = 1e-4

WARM_UP_STEPS = 2, 8  # The warm-up lasts at least and at most so many steps.

# The warm-up ends after a step of this norm. An ammeter or a power factor fits a flow of either
# sign, and would hold a small one on the wrong side, so the other readings must first settle it.
# The key is whether the method is "rec", whose polar phasors need only a rough estimate.
WARM_UP_NORM = {False: 1e-3, True: 0.1}


class Progress(NamedTuple):
    """What one step hands to the next, whichever kind it is. All but the arrays are scalars."""

    x: Array  # (nodes,)
    step_norms: Array  # (history_length,) A plain step's as proposed, a damped one's as taken
    iterations: Array  # Of both attempts
    factorizations: Array
    is_active: Array  # Whether this scenario takes another step
    warm_up_step: Array  # How many steps of the warm-up have been taken, or -1 once it is over
    last_norm: Array
    exact_violation: Array  # That of the last step's `Assessment`
    constraints_hold: Array  # As in the last step's `Assessment`
    converged: Array

    @classmethod
    def begin(
        cls, plan: Plan, x: Array, is_active: Array, is_flat: Array, *history: Array
    ) -> "Progress":
        """`history` is an earlier attempt's step norms, iterations and factorizations."""
        none = jnp.zeros((), jnp.int32)
        history = history or (jnp.full(plan.history_length, jnp.nan), none, none)
        warm_up_step = jnp.where(is_flat & plan.settings.warms_up, none, -1)
        far, yes = jnp.full((), jnp.inf, float), jnp.array(True)
        return cls._make([x, *history, is_active, warm_up_step, far, far, yes, ~yes])

    @property
    def is_warming_up(self) -> Array:
        """Whether the readings that need a rough estimate first, such as ammeters, still wait."""
        return self.warm_up_step >= 0


class Assessment(NamedTuple):
    """The scalar measures of one proposed step."""

    norm: Array  # Infinite if there is a NaN
    max_length: Array  # What the trust radius allows
    decrease: Array  # Of the Lagrangian, to first order
    exact_violation: Array  # The worst violation of a constrained reading, before the step
    constraints_hold: Array  # Whether every constraint held before the step
    is_small: Array  # Whether the step, and the error that it leaves, are within the tolerance

    @property
    def exact_readings_hold(self) -> Array:
        return self.exact_violation <= EXACT_READING_TOLERANCE


def feasibility_tolerance(plan: Plan, is_strict: Array | bool) -> Array:
    """(nodes,) The violation that a multiplier's constraint may keep. That is of second order in
    the last step where the test is strict, and otherwise of first order."""
    tolerance = plan.settings.tolerance
    in_pu = jnp.where(is_strict, 100 * tolerance**2, 10 * tolerance) + 10 * ROUNDING
    return in_pu * plan.settings.residual_per_pu + tolerance * plan.constraint_weight


def assess(
    lagrangian: Lagrangian, progress: Progress, negated_step: Array, gradient: Array, failed: Array
) -> Assessment:
    """`failed` counts the factor's failed pivots. The steps ignore a constraint whose pivot failed,
    so every constraint is then tested as strictly as an exact reading is."""
    plan = lagrangian.plan
    is_exact, squared_violation = plan.role == Role.EXACT_READING, dot(gradient, gradient)
    allowed = feasibility_tolerance(plan, is_strict=(failed > 0) | is_exact)
    decrease = jnp.sum(jnp.where(plan.is_state, dot(negated_step, gradient), 0))
    squared_norm, worst_exact, is_violated = maxima(
        jnp.where(plan.is_bus, dot(negated_step, negated_step), 0),
        jnp.where(is_exact, squared_violation, 0),
        plan.is_multiplier & (squared_violation > allowed**2),
    )
    norm = jnp.where(jnp.isnan(decrease + squared_norm), jnp.inf, jnp.sqrt(squared_norm))
    is_limited = plan.settings.safeguarded & (not plan.linear)
    return Assessment(
        norm=norm,
        max_length=jnp.where(is_limited, jnp.minimum(1, TRUST_RADIUS / norm), 1),
        decrease=decrease,
        exact_violation=jnp.sqrt(worst_exact),
        constraints_hold=is_violated == 0,
        is_small=_is_within_tolerance(plan, norm, progress.last_norm, decrease),
    )


def record(
    plan: Plan,
    before: Progress,
    assessed: Assessment,
    x: Array,
    norm: Array,
    may_stop: Array | bool,
) -> Progress:
    """The progress after a step of this `norm` to x. The caller counts the factorizations."""
    # A small step ends the iteration if the constraints hold. It also does so if the step before
    # was small too and no exact reading is improving: they then conflict, and the status says so.
    is_feasible = assessed.exact_readings_hold & assessed.constraints_hold
    conflict = before.last_norm <= plan.settings.tolerance
    conflict &= assessed.exact_violation >= before.exact_violation / 2
    converged = assessed.is_small & (is_feasible | conflict) & ~before.is_warming_up & may_stop

    (fewest, most), taken = WARM_UP_STEPS, before.warm_up_step + 1
    warms_on = before.is_warming_up & (
        (taken < fewest) | ((norm > WARM_UP_NORM[plan.polar_steps]) & (taken < most))
    )
    is_latest = jnp.arange(len(before.step_norms)) == before.iterations
    return before._replace(
        x=x,
        step_norms=jnp.where(is_latest, norm, before.step_norms),
        iterations=before.iterations + 1,
        is_active=~converged & (norm < jnp.inf),
        warm_up_step=jnp.where(warms_on, taken, -1),
        last_norm=norm,
        exact_violation=assessed.exact_violation,
        constraints_hold=assessed.constraints_hold,
        converged=converged,
    )


# The steps shrink at some rate r, so the last one leaves an error of r / (1 - r) times its norm.
RATE_MARGIN = 4.0  # A slow error may hide behind a fast one, so r is this times the rate seen.
SLOWEST_RATE = 0.95  # The most that r is taken to be. It is assumed where no rate has been seen.
ASYMPTOTIC_NORM = 1e-3  # After a longer step than this, second-order terms hide the rate.

# Across a short line even a tiny step can change the objective. The last step may change it by so
# much. Above the default tolerance, that bound grows with the tolerance's square.
OBJECTIVE_TOLERANCE = 0.1
DEFAULT_TOLERANCE = 1e-6


def _is_within_tolerance(plan: Plan, norm: Array, last_norm: Array, decrease: Array) -> Array:
    """Whether a step, the error that it leaves and its change of the objective are all small."""
    tolerance = plan.settings.tolerance

    # The error is within the tolerance if r (norm + tolerance) is.
    shows_rate = (last_norm <= ASYMPTOTIC_NORM) | plan.linear
    is_bounded = shows_rate & (RATE_MARGIN * norm * (norm + tolerance) <= tolerance * last_norm)
    is_bounded |= SLOWEST_RATE * (norm + tolerance) <= tolerance
    looseness = jnp.maximum(1, tolerance / DEFAULT_TOLERANCE) ** 2
    is_settled = abs(decrease) <= OBJECTIVE_TOLERANCE * looseness
    is_trusted = (is_bounded & is_settled) | (norm < ROUNDING) | ~plan.settings.safeguarded
    return (norm <= tolerance) & is_trusted
