"""The problem, linearised at one estimate, with a place for every error that it may have.

An error is a direction in a real vector. The vector has the parts of the meters, as in
`inference/response.py`, and then two numbers for each conductor: a complex current that the model
lacks there. Such a current shows in the meters of that conductor, and in the injection of its bus.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from jaxcse._padding import padded
from jaxcse._threads import Threads
from jaxcse.analysis.branches import selection
from jaxcse.estimation.linearization import Linearized
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.layout import Side
from jaxcse.planning.meters import Source
from jaxcse.planning.setup import Setup

AT_ONCE = 4  # So many estimates, or substitutions, share the cores.


class Places:
    """Where things are in the vector, for one estimator."""

    def __init__(self, setup: Setup) -> None:
        plan, circuit = setup.plan, setup.circuit
        self.circuit, self.rows = circuit, np.asarray(plan.row_place)[: len(setup.layout)]
        # The two parts of each bus's zero injection and of each link's Ohm's law, or -1. Only a
        # coupler has such a law.
        self.zero_injections = np.full((circuit.n_buses, 2), -1)
        self.laws = np.full((len(circuit.from_bus), 2), -1)

        self.parts = 0
        self.ports: list[np.ndarray] = []  # By group: (ports, meters). The padding reads port 0.
        for group, ports in zip(plan.groups, setup.meter_ports, strict=True):
            source, bus, link = map(np.asarray, (group.source, group.bus, group.branch))
            parts = self.parts + np.arange(2 * len(source)).reshape(2, -1).T
            self.parts += parts.size
            is_zero = source == Source.ZERO_INJECTION
            is_law = (source == Source.OHMS_LAW) & (link >= 0)
            self.zero_injections[bus[is_zero, 0]] = parts[is_zero]
            self.laws[link[is_law]] = parts[is_law]
            self.ports.append(padded(ports, len(source)).T)

        # The port of the return that each bus's injection is part of, or -1.
        returns, bus = circuit.topology.grounding.returns, circuit.topology.conductor_bus
        self.return_port = np.full(circuit.n_buses, -1)
        self.return_port[returns.bus] = circuit.grounding_ports[returns.form - len(returns)]

        # From the parts of the conductors' currents to those of the ports.
        own = circuit.current_port(Side.FROM, np.arange(len(bus)))
        fed = own, circuit.current_port(Side.BUS, bus), self.return_port[bus]
        feeds = sum(selection(ports, len(circuit.port_bus)) for ports in fed)
        self.feeds = sparse.kron(feeds, sparse.eye_array(2), "csc")
        self.columns = np.concatenate(
            [np.tile(_real_columns(ports), (2, 1)) for ports in self.ports], axis=None
        )
        widths = [np.full(2 * ports.shape[1], 2 * len(ports)) for ports in self.ports]
        self.starts = np.append(0, np.cumsum(np.concatenate(widths))).astype(np.int32)

    def of_conductors(self, conductors: np.ndarray) -> np.ndarray:
        """(members, 2 * conductors) The entries for conductors shaped (members, conductors)."""
        return self.parts + _real_columns(conductors.T)


def _real_columns(ports: np.ndarray) -> np.ndarray:
    return (2 * ports.T[:, :, None] + np.arange(2)).reshape(-1, 2 * len(ports)).astype(np.int32)


class ErrorResponse:
    """The objective's response to errors, at an estimate or at the `flat` start of its problem.

    Attributes:
        gradient: Half the derivative of the objective by each entry of the vector.
        weight: For each part of a meter, the slope of its weighted residual by its model.
        voltage: By bus.
        slopes: (parts, 2 * ports). The derivatives of the weighted residuals by the ports' parts.
    """

    def __init__(self, places: Places, estimate: Estimate, flat: bool) -> None:
        found, self._settle = Linearized.at(estimate).response(flat)
        gradient, self.weight, self._spread, self.voltage = map(np.asarray, found[:4])
        self.places = places

        entries: list[np.ndarray] = []
        for ports, slopes in zip(places.ports, found.slopes, strict=True):
            by_port = np.asarray(slopes)[: 2 * len(ports)].T
            entries += by_port.real, by_port.imag
        matrix = np.concatenate(entries, axis=None), places.columns, places.starts
        self.slopes = sparse.csr_array(matrix, (places.parts, places.feeds.shape[0]))
        self.gradient = self._extended(gradient)

    def noise(self, draws: int, first_seed: int = 0) -> "Noise":
        """The gradients of so many scans of noise alone."""

        def gradients(seed: int) -> np.ndarray:
            # Random signs have the variance that we need, and cost least to draw.
            bits = np.frombuffer(np.random.default_rng(seed).bytes(parts // 8 + 1), np.uint8)
            signs = 2 * np.unpackbits(bits)[:parts].view(np.int8) - 1
            return self._extended(self._respond(signs * self._spread))

        parts = self.places.parts
        with Threads(AT_ONCE) as pool:
            found = list(pool.map(gradients, range(first_seed, first_seed + draws)))
        return Noise(self.places, np.stack(found, 1))

    def signatures(self, index: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """What each of the `directions`, by the entries `index`, adds to the weighted residuals
        once the state has settled. The products of these rows are their e . S e."""
        found, parts = [], self.places.parts
        for direction in directions:
            vector = np.zeros(len(self.gradient))
            vector[index] = direction
            offset = vector[:parts]
            if index.max() >= parts:
                offset += self.slopes @ (self.places.feeds @ vector[parts:])
            found.append(self._spread * self._respond(offset))
        return np.array(found)

    def _respond(self, offset: np.ndarray) -> np.ndarray:
        return np.asarray(self._settle(offset))

    def _extended(self, gradient: np.ndarray) -> np.ndarray:
        return np.concatenate([gradient, gradient @ self.slopes @ self.places.feeds])


class Noise(NamedTuple):
    """Draws of the gradient when nothing is wrong."""

    places: Places
    gradients: np.ndarray  # (entries, draws)

    def covariance(self, index: np.ndarray) -> np.ndarray:
        """(members, entries, entries) The covariance within each row of entries."""
        own = self.gradients[index]
        return own @ own.mT / own.shape[2]
