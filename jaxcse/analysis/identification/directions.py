"""Every hypothesis that identification considers, as a few directions in a `ErrorResponse`."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.branches import branches_of, by_count, conductors_of
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.kinds import PARAMETERS, Hypothesis
from jaxcse.analysis.hypotheses.residuals import residuals_from_zero
from jaxcse.analysis.identification.bridges import cut_off
from jaxcse.analysis.identification.linear import ErrorResponse
from jaxcse.analysis.identification.wirings import Wirings
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.kinds import ANGLE_KINDS, FLOW_KINDS, Kind
from jaxcse.measurements.layout import Side
from jaxcse.reporting.energisation import ignored_residuals

PRIOR_WIDENING = 4.0  # The screen widens each prior so much, since it must not lose a large error
ANY_SIZE = 100.0  # An error that may have any size gets this sigma, in per unit
NO_FLOW_SIGMAS = 4.0  # A reading within so many sigmas of 0 may come from an open branch


class Family(NamedTuple):
    """Hypotheses of one kind and shape, which the screen ranks together.

    Attributes:
        propose: The function that gives the hypothesis for a position.
        positions: (members,). The row, the branch, the bus or the wiring of each member.
        entries: (members, entries). The entries of the linearisation's vector that a member moves.
        directions: (members, directions, entries). Each is as long as one sigma of the error.
        ignored_drop: (members,). The most that a member takes off the squares of the rows that
            the estimate ignores. It is negative if the member makes the estimate ignore more rows.
    """

    propose: Callable[[int], Hypothesis]
    positions: np.ndarray
    entries: np.ndarray
    directions: np.ndarray
    ignored_drop: np.ndarray

    def hypothesis(self, k: int) -> Hypothesis:
        """The hypothesis of member k."""
        return self.propose(int(self.positions[k]))

    def member(self, k: int) -> "Family":
        """The family of member k alone."""
        return Family(self.propose, *(array[k : k + 1] for array in self[1:]))


@np.errstate(over="ignore", invalid="ignore")
def families(
    linear: ErrorResponse, estimate: Estimate, rows: int, is_suspect: np.ndarray | bool = True
) -> list[Family]:
    """Every hypothesis that could be added to an estimate's model, except for `wrong_phases`.

    Only the first `rows` of the scan are real readings. A closed branch that is no coupler gets
    hypotheses only if it `is_suspect`, which is shaped (branches,).
    """
    ignored = ignored_residuals(estimate) ** 2
    found = [
        *_readings(linear, estimate, ignored, rows),
        *_switches(linear, estimate, ignored, is_suspect),
        *_parameters(linear, estimate.network, is_suspect),
        _zero_injections(linear),
    ]
    return [family for family in found if len(family.positions)]


def closing(linear: ErrorResponse, estimate: Estimate, branch: int) -> Family:
    """The family whose one member closes an open branch."""
    drop = _ignored_drop(linear, estimate, ignored_residuals(estimate) ** 2)
    (family,) = _series_currents(linear, estimate.network, np.array([branch]), drop)
    return family


def wrong_phases(
    linear: ErrorResponse, estimate: Estimate, wirings: Wirings, corrected: Collection[Hypothesis]
) -> Iterator[Family]:
    """The other wirings of the metering points that are not yet `corrected`. Each residual that a
    wiring changes may change by about that much, and both parts of a polar phasor by the larger."""
    if not wirings.hypotheses:
        return
    rows, partner = linear.places.rows, estimate.scan.layout.partner
    other_part = np.arange(linear.places.parts)
    other_part[rows[partner >= 0]] = rows[partner[partner >= 0]]
    size = abs(wirings.offsets(linear, estimate, corrected))
    size = size.maximum(size[:, other_part]).tocoo()
    is_open = ~np.isin(wirings.point, [each.position for each in corrected if each.wiring])
    k = np.flatnonzero(is_open)
    for members, own in by_count(size.row, k):
        directions = size.data[own][:, :, None] * np.eye(own.shape[1])
        propose = wirings.hypotheses.__getitem__
        yield Family(propose, k[members], size.col[own], directions, np.zeros(len(members)))


def _readings(
    linear: ErrorResponse, estimate: Estimate, ignored: np.ndarray, count: int
) -> Iterator[Family]:
    """The single readings, and then the polar phasors, each of which goes by its first row."""
    place, partner = linear.places.rows, estimate.scan.layout.partner
    row = np.flatnonzero(((linear.weight[place] != 0) | (ignored > 0))[:count])
    single, paired = row[partner[row] < 0], row[partner[row] >= 0]
    first = np.unique(np.minimum(paired, partner[paired]))
    propose = partial(kinds.wrong_reading, estimate.scan)
    for rows in single[:, None], np.stack([first, partner[first]], 1):
        directions = _free_directions(linear, place[rows])
        yield Family(propose, rows[:, 0], place[rows], directions, ignored[rows].sum(axis=1))


def _zero_injections(linear: ErrorResponse) -> Family:
    parts = linear.places.zero_injections
    buses = np.flatnonzero((parts[:, 0] >= 0) & (linear.weight[parts[:, 0]] != 0))
    directions = _free_directions(linear, parts[buses])
    return Family(kinds.wrong_zero_injection, buses, parts[buses], directions, np.zeros(len(buses)))


def _free_directions(linear: ErrorResponse, parts: np.ndarray) -> np.ndarray:
    """The directions that let some parts of meters, shaped (members, parts), read anything."""
    return ANY_SIZE * linear.weight[parts][:, :, None] * np.eye(parts.shape[1])


def _switches(
    linear: ErrorResponse, estimate: Estimate, ignored: np.ndarray, is_suspect: np.ndarray | bool
) -> Iterator[Family]:
    """The switching of the closed couplers, and then that of all other branches."""
    network, places = estimate.network, linear.places
    propose = partial(kinds.wrong_status, network)
    closed, drop = np.asarray(network.in_service), _ignored_drop(linear, estimate, ignored)

    # A closed coupler's current is free already. Opening it lets Ohm's law fail by any amount.
    couplers, k = places.circuit.couplers, np.flatnonzero(closed & (drop > -np.inf))
    for members, own in by_count(network.topology.links[2][couplers], k):
        laws = places.laws[couplers[own]].reshape(len(own), -1)
        yield Family(propose, k[members], laws, _free_directions(linear, laws), drop[k[members]])

    is_chosen = np.where(closed, is_suspect & ~_has_coupler(linear), True) & (drop > -np.inf)
    yield from _series_currents(linear, network, np.flatnonzero(is_chosen), drop)


def _series_currents(
    linear: ErrorResponse, network: Network, branches: np.ndarray, drop: np.ndarray
) -> Iterator[Family]:
    """Switching a branch changes its series currents by any amount, and adds or removes its
    charging. `drop` is the `ignored_drop` of every branch."""
    summary, propose = network._branch_summary(), partial(kinds.wrong_status, network)
    for members, conductors in conductors_of(network.topology, branches):
        k, u = branches[members], linear.voltage[network.topology.conductor_bus[conductors]]
        size = ANY_SIZE / np.where(summary.in_service[k], np.minimum(summary.impedance[k], 1), 1)
        series, charging = branches_of(network).switched_currents(k, u)
        series = size[:, None, None] * series
        currents = np.concatenate([series, 1j * series, PRIOR_WIDENING * charging[:, None]], 1)
        yield Family(propose, k, linear.places.of_conductors(conductors), _parts(currents), drop[k])


def _has_coupler(linear: ErrorResponse) -> np.ndarray:
    """(branches,) Whether a current of each branch is a state."""
    circuit = linear.places.circuit
    branches = np.arange(len(circuit.topology.branch_ids))
    return np.isin(branches, circuit.topology.links[2][circuit.couplers])


def _parts(currents: np.ndarray) -> np.ndarray:
    """The real and the imaginary part of each current in turn, along the last axis."""
    return np.ascontiguousarray(currents, complex).view(float)


@np.errstate(over="ignore", invalid="ignore")
def _ignored_drop(linear: ErrorResponse, estimate: Estimate, ignored: np.ndarray) -> np.ndarray:
    """What switching each branch takes off the `ignored` rows' squares at most: (branches,)."""
    network, scan = estimate.network, estimate.scan
    layout, count = scan.layout, network.n_branches
    rows = np.flatnonzero((layout.side != Side.BUS) & np.isin(layout.kind, FLOW_KINDS))

    # Closing a branch puts its own meters to use, and may energise dead buses. The cast is for a
    # scan with no flow meters, of which `bincount` gives integers.
    drop = np.bincount(layout.index[rows], ignored[rows], count).astype(float)
    if (is_dead := linear.voltage[: network.n_buses] == 0).any():
        energises = is_dead[network.from_bus] != is_dead[network.to_bus]
        drop += np.where(energises, ignored[is_dead[layout.bus(network.topology)]].sum(), 0)

    # Opening a branch says that its meters read 0, and so do all that it cuts off from the
    # generators. That costs what they read beyond their noise. An opening that costs more than the
    # whole chi-square is ruled out.
    counts = np.asarray(estimate.used) & ~np.isin(layout.kind, (*ANGLE_KINDS, Kind.PF, Kind.CUSTOM))
    squares = residuals_from_zero(scan, np.arange(len(scan))) ** 2
    beyond_noise = np.where(counts, np.maximum(squares - NO_FLOW_SIGMAS**2, 0), 0)
    at_bus = np.bincount(layout.bus(network.topology), beyond_noise, network.n_buses)
    own = np.bincount(layout.index[rows], beyond_noise[rows], count)
    cost = np.maximum(own, cut_off(network, at_bus))
    cost[cost > float(estimate.objective) + ignored.sum()] = np.inf
    return np.where(network.in_service, -cost, drop)


