"""The admittances and the islands of a network that is passed to a call, and may be traced."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse._compile import compiled
from jaxcse.grid.parameters import CircuitParameters
from jaxcse.planning.plan import Admittances, NetworkPlan, Plan, PortMatrix, Switching


@jax.jit  # Several programs then trace this function only once.
def circuit_values(ports: PortMatrix, network: CircuitParameters) -> Array:
    """(values,) The numbers that the circuit's entries take."""
    return network.values_in_jax(ports.is_coupler, ports.siemens)


def _coefficients(plan: Plan, network_plan: NetworkPlan, values: Array, g: int) -> Array:
    """(terms, ports) The coefficients of the solver's group g, from the circuit's values."""
    places = network_plan.coefficients[g]
    flat = jnp.zeros(len(plan.solver.groups[g].node) * places.ports, complex)
    return add_at(flat, places.destination, take(values, places.source)).reshape(-1, places.ports)


@compiled
def admittances(plan: Plan, network_plan: NetworkPlan, network: CircuitParameters) -> Admittances:
    values = circuit_values(network_plan.ports, network)
    is_valid = jnp.isfinite(values).all() & network.is_in_range()
    by_group = (_coefficients(plan, network_plan, values, g) for g in range(len(plan.groups)))
    return Admittances(tuple(by_group), is_valid)


@compiled
def flow_coefficients(plan: Plan, network_plan: NetworkPlan, network: CircuitParameters) -> Array:
    """(terms, ports) The coefficients of the group that gives the flows' error bars."""
    values = circuit_values(network_plan.ports, network)
    return _coefficients(plan, network_plan, values, len(plan.groups))


@compiled
def switching(
    network_plan: NetworkPlan, in_service: Array, shift: Array | None, load: Array
) -> Switching:
    """The islands and the flat start. `in_service` and `shift` are the circuit's parameters."""
    islands, reference = network_plan.islands, _references(network_plan, in_service)
    powered = add_at(jnp.zeros(len(load), bool), reference, islands.has_generator)
    flat, holds_angle = network_plan.flat_start.in_jax(islands, shift, reference)
    return Switching(in_service, load != 0, reference, powered, flat, holds_angle)


def _references(network_plan: NetworkPlan, in_service: Array) -> Array:
    """(buses,) The reference of each bus's island, which is its bus of the lowest rank.

    Buses are numbered by rank here, and each points at a lower one of its island, its *target*.
    Every round hooks the higher of a link's two targets onto the lower, and shortens the chains.
    """
    by_rank, analysed = network_plan.islands.by_rank, network_plan.islands.reference
    alone = jnp.arange(len(by_rank), dtype=by_rank.dtype)
    rank = add_at(jnp.zeros_like(alone), by_rank, alone)
    ends = take(rank, jnp.stack([network_plan.from_bus, network_plan.to_bus]))

    def is_split(target: Array) -> Array:
        a, b = take(target, ends)
        return jnp.any(in_service & (a != b))

    def join(target: Array) -> Array:
        a, b = take(target, ends)
        higher = jnp.maximum(a, b)
        target = target.at[higher].min(jnp.where(in_service, jnp.minimum(a, b), higher))
        return take(target, take(target, target))

    # If no branch has opened, the analysed islands are a head start.
    has_opened = jnp.any(network_plan.in_service & ~in_service)
    first = jnp.where(has_opened, alone, take(rank, take(analysed, by_rank)))
    return take(by_rank, take(lax.while_loop(is_split, join, first), rank))
