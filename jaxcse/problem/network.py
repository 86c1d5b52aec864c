"""The admittances and the islands of a network that is passed to a call, and may be traced."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, take, unit_phasor
from jaxcse._compile import compiled
from jaxcse.grid.circuit import Conductors, Parameters, branch_model
from jaxcse.grid.islands import Islands
from jaxcse.grid.wiring import feeder_start
from jaxcse.planning.plan import Admittances, Plan, Ports, Switching, Wiring


@jax.jit  # Several programs then trace it only once.
def circuit_values(ports: Ports, network: Parameters | Conductors) -> Array:
    """The value of each of the circuit's entries."""
    if isinstance(network, Conductors):
        return network.switched()
    values = branch_model(network, unit_phasor(network.shift), ports.is_coupler, ports.siemens)
    return jnp.concatenate(values)


def _coefficients(plan: Plan, wiring: Wiring, values: Array, g: int) -> Array:
    """(terms, ports) The coefficients of the solver's group g, from the circuit's values."""
    custom = plan.groups[g].custom if g < len(plan.groups) else None
    ends = 2 * (wiring.feeder.width if wiring.feeder else 1)
    ports = custom.voltages + custom.currents if custom else ends if g == len(plan.groups) else 1
    source, destination = wiring.coefficients[g]
    flat = jnp.zeros(len(plan.solver.groups[g].node) * ports, complex)
    return add_at(flat, destination, take(values, source)).reshape(-1, ports)


@compiled
def admittances(plan: Plan, wiring: Wiring, network: Parameters) -> Admittances:
    values = circuit_values(wiring.ports, network)
    is_valid = jnp.isfinite(values).all()
    if wiring.feeder is None:
        is_valid &= (network.tap > 0).all()
    by_group = tuple(_coefficients(plan, wiring, values, g) for g in range(len(plan.groups)))
    return Admittances(by_group, is_valid)


@compiled
def branch_ends(plan: Plan, wiring: Wiring, network: Parameters) -> Array:
    """The coefficients of the currents at the ends of the branches, as in `Setup.ends`."""
    return _coefficients(plan, wiring, circuit_values(wiring.ports, network), len(plan.groups))


@compiled
def switching(wiring: Wiring, in_service: Array, shift: Array | None, load: Array) -> Switching:
    """The islands and the flat start, with these branches in service."""
    reference = _references(wiring, in_service)
    powered = add_at(jnp.zeros(len(load), bool), reference, wiring.islands.has_generator)
    if shift is None:
        flat, holds_angle = feeder_start(wiring.feeder.start, wiring.feeder.source_site, reference)
    else:
        angle = _no_load_angle(wiring.islands, shift)
        flat = unit_phasor(angle + take(wiring.case_va - angle, reference))
        holds_angle = reference == jnp.arange(len(reference))
    return Switching(in_service, load != 0, reference, powered, flat, holds_angle)


def _no_load_angle(islands: Islands, shift: Array) -> Array:
    """Each bus's sum of the phase shifts on its path to the reference, by pointer doubling."""

    def double(_: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        angle, ancestor = path
        return angle + take(angle, ancestor), take(ancestor, ancestor)

    to_parent = islands.parent_sign * take(lax.stop_gradient(shift), islands.parent_branch)
    return lax.fori_loop(0, len(shift).bit_length(), double, (to_parent, islands.parent))[0]


def _references(wiring: Wiring, in_service: Array) -> Array:
    """The reference of each bus's island, which is its bus of the lowest rank.

    Buses are numbered by rank here, and each points at a lower one of its island, its *target*.
    Every round hooks the higher of a branch's two targets onto the lower, and shortens the chains.
    """
    by_rank = wiring.islands.by_rank
    alone = jnp.arange(len(by_rank), dtype=by_rank.dtype)
    rank = add_at(jnp.zeros_like(alone), by_rank, alone)
    ends = take(rank, jnp.stack([wiring.from_bus, wiring.to_bus]))

    def is_split(target: Array) -> Array:
        a, b = take(target, ends)
        return jnp.any(in_service & (a != b))

    def join(target: Array) -> Array:
        a, b = take(target, ends)
        higher = jnp.maximum(a, b)
        target = target.at[higher].min(jnp.where(in_service, jnp.minimum(a, b), higher))
        return take(target, take(target, target))

    # If no branch has opened, the analysed islands are a head start.
    has_opened = jnp.any(wiring.in_service & ~in_service)
    first = jnp.where(has_opened, alone, take(rank, take(wiring.islands.reference, by_rank)))
    return take(by_rank, take(lax.while_loop(is_split, join, first), rank))
