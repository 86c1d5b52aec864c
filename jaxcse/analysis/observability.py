"""What a scan's layout determines, and the readings that would determine the rest."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse
from jax import Array

from jaxcse._compile import eagerly
from jaxcse._display import summary
from jaxcse._padding import padded
from jaxcse._traced import concrete
from jaxcse.analysis.completion import complete
from jaxcse.errors import counted, first_lines, listing
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.grid.graph import components
from jaxcse.grid.network import Identifier, Network
from jaxcse.inference import nullspace
from jaxcse.inference.nullspace import MOVES, meter_rows, reach
from jaxcse.measurements import functions
from jaxcse.measurements.layout import Side
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.wirtinger import slopes
from jaxcse.planning.padding import pad_scan
from jaxcse.planning.plan import Inputs
from jaxcse.planning.setup import Setup

FLOW_MOVES = 1e-8  # As MOVES, for a flow over its branch's admittance
VOLTMETER_PREFERENCE = 0.5  # Against 1 for a flow
ANGLE_PREFERENCE = 1e-4  # Only for PMUs that set a frame but cannot see it, as on an idle line


class Suggestion(NamedTuple):
    """A reading to add, by the columns of a scan's table. Those that do not apply are None."""

    kind: str
    bus: Identifier | None = None
    branch: Identifier | None = None
    side: str | None = None

    def __str__(self) -> str:
        if self.branch is None:
            return f"{self.kind} at bus {self.bus}"
        if self.side is None:  # A feeder's conductor
            return f"{self.kind} at bus {self.bus}, into {self.branch}"
        return f"{self.kind} at the {self.side} end of branch {self.branch}"


@dataclasses.dataclass(frozen=True, repr=False)
class Observability:
    """What `observe` finds. Buses are identifiers, in the network's order.

    Attributes:
        unobservable_buses: Those whose magnitude or angle the scan does not determine.
        islands: The observable islands, largest first: every energised bus is in one. An island
            is joined by branches whose P and Q are determined at one end at least, and the
            observable buses of an electrical island are all in the same one.
        suggestions: Readings that would make every bus observable. No fewer would do.
    """

    unobservable_buses: tuple[Identifier, ...]
    islands: tuple[tuple[Identifier, ...], ...]
    suggestions: tuple[Suggestion, ...]

    @property
    def observable(self) -> bool:
        """Whether every energised bus is."""
        return not self.unobservable_buses

    def __str__(self) -> str:
        if self.observable:
            return "Every energised bus is observable."
        blind, added = self.unobservable_buses, [*map(str, self.suggestions)]
        islands = [f"{counted(len(buses), 'bus')}: bus {listing(buses)}" for buses in self.islands]
        return "\n".join([
            f"The readings leave {counted(len(blind), 'bus')} unobservable: "
            f"bus {listing(blind, 30)}",
            f"The network falls into {counted(len(islands), 'observable island')}:",
            *(f"  {line}" for line in first_lines(islands)),
            f"To make every bus observable, add {counted(len(added), 'reading')}:",
            *(f"  {line}" for line in first_lines(added)),
        ])  # fmt: skip

    def __repr__(self) -> str:
        blind = listing(self.unobservable_buses) or "none"
        return (
            f"Observability(unobservable buses: {blind}; islands: {len(self.islands)}; "
            f"suggestions: {len(self.suggestions)})"
        )

    def _repr_html_(self) -> str:
        facts = {
            "Unobservable buses": listing(self.unobservable_buses, 30) or "none",
            "Observable islands": listing(counted(len(buses), "bus") for buses in self.islands),
        }
        return summary("Observability", facts, ["Readings to add"], zip(self.suggestions))


def observe(
    network: Network,
    scan: Measurements,
    *,
    zero_injection: str | Iterable[Identifier] = "auto",
    reference: str = "auto",
) -> Observability:
    """Find the buses that a scan leaves undetermined, and readings that would restore them.

    The answer depends on which readings are present, not on their values or sigmas. The options
    are those of `Estimator`. This runs in SciPy, so not under `jit` or `vmap`.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, 0)
    >>> jaxcse.observe(network, scan).observable
    True
    """
    estimator = OneOffEstimator(network, scan, zero_injection=zero_injection, reference=reference)
    return survey(estimator, scan)[0]


