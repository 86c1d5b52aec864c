"""What follows from a state: residuals, currents, powers and the readings that it would give.
All are ordinary JAX functions, so their derivatives need no rule."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN, add_at, dot, take, times, where
from jaxcse._eager import eager
from jaxcse.grid.circuit import Parameters
from jaxcse.measurements import functions
from jaxcse.measurements.layout import ANGLE_KINDS, Kind
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, Plan, Ports
from jaxcse.posing.census import Census
from jaxcse.posing.network import circuit_values
from jaxcse.posing.problem import Problem, by_row, pose
from jaxcse.programs.rules import differentiable
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.solution import Report, has_converged

UNDETERMINED = 1e-3  # Of a disturbance of size 1: a coupler's current that keeps so much is free


class Fit(NamedTuple):
    voltage: Array  # Even if the iteration failed
    residual: Array
    objective: Array
    used: Array
    degrees_of_freedom: Array  # If no constraint repeats others
    exact: Array  # How many readings and zero injections' parts have a sigma of 0
    held: Array  # How many angles are


def _fit(plan: Plan, inputs: Inputs, x: Array, report: Array, census: Census | None = None) -> Fit:
    problem, converged = pose(plan, inputs, census), has_converged(report)
    lagrangian = Lagrangian(plan, problem)
    ports, residuals, exact = (
        lagrangian.ports(where(converged, x, problem.flat)),
        [],
        jnp.int64(0),
    )
    each = zip(plan.groups, problem.terms, ports, lagrangian.misfits(ports), strict=True)
    for group, terms, y, t in each:
        if (share := terms.share) is not None:
            t = times(share, t + y[-1])  # (h - z) / sigma would magnify rounding, or be 0 / 0
            counts, weight = group.source != Source.OHMS_LAW, terms.weight
            exact += _count(where(counts, weight, 0)) - _count(where(counts, share, 0))
        residuals.append(-t)
    poison = where(converged, 0.0, jnp.nan)
    return Fit(
        take(x, plan.state_node),
        by_row(plan, [(t.real, t.imag) for t in residuals]) + poison,
        sum(dot(t, t).sum() for t in residuals) + poison,
        by_row(plan, [(t.weight.real != 0, t.weight.imag != 0) for t in problem.terms]),
        degrees_of_freedom(plan, problem) - Report(*report).failed_pivots.astype(int),
        exact,
        jnp.sum(problem.freedom == 1),
    )


fit = differentiable(_fit, factors=False)


def degrees_of_freedom(plan: Plan, problem: Problem) -> Array:
    unknowns = jnp.sum(problem.freedom * plan.is_state, dtype=int)
    return sum(_count(terms.weight) for terms in problem.terms) - unknowns


def _count(z: Array) -> Array:
    """The parts that are not 0."""
    return jnp.sum((z.real != 0).astype(int) + (z.imag != 0))


class Flows(NamedTuple):
    """For each of a circuit's ports."""

    port: Array
    power: Array  # Of a current, at the voltage of its bus

    # The same, but NaN where the readings leave a coupler's current free.
    known_port: Array
    known_power: Array


@eager
def flows(
    ports: Ports,
    network: Parameters,
    voltage: Array,
    buses: Array,
    node: Array,
    x: Array,
    free: Array,
) -> Flows:
    """The state is so many `buses` of the `voltage`, and then the couplers' currents in x. `free`
    is a change of x that no reading would notice. Adding NaN last keeps it out of derivatives."""
    is_bus = jnp.arange(len(node)) < buses
    state = where(
        is_bus[:, None], voltage[:, None] * np.array([1, 0]), take(jnp.stack([x, free], 1), node)
    )
    both = take(circuit_values(ports, network), ports.source)[:, None] * take(state, ports.state)
    y, change = add_at(jnp.zeros((len(ports.bus), 2), complex), ports.port, both).T
    unknown = where(dot(change, change) > (UNDETERMINED * ports.siemens) ** 2, UNKNOWN, 0)
    power = functions.power(y, take(voltage, ports.bus))
    return Flows(y, power, y + unknown, power + unknown)


@eager
def predict(
    found: Flows, kind: Array, port: Array, value: Array, used: Array, fitted: Array
) -> Array:
    """What rows of these kinds would read at these ports. If they are `fitted`, an angle lies near
    its `value`, and a row that is not `used` may be unknown. If not, an absent row stays so."""
    y, power = take(found.port, port), take(found.power, port)
    angle = functions.angle(y, jnp.ones_like(y)).real
    angle += 2 * np.pi * jnp.round(jnp.nan_to_num(value - angle) / (2 * np.pi)) * fitted
    unknown = where(fitted, ~used & jnp.isnan(take(found.known_port, port)), jnp.isnan(value))
    models: dict[Any, Array] = {
        (Kind.P,): power.real,
        (Kind.Q,): power.imag,
        (Kind.VM, Kind.IM): functions.magnitude(y).real,
        ANGLE_KINDS: angle,
        (Kind.V_RE, Kind.I_RE): y.real,
    }
    h = y.imag
    for kinds, own in models.items():
        h = where((kind == kinds[0]) | (kind == kinds[-1]), own, h)
    return h + where(unknown, jnp.nan, 0)
