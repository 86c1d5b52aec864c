"""From meters to the matrix: their groups, the order of the nodes, and the coefficients' places.

To the solver in kkt/, a meter is an element, and each node that it touches is one of its *terms*.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse

from jaxcse.grid.circuit import Circuit
from jaxcse.grid.graph import components
from jaxcse.grid.topology import Side
from jaxcse.kkt.ordering import elimination_order
from jaxcse.kkt.symbolic import Symbolic, analyse, narrow, runs
from jaxcse.measurements.common import Slot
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
from jaxcse.planning.meters import Meters, Source, new_meters

# A short group costs little to run and much to compile. So a small network has up to `ONE_GROUP`
# meters all in one group, which takes any of the usual models. Otherwise each model that has
# `OWN_GROUP` meters gets a group of its own, which reads only what that model needs.
ONE_GROUP = 2048
OWN_GROUP = 512
USUAL_MODELS = POWER, RECTANGULAR, PHASOR, MAGNITUDE


class Group(NamedTuple):
    """Meters that are evaluated together. After a meter's own ports comes its bus's voltage, if any
    of the `models` takes that, and then its multiplier, if the group is `constrained`."""

    meters: Meters
    models: tuple[Model, ...]
    constrained: bool  # Whether the group has a port for multipliers
    function: Signature | None = None  # A custom function, if the group has that in place of models

    # Whether these are linear zero injections that only *border* the narrow pattern: they add the
    # rows and columns of their multipliers there, and nothing to the gain matrix.
    bordering: bool = False

    errors: tuple[Slot, ...] = ()  # The common errors that the last of the meters' own ports sum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients:
    """How a group's coefficients, (terms, ports), are summed from the circuit's values."""

    source: np.ndarray  # (entries,) A position among the circuit's values
    destination: np.ndarray  # (entries,) The position in the flat coefficients that it is added to
    ports: int = dataclasses.field(metadata={"static": True})


def form_groups(meters: Meters, is_small: bool, exact_zeros: bool) -> list[Group]:
    """The groups of the built-in meters. Zero injections can border only if they are exact."""
    if is_small and len(meters) <= ONE_GROUP:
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


def flow_group(circuit: Circuit) -> Group:
    """Meters that read nothing, and are there for the flows' error bars. They keep the blocks that
    those need in the factor's pattern."""
    meters = new_meters(POWER.code, Source.PADDING, -1, *circuit.flow_ports(), -1)
    return Group(meters, (POWER,), False)


def injection_group(circuit: Circuit) -> Group:
    """The same for the injections' error bars. Each joins all the neighbours of its bus, which
    would slow every estimate, so only a plan that is made for those error bars has this group."""
    bus = np.arange(circuit.n_buses)
    port = circuit.current_port(Side.BUS, bus)
    return Group(new_meters(POWER.code, Source.PADDING, -1, port, bus, -1), (POWER,), False)


class Arrangement(NamedTuple):
    node: np.ndarray  # (states,) The node of each state
    groups: list[Group]  # The groups, with their meters sorted to suit the factor
    coefficients: list[Coefficients]  # For each group
    patterns: list[Symbolic]  # The whole pattern, and then the narrow one if a group is bordering

    @property
    def symbolic(self) -> Symbolic:
        return self.patterns[0]


class _Entries(NamedTuple):
    """The circuit's entries that a table of meters reads. Each field is (entries,)."""

    meter: np.ndarray
    port: np.ndarray  # Counted among the meter's own ports
    state: np.ndarray
    source: np.ndarray  # The entry's position among the circuit's values


