"""The errors that a scan or its network may have, each as a few directions in a `Linearisation`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.identification.linear import Linearisation
from jaxcse.estimation.result import Estimate
from jaxcse.grid.circuit import Parameters, branch_model
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import ANGLE_KINDS, Kind, Side, is_present
from jaxcse.measurements.scan import Measurements

READING, STATUS, TAP, IMPEDANCE, ZERO_INJECTION = (
    "reading", "status", "tap", "impedance", "zero_injection",
)  # fmt: skip

# The arrays that a cause changes by a fitted factor, and the covariance of those factors'
# logarithms before any reading is seen. It is wide. Its work is to hold what the readings leave
# free, and to keep a resistance 50 times too large from standing in for a tap that is one step off.
FITTED = {
    TAP: (("tap",), np.array([[0.1**2]])),
    IMPEDANCE: (("r", "x"), np.array([[2.0, 1.4], [1.4, 2.0]])),
}
GENEROUS = 4.0  # The screen widens those sigmas so much, since it must not lose a large error
ANY_SIZE = 100.0  # Per unit: the sigma of an error that may have any size
RELATIVE_STEP = 1e-6  # Of a difference quotient
LEAST_SIGMA = 1e-6  # Stands in for that of an exact reading on a dead element
NOISE = 4.0  # Sigmas: a reading within so many of 0 may be that of an open branch
FLOW_KINDS = Kind.P, Kind.Q, Kind.IM, Kind.I_RE, Kind.I_IM


class Cause(NamedTuple):
    kind: str
    position: int  # Of the row, the branch or the bus. A polar phasor goes by its first row


class Family(NamedTuple):
    """Causes of one kind. Each direction has the length of one sigma of its size."""

    kind: str
    positions: np.ndarray
    entries: np.ndarray  # (causes, entries), in the linearisation's vector
    directions: np.ndarray  # (causes, directions, entries)
    relief: np.ndarray  # The most that each takes off the misfit of idle rows. It may be negative

    def member(self, k: int) -> "Family":
        return Family(self.kind, *(array[k : k + 1] for array in self[1:]))


def idle_residuals(estimate: Estimate) -> np.ndarray:
    """The weighted residuals of the rows that an estimate leaves out because their branch is open
    or their bus is dead. The model says that they read 0, and must answer for that."""
    scan = estimate.scan
    value, sigma = np.asarray(scan.value), np.asarray(scan.sigma)
    rows = np.flatnonzero(is_present(value, sigma) & ~np.asarray(estimate.used))
    partner = scan.layout.partner[rows]
    is_whole = (partner < 0) | is_present(value[partner], sigma[partner])
    rows = rows[is_whole & ~np.isin(scan.layout.kind[rows], ANGLE_KINDS)]
    residuals = np.zeros(len(value))
    residuals[rows] = against_zero(scan, rows)
    return residuals


@np.errstate(over="ignore", invalid="ignore")
def against_zero(scan: Measurements, rows: np.ndarray) -> np.ndarray:
    """The weighted residuals of some rows, if they should read 0."""
    return np.asarray(scan.value)[rows] / np.maximum(np.asarray(scan.sigma)[rows], LEAST_SIGMA)


@np.errstate(over="ignore", invalid="ignore")
def families(
    linear: Linearisation, estimate: Estimate, rows: int, strained: np.ndarray | bool = True
) -> list[Family]:
    """Every cause that could be added to an estimate's model. Only the first `rows` are real. An
    ordinary branch that is closed has none unless it is `strained`."""
    idle = idle_residuals(estimate) ** 2
    found = [
        *_readings(linear, estimate, idle, rows),
        *_switches(linear, estimate, idle, strained),
        *_parameters(linear, estimate.network, strained),
        _zero_injections(linear),
    ]
    return [family for family in found if len(family.positions)]


def closing(linear: Linearisation, estimate: Estimate, branch: int) -> Family:
    """The one cause that closes a branch which is open."""
    _, ordinary = _switches(linear, estimate, idle_residuals(estimate) ** 2, False)
    return ordinary.member(int(np.searchsorted(ordinary.positions, branch)))


def _readings(
    linear: Linearisation, estimate: Estimate, idle: np.ndarray, count: int
) -> Iterator[Family]:
    place, partner = linear.places.rows, estimate.scan.layout.partner
    row = np.flatnonzero(((linear.weight[place] != 0) | (idle > 0))[:count])
    lone, paired = row[partner[row] < 0], row[partner[row] >= 0]
    first = np.unique(np.minimum(paired, partner[paired]))
    for rows in lone[:, None], np.stack([first, partner[first]], 1):
        yield _released(linear, READING, rows[:, 0], place[rows])._replace(
            relief=idle[rows].sum(axis=1)
        )


def _zero_injections(linear: Linearisation) -> Family:
    parts = linear.places.zero_injections
    buses = np.flatnonzero((parts[:, 0] >= 0) & (linear.weight[parts[:, 0]] != 0))
    return _released(linear, ZERO_INJECTION, buses, parts[buses])


def _released(linear: Linearisation, kind: str, positions: np.ndarray, parts: np.ndarray) -> Family:
    """Causes that let some parts of meters read anything."""
    directions = ANY_SIZE * linear.weight[parts][:, :, None] * np.eye(parts.shape[1])
    return Family(kind, positions, parts, directions, np.zeros(len(positions)))


def _switches(
    linear: Linearisation, estimate: Estimate, idle: np.ndarray, strained: np.ndarray | bool
) -> Iterator[Family]:
    """Switching a branch changes its series current by any amount, and its charging by the whole.
    A closed coupler's current is free as it is: there, Ohm's law may fail by any amount."""
    network, places = estimate.network, linear.places
    closed, relief = np.asarray(network.in_service), _relief(linear, estimate, idle)
    is_coupler = closed & (places.couplers[:, 0] >= 0)
    k = np.flatnonzero(is_coupler)
    yield _released(linear, STATUS, k, places.couplers[k])._replace(relief=relief[k])

    k = np.flatnonzero(~is_coupler & (relief > -np.inf) & (strained | ~closed))
    own, (u_from, u_to) = _rows_of(network, k), _end_voltages(linear, network, k)
    size = ANY_SIZE / np.where(closed[k], np.minimum(np.hypot(own.r, own.x), 1), 1)
    series = np.stack([-np.exp(1j * own.shift) / own.tap * size, size], 1)
    charging = np.stack([u_from / own.tap**2, u_to], 1) * (own.g + 1j * own.b)[:, None]
    directions = np.stack([series, 1j * series, GENEROUS / 2 * charging], 1).view(float)
    yield Family(STATUS, k, places.of_branches(k), directions, relief[k])


@np.errstate(over="ignore", invalid="ignore")
def _relief(linear: Linearisation, estimate: Estimate, idle: np.ndarray) -> np.ndarray:
    """Closing a branch puts its own meters to use, and may bring dead buses to life. Opening one
    says that its meters read 0, which costs what they read beyond their noise."""
    network, scan = estimate.network, estimate.scan
    layout, count = scan.layout, network.n_branches
    rows = np.flatnonzero((layout.side != Side.BUS) & np.isin(layout.kind, FLOW_KINDS))
    gain = np.bincount(layout.index[rows], idle[rows], count).astype(float)  # Even with no rows
    if (is_dead := linear.voltage[: network.n_buses] == 0).any():
        revives = is_dead[network.from_bus] != is_dead[network.to_bus]
        gain += np.where(revives, idle[is_dead[layout.bus(network.topology)]].sum(), 0)

    rows = rows[np.asarray(estimate.used)[rows]]
    beyond = np.maximum(against_zero(scan, rows) ** 2 - NOISE**2, 0)
    loss = np.bincount(layout.index[rows], beyond, count).astype(float)
    loss[loss > float(estimate.objective) + idle.sum()] = np.inf  # Not worth a look
    return np.where(network.in_service, -loss, gain)


def _parameters(
    linear: Linearisation, network: Network, strained: np.ndarray | bool
) -> Iterator[Family]:
    ordinary = np.asarray(network.in_service) & (linear.places.couplers[:, 0] < 0) & strained
    for kind, chosen in (TAP, ordinary & _is_transformer(network)), (IMPEDANCE, ordinary):
        k, root = np.flatnonzero(chosen), np.linalg.cholesky(FITTED[kind][1])
        directions = GENEROUS * root.T @ current_slopes(linear, network, kind, k)
        yield Family(kind, k, linear.places.of_branches(k), directions, np.zeros(len(k)))


def _is_transformer(network: Network) -> np.ndarray:
    """In a case with no voltage levels, only its lack of losses tells one at its nominal tap."""
    own, kv = _rows_of(network, slice(None)), network.topology.base_kv
    high, low = kv[network.from_bus], kv[network.to_bus]
    is_ideal = (high * low == 0) & (own.r == 0) & (own.b == 0)
    return (own.tap != 1) | (own.shift != 0) | (high != low) | is_ideal


def current_slopes(
    linear: Linearisation, network: Network, kind: str, branches: np.ndarray
) -> np.ndarray:
    """The derivatives of the currents at both ends of some branches, by the logarithm of each of a
    kind's `FITTED` arrays: (branches, arrays, 4)."""
    own, (u_from, u_to) = _rows_of(network, branches), _end_voltages(linear, network, branches)

    def currents(given: Parameters) -> np.ndarray:
        ff, ft, tf, tt = branch_model(given, np.exp(1j * given.shift), np.False_, 1.0)[2:6]
        return np.stack([ff * u_from + ft * u_to, tf * u_from + tt * u_to], 1)

    changed = [
        currents(own._replace(**{name: getattr(own, name) * (1 + RELATIVE_STEP)}))
        for name in FITTED[kind][0]
    ]
    return (np.stack(changed, 1) - currents(own)[:, None]).view(float) / RELATIVE_STEP


def _rows_of(network: Network, branches: np.ndarray | slice) -> Parameters:
    names = [name for name in Parameters._fields if name != "shunt"]
    return Parameters(**{n: np.asarray(getattr(network, n))[branches] for n in names}, shunt=0)


def _end_voltages(linear: Linearisation, network: Network, k: np.ndarray) -> list[np.ndarray]:
    return [linear.voltage[ends[k]] for ends in (network.from_bus, network.to_bus)]
