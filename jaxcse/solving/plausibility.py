"""Whether an optimum can be believed. The equations of a network also have false roots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import dot
from jaxcse._loops import if_any
from jaxcse.kkt.arrays import Factor
from jaxcse.kkt.blocks import along
from jaxcse.planning.voltage_range import HIGHEST
from jaxcse.solving.lagrangian import Lagrangian, Summand

EXPLAINED = 5.0  # Noise explains a voltage that is within so many of its own sigmas of 1 pu.


class Judgement(NamedTuple):
    """Scalars."""

    is_flipped: Array  # As the function of that name tells
    is_plausible: Array  # Whether each voltage is in range, or is explained by noise


def out_of_range(lagrangian: Lagrangian, x: Array) -> Array:
    """(nodes,) Whether the node is a live bus whose voltage is implausible."""
    squared, nominal = dot(x, x), dot(lagrangian.problem.flat, lagrangian.problem.flat)
    is_within = (squared > lagrangian.plan.lowest**2 * nominal) & (squared < HIGHEST**2 * nominal)
    return (nominal > 0) & (lagrangian.plan.lowest > 0) & ~is_within


def is_flipped(lagrangian: Lagrangian, x: Array) -> Array:
    """Whether a held reference, which moves on a line through 0, has crossed over."""
    problem = lagrangian.problem
    return jnp.any((problem.freedom == 1) & ~(dot(x, problem.flat) > 0))


def judge(
    lagrangian: Lagrangian,
    x: Array,
    factor: Factor,
    degrees_of_freedom: Array,
) -> Judgement:
    """`factor` is that of the gain near x."""
    plan, squared, is_outside = lagrangian.plan, dot(x, x), out_of_range(lagrangian, x)

    def weigh_noise(found: Judgement) -> Judgement:
        # A pivot's inverse is the variance with the later nodes held, so it is never too large.
        scaled_variance = jnp.maximum(along(plan.solver.inverse_pivots(factor), x), 0)
        # The deviation is ((|u| - 1) / sigma)^2.
        deviation = (jnp.sqrt(squared) - 1) ** 2 * squared / scaled_variance
        losses = lagrangian.each(Summand.loss, lagrangian.residuals(lagrangian.ports(x)))
        objective = 2 * jnp.sum(jnp.stack([loss.sum() for loss in losses]))

        # Sigmas may be nominal, as in a power flow, so only the noise that the fit shows counts.
        shown = jnp.minimum(objective, degrees_of_freedom)
        is_explained = (degrees_of_freedom > 0) & (
            deviation * degrees_of_freedom < EXPLAINED**2 * shown
        )
        return found._replace(is_plausible=jnp.all(~is_outside | is_explained))

    in_range = Judgement(is_flipped(lagrangian, x), jnp.array(True))
    if plan.linear:  # A linear problem has one optimum, wherever that is.
        return in_range
    return if_any(is_outside.any(), weigh_noise, in_range)
