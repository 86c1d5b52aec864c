"""What an estimate takes from the network's numbers. It is worked out once for the network that
was analysed, and on every call for one that is passed in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse.estimation.plan import Bank, Plan
from jaxcse.grid.network import Network
from jaxcse.kkt.pure import add_at, take


class Grid(NamedTuple):
    coefficients: dict[int, Array]  # By bank, the prior last: (terms, ports)
    connected: dict[int, Array]  # By bank: whether each meter's branch is in service
    valid: Array

    # Per bus. An island is labelled by its reference bus; None stands for a single one.
    island: Array | None
    powered: Array  # Per island: whether it has a generator
    loaded: Array

    # Per node.
    flat: Array  # Voltages of size 1, turned by the phase shifts, at the reference's angle
    is_reference: Array
    is_open: Array  # The current of a coupler that is out of service

    def total(self, bus: np.ndarray, values: Array) -> Array:
        """For each island, the sum of values that sit at these buses. Flags give "any"."""
        if self.island is None:
            return values.any() if values.dtype == bool else values.sum()
        sums = jnp.zeros(self.island.shape, values.dtype).at[take(self.island, bus)]
        return sums.max(values) if values.dtype == bool else sums.add(values)

    def at(self, by_island: Array, bus: np.ndarray) -> Array:
        """Each island's value, at these buses."""
        if self.island is None or not jnp.ndim(by_island):
            return jnp.broadcast_to(by_island, bus.shape)
        return take(by_island, take(self.island, bus))


def coefficients(bank: Bank, values: Array) -> Array:
    flat = jnp.zeros(bank.terms * bank.ports, complex)
    return add_at(flat, bank.destination, take(values, bank.source)).reshape(bank.terms, bank.ports)


def describe(plan: Plan, network: Network, as_analysed: bool) -> Grid:
    islands, banks = plan.islands, dict(enumerate([*plan.banks, plan.prior]))
    values = plan.circuit.values(network)
    in_service = jnp.append(network.in_service, True)  # Branch -1 is no branch
    usual = islands.by_rank[islands.usual_rank]
    reference = usual if as_analysed else islands.reference(network.in_service)

    angle = islands.no_load_angle(lax.stop_gradient(network.shift))
    angle += take(network.topology.case_va - angle, reference)
    buses, bus = np.arange(len(usual)), plan.bus_of_node
    branch = np.full(plan.nodes, -1)
    branch[plan.node[len(buses) :]] = plan.circuit.couplers
    grid = Grid(
        coefficients={g: coefficients(bank, values) for g, bank in banks.items()},
        connected={g: in_service[bank.meters.branch].all(axis=1) for g, bank in banks.items()},
        valid=jnp.isfinite(values).all() & (network.tap > 0).all(),
        island=None if as_analysed and islands.single else jnp.asarray(reference),
        powered=jnp.array(True),
        loaded=network.load != 0,
        flat=jnp.where(plan.is_bus, take(lax.complex(jnp.cos(angle), jnp.sin(angle)), bus), 0),
        is_reference=plan.is_bus & (take(reference, bus) == bus),
        is_open=~in_service[branch],
    )
    return grid._replace(powered=grid.total(buses, jnp.asarray(islands.has_generator)))


describe_once = jax.jit(describe, static_argnums=(0, 2))
