"""Currents, powers and fitted readings from an estimate's state.

One estimate whose numbers are at hand goes through NumPy, which is done long before XLA could
compile it. A batch, or a traced estimate, goes through the same code in JAX.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcse._arrays import UNKNOWN, namespace
from jaxcse._compile import compiled, is_traced
from jaxcse.estimation.plan import Plan
from jaxcse.grid.network import Network
from jaxcse.measurements import functions
from jaxcse.measurements.layout import ANGLE_KINDS, VOLTAGE_KINDS, Side
from jaxcse.measurements.predict import predict
from jaxcse.measurements.scan import Measurements

UNDETERMINED = 1e-3  # The drift, out of 1, at which a coupler's current counts as unknown


class State(NamedTuple):
    voltage: Any
    unknowns: Any  # Of every node, in the solver's order
    drift: Any  # A change of the couplers' currents that no reading would notice
    scan: Measurements
    used: Any


Quantity = Callable[[Plan, Side, Network, State], Any]


def derive(quantity: Quantity, side: Side, plan: Plan, network: Network, state: State) -> jax.Array:
    if state.voltage.ndim > 1 or state.scan.layout.custom or is_traced((network, state)):
        return _over_batch(quantity, side, plan, network, state)
    with np.errstate(invalid="ignore"):
        return jax.device_put(quantity(plan, side, *jax.device_get((network, state))))


@partial(compiled, static=3)
def _over_batch(quantity: Quantity, side: Side, plan: Plan, network: Network, state: State) -> Any:
    mapped: Any = partial(quantity, plan, side)
    for _ in range(state.voltage.ndim - 1):
        mapped = jax.vmap(mapped, (0 if network.r.ndim > 1 else None, 0))
    return mapped(network, state)


def ports(plan: Plan, network: Network, state: State) -> tuple[Any, Any]:
    """Every port of the circuit, and whether the readings leave it unknown."""
    xp, circuit = namespace(network, state), plan.circuit
    values, couplers = circuit.values(network), state.unknowns[plan.node[circuit.n_buses :]]
    found = circuit.ports(values, xp.concatenate([state.voltage, couplers]))
    if not len(couplers):
        return found, np.zeros(len(found), bool)
    drift = circuit.ports(values, xp.concatenate([xp.zeros(circuit.n_buses), state.drift]))
    return found, abs(drift) * circuit.ohms > UNDETERMINED


def current(plan: Plan, side: Side, network: Network, state: State) -> Any:
    _, i, mark = _at_side(plan, side, network, state)
    return i + mark


def power(plan: Plan, side: Side, network: Network, state: State) -> Any:
    u, i, mark = _at_side(plan, side, network, state)
    return functions.power(i, u) + mark


def _at_side(plan: Plan, side: Side, network: Network, state: State) -> tuple[Any, Any, Any]:
    """The voltages and currents on one side of every bus or branch, and NaN to add to what is
    unknown. Adding it last keeps it out of the derivatives of everything else."""
    bus = (np.arange(network.n_buses), network.from_bus, network.to_bus)[side]
    port = plan.circuit.current_port(side, np.arange(len(bus)))
    found, unknown = ports(plan, network, state)
    return found[bus], found[port], namespace(unknown).where(unknown[port], UNKNOWN, 0)


def fitted(plan: Plan, _: Side, network: Network, state: State) -> Any:
    xp, layout, (found, unknown) = namespace(state), state.scan.layout, ports(plan, network, state)
    h = predict(layout, network.topology, plan.circuit, found, state.scan.parameters)
    turns = xp.round(xp.nan_to_num(state.scan.value - h) / (2 * np.pi))
    h += 2 * np.pi * turns * np.isin(layout.kind, ANGLE_KINDS)
    blind = unknown[plan.circuit.current_port(layout.side, layout.index)]
    return h + xp.where(blind & ~np.isin(layout.kind, VOLTAGE_KINDS) & ~state.used, np.nan, 0)