def survey(estimator: Estimator, scan: Measurements) -> tuple[Observability, np.ndarray]:
    """The findings, and whether each state is undetermined: the buses, then the couplers."""
    setup, network = setup_of(estimator), jax.tree.map(np.asarray, setup_of(estimator).network)
    scan = jax.tree.map(lambda leaf: concrete(leaf, "Observability"), scan)
    n, (f, t, branch) = network.n_buses, network.topology.links
    with eagerly():
        linear = nullspace.linearise(
            setup, Inputs(pad_scan(setup.plan, scan), setup.admittances, setup.switching)
        )
        drift = nullspace.drift(linear)
        undetermined = reach(drift) > MOVES
        blind = undetermined[:n]
        known = ~blind[f] & ~blind[t]
        suggestions: tuple[Suggestion, ...] = ()
        if blind.any():
            flows = [_flow_rows(setup, linear.state, side) for side in (Side.FROM, Side.TO)]
            moves = np.minimum(*(reach(rows @ drift) for rows in flows)) >= FLOW_MOVES
            known |= np.bincount(branch, moves)[branch] == 0  # No link of the branch moves.
            suggestions = _suggest(setup, network, linear, flows[0], blind, ~known & moves)

    live = linear.freedom[:n] > 0
    seen, joins = np.flatnonzero(live & ~blind), known & network.in_service[branch]
    electrical = np.asarray(setup.switching.reference)[seen]
    label = components(2 * n, np.append(f[joins], seen), np.append(t[joins], n + electrical))
    islands: dict[int, list[Identifier]] = {}
    for bus in np.flatnonzero(live):
        islands.setdefault(label[bus], []).append(network.bus_ids[bus])
    found = Observability(
        unobservable_buses=tuple(network.bus_ids[bus] for bus in np.flatnonzero(blind)),
        islands=tuple(map(tuple, sorted(islands.values(), key=len, reverse=True))),
        suggestions=suggestions,
    )
    return found, undetermined


@jax.jit
def _power_slopes(ports: Array) -> Array:
    return jax.numpy.stack(slopes(lambda y: functions.power(*y), list(ports.T)))


def _flow_rows(setup: Setup, state: np.ndarray, side: Side) -> sparse.csr_array:
    """The rows of P and Q at this side of each link, by the real state."""
    circuit, topology = setup.circuit, setup.circuit.topology
    values = circuit.values(jax.device_get(setup.parameters))
    (port, column, source), link = circuit.entries, np.arange(len(circuit.from_bus))
    bus = topology.conductor_bus[topology.link_conductor(side, link)]
    every = sparse.csr_array((values[source], (port, column)))
    ports = every[np.stack([circuit.current_port(side, link), bus], 1).ravel()]
    found = _power_slopes(padded((ports @ state).reshape(-1, 2), circuit.capacity))
    return meter_rows(np.asarray(found)[:, : len(bus)], ports)


def _suggest(
    setup: Setup,
    network: Network,
    linear: nullspace.Jacobian,
    flows: sparse.csr_array,
    blind: np.ndarray,
    unknown_flow: np.ndarray,
) -> tuple[Suggestion, ...]:
    circuit, island = setup.circuit, np.asarray(setup.switching.reference)[: len(blind)]

    # A coupler's flow matters only as far as its impedance turns it into a voltage.
    (bus, _, branch), is_phase = network.topology.links, network.topology.nominal_vm > 0
    impedance = network._branch_summary().impedance[branch] / circuit.ohms
    weight = np.where(np.isin(branch, branch[circuit.couplers]), impedance, 1) * is_phase[bus]
    blind = blind & is_phase  # A neutral has too little voltage for a power or an angle
    flows = sparse.diags_array((weight * unknown_flow).repeat(2)) @ flows

    # Turned back by its own angle, a voltage's real part is its magnitude.
    turn = np.exp(-1j * np.angle(linear.state[: len(blind)]))
    polar = nullspace.as_real(sparse.diags_array(turn, shape=(len(blind), len(linear.state))))
    has_pmus = ~np.isin(island, island[linear.freedom[: len(blind)] == 1])
    weight = np.stack([VOLTMETER_PREFERENCE * blind, ANGLE_PREFERENCE * (blind & has_pmus)], 1)
    candidates = sparse.vstack([flows, sparse.diags_array(weight.ravel()) @ polar], format="csr")

    cells = map(network.topology.link_cells, range(len(branch)))
    places = [Suggestion(k, *at) for at in cells for k in ("p", "q")]
    places += [Suggestion(k, at) for at in network.bus_ids for k in ("vm", "va")]
    return tuple(places[row] for row in complete(linear.jacobian, candidates @ linear.moves))
