"""The least-squares problem that one scan poses: targets, weights, and the unknowns held.

Which readings are present and which islands are live depends on numbers, so all of it comes as
masks and never changes the structure. A complex number holds one real for each part of a meter.
"""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, by_part, direction_of, take, times, unit_phasor
from jaxcse._fusion import together
from jaxcse.measurements import functions
from jaxcse.measurements.custom import reads_absolute_angle
from jaxcse.measurements.functions import ABSOLUTE, PAIRED, Model
from jaxcse.measurements.layout import PAPER_PMU_WEIGHT, is_present
from jaxcse.planning.constraints import EXACT_SIGMA
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Admittances, MeterGroup, Plan, Readings, Settings, Switching

UNCONSTRAINED = 1e20  # The softness of a multiplier that has no work to do
DEAD_VOLTAGE = 0.1  # Per unit. A voltmeter that reads no more does not show its island to be live

# The real method leaves a current in rectangular form unless it exceeds so many of its sigmas.
SMALL_CURRENT = 10.0


class Inputs(NamedTuple):
    readings: Readings
    admittances: Admittances
    switching: Switching


class Terms(NamedTuple):
    """One group's numbers."""

    target: Array  # z
    parameters: dict[str, Any]  # Of the measurement functions
    weight: Array  # 1 / sqrt(sigma^2 + scale^2), 0 if the part is not used, real part -1 if invalid
    softness: Array | None  # (sigma / scale)^2, where there are multipliers
    share: Array | None  # sigma * weight, where there are multipliers


class Problem(NamedTuple):
    coefficients: tuple[Array, ...]
    terms: tuple[Terms, ...]
    switching: Switching

    # By node.
    freedom: Array  # 2, or 1 for a reference whose angle is held, or 0 for what is dead
    flat: Array  # The flat start; 0 unless the node is a live bus
    softness: Array
    clock: Array  # The turn of its island that brings `flat` closest to the voltage phasors
    adrift: Array  # Whether only currents tell its island's angle


class _Meters(NamedTuple):
    """A group's readings."""

    target: Array
    parameters: dict[str, Any]
    sigma: Array  # Of each part of z - h; 1 where it is absent
    present: tuple[Array, Array]
    valid: Array


def pose(plan: Plan, inputs: Inputs) -> Problem:
    readings, admittances, switching = inputs
    settings, reference = plan.settings, switching.reference
    given = [None] * (len(plan.groups) - len(readings.parameters)) + list(readings.parameters)

    # What the readings tell of each island, and which buses have an injection reading.
    groups, injects = [], switching.loaded
    signs = error = jnp.zeros(len(reference), complex)
    for group, parameters in zip(plan.groups, given, strict=True):
        meters, bus = _read(group, readings, parameters, switching, settings), group.bus[:, 0]
        reads = (meters.present[0] | meters.present[1]) & (group.source == Source.SCAN)
        injection = jnp.where(reads & group.reads_injection, bus, -1)
        tells = (
            None if group.models == (Model.POWER,) else _evidence(group, meters, reads, switching)
        )
        meters, injection, tells = together((meters, injection, tells))
        groups.append(meters)
        injects = add_at(injects, injection, group.reads_injection)
        if tells is not None:
            signs, error = add_at(signs, tells[0], tells[1]), add_at(error, tells[0], tells[2])

    def is_live(bus: Array) -> Array:
        island = take(reference, bus)
        return take(switching.powered, island) | (take(signs, island).real > 0)

    terms = []
    for group, meters in zip(plan.groups, groups, strict=True):
        cancelled = (group.source == Source.ZERO_INJECTION) & settings.automatic_zeros
        counts = reduce(and_, map(is_live, group.bus.T)) & ~(
            cancelled & take(injects, group.bus[:, 0])
        )
        terms.append(_weigh(group, meters, *(present & counts for present in meters.present)))

    island, softness = (
        take(reference, plan.bus),
        [t.softness for t in terms if t.softness is not None],
    )
    live = is_live(plan.bus) & ((plan.branch < 0) | take(switching.in_service, plan.branch))
    held, error = (take(signs, island).imag == 0) | settings.holds_slack, take(error, island)
    freedom = 2 - (plan.is_bus & take(switching.anchor, plan.bus) & held)
    by_node = (
        jnp.where(plan.is_multiplier | (plan.is_state & live), freedom, 0).astype(jnp.int8),
        jnp.where(plan.is_bus & live, take(switching.flat, plan.bus), 0),
        jnp.where(
            plan.is_multiplier, take(jnp.concatenate(softness), plan.meter) if softness else 0j, 0
        ),
        jnp.where(held, 1, direction_of(error)),
        ~held & (error == 0),
    )
    return Problem(admittances.coefficients, tuple(terms), switching, *together(by_node))


