"""What each wiring of a metering point would add to the weighted residuals, at an estimate.

The linearised problem keeps its rows where they are, so a wiring is put as an offset of theirs. If
the rows only change places, as the three phases of one meter do, each gets the other's value.
Otherwise:

- The injections are offset so that they read as before once the loads are on their new phases.
  That moves a customer's readings, and the zero injection of the phase that it goes to.
- A voltage or a flow is offset by what its new place reads beyond its old one, once the loads have
  moved. At the end of a line, a customer's own load makes most of that difference.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import permutations

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from jaxcse._padding import padded, standard_size
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.kinds import Hypothesis
from jaxcse.analysis.hypotheses.phases import moved_rows, reads_current, wirings
from jaxcse.analysis.identification.linear import ErrorResponse, Places
from jaxcse.estimation.result import Estimate, circuit_and_flows
from jaxcse.grid.network import Network
from jaxcse.measurements.kinds import ANGLE_KINDS, Kind
from jaxcse.measurements.layout import Layout, Side, plain_layout
from jaxcse.solving.results import Flows, predict

LEAST_ROWS = 512  # Padding to so many rows costs little, and shares a program
LEAKAGE = 1e-10  # This share of a bus's admittance, to ground, settles the voltages that float
COLUMNS_AT_ONCE = 64  # Of the impedance matrix, which is dense


class Wirings:
    """Every wiring of every metering point among the first so many rows, the given ones included.

    Attributes:
        hypotheses: One for each wiring.
        point: (wirings,). The first row of each wiring's metering point.
        is_given: (wirings,). Whether it is the wiring that the scan states.
        others: How many wirings are not.
    """

    def __init__(self, network: Network, layout: Layout, count: int) -> None:
        topology, self._network = network.topology, network
        each = [wiring for own in wirings(topology, layout, count) for wiring in own]
        self.hypotheses = [kinds.wrong_phase(wiring) for wiring in each]
        self.point = np.array([wiring.rows[0] for wiring in each], int)
        self.is_given = np.diff(self.point, prepend=-1) != 0
        self.others = int(np.count_nonzero(~self.is_given))
        if not each:
            return

        # The wirings' rows stand one after another, and so do their loads.
        fields = list(zip(*each, strict=True))
        rows, self._row_buses, self._loads, self._load_buses = map(np.concatenate, fields)
        self._row_owner, self._load_owner = (
            np.repeat(np.arange(len(each)), [*map(len, fields[k])]) for k in (0, 2)
        )
        copies = plain_layout(topology, layout.kind[rows], layout.side[rows], layout.link[rows])
        self._rows = rows
        self._moved = moved_rows(topology, copies, np.arange(len(rows)), self._row_buses)

    def renamed(self, present: list[int]) -> Iterator[list[int]]:
        """For each order of the names a, b and c, the wirings that the `present` ones would become
        if all phases were so renamed. A point whose site lacks a new phase keeps its wiring."""
        names = self._network.topology.phase_names[self._row_buses]
        phases = [
            "".join(own) for own in np.split(names, np.bincount(self._row_owner).cumsum()[:-1])
        ]
        position = {key: k for k, key in enumerate(zip(self.point, phases, strict=True))}
        for order in permutations("abc"):
            table = str.maketrans("abc", "".join(order))
            yield [position.get((self.point[k], phases[k].translate(table)), k) for k in present]

    @np.errstate(all="ignore")
    def offsets(
        self, linear: ErrorResponse, estimate: Estimate, corrected: Collection[Hypothesis]
    ) -> sparse.csr_array:
        """(wirings, parts) The offsets, at an estimate that has the `corrected` wirings. Those that
        need the state are 0 if the estimate failed."""
        circuit, flows = circuit_and_flows(estimate)
        rows, owner, layout = self._rows, self._row_owner, estimate.scan.layout
        value, bus = np.asarray(estimate.scan.value), layout.bus(circuit.topology)[rows]

        # `other` is the point's row that now reads what each row would, where that row would be.
        key = (self.point[owner] * len(Kind) + layout.kind[rows]) * circuit.n_buses
        now, new = key + bus, key + self._row_buses
        order = np.argsort(now)
        nearest = order[np.searchsorted(now, new, sorter=order).clip(max=len(now) - 1)]
        other = np.where(new == now, rows, rows[nearest])
        is_exchange = np.bincount(owner, now[nearest] != new) == 0

        of_ports, injected = self._moved_loads(linear.places, flows, corrected, ~is_exchange)
        rise = injected @ self._site_impedances.T
        is_voltage, ports = (
            ~reads_current(layout)[rows],
            (layout.port(circuit)[rows], self._moved.port(circuit)),
        )
        here, there = (
            _read(flows, layout.kind[rows], port, is_voltage * rise[owner, at])
            for port, at in zip(ports, (bus, self._row_buses), strict=True)
        )
        shift = np.where(is_voltage | (layout.side[rows] != Side.BUS), there - here, 0)
        shift = np.where(is_exchange[owner], value[other] - value[rows], shift)
        is_angle = np.isin(layout.kind[rows], ANGLE_KINDS)
        shift = np.where(is_angle, np.angle(np.exp(1j * shift)), shift)
        part = linear.places.rows[np.where(is_exchange[owner], other, rows)]
        shape = len(self.hypotheses), linear.places.parts
        found = sparse.csr_array((_finite(shift * linear.weight[part]), (owner, part)), shape)
        found += of_ports.real @ linear.slopes[:, ::2].T + of_ports.imag @ linear.slopes[:, 1::2].T
        found.eliminate_zeros()
        return found

    def _moved_loads(
        self, places: Places, flows: Flows, corrected: Collection[Hypothesis], wanted: np.ndarray
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """What moving the loads of the `wanted` wirings brings: the offsets of the ports, (wirings,
        ports), and the changes of the injected currents, (wirings, buses). Both are complex."""
        old, new = kinds.connection(self._network, corrected)[self._loads], self._load_buses
        moves = (old != new) & wanted[self._load_owner]
        old, new, owner = old[moves], new[moves], self._load_owner[moves]
        circuit, y, return_port = places.circuit, np.asarray(flows.port), places.return_port
        before = _finite(y[circuit.current_port(Side.BUS, old)])
        after = _finite(before * (y[old] / y[new]).conj())  # The load keeps its power.

        def summed(count: int, *terms: tuple[np.ndarray, np.ndarray]) -> sparse.csr_array:
            """Each term has a column, or -1, and an amount for each load."""
            column, amount = map(np.concatenate, zip(*terms, strict=True))
            at = np.tile(owner, len(terms))[column >= 0], column[column >= 0]
            return sparse.csr_array((amount[column >= 0], at), (len(self.hypotheses), count))

        # A neutral's return goes on summing the old buses, but should sum the new ones.
        neutral, returns = np.full(circuit.n_buses, -1), circuit.topology.grounding.returns
        neutral[returns.bus] = returns.heads[returns.form]
        left, arrival = (circuit.current_port(Side.BUS, bus) for bus in (old, new))
        of_returns = (return_port[old], after), (return_port[new], -after)
        return (
            summed(len(circuit.port_bus), (left, before), (arrival, -after), *of_returns),
            summed(circuit.n_buses, (old, -before), (new, after), (neutral[old], before - after)),
        )

    @cached_property
    def _site_impedances(self) -> sparse.csr_array:
        """(buses, buses) The impedance matrix with the sources held, but only within the sites at
        which a load may move to a phase that has none."""
        network, topology = self._network, self._network.topology
        circuit, n, site = network._circuit(with_couplers=False), network.n_buses, topology.site
        port, state, source = circuit.entries
        ports = sparse.csr_array(
            (circuit.values(circuit.parameters(network))[source], (port, state))
        )
        admittance = ports[circuit.current_port(Side.BUS, np.arange(n))][:, :n]
        own = abs(admittance.diagonal()) + 1
        to_ground = np.where(np.isin(np.arange(n), topology.generator_bus), 1 / LEAKAGE, LEAKAGE)
        factor = splu(sparse.csc_array(admittance + sparse.diags_array(own * to_ground)))

        unread = np.setdiff1d(self._loads, self._row_buses[self.is_given[self._row_owner]])
        buses, found = np.flatnonzero(np.isin(site, site[unread])), sparse.csr_array((n, n))
        for chunk in np.split(buses, range(COLUMNS_AT_ONCE, len(buses), COLUMNS_AT_ONCE)):
            columns = factor.solve(np.equal.outer(np.arange(n), chunk).astype(complex))
            row, k = np.nonzero(np.equal.outer(site, site[chunk]))
            found = found + sparse.csr_array((columns[row, k], (row, chunk[k])), (n, n))
        return found


def _read(flows: Flows, kind: np.ndarray, port: np.ndarray, change: np.ndarray) -> np.ndarray:
    """What rows of these kinds would read, after a change of their ports. All are (rows,)."""
    size = standard_size(len(kind), LEAST_ROWS)
    y, u = (
        padded(a, size)
        for a in (np.asarray(flows.port)[port] + change, np.asarray(flows.voltage)[port])
    )
    rows = padded(kind, size), np.arange(size), np.zeros(size), np.ones(size, bool)
    return np.asarray(predict(Flows(y, u, y, y), *rows, np.False_))[: len(kind)]


def _finite(numbers: np.ndarray) -> np.ndarray:
    """With 0 for an absent reading, a dead bus or a failed estimate."""
    return np.where(np.isfinite(numbers), numbers, 0)
