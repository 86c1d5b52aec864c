"""The start: from the topology and the readings, never from the case's voltages."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import direction_of, dot, take, unit_phasor
from jaxcse._batching import anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.measurements.functions import ABSOLUTE, PAIRED, Model
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import MeterGroup, Plan, Role
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand
from jaxcse.solving.problem import UNCONSTRAINED, Problem, Terms, clock_error

# In the first step a current phasor has this share of its weight's root. It is read by the PMUs'
# clock, so it contradicts the powers for as long as the voltages are flat.
FIRST_CURRENT = 1e-2


def given_start(plan: Plan, problem: Problem, voltage: Array) -> Array:
    """The user's voltages, turned so that each held reference has its angle. A bus that has no
    usable voltage there, having been dead, say, starts flat."""

    def at(bus: Array) -> tuple[Array, Array]:
        own, flat = take(voltage, bus), take(problem.switching.flat, bus)
        return jnp.where(jnp.isfinite(own) & (own != 0), own, flat), flat

    own, flat = at(reference := take(problem.switching.reference, plan.bus))
    is_held = take(problem.freedom, take(plan.state_node, reference)) == 1
    turn = jnp.where(is_held, direction_of(flat * own.conj()), 1)
    return jnp.where(problem.flat != 0, at(plan.bus)[0] * turn, 0)


def first_step(
    plan: Plan, problem: Problem, cached: Array, factors: Array, any_adrift: Array
) -> tuple[Array, Array, Factor]:
    """One Gauss-Newton step from a flat start, taken in polar form. Powers are nearly linear in
    the angles, so this lands close even where those span a whole turn. Gives the new point, the
    step's squared size and the factor; unless it `factors`, it takes the `cached` blocks instead.

    The readings are turned back by the PMUs' clock, and both parts of a phasor get one weight.
    The matrix then depends on no reading's value, and an estimator can keep the factor.
    """
    if plan.linear:  # The step is the answer. It starts from 0, where every port is 0
        lagrangian = Lagrangian(plan, problem)
        ports = [*map(jnp.zeros_like, lagrangian.ports(problem.flat))]
        step, factor = _step(lagrangian, ports, cached, factors)
        return step, lagrangian.largest(step), factor

    # If currents alone tell an island's angle, hold its reference now and turn the island after.
    anchor = take(problem.switching.anchor, plan.bus)
    rough = problem._replace(
        terms=tuple(
            _first_terms(plan, problem, *each)
            for each in zip(plan.groups, problem.terms, strict=True)
        ),
        freedom=problem.freedom - (problem.adrift & (problem.flat != 0) & anchor),
        softness=jnp.where(plan.role == Role.READING, UNCONSTRAINED * (1 + 1j), problem.softness),
    )
    lagrangian = Lagrangian(plan, rough, robust=False)
    step, factor = _step(lagrangian, lagrangian.ports(problem.flat), cached, factors)
    x = jnp.where(plan.is_state, polar_step(plan, problem.flat, step) * problem.clock, 0)

    def by_currents(x: Array) -> Array:
        currents = [y[0] for y in lagrangian.ports(x)]
        error = clock_error(plan, problem.terms, problem.switching, currents)
        return jnp.where(problem.adrift, x * direction_of(error), x)

    x = lax.cond(anyone(any_adrift), by_currents, lambda x: x, x) if plan.hard else x
    return x, lagrangian.largest(step), factor


def _step(
    lagrangian: Lagrangian, ports: Ports, cached: Array, factors: Array
) -> tuple[Array, Factor]:
    solver, gradient = lagrangian.solver, lagrangian.gradient(ports)

    def afresh(room: Factor) -> tuple[Array, Factor]:
        slopes = lagrangian.each(Summand.slopes, ports)
        factor = lagrangian.factor(lagrangian.nodes(gradient), slopes, into=room)
        return solver.solve(factor, gradient), factor

    def kept(room: Factor) -> tuple[Array, Factor]:
        return solver.solve(room._replace(blocks=cached[: len(room.blocks)]), gradient), room

    solution, factor = lax.cond(anyone(factors), afresh, kept, solver.reserve(gradient, factors))
    return -solution, factor


def _first_terms(plan: Plan, problem: Problem, group: MeterGroup, terms: Terms) -> Terms:
    terms = warming_up(group, terms, True)
    if group.has(*ABSOLUTE) is False or group.bordering:
        return terms
    is_rectangular, node = group.has(Model.RECTANGULAR), take(plan.state_node, group.bus[:, 0])
    is_phasor = (group.source == Source.SCAN) & group.has(*PAIRED, Model.RECTANGULAR)
    clock, h, parameters = (
        take(problem.clock, node),
        take(problem.flat, node),
        dict(terms.parameters),
    )
    target = jnp.where(is_rectangular, terms.target * clock.conj(), terms.target)
    if "turn" in parameters:
        parameters["turn"] = jnp.where(is_rectangular, 1, parameters["turn"] * clock)
        h *= parameters["turn"]
    if "radius" in parameters:
        parameters["radius"] = jnp.zeros_like(parameters["radius"])

    # Aim each voltage phasor at the point whose straight step, taken in polar form, hits it.
    aims = is_phasor & group.reads_voltage
    ratio = jnp.where(aims, target * h.conj(), 1)
    aim = h * lax.complex(jnp.sqrt(dot(ratio, ratio)), jnp.arctan2(ratio.imag, ratio.real))
    first, second = terms.weight.real, terms.weight.imag
    weight = jnp.where(is_rectangular, jnp.minimum(first, second), first)
    weight *= jnp.where(group.reads_voltage, 1, FIRST_CURRENT)
    weight = jnp.where(is_phasor, weight * (1 + 1j), terms.weight)
    return Terms(jnp.where(aims, aim, target), parameters, weight, *terms[3:])


def warming_up(group: MeterGroup, terms: Terms, early: Any) -> Terms:
    """Magnitudes and angles of currents have no useful derivative until the currents are roughly
    right. While it is `early`, lone ones are left out, and polar phasors are rectangular."""
    waits, parameters = early & ~group.reads_voltage, terms.parameters
    if "radius" in parameters:
        parameters = parameters | {"radius": jnp.where(waits, 0, parameters["radius"])}
    lone = group.has(Model.MAGNITUDE, Model.ANGLE)
    weight = terms.weight if lone is False else jnp.where(waits & lone, 0, terms.weight)
    return terms._replace(parameters=parameters, weight=weight)


def warmed_up(lagrangian: Lagrangian, early: Array) -> Lagrangian:
    plan, problem = lagrangian.plan, lagrangian.problem
    terms = (warming_up(*each, early) for each in zip(plan.groups, problem.terms, strict=True))
    return Lagrangian(plan, problem._replace(terms=tuple(terms)))


def polar_step(plan: Plan, x: Array, step: Array) -> Array:
    """x, after the step as a change of each voltage's magnitude and angle."""
    squared = dot(x, x)
    is_voltage = plan.is_bus & (squared > 0)
    change = step * x.conj() * (is_voltage / jnp.where(is_voltage, squared, 1))
    return jnp.where(is_voltage, x * (1 + change.real) * unit_phasor(change.imag), x + step)
