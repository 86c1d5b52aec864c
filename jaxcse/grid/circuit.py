"""The network as linear algebra: every voltage and current as a linear form of the state.

The state is the bus voltages, followed by one current for each *coupler*: a branch whose impedance
is so small that its current cannot be told from the voltages at its ends, or is 0. A coupler brings
its own equation, Ohm's law, and no admittance.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from jaxcse._arrays import add_at, namespace, take
from jaxcse._structure import Structure
from jaxcse.grid.network import Network, Topology

COUPLER_IMPEDANCE = 1e-6  # Per unit. Above it, rounding leaves a current good to about 1e-10.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Circuit(Structure):
    """A sparse matrix from the state to the *ports*, which are, in this order: each bus's voltage,
    each bus's injected current, each branch's current at its from end and at its to end, and each
    coupler's departure from Ohm's law."""

    n_buses: int
    from_bus: np.ndarray
    to_bus: np.ndarray
    couplers: np.ndarray
    ohms: float  # The state holds a coupler's current times this, which sizes it like a voltage

    @property
    def n_states(self) -> int:
        return self.n_buses + len(self.couplers)

    def current_port(self, side: Any, index: Any) -> Any:
        """The port of a bus's injection (side 0), or of a branch's from (1) or to (2) end."""
        n, m = self.n_buses, len(self.from_bus)
        return np.array([n, 2 * n, 2 * n + m])[side] + index

    @cached_property
    def law_ports(self) -> np.ndarray:
        return self.current_port(2, len(self.from_bus) + np.arange(len(self.couplers)))

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The port, the state and the place in `values` of each entry, sorted by port."""
        bus, f, t, k = np.arange(self.n_buses), self.from_bus, self.to_bus, self.couplers
        branch, current = np.arange(len(f)), self.n_buses + np.arange(len(k))
        injection, law = self.current_port(0, bus), self.law_ports
        at_from = np.array([self.current_port(1, branch), injection[f]])
        at_to = np.array([self.current_port(2, branch), injection[t]])

        # One line for each array that `values` joins: the ports it feeds, and the state it scales.
        layout: list[tuple[Any, np.ndarray]] = [
            ([bus], bus),
            ([injection], bus),
            (at_from, f), (at_from, t), (at_from[:, k], current),
            (at_to, f), (at_to, t), (at_to[:, k], current),
            ([law], f[k]), ([law], t[k]), ([law], current),
        ]  # fmt: skip
        entries, first = [], 0
        for fed, state in layout:
            entries += [(port, state, first + np.arange(len(state))) for port in fed]
            first += len(state)
        port, state, source = np.concatenate(entries, axis=1).astype(np.int32)
        order = np.argsort(port, kind="stable")
        return port[order], state[order], source[order]

    @np.errstate(all="ignore")  # What is not finite makes the estimate INVALID
    def values(self, network: Network) -> Any:
        """The matrix's values, from MATPOWER's branch model. NumPy arrays give a NumPy array."""
        xp = namespace(network)
        on, k = network.in_service, self.couplers
        conducts = on & ~np.isin(np.arange(len(self.from_bus)), k)

        impedance = network.r + 1j * network.x
        series_from = conducts / xp.where(conducts, impedance, 1)
        series_to = conducts / xp.where(conducts, impedance + network.series_asymmetry, 1)
        charging_from = on * (network.g + 1j * network.b) / 2
        charging_to = charging_from + on * network.shunt_asymmetry / 2
        ratio = xp.exp(-1j * network.shift) / network.tap  # Across the ideal transformer

        return xp.concatenate([
            xp.ones(self.n_buses),
            network.shunt,
            (series_from + charging_from) / network.tap**2,
            -series_from * ratio.conj(),
            on[k] * ratio[k].conj() / self.ohms,
            -series_to * ratio,
            series_to + charging_to,
            on[k] / -self.ohms,
            ratio[k], -xp.ones(len(k)), -impedance[k] / self.ohms,
        ])  # fmt: skip

    def ports(self, values: Any, state: Any) -> Any:
        """Every port's value."""
        port, column, source = self.entries
        count = 2 * self.n_buses + 2 * len(self.from_bus) + len(self.couplers)
        return add_at(np.zeros(count, complex), port, take(values, source) * take(state, column))


def build_circuit(topology: Topology, impedance: np.ndarray, asymmetry: np.ndarray) -> Circuit:
    size = abs(impedance)
    is_coupler = (size < COUPLER_IMPEDANCE) & (asymmetry == 0)
    ordinary = size[size >= COUPLER_IMPEDANCE]
    ohms = 10 ** np.round(np.log10(np.median(ordinary))) if len(ordinary) else 0.01
    couplers = np.flatnonzero(is_coupler).astype(np.int32)
    return Circuit(len(topology.bus_ids), topology.from_bus, topology.to_bus, couplers, float(ohms))
