"""The network as linear algebra: every voltage and current as a linear form of the state.

The state is the bus voltages, followed by one current for each *coupler*: a branch whose impedance
is so small that its current cannot be told from the voltages at its ends, or is 0. A coupler brings
its own equation, Ohm's law, and no admittance.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcse._padding import pad, standard_size
from jaxcse._structure import Structure
from jaxcse.grid.network import COUPLER_IMPEDANCE, Topology


class Parameters(NamedTuple):
    """The arrays of a `Network` that make its admittances, padded to the circuit's `capacity`."""

    r: Any
    x: Any
    g: Any
    b: Any
    tap: Any
    shift: Any
    in_service: Any
    series_asymmetry: Any
    shunt_asymmetry: Any
    shunt: Any


FILL = Parameters(1, 0, 0, 0, 1, 0, False, 0, 0, 0)  # A branch that is out of service


class Conductors(NamedTuple):
    """What a feeder has in place of `Parameters`: see conductors.py."""

    values: Any  # Of the circuit's entries, with every branch in service
    owner: Any  # The conductor that each needs to be in service, or -1
    in_service: Any
    shift: None = None

    def switched(self) -> Any:
        """The values of the entries."""
        return self.values * ((self.owner < 0) | self.in_service[self.owner])


@np.errstate(all="ignore")  # An admittance that is not finite fails the estimate, in our own words
def branch_model(network: Parameters, phasor: Any, is_coupler: Any, siemens: Any) -> list[Any]:
    """MATPOWER's, as the values of a `Circuit`'s entries once they are joined. `phasor` is
    exp(j shift), `siemens` is 1 / `Circuit.ohms`, and `ratio` is that across the ideal transformer.
    It is arithmetic alone, so planning and posing share it."""
    on, impedance = network.in_service, network.r + 1j * network.x
    conducts, coupled = on & ~is_coupler, (on & is_coupler) * siemens
    series_from = _admittance(impedance, conducts)
    series_to = _admittance(impedance + network.series_asymmetry, conducts)
    charging_from = 0.5 * on * (network.g + 1j * network.b)
    charging_to = charging_from + 0.5 * on * network.shunt_asymmetry
    turns = 1 / network.tap
    ratio = turns * phasor.conj()
    return [
        np.ones(len(on), complex),
        network.shunt,
        (series_from + charging_from) * turns**2,
        (coupled - series_from) * ratio.conj(),
        -series_to * ratio - coupled,
        series_to + charging_to,
        -ratio,
        impedance * siemens,
    ]


def _admittance(impedance: Any, conducts: Any) -> Any:
    """XLA takes far longer to compile a complex quotient than real ones."""
    z = conducts * impedance + ~conducts
    return z.conj() * (conducts / (z.real**2 + z.imag**2))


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

    @property
    def capacity(self) -> int:
        """The padded length of arrays by bus and by branch."""
        count = max(self.n_buses, len(self.from_bus))
        return standard_size(count, 128)

    @property
    def is_coupler(self) -> np.ndarray:
        return np.isin(np.arange(self.capacity), self.couplers)

    def current_port(self, side: Any, index: Any) -> Any:
        """The port of a bus's injection (side 0), or of a branch's from (1) or to (2) end."""
        n, m = self.n_buses, len(self.from_bus)
        return np.array([n, 2 * n, 2 * n + m])[side] + index

    def is_voltage(self, port: np.ndarray) -> np.ndarray:
        return port < self.n_buses

    @property
    def port_bus(self) -> np.ndarray:
        """The bus at which each port is."""
        every, f, t = np.arange(self.n_buses), self.from_bus, self.to_bus
        return np.concatenate([every, every, f, t, f[self.couplers]], dtype=np.int32)

    def parameters(self, network: Any) -> Any:
        """A network's numbers, which may be traced, as `branch_model` takes them."""
        fills = FILL._asdict().items()
        return Parameters(*(pad(getattr(network, name), self.capacity, x) for name, x in fills))

    @np.errstate(all="ignore")
    def values(self, network: Any) -> np.ndarray:
        """Those of the entries, from NumPy's `parameters`."""
        phasor = np.exp(1j * network.shift)
        return np.concatenate(branch_model(network, phasor, self.is_coupler, 1 / self.ohms))

    @cached_property
    def law_ports(self) -> np.ndarray:
        return self.current_port(2, len(self.from_bus) + np.arange(len(self.couplers)))

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The port, the state and the place in `branch_model` of each entry, sorted by port."""
        bus, f, t, k = np.arange(self.n_buses), self.from_bus, self.to_bus, self.couplers
        branch, current = np.arange(len(f)), self.n_buses + np.arange(len(k))
        injection, law = self.current_port(0, bus), self.law_ports
        at_from = [self.current_port(1, branch), injection[f]]
        at_to = [self.current_port(2, branch), injection[t]]
        far_from, far_to = t.copy(), f.copy()  # What drives an end, besides its own voltage
        far_from[k] = far_to[k] = current

        # The ports that are fed, the state, the array of `branch_model` and the place in it.
        layout: list[tuple[Any, np.ndarray, int, np.ndarray]] = [
            ([bus], bus, 0, bus), ([injection], bus, 1, bus),
            (at_from, f, 2, branch), (at_from, far_from, 3, branch),
            (at_to, far_to, 4, branch), (at_to, t, 5, branch),
            ([law], t[k], 0, k), ([law], f[k], 6, k), ([law], current, 7, k),
        ]  # fmt: skip
        entries = [
            (port, state, array * self.capacity + place)
            for fed, state, array, place in layout
            for port in fed
        ]
        port, state, source = np.concatenate(entries, axis=1).astype(np.int32)
        order = np.argsort(port, kind="stable")
        return port[order], state[order], source[order]


def build_circuit(topology: Topology, impedance: np.ndarray, asymmetry: np.ndarray) -> Circuit:
    size = abs(impedance)
    is_coupler = (size < COUPLER_IMPEDANCE) & (asymmetry == 0)
    ordinary = size[size >= COUPLER_IMPEDANCE]
    ohms = 10 ** np.round(np.log10(np.median(ordinary))) if len(ordinary) else 0.01
    couplers = np.flatnonzero(is_coupler).astype(np.int32)
    return Circuit(len(topology.bus_ids), topology.from_bus, topology.to_bus, couplers, float(ohms))
