"""What takes part in a scan: which readings are used, which islands are live, which angles held.

All that depends on numbers, so it comes as masks and never changes the structure. It has no
derivative, and it is the same for most scans of one estimator.
"""

from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, stored, take, where
from jaxcse.measurements.custom import reads_absolute_angle
from jaxcse.measurements.functions import ABSOLUTE, PAIRED, Model
from jaxcse.measurements.layout import is_present
from jaxcse.planning.constraints import VANISHING_SIGMA
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, MeterGroup, Plan, Readings, Switching

DEAD_VOLTAGE = 0.1  # Per unit. A voltmeter that reads no more does not show its island to be live

FIRST, SECOND, INVALID = np.int8(1), np.int8(2), np.int8(4)  # The bits of a meter's `used`


class Census(NamedTuple):
    used: tuple[Any, ...]  # By group: each meter's parts
    freedom: Any  # By node: 2, or 1 for a reference whose angle is held, or 0 for what is dead
    by_clock: Any  # By node: whether the PMUs' clock sets its island's angles


def take_census(plan: Plan, inputs: Inputs) -> Census:
    readings, _, switching = lax.stop_gradient(inputs)
    settings, size, present = plan.settings, len(switching.reference), []

    # What the readings tell: of each bus, whether it injects; of each island, whether it is live,
    # and whether its angle is read.
    told = jnp.zeros(3 * size, bool)
    for group, parameters in zip(plan.groups, custom_parameters(plan, readings), strict=True):
        present.append(stored(_present(plan, group, readings, switching)))
        reads = (present[-1] != 0) & (group.source == Source.SCAN)
        places = [
            where(reads & flag, k * size + at, -1)
            for k, (flag, at) in enumerate(_evidence(group, readings, parameters, switching))
            if flag is not False
        ]
        told = add_at(told, stored(jnp.concatenate(places)), True)
    injects, shown_live, timed = told.reshape(3, size)

    def is_live(bus: Array) -> Array:
        island = take(switching.reference, bus)
        return take(switching.powered, island) | take(shown_live, island)

    used = []
    for group, parts in zip(plan.groups, present, strict=True):
        cancelled = (group.source == Source.ZERO_INJECTION) & settings.automatic_zeros
        cancelled &= take(switching.loaded, group.bus[:, 0]) | take(injects, group.bus[:, 0])
        counts = reduce(and_, map(is_live, group.bus.T)) & ~cancelled
        used.append(where(counts, parts, parts & INVALID))

    live = is_live(plan.bus) & ((plan.branch < 0) | take(switching.in_service, plan.branch))
    by_clock = take(timed, take(switching.reference, plan.bus)) & ~settings.holds_slack
    freedom = 2 - (plan.is_bus & take(switching.anchor, plan.bus) & ~by_clock)
    freedom = where(plan.is_multiplier | (plan.is_state & live), freedom, 0)
    return stored(Census(tuple(used), freedom.astype(np.int8), by_clock))


def custom_parameters(plan: Plan, readings: Readings) -> list[Any]:
    """By group, and by site."""
    return [None] * (len(plan.groups) - len(readings.parameters)) + list(readings.parameters)


def _present(plan: Plan, group: MeterGroup, readings: Readings, switching: Switching) -> Array:
    """The parts that have a reading or an equation, and are not on an open branch."""
    paired, present, sound = group.has(*PAIRED), [], []
    scales = (0, 0) if group.scale is None else (group.scale.real, group.scale.imag)
    for rows, scale in zip(group.rows, scales, strict=True):
        value, sigma = take(readings.value, rows), take(readings.sigma, rows)
        present.append((rows >= 0) & is_present(value, sigma))
        least = where((scale > 0) | plan.settings.paper_weights, 0, VANISHING_SIGMA)
        sound.append(jnp.isfinite(value) & (sigma >= least))
    a, b = (own & (other | (paired ^ True)) for own, other in (present, present[::-1]))
    read = (a & sound[0]) * FIRST | (b & sound[1]) * SECOND
    parts = where(group.source > Source.SCAN, FIRST | SECOND, read)
    connected = (group.branch < 0) | take(switching.in_service, group.branch)
    return parts * connected | ((a & ~sound[0]) | (b & ~sound[1])) * INVALID


def _evidence(
    group: MeterGroup, readings: Readings, parameters: Any, switching: Switching
) -> list[tuple[Any, Array]]:
    """For each of the three things that a meter may tell, whether it does, and of what."""
    bus, absolute = group.bus[:, 0], group.has(*ABSOLUTE)
    live: Any = False
    if group.custom is not None:
        absolute = reads_absolute_angle(group.custom, len(bus), group.by_site(parameters))
    elif group.has(Model.POWER) is not True:
        is_high = take(readings.value, group.rows[0]) > DEAD_VOLTAGE
        live = group.reads_voltage & (is_high | group.has(Model.RECTANGULAR, Model.ANGLE))
    island = take(switching.reference, bus)
    return [(group.reads_injection, bus), (live, island), (absolute, island)]
