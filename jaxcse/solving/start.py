"""The start: from the topology and the readings, never from the case's voltages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, direction_of, dot, stored, take, unit_phasor, where
from jaxcse._batching import choose, highest
from jaxcse.measurements.functions import ABSOLUTE, PAIRED, Model
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import MeterGroup, Plan, Role
from jaxcse.posing.problem import UNCONSTRAINED, Problem, Terms
from jaxcse.programs.rules import with_leaves
from jaxcse.solving.lagrangian import NO_THRESHOLD, Lagrangian

# In the first step a current phasor has this share of its weight's root. It is read by the PMUs'
# clock, so it contradicts the powers for as long as the voltages are flat.
FIRST_CURRENT = 1e-2

Overrides = dict[int, Array]  # The arrays of a problem's terms that a step replaces, by place


class Start(NamedTuple):
    voltage: Any  # 0 for a flat start
    is_flat: Any
    takes_first_step: Any
    centre: Any  # By node: a batch's optimum to start from instead,
    from_centre: Any  # if so. The cache's factor was then formed there

    def at(self, voltage: Any, takes_first_step: bool) -> "Start":
        flag = np.bool_(takes_first_step)
        return self._replace(voltage=voltage, is_flat=np.False_, takes_first_step=flag)


class Clock(NamedTuple):
    """How the PMUs' clock is set against the flat start, by node."""

    turn: Array  # That of its island which brings the flat start closest to the voltage phasors
    adrift: Array  # Whether it is a live bus, and only currents tell its island's angle

    @classmethod
    def of(cls, plan: Plan, problem: Problem) -> "Clock":
        flat = [take(problem.switching.flat, g.bus[:, 0]) * g.reads_voltage for g in plan.groups]
        error = _clock_error(plan, problem, flat)
        turn = where(problem.by_clock, direction_of(error), 1)
        return stored(cls(turn, problem.by_clock & (error == 0) & (problem.flat != 0)))


def _clock_error(plan: Plan, problem: Problem, ports: Sequence[Array]) -> Array:
    """By node, the sum of z conj(h) over its island's phasors, when they have these ports. Its
    angle is the turn that best fits them all."""
    island = problem.switching.reference
    error = nothing = jnp.zeros(len(island), complex)
    for group, own, port in zip(plan.groups, problem.terms, ports, strict=True):
        if (absolute := group.has(*ABSOLUTE)) is not False and not group.bordering:
            z = where(group.has(Model.ANGLE), 1, own.target)
            votes = absolute & (group.source == Source.SCAN) & (own.weight != 0)
            vote = where(votes, z * (port * own.parameters.get("turn", 1)).conj(), 0)
            error = add_at(error, take(island, group.bus[:, 0]), stored(vote))
    if error is nothing:
        return jnp.zeros(len(plan.bus), complex)
    return lax.stop_gradient(take(error, take(island, plan.bus)))


def flat_start(plan: Plan, problem: Problem) -> Array:
    """By the PMUs' clock."""
    return problem.flat * Clock.of(plan, problem).turn


def starting_point(plan: Plan, problem: Problem, start: Start, is_lent: Array) -> Array:
    """The centre serves only together with its factor. A batch takes the last of these three that
    any of its scenarios needs, since the last serves them all."""
    points = [
        lambda: problem.flat * (not plan.linear),
        lambda: start.centre,
        lambda: _given_start(plan, problem, start.voltage),
    ]
    return lax.switch(highest(where(start.takes_first_step, 0, where(is_lent, 1, 2))), points)


def _given_start(plan: Plan, problem: Problem, voltage: Array) -> Array:
    """The user's voltages, turned so that each held reference has its angle. A bus that has no
    usable voltage there, having been dead, say, starts flat."""

    def at(bus: Array) -> tuple[Array, Array]:
        own, flat = take(voltage, bus), take(problem.switching.flat, bus)
        return where(jnp.isfinite(own) & (own != 0), own, flat), flat

    own, flat = at(reference := take(problem.switching.reference, plan.bus))
    is_held = take(problem.freedom, take(plan.state_node, reference)) == 1
    turn = where(is_held, direction_of(flat * own.conj()), 1)
    return where(problem.flat != 0, at(plan.bus)[0] * turn, 0)


def opening_terms(
    lagrangian: Lagrangian, clock: Clock, first: Array, warming_up: Array
) -> Overrides:
    """Those of a step that may be the `first`, or one of the warm-up.

    The first step goes from a flat start and is taken in polar form. Powers are nearly linear in
    the angles, so it lands close even where those span a whole turn. The readings are turned back
    by the PMUs' clock, and both parts of a phasor get one weight. The matrix then depends on no
    reading's value, and an estimator can keep the factor.
    """
    plan, problem, changed = lagrangian.plan, lagrangian.problem, []
    if plan.linear:
        return {}
    for group, own in zip(plan.groups, problem.terms, strict=True):
        terms = choose(first, _first_terms(plan, problem, clock, group, own), own)
        changed += jax.tree.leaves(_for_warm_up(group, terms, first | warming_up))
    return {
        k: changed[k] for k, x in enumerate(jax.tree.leaves(problem.terms)) if changed[k] is not x
    }


