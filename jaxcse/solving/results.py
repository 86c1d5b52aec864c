"""What follows from a state: residuals, currents, powers and the readings that it would give.
All are ordinary JAX functions, so their derivatives need no rule."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN, add_at, dot, maxima, take, times
from jaxcse._compile import compiled
from jaxcse.grid.parameters import CircuitParameters
from jaxcse.measurements import functions
from jaxcse.measurements.kinds import KINDS
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Plan, PortMatrix
from jaxcse.problem.network import circuit_values
from jaxcse.problem.terms import by_row
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.minima.reactive import lacks_active_flows
from jaxcse.solving.routes import Program, differentiable
from jaxcse.solving.solution import Point

UNDETERMINED = 1e-3  # A coupler's current is free if it keeps so much of a disturbance of size 1.


class Fit(NamedTuple):
    """How well a state fits the readings."""

    voltage: Array  # (buses,) The last iterate, even if the iteration failed
    residual: Array  # (rows,) (reading - model) / sigma
    objective: Array
    used: Array  # (rows,)
    degrees_of_freedom: Array  # What they are if no constraint repeats others
    lacks_active_flows: Array  # As the function of that name tells


def _fit(plan: Plan, point: Point) -> Fit:
    lagrangian = Lagrangian(plan, problem := point.problem(plan))
    ports, residuals = lagrangian.ports(point.x_or_flat(problem)), []
    for terms, y, t in zip(problem.terms, ports, lagrangian.residuals(ports), strict=True):
        if terms.residual_sigma is not None:
            # For a constrained part, (h - z) / sigma would magnify rounding, or be 0 / 0.
            t = times(terms.residual_sigma, t + y[-1])
        residuals.append(-t)
    used = [jnp.stack([terms.weight.real != 0, terms.weight.imag != 0]) for terms in problem.terms]
    unknowns = jnp.sum(problem.freedom * plan.is_state, dtype=int) + point.report.failed_pivots
    nan_if_failed = jnp.where(point.report.converged, 0.0, jnp.nan)
    return Fit(
        voltage=take(point.x, plan.state_node),
        residual=by_row(plan, [(t.real, t.imag) for t in residuals]) + nan_if_failed,
        objective=sum(dot(t, t).sum() for t in residuals) + nan_if_failed,
        used=by_row(plan, used),
        degrees_of_freedom=sum(parts.sum() for parts in used) - unknowns,
        lacks_active_flows=lacks_active_flows(plan, problem),
    )


fit = differentiable(_fit, factors=False)


@Program
def largest_mismatch(plan: Plan, point: Point) -> Array:
    """The largest gap between a reading and its model, or NaN if there is no estimate. It pads the
    point's inputs, and gives a scalar, so that a batch stores no array of rows for it."""
    return _largest_mismatch(plan, point._replace(inputs=pad_inputs(plan, point.inputs)))


@compiled
def _largest_mismatch(plan: Plan, point: Point) -> Array:
    found = _fit(plan, point)
    (largest,) = maxima(found.residual * jnp.where(found.used, point.inputs.readings.sigma, 0))
    return largest


class Flows(NamedTuple):
    """Each array has an entry for each of a circuit's ports."""

    port: Array  # The voltage or the current itself
    voltage: Array  # That of the port's bus

    # These two are NaN where the readings leave a coupler's current free.
    known_port: Array
    known_power: Array  # P + jQ, if the port is a current


@compiled
def flows(
    ports: PortMatrix,
    network: CircuitParameters,
    voltage: Array,
    buses: Array,
    node: Array,
    x: Array,
    free: Array,
) -> Flows:
    """The state is the first `buses` entries of `voltage`, and then the couplers' currents, which
    are in x at their `node`. `free` is a change of x that no reading would notice."""
    is_bus = jnp.arange(len(node)) < buses
    of_couplers = take(jnp.stack([x, free], 1), node)
    state = jnp.where(is_bus[:, None], voltage[:, None] * np.array([1, 0]), of_couplers)
    both = take(circuit_values(ports, network), ports.source)[:, None] * take(state, ports.state)
    y, change = add_at(jnp.zeros((len(ports.bus), 2), complex), ports.port, both).T

    # Adding NaN last keeps it out of the derivatives.
    unknown = jnp.where(dot(change, change) > (UNDETERMINED * ports.siemens) ** 2, UNKNOWN, 0)
    u = take(voltage, ports.bus)
    return Flows(y, u, y + unknown, functions.power(y, u) + unknown)


@compiled
def predict(
    found: Flows, kind: Array, port: Array, value: Array, used: Array, is_fitted: Array
) -> Array:
    """(rows,) What rows of these kinds would read at these ports.

    For an estimate's fitted readings, an angle lies within half a turn of its `value`, and a row
    that was not `used` is NaN if its current is free. Otherwise, a row whose value is NaN stays so.
    """
    y, u, h = take(found.port, port), take(found.voltage, port), jnp.zeros(len(kind))
    given = {"y": y, "u": u, "reading": value, "rotation": jnp.ones_like(y), "floor": 0.0}
    for each, definition in KINDS.items():
        model = definition.model
        own = (jnp.real, jnp.imag)[definition.part](model.function(*map(given.get, model.takes)))
        if model.is_angle:
            own += 2 * np.pi * jnp.round(jnp.nan_to_num(value - own) / (2 * np.pi)) * is_fitted
        h = jnp.where(kind == each, own, h)
    is_free = ~used & jnp.isnan(take(found.known_port, port))
    return h + jnp.where(jnp.where(is_fitted, is_free, jnp.isnan(value)), jnp.nan, 0)