def _read(
    group: MeterGroup, readings: Readings, custom: Any, switching: Switching, settings: Settings
) -> _Meters:
    value, sigma = ([take(column, rows) for rows in group.rows] for column in readings[:2])
    paired, is_angle, is_equation = (
        group.has(*PAIRED),
        group.has(Model.ANGLE),
        group.source > Source.SCAN,
    )
    a, b = (
        (rows >= 0) & is_present(*own) for rows, *own in zip(group.rows, value, sigma, strict=True)
    )
    present = a & (b | (paired ^ True)), b & (a | (paired ^ True))
    sound = [p & jnp.isfinite(z) & (s >= 0) for p, z, s in zip(present, value, sigma, strict=True)]
    valid = (sound[0] == present[0]) & (sound[1] == present[1])

    # Masking comes first, so that the NaN of an absent row reaches no derivative.
    own = jnp.where(group.source == Source.ZERO_INJECTION, settings.pseudo_sigma, 1.0 - is_equation)
    first, second = (jnp.where(p, z, 0) for p, z in zip(sound, value, strict=True))
    along, across = (jnp.where(p, s, own) for p, s in zip(sound, sigma, strict=True))

    parameters: dict[str, Any] = {}
    arc: Any = 1.0
    if group.custom is not None:
        parameters["custom"] = jax.tree.map(lambda p: take(p, group.site) if p.ndim else p, custom)
    if group.takes("turn"):  # A measured angle is a parameter of the function
        parameters["turn"] = unit_phasor(-jnp.where(paired, second, jnp.where(is_angle, first, 0)))
    if paired is not False:
        # An error of the angle moves the phasor sideways, by that angle times its length. The
        # magnitude's own sigma keeps the length from vanishing on an idle line.
        length = functions.magnitude(lax.complex(first, along)).real
        across *= jnp.where(paired, length, 1)
    if group.takes("radius"):
        is_large = group.has(Model.POLAR) & (first > SMALL_CURRENT * along)
        parameters["radius"], arc = jnp.where(is_large, length, 0), jnp.where(is_large, length, 1)

    # The paper has equal weights on both parts: of the phasor, or of its magnitude and angle.
    usual = jnp.where(group.has(*ABSOLUTE), PAPER_PMU_WEIGHT**-0.5, 1.0)
    spread = jnp.where(
        settings.paper_weights & ~is_equation, usual + 1j * usual * arc, lax.complex(along, across)
    )
    target = lax.complex(jnp.where(is_angle, 0, first), jnp.where(paired, 0, second))
    connected = (group.branch < 0) | take(switching.in_service, group.branch)
    a, b = ((p | is_equation) & connected for p in present)
    return _Meters(target, parameters, spread, (a, b), valid)


def _evidence(
    group: MeterGroup, meters: _Meters, reads: Array, switching: Switching
) -> tuple[Array, ...]:
    """Each meter's island; whether it shows that to be live, plus j if it reads an angle by the
    PMUs' clock; and its vote on the clock."""
    bus, absolute = group.bus[:, 0], group.has(*ABSOLUTE)
    live = (meters.target.real > DEAD_VOLTAGE) | group.has(Model.RECTANGULAR, Model.ANGLE)
    vote = clock_vote(group, meters.target, meters.parameters, take(switching.flat, bus))
    if group.custom is not None:
        absolute = reads_absolute_angle(group.custom, len(bus), meters.parameters["custom"])
    signs = lax.complex(
        *((reads & flag).astype(float) for flag in (live & group.reads_voltage, absolute))
    )
    return take(switching.reference, bus), signs, jnp.where(reads & group.reads_voltage, vote, 0)


def clock_vote(group: MeterGroup, target: Array, parameters: dict[str, Any], port: Array) -> Array:
    """z conj(h) for each phasor. The angle of their sum is the turn that best fits them all."""
    z = jnp.where(group.has(Model.ANGLE), 1, target)
    is_phasor = (group.source == Source.SCAN) & group.has(*ABSOLUTE)
    return lax.stop_gradient(jnp.where(is_phasor, z * (port * parameters.get("turn", 1)).conj(), 0))


def _weigh(group: MeterGroup, meters: _Meters, *used: Array) -> Terms:
    on = lax.complex(*(part.astype(float) for part in used))
    sigma = by_part(lambda on, sigma: jnp.where(on > 0, sigma, 1), on, meters.sigma)
    softness = share = None
    if group.scale is None:
        weight = by_part(jnp.divide, on, sigma)
    else:
        sigma = by_part(
            lambda s, c: jnp.where((c > 0) & (s <= EXACT_SIGMA), 0, s), sigma, group.scale
        )

        def soften(on: Array, sigma: Array, scale: Array) -> Array:
            return jnp.where(
                on * scale > 0, (sigma / jnp.where(scale > 0, scale, 1)) ** 2, UNCONSTRAINED
            )

        weight = by_part(
            lambda on, s, scale: on * lax.rsqrt(s**2 + scale**2), on, sigma, group.scale
        )
        softness, share = by_part(soften, on, sigma, group.scale), times(sigma, weight)
    weight = lax.complex(jnp.where(meters.valid, weight.real, -1), weight.imag)
    return Terms(meters.target, meters.parameters, *together((weight, softness, share)))


def by_row(plan: Plan, by_group: Sequence[Sequence[Array]]) -> Array:
    """A pair of arrays for each group's two parts, as one in the order of the scan's rows."""
    return take(jnp.concatenate([part for pair in by_group for part in pair]), plan.row_place)
