"""From meters to groups of the matrix: their nodes, their order, and their coefficients."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from jaxcse._arrays import add_at, namespace, take
from jaxcse._structure import Structure
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.islands import components
from jaxcse.kkt.ordering import elimination_order
from jaxcse.kkt.symbolic import Group, Symbolic, analyse, runs
from jaxcse.measurements.layout import Side
from jaxcse.measurements.meters import Meters, flow_meters


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bank(Structure):
    """Meters that are one group of the matrix. If they are tight, each has a multiplier as an
    extra, last port."""

    meters: Meters
    slack: np.ndarray | None  # (meters, 2), 0 for a part that is not tight; None if none is
    multiplier: np.ndarray  # Its node

    # The coefficients, (terms, dense) flat, gain the circuit's values `source` at `destination`.
    # A port beyond the dense ones is a node as it is: a multiplier, or a power meter's voltage.
    terms: int
    dense: int
    source: np.ndarray
    destination: np.ndarray


def coefficients(bank: Bank, values: Any) -> Any:
    flat = namespace(values).zeros(bank.terms * bank.dense, complex)
    return add_at(flat, bank.destination, take(values, bank.source)).reshape(bank.terms, bank.dense)


def arrange(
    circuit: Circuit,
    references: np.ndarray,
    resonant: np.ndarray,
    groups: Sequence[tuple[Meters, np.ndarray | None]],
) -> tuple[np.ndarray, list[Bank], Symbolic]:
    """The node of each state, a bank for each group of meters and slacks, and the pattern.

    The buses that may become `references`, and the `resonant` ones, constrain the order.
    """
    counts = [0 if slack is None else len(meters) for meters, slack in groups]
    first = circuit.n_states + np.cumsum([0, *counts])
    multipliers = [first[g] + np.arange(count) for g, count in enumerate(counts)]
    unordered = np.arange(first[-1])
    incidences = [
        _incidence(circuit, meters, unordered, multiplier, len(unordered))
        for (meters, _), multiplier in zip(groups, multipliers, strict=True)
    ]

    # Error bars on flows need every branch in the pattern, metered or not.
    branches = _incidence(
        circuit, flow_meters(circuit, Side.FROM), unordered, unordered[:0], len(unordered)
    )
    tight = [(m, i) for (m, slack), i in zip(groups, incidences, strict=True) if slack is not None]
    partner = np.concatenate([unordered[:0], *_partners(tight, references, resonant)])
    position = elimination_order(sparse.vstack([*incidences, branches], format="csr"), partner)

    banks, parts, by_position = [], [], np.argsort(position)
    for (meters, slack), multiplier, incidence in zip(groups, multipliers, incidences, strict=True):
        # Equal numbers of terms in a row spare the kernel mispredicted branches.
        placed = incidence[:, by_position].sorted_indices()
        order = np.lexsort((placed.indices[placed.indptr[:-1]], np.diff(placed.indptr)))
        if slack is not None:
            slack, multiplier = slack[order], multiplier[order]
        bank, *part = _bank(
            circuit, meters.select(order), slack, position[multiplier], position, len(position)
        )
        banks.append(bank)
        parts.append(part)
    symbolic = analyse(sparse.vstack([*incidences, branches], format="csr")[:, by_position])
    return position[: circuit.n_states], banks, symbolic.with_groups(parts)


def branch_end_bank(
    circuit: Circuit, node: np.ndarray, symbolic: Symbolic, side: Side
) -> tuple[Bank, Group]:
    """A power meter at this end of every branch, in the branches' order, on an existing pattern."""
    bank, *part = _bank(circuit, flow_meters(circuit, side), None, node[:0], node, symbolic.nodes)
    return bank, symbolic.group(*part)


def _entries(circuit: Circuit, meters: Meters) -> tuple[np.ndarray, ...]:
    """The meter, its port, the state and the source of each of the meters' coefficients."""
    port, state, source = circuit.entries
    count = np.bincount(port)
    owner, place = runs(count[meters.ports.ravel()])
    entry = (np.cumsum(count) - count)[meters.ports.ravel()][owner] + place
    return *np.divmod(owner, meters.ports.shape[1]), state[entry], source[entry]


def _incidence(
    circuit: Circuit, meters: Meters, node: np.ndarray, multiplier: np.ndarray, nodes: int
) -> sparse.csr_array:
    """The nodes that each meter touches, given that of each state."""
    element, _, state, _ = _entries(circuit, meters)
    at = np.append(element, np.arange(len(multiplier))), np.append(node[state], multiplier)
    return sparse.csr_array((np.ones(len(at[0])), at), (len(meters), nodes)).sorted_indices()


def _partners(
    tight: list[tuple[Meters, sparse.csr_array]], references: np.ndarray, resonant: np.ndarray
) -> Iterator[np.ndarray]:
    """The bus right after which each multiplier may be eliminated, or -1 if it must wait.

    Zero injections and their own buses form a regular system, a part of Y, unless one of those
    buses is pinned, as a reference or by another tight meter. Then the whole cluster of zero
    injections around it waits. A `resonant` bus has no admittance of its own, so it alone
    waits, for its neighbours. If a whole path resonates, with no resistance at all, a pivot may
    still fail; the estimate then stands only if that constraint holds all the same.
    """
    others = [rows.indices for meters, rows in tight if meters.origin != "zero_injection"]
    pinned = np.concatenate([references, *others])
    for meters, rows in tight:
        bus = meters.bus[:, 0]
        if meters.origin == "zero_injection":
            cluster = components(len(bus), *rows[:, bus].nonzero())
            waits = np.isin(cluster, cluster[np.isin(bus, pinned)]) | np.isin(bus, resonant)
            yield np.where(waits, -1, bus)
        else:
            yield np.full_like(bus, -1)


def _bank(
    circuit: Circuit,
    meters: Meters,
    slack: np.ndarray | None,
    multiplier: np.ndarray,
    node: np.ndarray,
    nodes: int,
) -> tuple[Bank, sparse.csr_array, np.ndarray]:
    """The bank, its incidence, and the nodes of its direct ports."""
    incidence = _incidence(circuit, meters, node, multiplier, nodes)
    has_own_voltage = slack is None and meters.model == "power"
    dense = meters.ports.shape[1] - has_own_voltage
    entries = _entries(circuit, meters)
    element, port, state, source = (array[entries[1] < dense] for array in entries)

    terms = runs(np.diff(incidence.indptr))[0] * np.int64(nodes) + incidence.indices
    destination = np.searchsorted(terms, element * np.int64(nodes) + node[state]) * dense + port
    bank = Bank(meters, slack, multiplier, len(terms), dense, source, destination.astype(np.int32))
    return bank, incidence, node[meters.ports[:, -1]] if has_own_voltage else multiplier