def _parameters(
    linear: ErrorResponse, network: Network, is_suspect: np.ndarray | bool
) -> Iterator[Family]:
    """The taps, and then the impedances, of the closed branches that are no couplers."""
    ordinary = np.asarray(network.in_service) & ~_has_coupler(linear) & is_suspect
    branches = branches_of(network)
    for kind, chosen in (kinds.TAP, ordinary & branches.may_have_tap), (kinds.IMPEDANCE, ordinary):
        (first, *_), prior = PARAMETERS[kind]
        k, root = np.flatnonzero(chosen), np.linalg.cholesky(prior)
        k = k[~np.isnan(branches.values(first, k))]
        propose = partial(kinds.wrong_parameter, network, kind)
        for members, entries, slopes in current_derivatives(linear, network, kind, k):
            directions = PRIOR_WIDENING * root.T @ slopes
            yield Family(propose, k[members], entries, directions, np.zeros(len(members)))


def current_derivatives(
    linear: ErrorResponse, network: Network, kind: str, k: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For some branches, grouped by their number of conductors: their positions in `k`, the
    entries of their currents, and the derivatives of those by the logarithm of each array of one of
    the `PARAMETERS`, (members, arrays, entries)."""
    branches, names = branches_of(network), PARAMETERS[kind].arrays
    for members, conductors in conductors_of(network.topology, k):
        u = linear.voltage[network.topology.conductor_bus[conductors]]
        slopes = np.stack([branches.current_slopes(name, k[members], u) for name in names], 1)
        yield members, linear.places.of_conductors(conductors), _parts(slopes)
