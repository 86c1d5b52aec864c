"""The least-squares problem of one scan: each meter's target and weight, and what is held.

In the arrays of a meter group, a complex number holds one real for each of a meter's two parts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import by_part, fusion_barrier, take, times, unit_phasor
from jaxcse.measurements import functions
from jaxcse.measurements.custom import Parameters
from jaxcse.measurements.kinds import ABSOLUTE, ANGLES, PAIRED, POLAR, WITH_FLOOR
from jaxcse.measurements.layout import PAPER_PMU_WEIGHT
from jaxcse.planning.constraints import EXACT_SIGMA
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, MeterGroup, Plan, Readings, Settings, Switching
from jaxcse.problem.masks import IMAGINARY, REAL, Masks, custom_parameters
from jaxcse.problem.unknowns import all_masks, prior_weight

UNCONSTRAINED = 1e20  # The constraint variance of a part whose multiplier has no work to do

# The method "rec" leaves a current in rectangular form unless it exceeds so many of its sigmas.
SMALL_CURRENT = 10.0


class Weights(NamedTuple):
    """The weights of one group, each (meters,). `scale` is `MeterGroup.scale`, and is 0 for a part
    that is not constrained. A group with no multipliers has None for the last two."""

    weight: Array  # 1 / sqrt(sigma^2 + scale^2), or 0 if the part is not used
    constraint_variance: Array | None  # (sigma / scale)^2, which is 0 for an exact reading
    residual_sigma: Array | None  # sigma * weight: the spread that noise gives the residual t


class Terms(NamedTuple):
    """One group's numbers. The last three are its `Weights`."""

    target: Array  # (meters,) The readings z
    parameters: dict[str, Parameters]  # The functions' arguments other than ports, by name
    weight: Array
    constraint_variance: Array | None
    residual_sigma: Array | None

    def unconstrained(self, flag: Array) -> "Terms":
        """The terms in which each flagged meter is an ordinary one, with an idle multiplier."""
        if self.constraint_variance is None:
            return self
        variance = jnp.where(flag, UNCONSTRAINED * (1 + 1j), self.constraint_variance)
        return self._replace(constraint_variance=variance)


class Problem(NamedTuple):
    coefficients: tuple[Array, ...]  # As in `Admittances`
    terms: tuple[Terms, ...]  # For each group
    switching: Switching
    freedom: Array  # (nodes,) As in `Masks`
    has_pmu_reference: Array  # (nodes,) As in `Masks`
    flat: Array  # (nodes,) The flat start, which is 0 unless the node is a live bus

    # A step may replace these two. None stands for those of the terms, and of the settings.
    constraint_variance: Array | None = None  # (nodes,)
    huber_threshold: Array | None = None


def build_problem(
    plan: Plan,
    inputs: Inputs,
    masks: Masks | None = None,
    weights: Sequence[Weights | None] | None = None,
) -> Problem:
    """The `masks`, and the `weights` of any group, are worked out unless they are given."""
    readings, admittances, switching = inputs
    used, freedom, has_pmu_reference = masks or all_masks(plan, inputs)
    weights = weights or [None] * len(used)
    each = zip(plan.groups, used, custom_parameters(plan, readings), weights, strict=True)
    terms = tuple(_terms(*own, readings, plan.settings) for own in each)
    flat = jnp.where(plan.is_bus & (freedom > 0), take(switching.flat, plan.bus), 0)
    return Problem(admittances.coefficients, terms, switching, freedom, has_pmu_reference, flat)


