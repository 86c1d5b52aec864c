"""What takes part in a scan: the readings that are used, the live islands and the held angles.

All of that depends on the numbers, so it comes as masks and never changes the structure. The masks
have no derivative, and most scans of one estimator have the same ones.
"""

from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse.measurements.custom import Parameters, reads_absolute_angle
from jaxcse.measurements.kinds import ABSOLUTE, ANGLE, PAIRED, RECTANGULAR
from jaxcse.measurements.layout import is_present
from jaxcse.planning.constraints import VANISHING_SIGMA
from jaxcse.planning.meters import Meters, Source
from jaxcse.planning.plan import Inputs, MeterGroup, Plan, Readings, Switching

DEAD_VOLTAGE = 0.1  # Per unit. A voltmeter that reads no more does not show its island to be live.

# The bits of `Masks.used`: the real part is used, the imaginary part is, a number is out of range.
REAL, IMAGINARY, INVALID = np.int8(1), np.int8(2), np.int8(4)


class Masks(NamedTuple):
    used: tuple[Array, ...]  # For each group, (meters,): the bits above
    freedom: Array  # (nodes,) The real directions to move in: 2, 1 if its angle is held, 0 if dead
    has_pmu_reference: Array  # (nodes,) Whether PMUs set the angles of the node's island


def find_masks(plan: Plan, inputs: Inputs) -> Masks:
    readings, _, switching = lax.stop_gradient(inputs)
    settings, island = plan.settings, switching.reference
    present = [_present_parts(plan, group, readings, switching) for group in plan.groups]

    # The readings tell which islands are live, and which have their angle read. A meter of an
    # injection tells that its bus may inject even if it has no reading.
    injects = shown_live = angle_is_read = jnp.zeros(len(island), bool)
    each = zip(plan.groups, present, custom_parameters(plan, readings), strict=True)
    for group, parts, parameters in each:
        reads, bus = (parts != 0) & (group.source == Source.SCAN), group.bus[:, 0]
        injects = add_at(injects, bus, group.reads_injection)
        first, second = (take(readings.value, rows) for rows in group.rows)
        is_high = shows_live(group, first, second, parts == REAL | IMAGINARY)
        shows = reads & group.reads_voltage & is_high
        shown_live = add_at(shown_live, take(island, bus), shows)
        is_absolute = reads & _is_absolute(group, parameters)
        angle_is_read = add_at(angle_is_read, take(island, bus), is_absolute)
    bus_is_live = take(switching.powered | shown_live, island)

    used = []
    for group, parts in zip(plan.groups, present, strict=True):
        cancelled = (group.source == Source.ZERO_INJECTION) & settings.automatic_zeros
        cancelled &= take(switching.loaded | injects, group.bus[:, 0])
        counts = reduce(and_, take(bus_is_live, group.bus.T)) & ~cancelled
        used.append(jnp.where(counts, parts, parts & INVALID))

    is_live = take(bus_is_live, plan.bus) & _is_connected(plan.branch, switching)
    has_pmu_reference = take(angle_is_read, take(island, plan.bus)) & ~settings.holds_slack
    is_held = plan.is_bus & take(switching.holds_angle, plan.bus) & ~has_pmu_reference
    freedom = jnp.where(plan.is_multiplier | (plan.is_state & is_live), 2 - is_held, 0)
    return Masks(tuple(used), freedom.astype(np.int8), has_pmu_reference)


def custom_parameters(plan: Plan, readings: Readings) -> list[Parameters]:
    """For each group, the parameters of its custom function, or None."""
    return [None] * (len(plan.groups) - len(readings.parameters)) + list(readings.parameters)


def _is_connected(branch: Array, switching: Switching) -> Array:
    """Whether each branch is in service. A branch of -1 is none, and counts as in service."""
    return (branch < 0) | take(switching.in_service, branch)


def _present_parts(
    plan: Plan, group: MeterGroup, readings: Readings, switching: Switching
) -> Array:
    """The bits of the parts that have a reading or an equation, and are not on an open branch."""
    present, valid = [], []
    both = 0j if group.scale is None else group.scale
    scales: tuple[Array | float, ...] = both.real, both.imag
    for rows, scale in zip(group.rows, scales, strict=True):
        value, sigma = take(readings.value, rows), take(readings.sigma, rows)
        present.append((rows >= 0) & is_present(value, sigma))
        least_sigma = jnp.where((scale > 0) | plan.settings.paper_weights, 0, VANISHING_SIGMA)
        valid.append(jnp.isfinite(value) & (sigma >= least_sigma))

    # The magnitude and the angle of a phasor are present together, or not at all.
    is_whole = (present[0] & present[1]) | jnp.logical_not(group.has(*PAIRED))
    real, imaginary = present[0] & is_whole, present[1] & is_whole
    read = (real & valid[0]) * REAL | (imaginary & valid[1]) * IMAGINARY
    parts = jnp.where(group.source > Source.SCAN, REAL | IMAGINARY, read)
    is_invalid = (real & ~valid[0]) | (imaginary & ~valid[1])
    return parts * _is_connected(group.branch, switching) | is_invalid * INVALID


def shows_live(meters: MeterGroup | Meters, first: Any, second: Any, is_whole: Any) -> Any:
    """Whether each meter of a voltage, if it is present, shows that its island is live. A lone
    angle does, and so does a lone part of a rectangular phasor, since neither tells how large the
    voltage is. The two parts' readings, and whether both are present, are each (..., meters), and
    are all NumPy's or all JAX's."""
    of_parts, xp = ~is_whole | (first**2 + second**2 > DEAD_VOLTAGE**2), first.__array_namespace__()
    return xp.where(meters.has(RECTANGULAR), of_parts, first > DEAD_VOLTAGE) | meters.has(ANGLE)


def _is_absolute(group: MeterGroup, parameters: Parameters) -> Array | bool:
    """Whether each meter reads an angle against the PMUs' time reference."""
    if group.custom is None:
        return group.has(*ABSOLUTE)
    return reads_absolute_angle(group.custom, len(group.bus), group.by_site(parameters))
