"""The problem, linearised at one estimate, with a place for every error that it may have.

An error is a direction in a real vector. The vector has the parts of the meters, as in
`inference/response.py`, and then four numbers for each branch: a complex current that the model
lacks at its from end, and one at its to end. Such a current shows in the meters at that end, and
in the injection of its bus.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from jaxcse._padding import padded
from jaxcse._threads import Threads
from jaxcse.estimation.linearization import Linearization
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.layout import Side
from jaxcse.planning.meters import Source
from jaxcse.planning.setup import Setup

AT_ONCE = 4  # So many estimates, or substitutions, share the cores.


class Places:
    """Where things are in the vector, for one estimator."""

    def __init__(self, setup: Setup) -> None:
        plan, circuit, layout = setup.plan, setup.circuit, setup.layout
        self.rows = np.asarray(plan.row_place)[: len(layout)]
        # The two parts of each bus's zero injection and of each coupler's Ohm's law, or -1.
        self.zero_injections = np.full((circuit.n_buses, 2), -1)
        self.couplers = np.full((len(circuit.from_bus), 2), -1)

        of_row = np.append(layout.port(circuit), [-1])
        self.parts = 0
        self.ports: list[np.ndarray] = []  # By group: (ports, meters), with -1 for none
        others = []
        for group, read in zip(plan.groups, setup.meter_ports, strict=True):
            source, bus = np.asarray(group.source), np.asarray(group.bus)[:, 0]
            parts = self.parts + np.arange(2 * len(source)).reshape(2, -1).T
            self.parts += parts.size
            others.append(parts.T[::-1])
            is_zero, is_law = source == Source.ZERO_INJECTION, source == Source.OHMS_LAW
            self.zero_injections[bus[is_zero]] = parts[is_zero]
            self.couplers[np.asarray(group.branch)[is_law]] = parts[is_law]
            if group.custom is None:
                ports = of_row[np.maximum(*map(np.asarray, group.rows))][None]
                ports[0, is_zero] = circuit.current_port(Side.BUS, bus[is_zero])
            else:
                ports = padded(read, len(source)).T
            self.ports.append(np.where(source == Source.PADDING, -1, ports))
        self.other_part = np.concatenate(others, axis=None)

        # From the branches' currents to the ports. The last port stands for those of -1.
        *buses, branch = circuit.topology.links
        own = np.stack([circuit.current_port(side, branch) for side in (Side.FROM, Side.TO)], 1)
        fed = np.stack([own, circuit.current_port(Side.BUS, np.stack(buses, 1))], 2)
        count = len(circuit.port_bus) + 1
        rows = (2 * fed[:, :, None] + np.arange(2)[:, None]).ravel()
        entries = np.ones(len(rows)), rows, np.arange(0, len(rows) + 1, 2)
        self.feeds = sparse.csc_array(entries, (2 * count, 4 * len(branch)))
        self.columns = np.concatenate(
            [np.tile(_real_columns(ports % count), (2, 1)) for ports in self.ports], axis=None
        )
        widths = [np.full(2 * ports.shape[1], 2 * len(ports)) for ports in self.ports]
        self.starts = np.append(0, np.cumsum(np.concatenate(widths))).astype(np.int32)

    def of_branches(self, branches: np.ndarray) -> np.ndarray:
        return self.parts + 4 * branches[:, None] + np.arange(4)


def _real_columns(ports: np.ndarray) -> np.ndarray:
    return (2 * ports.T[:, :, None] + np.arange(2)).reshape(ports.shape[1], -1).astype(np.int32)


class ErrorResponse:
    """The objective's response to errors, at an estimate or at the `flat` start of its problem.

    Attributes:
        gradient: Half the derivative of the objective by each entry of the vector.
        weight: For each part of a meter, the slope of its weighted residual by its model.
        voltage: By bus.
    """

    def __init__(self, places: Places, estimate: Estimate, flat: bool) -> None:
        found, self._settle = Linearization.at(estimate).response(flat)
        gradient, self.weight, self._spread, self.voltage = map(np.asarray, found[:4])
        self.places = places

        entries: list[np.ndarray] = []
        for ports, slopes in zip(places.ports, found.slopes, strict=True):
            by_port = np.asarray(slopes)[: 2 * len(ports)].T
            entries += by_port.real, by_port.imag
        matrix = np.concatenate(entries, axis=None), places.columns, places.starts
        self._slopes = sparse.csr_array(matrix, (places.parts, places.feeds.shape[0]))
        self.gradient = self._extended(gradient)

    def noise(self, draws: int) -> "Noise":
        """The covariance of the gradient, from so many scans of noise alone. They are seeded."""

        def gradients(seed: int) -> np.ndarray:
            # Random signs have the variance that we need, and cost least to draw.
            bits = np.frombuffer(np.random.default_rng(seed).bytes(parts // 8 + 1), np.uint8)
            signs = 2 * np.unpackbits(bits)[:parts].view(np.int8) - 1
            return self._extended(self._respond(signs * self._spread))

        parts, other = self.places.parts, self.places.other_part
        own, across, by_branch = np.zeros(parts), np.zeros(parts), []
        with Threads(AT_ONCE) as pool:
            for gradient in pool.map(gradients, range(draws)):
                own += gradient[:parts] ** 2
                across += gradient[:parts] * gradient[other]
                by_branch.append(gradient[parts:].reshape(-1, 4))
        ends = np.stack(by_branch, 1)
        return Noise(self.places, own / draws, across / draws, ends.mT @ ends / draws)

    def signatures(self, index: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """What each of the `directions`, by the entries `index`, adds to the weighted residuals
        once the state has settled. The products of these rows are their e . S e."""
        found, parts = [], self.places.parts
        for direction in directions:
            vector = np.zeros(len(self.gradient))
            vector[index] = direction
            offset = vector[:parts]
            if index.max() >= parts:
                offset += self._slopes @ (self.places.feeds @ vector[parts:])
            found.append(self._spread * self._respond(offset))
        return np.array(found)

    def _respond(self, offset: np.ndarray) -> np.ndarray:
        return np.asarray(self._settle(offset))

    def _extended(self, gradient: np.ndarray) -> np.ndarray:
        return np.concatenate([gradient, gradient @ self._slopes @ self.places.feeds])


class Noise(NamedTuple):
    """The covariance of the gradients when nothing is wrong, within each meter and each branch."""

    places: Places
    own: np.ndarray  # By part of a meter
    across: np.ndarray  # With the meter's other part
    by_branch: np.ndarray  # (branches, 4, 4)

    def covariance(self, index: np.ndarray) -> np.ndarray:
        """For each row of entries, which are those of one meter or of one branch."""
        if index.shape[1] == 4:
            return self.by_branch[(index[:, 0] - self.places.parts) // 4]
        is_own = np.eye(index.shape[1], dtype=bool)
        return np.where(is_own, self.own[index][:, None], self.across[index][:, None])
