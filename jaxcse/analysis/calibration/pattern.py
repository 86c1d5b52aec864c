"""Which meters each parameter acts on, and colours such that no meter has two of one colour."""

from collections import defaultdict

import jax
import numpy as np
import scipy.sparse as sparse

from jaxcse._padding import NOWHERE, padded, standard_size
from jaxcse.analysis.branches import selection
from jaxcse.analysis.calibration.unknowns import Unknowns
from jaxcse.grid.circuit import Circuit
from jaxcse.inference.information import Slopes, Sparsity
from jaxcse.measurements.layout import Side
from jaxcse.planning.setup import Setup

LEAST_PARAMETERS, LEAST_ENTRIES = 128, 1024  # Padding to these costs little, and shares programs


def find_sparsity(setup: Setup, unknowns: Unknowns) -> Sparsity:
    """A branch or a shunt acts on the meters that read a port which its currents feed. A gain or a
    bias acts on its row's meter."""
    circuit, position, rows = setup.circuit, unknowns.position, len(setup.layout)

    def places(element: str, count: int) -> sparse.csr_array:
        """(count, parameters) The element that each parameter of such elements belongs to."""
        return selection(np.where(unknowns.is_of(element), position, -1), count).tocsr()

    injections = circuit.current_port(Side.BUS, np.arange(circuit.n_buses))
    by_port = _branch_ports(circuit) @ places("branch", setup.network.n_branches)
    by_port += _fed_ports(circuit, injections) @ places("bus", circuit.n_buses)
    blocks = [
        _incidence(ports, by_port.shape[0]) @ by_port
        + _incidence(np.stack(group.rows, 1)[: len(ports)], rows) @ places("row", rows)
        for group, ports in zip(jax.device_get(setup.plan.groups), setup.meter_ports, strict=True)
    ]
    colour = _colours(sparse.vstack(blocks, format="csc"))
    colour = padded(colour, standard_size(len(colour), LEAST_PARAMETERS), -1)
    return jax.device_put(Sparsity(colour, tuple(map(_entries, blocks))))


def padded_slopes(circuit: Circuit, slopes: dict[str, sparse.csr_array]) -> dict[str, Slopes]:
    """The field of a `Trial`, from `Unknowns.slopes`."""
    of_meters = {name: slopes[name] for name in ("gain", "bias")}
    of_network = {name: matrix for name, matrix in slopes.items() if name not in of_meters}
    found = {}
    for name, matrix in (of_meters | circuit.parameter_slopes(of_network)).items():
        own = matrix.tocoo()
        size, at = standard_size(own.nnz, LEAST_ENTRIES), np.array([own.row, own.col], np.int32)
        found[name] = Slopes(*map(padded, (*at, own.data), [size] * 3, (NOWHERE, 0, 0)))
    return found


def _branch_ports(circuit: Circuit) -> sparse.csr_array:
    """(ports, branches) The ports that each branch's currents feed, and its couplers' laws."""
    topology, count = circuit.topology, len(circuit.topology.branch_ids)
    conductors = circuit.current_port(Side.FROM, np.arange(len(topology.conductor_branch)))
    fed = _fed_ports(circuit, conductors) @ selection(topology.conductor_branch, count).T
    of_couplers = selection(topology.links[2][circuit.couplers], count).T
    return sparse.csr_array(fed + selection(circuit.law_ports, fed.shape[0]) @ of_couplers)


def _fed_ports(circuit: Circuit, ports: np.ndarray) -> sparse.csr_array:
    """(all ports, ports) Whether each port may be a sum that includes one of these, as an injection
    includes its conductors' currents. It must then read every state that the other reads."""
    port, state, _ = circuit.entries
    shape = len(circuit.port_bus), circuit.n_states
    reads = sparse.csr_array((np.ones(len(port)), (port, state)), shape).sign()
    shared = (reads @ reads[ports].T).tocoo()
    shared.data = 1.0 * (shared.data == reads[ports].sum(axis=1)[shared.col])
    shared.eliminate_zeros()
    return shared.tocsr()


def _incidence(index: np.ndarray, count: int) -> sparse.csr_array:
    """(items, count) The elements in each item's row of `index`, of which -1 is none."""
    return sparse.csr_array(sum(selection(column, count) for column in index.T)).T


def _entries(block: sparse.csr_array) -> tuple[jax.Array, jax.Array]:
    meter, parameter = np.array(block.nonzero(), np.int32)
    size = standard_size(len(meter), LEAST_ENTRIES)
    return padded(meter, size, NOWHERE), padded(parameter, size, NOWHERE)


def _colours(pattern: sparse.csc_array) -> np.ndarray:
    """Each parameter in turn takes the first colour that none of its meters has."""
    taken: defaultdict[int, set[int]] = defaultdict(set)
    colours = []
    for meters in np.split(pattern.indices, pattern.indptr[1:-1]):
        near = set().union(*(taken[meter] for meter in meters))
        colours.append(min(set(range(len(near) + 1)) - near))
        for meter in meters:
            taken[meter].add(colours[-1])
    return np.array(colours, np.int32)
