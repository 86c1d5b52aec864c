"""The start: from the topology and the readings, never from the case's voltages.

The *first step* goes from a flat start and is taken in polar form. Powers are nearly linear in the
angles, so it lands close even where those span a whole turn. For that step the PMUs' readings are
turned back to the flat start, and both parts of a phasor get one weight. Its matrix then depends
on no reading's value, so an estimator can keep the factor.

The *warm-up* is the first few steps after a flat start. Readings such as a current's magnitude
have no useful derivative until the currents are roughly right, so they wait until it is over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, direction_of, dot, take, unit_phasor
from jaxcse._loops import choose, highest_in_batch, if_any
from jaxcse.measurements.kinds import (
    ABSOLUTE,
    ANGLE,
    NEED_WARM_UP,
    PAIRED,
    POLAR,
    RECTANGULAR,
    WITH_FLOOR,
)
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import MeterGroup, Plan, Role
from jaxcse.problem.terms import UNCONSTRAINED, Problem, Terms
from jaxcse.problem.unknowns import waiting_weight
from jaxcse.solving.lagrangian import Lagrangian

# In the first step, the weighted residual of a current phasor is scaled down by this. Its angle is
# against the PMUs' reference, so it contradicts the powers for as long as the voltages are flat.
FIRST_CURRENT = 1e-2


class Start(NamedTuple):
    """Where the iteration begins. The flags are scalars."""

    voltage: Array  # (buses,) The user's voltages, or 0 for a flat start
    is_flat: Array
    takes_first_step: Array
    shared_x: Array  # (nodes,) The optimum for a batch's mean scenario
    is_shared: Array  # Whether to start there. If the cache has a factor, that was formed there.


class PmuReference(NamedTuple):
    """How the angles that PMUs read lie against those of the flat start."""

    rotation: Array  # (nodes,) The one that brings the island's flat start closest to its phasors
    is_unknown: Array  # (nodes,) Whether it is a live bus, and only currents tell that rotation

    @classmethod
    def of(cls, plan: Plan, problem: Problem) -> "PmuReference":
        if not any(_reads_pmus(group) for group in plan.groups):
            return cls(jnp.ones_like(problem.flat), problem.has_pmu_reference & (problem.flat != 0))
        flat = [take(problem.switching.flat, g.bus[:, 0]) * g.is_near_flat for g in plan.groups]
        offset = _offset(plan, problem, flat)
        rotation = jnp.where(problem.has_pmu_reference, direction_of(offset), 1)
        return cls(rotation, problem.has_pmu_reference & (offset == 0) & (problem.flat != 0))


def _reads_pmus(group: MeterGroup) -> bool:
    """Whether any meter of the group may be a reading of an angle against the PMUs' reference."""
    return group.has(*ABSOLUTE) is not False and not group.bordering


def _offset(plan: Plan, problem: Problem, ports: Sequence[Array]) -> Array:
    """(nodes,) The sum of z conj(h) over the phasors of each node's island, when they have these
    ports. Its angle is the rotation that best fits them all."""
    island = problem.switching.reference
    offset = jnp.zeros(len(island), complex)
    for group, own, port in zip(plan.groups, problem.terms, ports, strict=True):
        if _reads_pmus(group):
            z = jnp.where(group.has(ANGLE), 1, own.target)
            counts = group.has(*ABSOLUTE) & (group.source == Source.SCAN) & (own.weight != 0)
            product = jnp.where(counts, z * (port * own.parameters.get("rotation", 1)).conj(), 0)
            offset = add_at(offset, take(island, group.bus[:, 0]), product)
    return lax.stop_gradient(take(offset, take(island, plan.bus)))


def flat_start(plan: Plan, problem: Problem) -> Array:
    """(nodes,) The flat start, turned to the PMUs' reference."""
    return problem.flat * PmuReference.of(plan, problem).rotation


