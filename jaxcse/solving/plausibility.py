"""Whether an optimum can be believed. The equations of a network also have false roots."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot, reduced, total, where
from jaxcse._batching import anyone, choose, stored_together
from jaxcse.kkt.arrays import Factor
from jaxcse.kkt.blocks import along
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.start import Clock

PLAUSIBLE_VOLTAGE = 0.6, 1.5  # Per unit. An optimum beyond these is likely a false root
EXPLAINED = 5.0  # Unless the voltage is within so many of its own sigmas of 1 pu
RAN_AWAY = 2.0  # Per unit. Noise can make a weak layout fit better and better as voltages rise


class Judgement(NamedTuple):
    flipped: Any  # Whether a held reference, which moves on a line through 0, has crossed over
    plausible: Any  # The voltages must be, unless noise explains them, as it can on a feeble branch
    adrift: Any  # Whether any island is: see `Clock`
    ran_away: Any = False
    objective: Any = 0.0  # If x may be a false root, or if it is asked for


def judge(
    lagrangian: Lagrangian, clock: Clock, x: Array, factor: Factor, degrees_of_freedom: Array,
    needs_objective: Array,
) -> Judgement:  # fmt: skip
    """A plan that cannot damp only looks at the voltages, and leaves any doubt to one that can."""
    plan, problem, (low, high) = lagrangian.plan, lagrangian.problem, PLAUSIBLE_VOLTAGE

    def is_outside() -> Array:
        squared, nominal = dot(x, x), dot(problem.flat, problem.flat)
        return (nominal > 0) & ~((squared > low**2 * nominal) & (squared < high**2 * nominal))

    def deviation_and_objective() -> tuple[Array, Any]:
        """The former is the largest ((|u| - 1) / sigma)^2 outside the range. A pivot's inverse is
        the variance with the later nodes held, so that sigma is never too large."""
        both = map(plan.solver.diagonal, (plan.solver.lent, factor.blocks))
        inverse_pivots, squared = choose(factor.is_lent, *both), dot(x, x)
        scaled_variance = jnp.maximum(along(inverse_pivots, x), 0)  # That of |u|, times |u|^2
        deviation = where(is_outside(), (jnp.sqrt(squared) - 1) ** 2 * squared / scaled_variance, 0)
        zero_or_nan = 0 * squared + jnp.minimum(deviation, 0)
        worst, nan_guard = reduced(("max", deviation), ("sum", zero_or_nan))
        losses = lagrangian.each(Summand.loss, lagrangian.misfits(lagrangian.ports(x)))
        return stored_together((worst + nan_guard, 2 * sum(map(total, losses))))

    largest_square, outside, flipped, adrift = reduced(
        ("max", where(plan.is_bus, dot(x, x), 0)),
        ("max", is_outside()),
        ("max", (problem.freedom == 1) & ~(dot(x, problem.flat) > 0)),
        ("max", clock.adrift & (not plan.linear)),
    )
    judged = Judgement(flipped > 0, (outside == 0) | plan.linear, adrift > 0)
    if not plan.can_damp:
        return judged
    is_needed = anyone((outside > 0) | needs_objective)
    deviation, objective = lax.cond(is_needed, deviation_and_objective, lambda: (outside, outside))

    # Sigmas may be nominal, as in a power flow, so believe only the noise that the fit shows.
    shown = jnp.minimum(objective, degrees_of_freedom)
    is_explained = deviation * degrees_of_freedom < EXPLAINED**2 * shown
    return judged._replace(
        plausible=judged.plausible | (is_explained & (degrees_of_freedom > 0)),
        ran_away=largest_square > RAN_AWAY**2,
        objective=objective,
    )
