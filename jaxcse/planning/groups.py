"""From meters to the matrix: their groups, the order of the nodes, and the coefficients' places."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from jaxcse.grid.circuit import Circuit
from jaxcse.grid.islands import components
from jaxcse.kkt.ordering import elimination_order
from jaxcse.kkt.symbolic import Symbolic, analyse, narrow, runs
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.kinds import (
    LINEAR,
    MAGNITUDE,
    MODELS,
    PHASOR,
    POWER,
    RECTANGULAR,
    WITH_VOLTAGE,
    Model,
)
from jaxcse.planning.meters import Meters, Source

# A short group costs little to run and much to compile, so all the meters of a small network are
# in one, which takes any of the usual models. In a larger network, so many of one kind get a group
# that reads only what they need.
ONE_GROUP = 2048
OWN_GROUP = 512
USUAL_MODELS = POWER, RECTANGULAR, PHASOR, MAGNITUDE


class Group(NamedTuple):
    """Meters that are evaluated together. After their own ports come the voltage of their bus, if
    the model of any takes that, and then their multiplier, if any is `constrained`."""

    meters: Meters
    models: tuple[Model, ...]
    constrained: bool
    function: Signature | None = None  # A custom function, if the group has that in place of models
    bordering: bool = False  # Linear zero injections, which the narrow pattern keeps apart


class Coefficients(NamedTuple):
    """A group's coefficients, flat, gain the circuit's values `source` at `destination`."""

    source: np.ndarray
    destination: np.ndarray


def form_groups(meters: Meters, exact_zeros: bool) -> list[Group]:
    if len(meters) <= ONE_GROUP:
        own = {*meters.models}
        models = LINEAR if own <= {*LINEAR} else [m for m in MODELS if m in {*USUAL_MODELS, *own}]
        return [Group(meters, tuple(models), True)]
    borders = (meters.source == Source.ZERO_INJECTION) & meters.has(RECTANGULAR)
    zeros, meters = meters[borders & exact_zeros], meters[~(borders & exact_zeros)]
    kind = 2 * meters.model + meters.constrained
    common = np.flatnonzero(np.bincount(kind) >= OWN_GROUP)
    parts = [*(meters[kind == k] for k in common), meters[~np.isin(kind, common)]]
    groups = [*map(group_of, parts), group_of(zeros)._replace(bordering=True)]
    return [group for group in groups if len(group.meters)]


def group_of(meters: Meters, function: Signature | None = None) -> Group:
    return Group(meters, meters.models, bool(meters.constrained.any()), function)


class Arrangement(NamedTuple):
    node: np.ndarray  # Of each state
    groups: list[Group]  # With their meters in the factor's order
    coefficients: list[Coefficients]
    patterns: list[Symbolic]  # The whole one, and then the narrow one if a group is bordering

    @property
    def symbolic(self) -> Symbolic:
        return self.patterns[0]


def arrange(
    circuit: Circuit, groups: Sequence[Group], references: np.ndarray, resonant: np.ndarray
) -> Arrangement:
    """The buses that may become `references`, and the `resonant` ones, constrain the order."""
    tables = [group.meters for group in groups]
    constrained = np.concatenate([meters.constrained for meters in tables])
    count = circuit.n_states + constrained.sum()
    numbers = np.where(constrained, circuit.n_states + np.cumsum(constrained) - 1, -1)
    multipliers = np.split(numbers, np.cumsum([len(meters) for meters in tables])[:-1])
    entries = [_entries(circuit, meters) for meters in tables]
    incidences = [_incidence(*each, count) for each in zip(entries, multipliers, strict=True)]

    whole = sparse.vstack(incidences, format="csr")
    source = np.concatenate([meters.source for meters in tables])[constrained]
    bus = np.concatenate([meters.bus[:, 0] for meters in tables])[constrained]
    partners = _partners(whole[constrained], source, bus, references, resonant)
    node, cuts = elimination_order(whole, *partners)

    each = zip(groups, multipliers, entries, incidences, strict=True)
    placed = [_place(*one, node, cuts) for one in each]
    ordered, places, elements = map(list, zip(*placed, strict=True))
    symbolic = analyse(whole[:, np.argsort(node)], cuts).with_groups(elements)
    flags = [group.bordering for group in groups if group.meters.source.any()]
    patterns = [symbolic, narrow(symbolic, flags)] if any(flags) else [symbolic]
    return Arrangement(node[: circuit.n_states], ordered, places, patterns)


def _place(
    group: Group, multiplier: np.ndarray, entries: Any, incidence: Any, node: np.ndarray, cuts: Any
) -> tuple[Group, Coefficients, Any]:
    """A group in the factor's order, its coefficients' places, and its elements' nodes."""
    meters, placed = group.meters, incidence[:, np.argsort(node)].sorted_indices()
    order = np.arange(len(meters))  # The ends of the branches keep theirs
    if meters.source.any():  # Equal numbers of terms in a row spare mispredicted branches
        lowest = placed.indices[placed.indptr[:-1]]
        order = np.lexsort((lowest, np.diff(placed.indptr), np.digitize(lowest, cuts) == 1))
    placed, (meter, port, state, value), width = placed[order], entries, np.int64(len(node))
    terms = runs(np.diff(placed.indptr))[0] * width + placed.indices
    term = np.searchsorted(terms, np.argsort(order)[meter] * width + node[state])
    places = Coefficients(value, (term * meters.ports.shape[1] + port).astype(np.int32))

    direct = [meters.bus[:, :0]]
    if {*WITH_VOLTAGE} & {*group.models}:
        direct.append(np.where(meters.has(*WITH_VOLTAGE)[:, None], meters.bus, -1))
    if group.constrained:
        direct.append(multiplier[:, None])
    own = np.append(node, [-1])[np.hstack(direct)[order]]
    return group._replace(meters=meters[order]), places, (placed, own)