def arrange(
    circuit: Circuit, groups: Sequence[Group], references: np.ndarray, resonant: np.ndarray
) -> Arrangement:
    """Order the nodes, and find the factor's pattern. `references` lists the buses that may become
    one, and `resonant` is as in `constraints.port_sizes`. Both limit where a multiplier may go."""
    tables = [group.meters for group in groups]
    constrained = np.concatenate([meters.constrained for meters in tables])
    count = circuit.n_states + constrained.sum()
    numbers = np.where(constrained, circuit.n_states + np.cumsum(constrained) - 1, -1)
    multipliers = np.split(numbers, np.cumsum([len(meters) for meters in tables])[:-1])
    entries = [_entries(circuit, meters) for meters in tables]
    incidences = [_incidence(*each, count) for each in zip(entries, multipliers, strict=True)]

    whole = sparse.vstack(incidences, format="csr")
    source = np.concatenate([meters.source for meters in tables])[constrained]
    bus = np.concatenate([meters.bus[meters.constrained, :1].ravel() for meters in tables])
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
    group: Group,
    multiplier: np.ndarray,
    entries: _Entries,
    incidence: sparse.csr_array,
    node: np.ndarray,
    cuts: tuple[int, int],
) -> tuple[Group, Coefficients, tuple[sparse.csr_array, np.ndarray]]:
    """The group with its meters sorted, its coefficients' places, and the arguments of
    `Symbolic.group`. `node` and `cuts` are the results of `elimination_order`."""
    meters, placed = group.meters, incidence[:, np.argsort(node)].sorted_indices()
    order = np.arange(len(meters))  # The meters of `flow_group` keep their order.
    if meters.source.any():
        # The meters of the factor's second half go last, as the kernel needs. Sorting by the number
        # of terms then spares the processor mispredicted jumps.
        lowest = placed.indices[placed.indptr[:-1]]
        order = np.lexsort((lowest, np.diff(placed.indptr), np.digitize(lowest, cuts) == 1))
    placed, (meter, port, state, value), width = placed[order], entries, np.int64(len(node))
    terms = runs(np.diff(placed.indptr))[0] * width + placed.indices
    term = np.searchsorted(terms, np.argsort(order)[meter] * width + node[state])
    count = meters.ports.shape[1]
    places = Coefficients(value, (term * count + port).astype(np.int32), count)

    direct = [meters.bus[:, :0]]
    if {*WITH_VOLTAGE} & {*group.models}:
        direct.append(np.where(meters.has(*WITH_VOLTAGE)[:, None], meters.bus, -1))
    if group.constrained:
        direct.append(multiplier[:, None])
    own = np.append(node, [-1])[np.hstack(direct)[order]]
    return group._replace(meters=meters[order]), places, (placed, own)


def _entries(circuit: Circuit, meters: Meters) -> _Entries:
    port, state, source = circuit.entries
    count = np.bincount(port)
    owner, place = runs(count[meters.ports.ravel()])
    entry = (np.cumsum(count) - count)[meters.ports.ravel()][owner] + place
    return _Entries(*np.divmod(owner, meters.ports.shape[1]), state[entry], source[entry])


def _incidence(entries: _Entries, multiplier: np.ndarray, nodes: int) -> sparse.csr_array:
    """(meters, nodes) The states and the multiplier that each meter touches."""
    own = np.flatnonzero(multiplier >= 0)
    at = np.append(entries.meter, own), np.append(entries.state, multiplier[own])
    return sparse.csr_array((np.ones(len(at[0])), at), (len(multiplier), nodes))


def _partners(
    touched: sparse.csr_array,
    source: np.ndarray,
    bus: np.ndarray,
    references: np.ndarray,
    resonant: np.ndarray,
) -> tuple[np.ndarray, sparse.csr_array]:
    """Where the multipliers go in the order, as the last two arguments of `elimination_order`: the
    bus that each follows at once, or -1 if it must wait; and the nodes that it then waits for.

    `touched`, `source` and `bus` have one row or entry for each multiplier's meter.

    Zero injections and their own buses form a regular system, a part of the admittance matrix. That
    fails if one of those buses is *pinned*, as a reference or by another constraint. Then the whole
    connected cluster of zero injections waits; or, if that moves fewer multipliers, the readings
    that pin the cluster wait for all of it. A `resonant` bus has no admittance of its own, so its
    multiplier alone waits, for its neighbours. If a whole path resonates, with no resistance at
    all, a pivot may still fail. The estimate then stands only if that constraint holds anyway.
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
