"""The admittances and the islands of a network that is passed to a call, and may be traced."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, stored, take, total, unit_phasor, where
from jaxcse._compile import Compiled
from jaxcse._eager import eager
from jaxcse.grid.circuit import Conductors, Parameters, branch_model
from jaxcse.grid.islands import Islands
from jaxcse.grid.wiring import feeder_start
from jaxcse.planning.plan import Admittances, Plan, Ports, Switching, Wiring


@jax.jit  # So that it is traced only once
def circuit_values(ports: Ports, network: Parameters | Conductors) -> Array:
    if isinstance(network, Conductors):
        return stored(network.switched())
    values = branch_model(network, unit_phasor(network.shift), ports.is_coupler, ports.siemens)
    return stored(jnp.concatenate(values))


def coefficients(plan: Plan, wiring: Wiring, values: Array, g: int) -> Array:
    custom = plan.groups[g].custom if g < len(plan.groups) else None
    ends = 2 * (wiring.feeder.width if wiring.feeder else 1)
    ports = custom.voltages + custom.currents if custom else ends if g == len(plan.groups) else 1
    source, destination = wiring.coefficients[g]
    flat = jnp.zeros(len(plan.solver.groups[g].node) * ports, complex)
    return add_at(flat, destination, take(values, source)).reshape(-1, ports)


@eager
def admittances(plan: Plan, wiring: Wiring, network: Parameters) -> Admittances:
    values = circuit_values(wiring.ports, network)
    each = map(partial(coefficients, plan, wiring, values), range(len(plan.groups)))
    wrong = ~jnp.isfinite(values)
    if wiring.feeder is None:
        wrong = wrong.reshape(-1, len(network.tap)) | ~(network.tap > 0)
    found = stored(tuple(each))  # So are their cotangents, which XLA would work out entry by entry
    return Admittances(found, total(wrong) == 0)


@eager
def branch_ends(plan: Plan, wiring: Wiring, network: Parameters) -> Array:
    """As `Setup.ends`."""
    return coefficients(plan, wiring, circuit_values(wiring.ports, network), len(plan.groups))


@Compiled
def switching(wiring: Wiring, in_service: Array, shift: Array | None, load: Array) -> Switching:
    reference = _references(wiring, in_service)
    powered = add_at(jnp.zeros(len(load), bool), reference, wiring.islands.has_generator)
    if shift is None:
        flat, anchor = feeder_start(wiring.feeder.start, wiring.feeder.source_site, reference)
    else:
        angle = _no_load_angle(wiring.islands, shift)
        flat = unit_phasor(angle + take(wiring.case_va - angle, reference))
        anchor = reference == jnp.arange(len(reference))
    return Switching(in_service, load != 0, reference, powered, flat, anchor)


def _no_load_angle(islands: Islands, shift: Array) -> Array:
    def double(_: Any, path: tuple[Array, Array]) -> tuple[Array, Array]:
        angle, ancestor = path  # As in `Islands.no_load_angle`
        return angle + take(angle, ancestor), take(ancestor, ancestor)

    path = (
        islands.parent_sign * take(lax.stop_gradient(shift), islands.parent_branch),
        islands.parent,
    )
    return lax.fori_loop(0, len(shift).bit_length(), double, path)[0]


def _references(wiring: Wiring, in_service: Array) -> Array:
    """In the order of rank, each bus points at a better bus of its island. Every round hooks the
    worse of a branch's two targets onto the better, and then shortens the chains."""
    by_rank = wiring.islands.by_rank
    alone = jnp.arange(len(by_rank), dtype=by_rank.dtype)
    rank = add_at(jnp.zeros_like(alone), by_rank, alone)
    ends = take(rank, jnp.stack([wiring.from_bus, wiring.to_bus]))

    def split(target: Array) -> Array:
        a, b = take(target, ends)
        return jnp.any(in_service & (a != b))

    def join(target: Array) -> Array:
        a, b = take(target, ends)
        worse = jnp.maximum(a, b)
        target = target.at[worse].min(where(in_service, jnp.minimum(a, b), worse))
        return take(target, take(target, target))

    opened = jnp.any(wiring.in_service & ~in_service)
    first = where(opened, alone, take(rank, take(wiring.islands.reference, by_rank)))
    return take(by_rank, take(lax.while_loop(split, join, first), rank))