@jax.jit  # All the programs of a plan then trace it only once.
def _terms(
    group: MeterGroup,
    used: Array,
    custom: Parameters,
    known: Weights | None,
    readings: Readings,
    settings: Settings,
) -> Terms:
    if group.priors is not None:  # A cache does not know the common errors' sigmas.
        weight = prior_weight(group.priors, used, readings.common_sigma, settings)
        return Terms(jnp.zeros_like(weight), {"custom": None}, weight, None, None)
    is_phasor, is_angle = group.has(*PAIRED), group.has(*ANGLES)
    is_used = [used & part != 0 for part in (REAL, IMAGINARY)]
    is_read = group.source == Source.SCAN

    def read(column: Array, otherwise: Array | float) -> list[Array]:
        """Masking comes first, so that the NaN of an absent row reaches no derivative."""
        each = zip(is_used, group.rows, strict=True)
        return [jnp.where(flag & is_read, take(column, rows), otherwise) for flag, rows in each]

    equation_sigma = jnp.where(group.source == Source.ZERO_INJECTION, settings.pseudo_sigma, 0)
    first, second = read(readings.value, 0)
    along, across = read(readings.sigma, jnp.where(is_read | (used == 0), 1, equation_sigma))

    parameters = {} if group.custom is None else {"custom": group.by_site(custom)}
    if group.takes("reading"):
        parameters["reading"] = first
    if group.takes("floor"):
        # A magnitude that reads below 0 would put the optimum on the kink of |y|, where no step
        # converges. So it aims at 0, and its own distance from 0 stays in the residual.
        is_negative = group.has(*WITH_FLOOR) & (first < 0)
        parameters["floor"], first = jnp.where(is_negative, first, 0), first * ~is_negative
    if group.takes("rotation"):
        measured = jnp.where(is_phasor, second, jnp.where(is_angle, first, 0))
        parameters["rotation"] = unit_phasor(-measured)
    if is_phasor is not False:
        # An error of the angle moves the phasor sideways, by that angle times its length. The
        # magnitude's own sigma keeps the length from vanishing on an idle line.
        length = functions.magnitude(lax.complex(first, along)).real
        across *= jnp.where(is_phasor, length, 1)
    arc: Array | float = 1.0
    if group.takes("radius"):
        is_large = group.has(POLAR) & (first > SMALL_CURRENT * along)
        parameters["radius"], arc = jnp.where(is_large, length, 0), jnp.where(is_large, length, 1)

    # The paper has equal weights on both parts: of the phasor, or of its magnitude and angle.
    paper = jnp.where(group.has(*ABSOLUTE), PAPER_PMU_WEIGHT**-0.5, 1.0) * (1 + 1j * arc)
    sigma = jnp.where(settings.paper_weights & is_read, paper, lax.complex(along, across))
    sigma = fusion_barrier(sigma)
    target = lax.complex(jnp.where(is_angle, 0, first), jnp.where(is_phasor, 0, second))
    weights = known or _weights(group, sigma, lax.complex(1.0 * is_used[0], 1.0 * is_used[1]))
    return fusion_barrier(Terms(target, parameters, *weights))


def _weights(group: MeterGroup, sigma: Array, used: Array) -> Weights:
    """`used` is 1 for each part that is used, and otherwise 0."""
    if group.scale is None:
        return Weights(by_part(jnp.divide, used, sigma), None, None)

    def exact_if_tiny(sigma: Array, scale: Array) -> Array:
        return jnp.where((scale > 0) & (sigma <= EXACT_SIGMA), 0, sigma)

    def variance(used: Array, sigma: Array, scale: Array) -> Array:
        ratio = sigma / jnp.where(scale > 0, scale, 1)
        return jnp.where(used * scale > 0, ratio**2, UNCONSTRAINED)

    numbers = used, (sigma := by_part(exact_if_tiny, sigma, group.scale)), group.scale
    weight = by_part(lambda used, sigma, scale: used * lax.rsqrt(sigma**2 + scale**2), *numbers)
    return Weights(weight, by_part(variance, *numbers), times(sigma, weight))


def by_multiplier(plan: Plan, by_group: Sequence[Array | None]) -> Array:
    """(nodes,) For each multiplier, the entry of its meter in the array of that meter's group."""
    each = zip(by_group, plan.groups, strict=True)
    own = [z for z, group in each if z is not None and group.scale is not None]
    return jnp.where(
        plan.is_multiplier, take(jnp.concatenate(own or [np.zeros(1)]), plan.meter), 0j
    )


def joined(by_group: Sequence[Array]) -> Array:
    """One real array: a group's real parts and then its imaginary parts, group after group."""
    return jnp.concatenate([part for z in by_group for part in (z.real, z.imag)])


def separated(plan: Plan, parts: Array) -> list[Array]:
    """The inverse of `joined`."""
    pieces = jnp.split(parts, np.cumsum(np.repeat([len(g.model) for g in plan.groups], 2))[:-1])
    return list(map(lax.complex, pieces[::2], pieces[1::2]))


def by_row(plan: Plan, by_group: Sequence[Sequence[Array] | Array]) -> Array:
    """From a pair of arrays for each group's two parts, one in the order of the scan's rows."""
    return take(jnp.concatenate([jnp.asarray(pair).ravel() for pair in by_group]), plan.row_place)
