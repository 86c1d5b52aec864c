"""The least-squares problem that one scan poses: targets, weights, and the unknowns held.

A complex number holds one real for each part of a meter.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import by_part, stored, take, times, unit_phasor, where
from jaxcse.measurements import functions
from jaxcse.measurements.functions import ABSOLUTE, PAIRED, Model
from jaxcse.measurements.layout import PAPER_PMU_WEIGHT
from jaxcse.planning.constraints import EXACT_SIGMA
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, MeterGroup, Plan, Readings, Settings, Switching
from jaxcse.posing.census import FIRST, SECOND, Census, custom_parameters, take_census

UNCONSTRAINED = 1e20  # The softness of a multiplier that has no work to do

# The real method leaves a current in rectangular form unless it exceeds so many of its sigmas.
SMALL_CURRENT = 10.0


class Terms(NamedTuple):
    """One group's numbers."""

    target: Array  # z
    parameters: dict[str, Any]  # Of the measurement functions
    weight: Array  # 1 / sqrt(sigma^2 + scale^2), or 0 if the part is not used
    softness: Array | None  # (sigma / scale)^2, where there are multipliers
    share: Array | None  # sigma * weight, where there are multipliers


class Problem(NamedTuple):
    coefficients: tuple[Array, ...]
    terms: tuple[Terms, ...]
    switching: Switching

    # By node.
    freedom: Array  # The census's
    by_clock: Array
    flat: Array  # The flat start; 0 unless the node is a live bus
    softness: Array | None = None  # If it is not that of the terms

    threshold: Any = None  # Huber's, if it is not that of the settings


class Weighting(NamedTuple):
    """The parts of a problem that follow from its census and its sigmas."""

    weights: Sequence[Any] = ()  # By group, as in `Terms`; None if they depend on a phasor's length
    flat: Array | None = None


def pose(
    plan: Plan, inputs: Inputs, census: Census | None = None, weighting: Weighting | None = None
) -> Problem:
    """The census, and its `weighting`, may be known from a `Survey`."""
    (readings, admittances, switching), (weights, flat) = inputs, weighting or Weighting()
    used, freedom, by_clock = census or take_census(plan, inputs)
    each = zip_longest(plan.groups, used, custom_parameters(plan, readings), weights)
    terms = tuple(_terms(*own, readings, plan.settings) for own in each)
    if flat is None:
        flat = stored(where(plan.is_bus & (freedom > 0), take(switching.flat, plan.bus), 0))
    return Problem(admittances.coefficients, terms, switching, freedom, by_clock, flat)


@jax.jit  # So that all the programs of a plan trace it only once
def _terms(
    group: MeterGroup, used: Array, custom: Any, known: Any, readings: Readings, settings: Settings
) -> Terms:
    paired, is_angle = group.has(*PAIRED), group.has(Model.ANGLE)
    on, is_read = [used & part != 0 for part in (FIRST, SECOND)], group.source == Source.SCAN

    def read(column: Array, otherwise: Any) -> list[Array]:
        """Masking comes first, so that the NaN of an absent row reaches no derivative."""
        each = zip(on, group.rows, strict=True)
        return [where(flag & is_read, take(column, rows), otherwise) for flag, rows in each]

    own = where(group.source == Source.ZERO_INJECTION, settings.pseudo_sigma, 0)
    value = stored(lax.complex(*read(readings.value, 0)))
    first, second = value.real, value.imag
    along, across = read(readings.sigma, where(is_read | (used == 0), 1, own))

    parameters = {} if group.custom is None else {"custom": group.by_site(custom)}
    arc: Any = 1.0
    if group.takes("turn"):  # A measured angle is a parameter of the function
        parameters["turn"] = unit_phasor(-where(paired, second, where(is_angle, first, 0)))
    if paired is not False:
        # An error of the angle moves the phasor sideways, by that angle times its length. The
        # magnitude's own sigma keeps the length from vanishing on an idle line.
        length = functions.magnitude(lax.complex(first, along)).real
        across *= where(paired, length, 1)
    if group.takes("radius"):
        is_large = group.has(Model.POLAR) & (first > SMALL_CURRENT * along)
        parameters["radius"], arc = where(is_large, length, 0), where(is_large, length, 1)

    # The paper has equal weights on both parts: of the phasor, or of its magnitude and angle.
    usual = where(group.has(*ABSOLUTE), PAPER_PMU_WEIGHT**-0.5, 1.0)
    sigma = where(
        settings.paper_weights & is_read, usual + 1j * usual * arc, lax.complex(along, across)
    )
    target = lax.complex(where(is_angle, 0, first), where(paired, 0, second))
    weights = known or _weigh(group, stored(sigma), lax.complex(1.0 * on[0], 1.0 * on[1]))
    return Terms(target, stored(parameters), *stored(weights))


def _weigh(group: MeterGroup, sigma: Array, on: Array) -> tuple[Any, ...]:
    """The weight, the softness and the share."""
    if group.scale is None:
        return by_part(jnp.divide, on, sigma), None, None

    def soften(on: Array, sigma: Array, scale: Array) -> Array:
        ratio = sigma / where(scale > 0, scale, 1)
        return where(on * scale > 0, ratio**2, UNCONSTRAINED)

    sigma = by_part(lambda s, c: where((c > 0) & (s <= EXACT_SIGMA), 0, s), sigma, group.scale)
    weight = by_part(lambda on, s, scale: on * lax.rsqrt(s**2 + scale**2), on, sigma, group.scale)
    return weight, by_part(soften, on, sigma, group.scale), times(sigma, weight)


def by_multiplier(plan: Plan, by_group: Sequence[Any]) -> Array:
    """By node, each multiplier's entry in the array of its meter's group."""
    own = [z for z, group in zip(by_group, plan.groups, strict=True) if group.scale is not None]
    return where(plan.is_multiplier, take(jnp.concatenate(own or [np.zeros(1)]), plan.meter), 0j)


def joined(by_group: Sequence[Array]) -> Array:
    """As one real array: a group's first parts and then its second parts, group after group."""
    return jnp.concatenate([part for z in by_group for part in (z.real, z.imag)])


def separated(plan: Plan, parts: Array) -> list[Array]:
    """The inverse of `joined`."""
    pieces = jnp.split(parts, np.cumsum(np.repeat([len(g.model) for g in plan.groups], 2))[:-1])
    return list(map(lax.complex, pieces[::2], pieces[1::2]))


def by_row(plan: Plan, by_group: Sequence[Any]) -> Array:
    """A pair of arrays for each group's two parts, as one in the order of the scan's rows."""
    return take(jnp.concatenate([jnp.asarray(pair).ravel() for pair in by_group]), plan.row_place)
