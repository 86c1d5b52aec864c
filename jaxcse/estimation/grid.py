"""What an estimate takes from the network's numbers. It is worked out once for the network that
was analysed, and on every call for one that is passed in."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, namespace, take
from jaxcse.estimation.banks import coefficients
from jaxcse.estimation.plan import Plan
from jaxcse.grid.network import Network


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
        sums = namespace(self.island, values).zeros(self.island.shape, values.dtype)
        return add_at(sums, take(self.island, bus), values)

    def at(self, by_island: Array, bus: np.ndarray) -> Array:
        """Each island's value, at these buses."""
        if self.island is None or not np.ndim(by_island):
            return namespace(by_island).broadcast_to(by_island, bus.shape)
        return take(by_island, take(self.island, bus))


def describe(plan: Plan, network: Network) -> Grid:
    """A network of NumPy arrays must be the one that was analysed."""
    xp, islands = namespace(network), plan.islands
    banks = dict(enumerate([*plan.banks, plan.prior]))
    values = plan.circuit.values(network)
    in_service = xp.append(network.in_service, True)  # Branch -1 is no branch
    reference: Any = islands.usual_reference if xp is np else islands.reference(network.in_service)

    angle = islands.no_load_angle(network.shift if xp is np else lax.stop_gradient(network.shift))
    angle += take(plan.case_va - angle, reference)
    powered = add_at(np.zeros(len(reference), int), reference, islands.has_generator) > 0
    single = xp is np and islands.single
    bus, branch = plan.bus_of_node, np.full(plan.nodes, -1)
    branch[plan.node[plan.circuit.n_buses :]] = plan.circuit.couplers
    return Grid(
        coefficients={g: coefficients(bank, values) for g, bank in banks.items()},
        connected={g: in_service[bank.meters.branch].all(axis=1) for g, bank in banks.items()},
        valid=xp.isfinite(values).all() & (network.tap > 0).all(),
        island=None if single else reference,
        powered=powered.any() if single else powered,
        loaded=network.load != 0,
        flat=plan.is_bus * take(xp.cos(angle) + 1j * xp.sin(angle), bus),
        is_reference=plan.is_bus & (take(reference, bus) == bus),
        is_open=~in_service[branch],
    )