def starting_point(plan: Plan, problem: Problem, start: Start, has_cached_factor: Array) -> Array:
    """(nodes,) The first x. A linear problem starts from 0, and the shared x serves only together
    with its factor. A batch takes the last of the three that any of its scenarios needs."""
    points = [
        lambda: problem.flat * (not plan.linear),
        lambda: start.shared_x,
        lambda: _given_start(plan, problem, start.voltage),
    ]
    needed = jnp.where(start.takes_first_step, 0, jnp.where(has_cached_factor, 1, 2))
    return lax.switch(highest_in_batch(needed), points)


def _given_start(plan: Plan, problem: Problem, voltage: Array) -> Array:
    """The user's voltages, turned so that each held reference has its angle. A bus that has no
    usable voltage there, having been dead, say, starts flat."""

    def given_and_flat(bus: Array) -> tuple[Array, Array]:
        own, flat = take(voltage, bus), take(problem.switching.flat, bus)
        return jnp.where(jnp.isfinite(own) & (own != 0), own, flat), flat

    own, flat = given_and_flat(reference := take(problem.switching.reference, plan.bus))
    is_held = take(problem.freedom, take(plan.state_node, reference)) == 1
    if plan.holds_every_source is not None:  # The angles that are held lie behind the sources.
        is_held = ~problem.has_pmu_reference
    rotation = jnp.where(is_held, direction_of(flat * own.conj()), 1)
    return jnp.where(problem.flat != 0, given_and_flat(plan.bus)[0] * rotation, 0)


def opening_terms(
    lagrangian: Lagrangian, reference: PmuReference, is_first_step: Array, is_warming_up: Array
) -> tuple[Terms, ...]:
    """The terms of an attempt's opening step, which may be the first step or one of the warm-up."""
    plan, problem, found = lagrangian.plan, lagrangian.problem, []
    if plan.linear:
        return problem.terms
    for group, own in zip(plan.groups, problem.terms, strict=True):
        terms = choose(is_first_step, _first_terms(plan, problem, reference, group, own), own)
        found.append(_for_warm_up(group, terms, is_first_step | is_warming_up))
    return tuple(found)


def warm_up_terms(lagrangian: Lagrangian, is_warming_up: Array) -> tuple[Terms, ...]:
    """The terms of any step but the first."""
    each = zip(lagrangian.plan.groups, lagrangian.problem.terms, strict=True)
    return tuple(_for_warm_up(group, own, is_warming_up) for group, own in each)


def with_small_currents(lagrangian: Lagrangian, is_warming_up: Array) -> tuple[Terms, ...]:
    """The terms of a damped step. While an ammeter waits, it says only that its current is about
    as large as its reading, in any direction: it reads 0, with that reading as its sigma.

    Currents that nothing else determines then share a flow by their sizes, and do not oppose each
    other. The floor makes such a term smooth, and only its exact Hessian holds both directions.
    """
    found = []
    each = lagrangian.plan.groups, lagrangian.problem.terms
    for group, own, terms in zip(*each, warm_up_terms(lagrangian, is_warming_up), strict=True):
        if lagrangian.plan.has_mirrors and group.takes("floor"):
            is_prior = is_warming_up & group.has_mirror & group.has(*WITH_FLOOR)
            is_prior &= own.weight != 0
            size = jnp.hypot(own.target.real, 1 / jnp.where(is_prior, own.weight.real, 1))
            floor = jnp.where(is_prior, size, terms.parameters["floor"])
            terms = terms.unconstrained(is_prior)._replace(
                target=jnp.where(is_prior, 0, terms.target),
                parameters=terms.parameters | {"floor": floor},
                weight=jnp.where(is_prior, 1 / size, terms.weight),
            )
        found.append(terms)
    return tuple(found)


def relax_exact_readings(
    lagrangian: Lagrangian, reference: PmuReference, is_first_step: Array
) -> Lagrangian:
    """The matrix of the first step treats exact readings as ordinary ones. If currents alone tell
    an island's angle, it also holds the slack's angle, and the island is turned afterwards."""
    plan, problem = lagrangian.plan, lagrangian.problem
    if plan.linear:
        return lagrangian
    is_held = is_first_step & reference.is_unknown & take(problem.switching.holds_angle, plan.bus)
    is_loose = is_first_step & (plan.role == Role.EXACT_READING)
    variance = jnp.where(is_loose, UNCONSTRAINED * (1 + 1j), lagrangian.constraint_variance)
    return lagrangian.with_problem(freedom=problem.freedom - is_held, constraint_variance=variance)


