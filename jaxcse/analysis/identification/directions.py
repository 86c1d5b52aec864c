"""Every hypothesis that identification considers, as a few directions in a `ErrorResponse`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcse._arrays import constant
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.kinds import PARAMETERS, Hypothesis
from jaxcse.analysis.hypotheses.residuals import residuals_from_zero
from jaxcse.analysis.identification.linear import ErrorResponse
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.grid.parameters import Parameters, branch_model
from jaxcse.measurements.kinds import FLOW_KINDS
from jaxcse.measurements.layout import Side
from jaxcse.reporting.energisation import ignored_residuals

PRIOR_WIDENING = 4.0  # The screen widens each prior so much, since it must not lose a large error
ANY_SIZE = 100.0  # An error that may have any size gets this sigma, in per unit
RELATIVE_STEP = 1e-6  # A difference quotient changes a parameter by this share
NO_FLOW_SIGMAS = 4.0  # A reading within so many sigmas of 0 may come from an open branch


class Family(NamedTuple):
    """Hypotheses of one kind and shape, which the screen ranks together.

    Attributes:
        propose: The function that gives the hypothesis for a position.
        positions: (members,). The row, the branch or the bus of each member.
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
    """Every hypothesis that could be added to an estimate's model.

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
    _, ordinary = _switches(linear, estimate, ignored_residuals(estimate) ** 2, False)
    return ordinary.member(int(np.searchsorted(ordinary.positions, branch)))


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
    is_coupler = closed & (places.couplers[:, 0] >= 0)
    k = np.flatnonzero(is_coupler)
    directions = _free_directions(linear, places.couplers[k])
    yield Family(propose, k, places.couplers[k], directions, drop[k])

    # Switching a branch changes its series current by any amount, and adds or removes its charging.
    k = np.flatnonzero(~is_coupler & (drop > -np.inf) & (is_suspect | ~closed))
    own, (u_from, u_to) = _parameters_of(network, k), _end_voltages(linear, network, k)
    size = ANY_SIZE / np.where(closed[k], np.minimum(np.hypot(own.r, own.x), 1), 1)
    series = np.stack([-np.exp(1j * own.shift) / own.tap * size, size], 1)
    charging = np.stack([u_from / own.tap**2, u_to], 1) * (own.g + 1j * own.b)[:, None]
    directions = np.stack([series, 1j * series, PRIOR_WIDENING / 2 * charging], 1).view(float)
    yield Family(propose, k, places.of_branches(k), directions, drop[k])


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

    # Opening a branch says that its meters read 0, which costs what they read beyond their noise.
    # An opening that costs more than the whole chi-square is ruled out.
    rows = rows[np.asarray(estimate.used)[rows]]
    beyond_noise = np.maximum(residuals_from_zero(scan, rows) ** 2 - NO_FLOW_SIGMAS**2, 0)
    cost = np.bincount(layout.index[rows], beyond_noise, count).astype(float)
    cost[cost > float(estimate.objective) + ignored.sum()] = np.inf
    return np.where(network.in_service, -cost, drop)


def _parameters(
    linear: ErrorResponse, network: Network, is_suspect: np.ndarray | bool
) -> Iterator[Family]:
    """The taps, and then the impedances, of the closed branches that are no couplers."""
    ordinary = np.asarray(network.in_service) & (linear.places.couplers[:, 0] < 0) & is_suspect
    for kind, chosen in (kinds.TAP, ordinary & _may_have_tap(network)), (kinds.IMPEDANCE, ordinary):
        k, root = np.flatnonzero(chosen), np.linalg.cholesky(PARAMETERS[kind].prior)
        directions = PRIOR_WIDENING * root.T @ current_derivatives(linear, network, kind, k)
        propose = partial(kinds.wrong_parameter, network, kind)
        yield Family(propose, k, linear.places.of_branches(k), directions, np.zeros(len(k)))


def _may_have_tap(network: Network) -> np.ndarray:
    """Whether each branch is a transformer or a phase shifter: (branches,). In a case with no base
    voltages, a transformer at its nominal ratio shows only by having no resistance or charging."""
    own, kv = _parameters_of(network, slice(None)), network.topology.base_kv
    lacks_base = kv[network.from_bus] * kv[network.to_bus] == 0
    is_pure_reactance = (own.r == 0) & (own.b == 0)
    return kinds.is_transformer(network) | (own.shift != 0) | (lacks_base & is_pure_reactance)


def current_derivatives(
    linear: ErrorResponse, network: Network, kind: str, branches: np.ndarray
) -> np.ndarray:
    """The derivatives of the currents at both ends of some branches, by the logarithm of each
    array of one of the `PARAMETERS`: (branches, arrays, 4)."""
    own = _parameters_of(network, branches)
    u_from, u_to = _end_voltages(linear, network, branches)

    def currents(given: Parameters) -> np.ndarray:
        ff, ft, tf, tt = branch_model(given, np.exp(1j * given.shift), np.False_, 1.0)[2:6]
        return np.stack([ff * u_from + ft * u_to, tf * u_from + tt * u_to], 1)

    changed = [
        currents(own._replace(**{name: getattr(own, name) * (1 + RELATIVE_STEP)}))
        for name in PARAMETERS[kind].arrays
    ]
    return (np.stack(changed, 1) - currents(own)[:, None]).view(float) / RELATIVE_STEP


def _parameters_of(network: Network, branches: np.ndarray | slice) -> Parameters:
    names = [name for name in Parameters._fields if name != "shunt"]
    arrays = {name: constant(np.asarray(getattr(network, name))[branches]) for name in names}
    return Parameters(**arrays, shunt=constant(0))


def _end_voltages(linear: ErrorResponse, network: Network, k: np.ndarray) -> list[np.ndarray]:
    return [linear.voltage[ends[k]] for ends in (network.from_bus, network.to_bus)]