def _entries(circuit: Circuit, meters: Meters) -> tuple[np.ndarray, ...]:
    """The meter, its port, the state and the value of each of the meters' coefficients."""
    port, state, source = circuit.entries
    count = np.bincount(port)
    owner, place = runs(count[meters.ports.ravel()])
    entry = (np.cumsum(count) - count)[meters.ports.ravel()][owner] + place
    return *np.divmod(owner, meters.ports.shape[1]), state[entry], source[entry]


def _incidence(
    entries: Sequence[np.ndarray], multiplier: np.ndarray, nodes: int
) -> sparse.csr_array:
    """The states and the multiplier that each meter touches."""
    own = np.flatnonzero(multiplier >= 0)
    at = np.append(entries[0], own), np.append(entries[2], multiplier[own])
    return sparse.csr_array((np.ones(len(at[0])), at), (len(multiplier), nodes))


def _partners(
    touched: sparse.csr_array,
    source: np.ndarray,
    bus: np.ndarray,
    references: np.ndarray,
    resonant: np.ndarray,
) -> tuple[np.ndarray, sparse.csr_array]:
    """The bus right after which each multiplier may be eliminated, or -1 if it must wait; and the
    nodes that it then waits for.

    Zero injections and their own buses form a regular system, a part of Y, unless one of those
    buses is pinned, as a reference or by another constraint. Then the whole cluster of zero
    injections around it waits; or, if that is fewer, the readings that pin it wait for the whole
    cluster. A `resonant` bus has no admittance of its own, so it alone waits, for its neighbours.
    If a whole path resonates, with no resistance at all, a pivot may still fail; the estimate then
    stands only if that constraint holds all the same.
    """
    is_zero, partner = source == Source.ZERO_INJECTION, np.full(len(bus), -1)
    if not len(zeros := bus[is_zero]):
        return partner, touched
    cluster = components(len(zeros), *touched[is_zero][:, zeros].nonzero())
    member = sparse.csr_array((np.ones(len(zeros)), (np.arange(len(zeros)), cluster)))
    pins = sparse.diags_array(1.0 * (source == Source.SCAN)) @ touched[:, zeros] @ member
    pinned = np.isin(zeros, np.append(references, touched[source == Source.OHMS_LAW].indices))
    waits = ((pins != 0).sum(axis=0) >= member.sum(axis=0)) | (pinned @ member > 0)
    partner[is_zero] = np.where(waits[cluster] | np.isin(zeros, resonant), -1, zeros)
    return partner, touched + pins @ sparse.diags_array(1.0 * ~waits) @ member.T @ touched[is_zero]