def after_first_step(lagrangian: Lagrangian, reference: PmuReference, step: Array) -> Array:
    """(nodes,) The x that the first step reaches. `lagrangian` must have the scan's own terms,
    since the angles of currents, which wait during the warm-up, may alone tell a rotation."""
    plan, problem = lagrangian.plan, lagrangian.problem

    def turn_to_currents(x: Array) -> Array:
        offset = _offset(plan, problem, [y[0] for y in lagrangian.ports(x)])
        return jnp.where(reference.is_unknown, x * direction_of(offset), x)

    x = jnp.where(plan.is_state, polar_step(plan, problem.flat, step) * reference.rotation, 0)
    return if_any(reference.is_unknown.any(), turn_to_currents, x)


def _first_terms(
    plan: Plan, problem: Problem, reference: PmuReference, group: MeterGroup, terms: Terms
) -> Terms:
    if not _reads_pmus(group):
        return terms
    is_rectangular, node = group.has(RECTANGULAR), take(plan.state_node, group.bus[:, 0])
    is_phasor = (group.source == Source.SCAN) & group.has(*PAIRED, RECTANGULAR)
    rotation, h = take(reference.rotation, node), take(problem.flat, node)
    target = jnp.where(is_rectangular, terms.target * rotation.conj(), terms.target)
    parameters = dict(terms.parameters)
    if "rotation" in parameters:
        parameters["rotation"] = jnp.where(is_rectangular, 1, parameters["rotation"] * rotation)
        h *= parameters["rotation"]
    if "radius" in parameters:
        parameters["radius"] = jnp.zeros_like(parameters["radius"])

    # Each voltage phasor aims at the point whose straight step, taken in polar form, hits it.
    is_aimed = is_phasor & group.is_near_flat
    ratio = jnp.where(is_aimed, target * h.conj(), 1)
    aim = h * lax.complex(jnp.sqrt(dot(ratio, ratio)), jnp.arctan2(ratio.imag, ratio.real))
    real, imaginary = terms.weight.real, terms.weight.imag
    weight = jnp.where(is_rectangular, jnp.minimum(real, imaginary), real)
    weight *= jnp.where(group.is_near_flat, 1, FIRST_CURRENT)
    weight = jnp.where(is_phasor, weight * (1 + 1j), terms.weight)
    target = jnp.where(is_aimed, aim, target)
    return terms._replace(target=target, parameters=parameters, weight=weight)


def _for_warm_up(group: MeterGroup, terms: Terms, is_warming_up: Array) -> Terms:
    """During the warm-up, a current's polar phasor is rectangular, and the others that wait have
    no weight."""
    if group.priors is not None:
        return terms._replace(weight=waiting_weight(group.priors, terms.weight, is_warming_up))
    waits, parameters = is_warming_up & ~group.is_near_flat, terms.parameters
    if "radius" in parameters:
        parameters = parameters | {"radius": jnp.where(waits, 0, parameters["radius"])}
    is_left_out = group.has(*(model for model in NEED_WARM_UP if model != POLAR))
    weight = (
        terms.weight if is_left_out is False else jnp.where(waits & is_left_out, 0, terms.weight)
    )
    return terms._replace(parameters=parameters, weight=weight)


def polar_step(plan: Plan, x: Array, step: Array) -> Array:
    """x after a step, which is taken as a change of each voltage's magnitude and angle."""
    squared = dot(x, x)
    is_voltage = plan.is_bus & (squared > 0)
    change = step * x.conj() * (is_voltage / jnp.where(is_voltage, squared, 1))
    return jnp.where(is_voltage, x * (1 + change.real) * unit_phasor(change.imag), x + step)