def later_terms(lagrangian: Lagrangian, before: Overrides, warming_up: Array) -> Overrides:
    """The same arrays, for a step after the first."""
    each = zip(lagrangian.plan.groups, lagrangian.problem.terms, strict=True)
    arrays = jax.tree.leaves([_for_warm_up(group, own, warming_up) for group, own in each])
    return {k: arrays[k] for k in before}


def for_step(lagrangian: Lagrangian, overrides: Overrides, first: Array) -> Lagrangian:
    """With the terms of one step. The `first` has no robust loss."""
    plan, problem = lagrangian.plan, lagrangian.problem
    terms = with_leaves(*jax.tree.flatten(problem.terms)[::-1], overrides)
    threshold = where(first, NO_THRESHOLD, plan.settings.huber_threshold)
    return Lagrangian(plan, problem._replace(terms=terms, threshold=threshold))


def relax_exact_readings(lagrangian: Lagrangian, clock: Clock, first: Array) -> Lagrangian:
    """For the matrix. That of the `first` step has no exact readings. If currents alone tell an
    island's angle, it holds the reference, and the island is turned afterwards."""
    plan, problem = lagrangian.plan, lagrangian.problem
    if plan.linear:
        return lagrangian
    freedom, is_loose = problem.freedom, first & (plan.role == Role.EXACT_READING)
    if plan.can_damp:
        freedom -= first & clock.adrift & take(problem.switching.anchor, plan.bus)
    softness = where(is_loose, UNCONSTRAINED * (1 + 1j), lagrangian.softness)
    return Lagrangian(plan, problem._replace(freedom=freedom, softness=softness))


def after_first_step(lagrangian: Lagrangian, clock: Clock, step: Array) -> Array:
    plan, problem = lagrangian.plan, lagrangian.problem
    x = stored(where(plan.is_state, polar_step(plan, problem.flat, step) * clock.turn, 0))
    if not plan.can_damp:
        return x
    currents = [y[0] for y in lagrangian.ports(x)]
    error = _clock_error(plan, problem, currents)
    return where(clock.adrift, x * direction_of(error), x)


def _first_terms(
    plan: Plan, problem: Problem, clock: Clock, group: MeterGroup, terms: Terms
) -> Terms:
    if group.has(*ABSOLUTE) is False or group.bordering:
        return terms
    is_rectangular, node = group.has(Model.RECTANGULAR), take(plan.state_node, group.bus[:, 0])
    is_phasor = (group.source == Source.SCAN) & group.has(*PAIRED, Model.RECTANGULAR)
    turn, h, parameters = take(clock.turn, node), take(problem.flat, node), dict(terms.parameters)
    target = where(is_rectangular, terms.target * turn.conj(), terms.target)
    if "turn" in parameters:
        parameters["turn"] = where(is_rectangular, 1, parameters["turn"] * turn)
        h *= parameters["turn"]
    if "radius" in parameters:
        parameters["radius"] = jnp.zeros_like(parameters["radius"])

    # Aim each voltage phasor at the point whose straight step, taken in polar form, hits it.
    aims = is_phasor & group.reads_voltage
    ratio = where(aims, target * h.conj(), 1)
    aim = h * lax.complex(jnp.sqrt(dot(ratio, ratio)), jnp.arctan2(ratio.imag, ratio.real))
    first, second = terms.weight.real, terms.weight.imag
    weight = where(is_rectangular, jnp.minimum(first, second), first)
    weight *= where(group.reads_voltage, 1, FIRST_CURRENT)
    weight = where(is_phasor, weight * (1 + 1j), terms.weight)
    return Terms(where(aims, aim, target), parameters, weight, *terms[3:])


def _for_warm_up(group: MeterGroup, terms: Terms, warming_up: Any) -> Terms:
    """Magnitudes and angles of currents have no useful derivative until the currents are roughly
    right. During the warm-up, lone ones are left out, and polar phasors are rectangular."""
    waits, parameters = warming_up & ~group.reads_voltage, terms.parameters
    if "radius" in parameters:
        parameters = parameters | {"radius": where(waits, 0, parameters["radius"])}
    lone, weight = group.has(Model.MAGNITUDE, Model.ANGLE), terms.weight
    weight = weight if lone is False else where(waits & lone, 0, weight)
    return terms._replace(parameters=parameters, weight=weight)


def polar_step(plan: Plan, x: Array, step: Array) -> Array:
    """x, after the step as a change of each voltage's magnitude and angle."""
    squared = dot(x, x)
    is_voltage = plan.is_bus & (squared > 0)
    change = step * x.conj() * (is_voltage / where(is_voltage, squared, 1))
    return where(is_voltage, x * (1 + change.real) * unit_phasor(change.imag), x + step)
