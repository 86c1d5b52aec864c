"""A network's branches as the analyses see them: named parameters, and the currents that they move.

A balanced network stores its parameters. A feeder stores matrices of admittances, from which its
`r`, `x` and `tap` follow. `branches_of` is the only place that tells the two apart. An argument `k`
has the positions of branches, (members,), which must have equally many conductors if the result
goes by conductor.
"""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np
import scipy.sparse as sparse

from jaxcse._arrays import constant
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import Network
from jaxcse.grid.parameters import Parameters, branch_model
from jaxcse.grid.topology import Topology

RELATIVE_STEP = 1e-6  # A difference quotient changes a parameter by this share
NEGLIGIBLE = 1e-9  # This share of the largest entry of a branch's matrix may be rounding
CHARGING = 1e-3  # Beside the largest admittance of a branch, one below this share is its charging


@dataclasses.dataclass(frozen=True)
class Branches:
    """The branches of a balanced network."""

    network: Network

    def values(self, name: str, k: np.ndarray) -> np.ndarray:
        """(members,) A parameter such as "x" or "tap". It is NaN for a branch that has none."""
        return np.asarray(getattr(self.network, name))[k]

    def adjusted(self, name: str, k: np.ndarray, values: np.ndarray) -> Network:
        """The network with new values, (members,), of one parameter."""
        array = np.array(getattr(self.network, name))
        array[k] = values
        return self.network.replace(**{name: array})

    def array_slopes(self, name: str, k: np.ndarray) -> tuple[str, sparse.coo_array]:
        """The name of the network's array that holds a parameter, and the derivative of that array
        by the parameter of each branch: (entries, members)."""
        return name, selection(k, self.network.n_branches)

    def current_slopes(self, name: str, k: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(members, conductors) The derivatives of the currents by the logarithm of a parameter, at
        the conductors' voltages `u`, which have the same shape."""
        own = self._parameters(k)

        def currents(given: Parameters) -> np.ndarray:
            ff, ft, tf, tt = branch_model(given, np.exp(1j * given.shift), np.False_, 1.0)[2:6]
            return np.stack([ff * u[:, 0] + ft * u[:, 1], tf * u[:, 0] + tt * u[:, 1]], 1)

        changed = own._replace(**{name: getattr(own, name) * (1 + RELATIVE_STEP)})
        return (currents(changed) - currents(own)) / RELATIVE_STEP

    def switched_currents(self, k: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The currents that closing the branches would allow: patterns of size about 1, of which
        any amount may flow, (members, patterns, conductors); and the charging at the voltages `u`,
        (members, conductors)."""
        own = self._parameters(k)
        series = np.stack([-np.exp(1j * own.shift) / own.tap, np.ones(len(k))], 1)
        charging = np.stack([u[:, 0] / own.tap**2, u[:, 1]], 1) * (own.g + 1j * own.b)[:, None] / 2
        return series[:, None], charging

    @property
    def is_transformer(self) -> np.ndarray:
        """(branches,) Whether each has a `tap`, and it is not 1 or joins two voltage levels."""
        network, kv = self.network, self.network.topology.base_kv
        return (np.asarray(network.tap) != 1) | (kv[network.from_bus] != kv[network.to_bus])

    @property
    def may_have_tap(self) -> np.ndarray:
        """(branches,) Whether each is a transformer or a phase shifter. In a case with no base
        voltages, one at its nominal ratio shows only by having no resistance or charging."""
        network, kv = self.network, self.network.topology.base_kv
        r, b, shift = map(np.asarray, (network.r, network.b, network.shift))
        lacks_base = kv[network.from_bus] * kv[network.to_bus] == 0
        return self.is_transformer | (shift != 0) | (lacks_base & (r == 0) & (b == 0))

    def _parameters(self, k: np.ndarray) -> Parameters:
        names = [name for name in Parameters._fields if name != "shunt"]
        arrays = {name: constant(self.values(name, k)) for name in names}
        return Parameters(**arrays, shunt=constant(0))


class FeederBranches(Branches):
    """A transformer has a `tap`. A *line* is a branch whose two terminals a matrix of series
    impedances R + jX joins, with the same charging at both ends. Its `r` and `x` are the means of
    the diagonals of R and X. A change of either scales that whole matrix, and keeps the charging.
    """

    def values(self, name: str, k: np.ndarray) -> np.ndarray:
        found = np.full(len(k), np.nan)
        for members, _, impedance in self._lines(k) if name in _UNITS else ():
            found[members] = _part(name, impedance)[0]
        for members, _, _, tap in self._transformers(k) if name == "tap" else ():
            found[members] = tap
        return found

    def adjusted(self, name: str, k: np.ndarray, values: np.ndarray) -> Network:
        admittance = self._admittance.copy()
        for members, entries, impedance in self._lines(k) if name in _UNITS else ():
            old, shape = _part(name, impedance)
            new = impedance + (values[members] - old)[:, None, None] * shape
            admittance[entries] += _in_series(_inverse(new) - _inverse(impedance))
        for members, entries, coils, tap in self._transformers(k) if name == "tap" else ():
            turns = np.eye(coils.shape[1]) + (tap / values[members] - 1)[:, None, None] * coils
            admittance[entries] = turns.mT @ admittance[entries] @ turns
        return self.network.replace(admittance=admittance)

    def array_slopes(self, name: str, k: np.ndarray) -> tuple[str, sparse.coo_array]:
        found = sparse.coo_array((len(self._admittance), len(k)), dtype=complex)
        for members, entries, _, slopes in self._matrix_slopes(name, k):
            at = entries.ravel(), members.repeat(entries[0].size)
            found += sparse.coo_array((slopes.ravel(), at), found.shape)
        return "admittance", found.tocoo()

    def current_slopes(self, name: str, k: np.ndarray, u: np.ndarray) -> np.ndarray:
        found = np.zeros_like(u)
        for members, _, value, slopes in self._matrix_slopes(name, k):
            found[members] = np.einsum("n,nij,nj->ni", value, slopes, u[members])
        return found

    def switched_currents(self, k: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All of a capacitor's currents count as patterns, since it has no larger admittance."""
        left, size, right = np.linalg.svd(self._admittance[self._entries(k, u.shape[1])])
        is_large = size > CHARGING * size[:, :1]
        patterns = (left.mT * is_large[:, :, None])[:, is_large.any(axis=0)]
        return patterns, np.einsum("nij,nj,njk,nk->ni", left, size * ~is_large, right, u)

    @property
    def is_transformer(self) -> np.ndarray:
        return np.zeros(self.network.n_branches, bool)

    @property
    def may_have_tap(self) -> np.ndarray:
        return self.network.topology.controls.has_tap

    @property
    def _admittance(self) -> np.ndarray:
        return np.asarray(cast(Feeder, self.network).admittance)

    def _entries(self, k: np.ndarray, count: int) -> np.ndarray:
        """(members, count, count) The positions of matrices over so many conductors."""
        first = cast(Feeder, self.network).topology.first_entry[k]
        return first[:, None, None] + np.arange(count**2).reshape(count, count)

    def _matrix_slopes(self, name: str, k: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The branches that have a parameter, in groups: their positions in `k`, those of their
        matrices, the parameter's values, and the matrices' derivatives by the parameter."""
        for members, entries, impedance in self._lines(k) if name in _UNITS else ():
            yield members, entries, _part(name, impedance)[0], _slopes(name, impedance)
        for members, entries, coils, tap in self._transformers(k) if name == "tap" else ():
            matrix = self._admittance[entries]
            yield members, entries, tap, -(coils.mT @ matrix + matrix @ coils) / tap[:, None, None]

    def _transformers(self, k: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The transformers among the branches, in groups: their positions in `k`, those of their
        matrices, their `coil_matrices`, and their ratios."""
        topology = cast(Feeder, self.network).topology
        own = np.flatnonzero(self.may_have_tap[k])
        ratios = topology.ratios(self._admittance)
        for members, conductors in conductors_of(topology, k[own]):
            chosen, coils = k[own[members]], topology.coil_matrices(conductors)
            entries = self._entries(chosen, conductors.shape[1])
            yield own[members], entries, coils, ratios[chosen]

    def _lines(self, k: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The lines among the branches, by their number of phases: their positions in `k`, those
        of their matrices, and their series impedances, (lines, phases, phases)."""
        topology = cast(Feeder, self.network).topology
        for members, conductors in conductors_of(topology, k):
            phases, is_odd = divmod(conductors.shape[1], 2)
            if is_odd:
                continue
            entries = self._entries(k[members], 2 * phases)
            matrix, terminal = self._admittance[entries], topology.conductor_terminal[conductors]
            series, least = -matrix[:, :phases, phases:], NEGLIGIBLE * abs(matrix).max(axis=(1, 2))
            mirrored = np.roll(matrix, phases, (1, 2))
            is_line = (terminal == np.arange(2).repeat(phases)).all(axis=1)
            is_line &= abs(matrix - mirrored).max(axis=(1, 2)) <= least
            is_line &= np.linalg.svd(series, compute_uv=False)[:, -1] > least
            if is_line.any():
                yield members[is_line], entries[is_line], np.linalg.inv(series[is_line])


_UNITS = {"r": 1, "x": 1j}  # What each parameter of a line adds to its impedance


def _part(name: str, impedance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lines' values of "r" or "x", (lines,), and the impedance that each unit of it brings,
    (lines, phases, phases). If a line has none of it, a change goes to the diagonal."""
    matrix = (impedance / _UNITS[name]).real
    value = np.einsum("nii->n", matrix) / matrix.shape[1]
    is_zero = abs(value) < NEGLIGIBLE * abs(impedance).max(axis=(1, 2))
    shape = matrix / np.where(is_zero, 1, value)[:, None, None]
    shape[is_zero] = np.eye(matrix.shape[1])
    return np.where(is_zero, 0, value), _UNITS[name] * shape


def _slopes(name: str, impedance: np.ndarray) -> np.ndarray:
    """(lines, conductors, conductors) The derivatives of the lines' matrices by "r" or "x"."""
    step = RELATIVE_STEP * abs(impedance).max(axis=(1, 2), keepdims=True)
    change = step * _part(name, impedance)[1]
    return _in_series((_inverse(impedance + change) - _inverse(impedance - change)) / (2 * step))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses, or NaN if a trial's step has made a matrix singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


def _in_series(admittance: np.ndarray) -> np.ndarray:
    """The matrices over both terminals, for series admittances shaped (lines, phases, phases)."""
    return np.block([[admittance, -admittance], [-admittance, admittance]])


def branches_of(network: Network) -> Branches:
    return (FeederBranches if isinstance(network, Feeder) else Branches)(network)


def selection(positions: np.ndarray, size: int) -> sparse.coo_array:
    """(size, positions) The matrix that has a 1 at each of the positions, column by column. A
    position of -1 leaves its column empty."""
    at = positions[positions >= 0], np.flatnonzero(positions >= 0)
    return sparse.coo_array((np.ones(len(at[0])), at), (size, len(positions)))


def by_count(owner: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the `wanted` owners by how many items they have, given the `owner` of each item. Each
    group has its positions in `wanted`, (members,), and its items, (members, count). An owner of
    nothing is left out."""
    order = np.argsort(owner, kind="stable")
    first, last = (np.searchsorted(owner[order], wanted, side) for side in ("left", "right"))
    for count in np.setdiff1d(last - first, 0).tolist():
        members = np.flatnonzero(last - first == count)
        yield members, order[first[members, None] + np.arange(count)]


def conductors_of(topology: Topology, k: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some branches' conductors, grouped as in `by_count`."""
    return by_count(topology.conductor_branch, k)
