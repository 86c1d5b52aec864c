"""The parameters that a user asks to estimate, as one real vector."""

import dataclasses
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse

from jaxcse.analysis.branches import branches_of, selection
from jaxcse.errors import InputError, listing
from jaxcse.grid.network import COUPLER_IMPEDANCE, Network, Topology
from jaxcse.measurements.kinds import ANGLE_KINDS
from jaxcse.measurements.layout import Layout

MOST_UNKNOWNS = 4096  # Their matrix is dense

# Each argument of `calibrate`: what it lists, and what each real parameter of one is multiplied by.
ARGUMENTS: dict[str, tuple[str, list[complex]]] = {
    "tap": ("branch", [1]),
    "shift": ("branch", [1]),
    "r": ("branch", [1]),
    "x": ("branch", [1]),
    "b": ("branch", [1]),
    "shunt": ("bus", [1, 1j]),
    "gain": ("row", [1]),
    "bias": ("row", [1]),
}


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The vector goes by argument, and then by element. A shunt has two entries in a row."""

    positions: dict[str, np.ndarray]  # For each argument that was given
    network: Network
    layout: Layout

    def __len__(self) -> int:
        return len(self.position)

    def is_of(self, *names: str) -> np.ndarray:
        """Whether each entry belongs to an argument that has one of these names, or that lists
        such elements."""
        each = (
            np.full(len(at) * len(ARGUMENTS[name][1]), name in names or ARGUMENTS[name][0] in names)
            for name, at in self.positions.items()
        )
        return np.concatenate(list(each))

    @property
    def position(self) -> np.ndarray:
        each = (np.repeat(at, len(ARGUMENTS[name][1])) for name, at in self.positions.items())
        return np.concatenate(list(each), dtype=np.int32)

    def join(self, by_argument: Mapping[str, Any]) -> np.ndarray:
        each = (np.array(by_argument[name], _type(name)).view(float) for name in self.positions)
        return np.concatenate(list(each))

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([len(at) * len(ARGUMENTS[n][1]) for n, at in self.positions.items()])
        parts = zip(self.positions, np.split(vector, ends[:-1]), strict=True)
        return {name: part.copy().view(_type(name)) for name, part in parts}

    def given(self) -> np.ndarray:
        """The values before calibration."""
        return self.join({name: self._given(name, at) for name, at in self.positions.items()})

    def size(self) -> np.ndarray:
        """The change of each entry over which its effect is far from linear."""
        at, impedance = self.position[is_series := self.is_of("r", "x")], np.ones(len(self))
        impedance[is_series] = np.hypot(self._given("r", at), self._given("x", at))
        return np.where(impedance > COUPLER_IMPEDANCE, impedance, 1)

    def advance(self, vector: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The sum, to first order. A gain moves as the angle of its line, truth against reading,
        since the way to a reversed meter's gain may lead through infinity as well as through 0."""
        turned = np.tan(np.arctan(vector) + step / (1 + vector**2))
        return np.where(self.is_of("gain"), turned, vector + step)

    def apply(self, vector: np.ndarray) -> tuple[Network | None, np.ndarray, np.ndarray]:
        """The network with these values, if any is its own; and every row's gain and bias."""
        network, meters = self.network, {name: self._whole(name) for name in ("gain", "bias")}
        for name, values in self.split(vector).items():
            if name in meters:
                meters[name][self.positions[name]] = values
            elif name == "shunt":
                (shunt := self._whole(name))[self.positions[name]] = values
                network = network.replace(shunt=shunt)
            elif len(values):
                network = branches_of(network).adjusted(name, self.positions[name], values)
        return None if network is self.network else network, meters["gain"], meters["bias"]

    def slopes(self, network: Network | None) -> dict[str, sparse.csr_array]:
        """The derivatives of "gain", of "bias" and of the network's arrays by the vector, at a
        network that `apply` gave. Each is (entries, len(self)). Which arrays are named does not
        depend on the arguments, so that all calls share a program."""
        found: dict[str, sparse.csr_array] = {}
        for name, (element, units) in ARGUMENTS.items():
            at = self.positions.get(name, np.zeros(0, int))
            if element == "branch":
                array, own = branches_of(network or self.network).array_slopes(name, at)
            else:
                array, own = name, selection(at, len(self._whole(name)))
            column = np.flatnonzero(self.is_of(name)).reshape(-1, len(units))[own.col]
            entries = (
                np.outer(own.data, units).ravel(),
                (own.row.repeat(len(units)), column.ravel()),
            )
            matrix = sparse.csr_array(entries, (own.shape[0], len(self)))
            found[array] = found[array] + matrix if array in found else matrix
        return found

    def elements(self, name: str) -> tuple[str, np.ndarray]:
        """What an argument lists, and their identifiers."""
        ids: dict[str, Any] = {"branch": self.network.branch_ids, "bus": self.network.bus_ids}
        element = ARGUMENTS[name][0]
        listed = ids.get(element, range(len(self.layout)))
        return element, np.array([listed[k] for k in self.positions[name]], object)

    def describe(self, which: np.ndarray) -> str:
        """Some entries in the user's terms: "tap of branch 8, 9; gain of row 3"."""
        found = []
        for name, chosen in self.split(np.isin(np.arange(len(self)), which).astype(float)).items():
            if chosen.any():
                element, identifiers = self.elements(name)
                found.append(f"{name} of {element} {listing(identifiers[chosen != 0], 30)}")
        return "; ".join(found)

    def prior_weight(self, prior_sigma: Any) -> np.ndarray:
        """1 / sigma^2 for each entry, and 0 for one that has no prior."""
        if not isinstance(prior_sigma, Mapping):
            if np.ndim(prior_sigma) and len(self.positions) > 1:
                raise InputError(
                    "prior_sigma must be one number, or a dictionary with an entry for each of "
                    f"some of {listing(self.positions)}."
                )
            prior_sigma = dict.fromkeys(self.positions, prior_sigma)
        if others := [repr(name) for name in prior_sigma if name not in self.positions]:
            raise InputError(f"prior_sigma has {listing(others)}, which is not being estimated.")
        sigma = self.join(
            {
                name: _prior(name, prior_sigma.get(name), len(at))
                for name, at in self.positions.items()
            }
        )
        if len(wrong := np.flatnonzero(~(sigma > 1e-100))):
            raise InputError(
                f"prior_sigma must be positive, but is {sigma[wrong[0]]} for the "
                f"{self.describe(wrong)}. To keep a parameter as it is, do not list it."
            )
        return sigma**-2

    def _given(self, name: str, at: np.ndarray) -> np.ndarray:
        is_of_branch = ARGUMENTS[name][0] == "branch"
        return branches_of(self.network).values(name, at) if is_of_branch else self._whole(name)[at]

    def _whole(self, name: str) -> np.ndarray:
        """The array of an argument that lists buses or rows."""
        if name in ("gain", "bias"):
            return np.full(len(self.layout), float(name == "gain"))
        return np.array(getattr(self.network, name))


def choose_unknowns(network: Network, layout: Layout, listed: Mapping[str, Any]) -> Unknowns:
    """From the arguments of `calibrate`, of which those not given are None."""
    positions = {
        name: _positions(name, elements, network.topology, len(layout))
        for name, elements in listed.items()
        if elements is not None
    }
    if not any(map(len, positions.values())):
        raise InputError(f"Nothing to calibrate: list some elements in {listing(ARGUMENTS)}.")
    for name, at in positions.items():
        if ARGUMENTS[name][0] == "branch":
            _check_branches(network, name, at)
        if name == "gain" and len(angles := at[np.isin(layout.kind[at], ANGLE_KINDS)]):
            raise InputError(f"gain: row {listing(angles)} reads an angle, which has only a bias.")
    unknowns = Unknowns(positions, network, layout)
    if len(unknowns) > MOST_UNKNOWNS:
        raise InputError(
            f"calibrate takes at most {MOST_UNKNOWNS} parameters at once, not {len(unknowns)}."
        )
    return unknowns


def _check_branches(network: Network, name: str, at: np.ndarray) -> None:
    if len(lacking := at[np.isnan(branches_of(network).values(name, at))]):
        raise InputError(
            f"{name}: branch {listing(network.branch_ids[k] for k in lacking)} has no such "
            "parameter. On a three-phase feeder, calibrate finds a transformer's tap, and the r "
            "and x of a line whose conductors are all closed."
        )
    if len(out := at[~np.asarray(network.in_service)[at]]):
        where = listing(network.branch_ids[k] for k in out)
        raise InputError(f"{name}: branch {where} is out of service, so no reading tells of it.")


def _type(name: str) -> type:
    return complex if name == "shunt" else float


def _positions(name: str, elements: Any, topology: Topology, rows: int) -> np.ndarray:
    element = ARGUMENTS[name][0]
    elements = elements.tolist() if hasattr(elements, "tolist") else elements
    if isinstance(elements, str) or not isinstance(elements, Iterable):
        elements = [elements]
    keys = [key.item() if getattr(key, "ndim", None) == 0 else key for key in elements]
    if any(isinstance(key, bool) for key in keys):
        what = "positions" if element == "row" else "identifiers"
        raise InputError(f"{name} must list {what}, and cannot be a mask.")

    known: Any = {"branch": topology.branch_position, "bus": topology.bus_position}.get(element)
    known = range(rows) if element == "row" else known
    types = numbers.Integral if element == "row" else numbers.Real | str
    if unknown := [repr(key) for key in keys if not isinstance(key, types) or key not in known]:
        if element == "row":
            raise InputError(
                f"{name}: the scan has no row {listing(unknown)}. Its rows go from 0 to {rows - 1}."
            )
        raise InputError(f"{name}: the network has no {element} {listing(unknown)}.")
    if twice := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{name}: {element} {listing(twice)} is listed more than once.")
    return np.array([known[key] for key in keys], int)


def _prior(name: str, sigma: Any, count: int) -> np.ndarray:
    """A real sigma of a shunt serves both of its parts."""
    array = np.asarray(np.inf if sigma is None else sigma)
    is_number = array.dtype.kind in ("iufc" if name == "shunt" else "iuf")
    if not is_number or array.shape not in ((), (count,)):
        raise InputError(
            f"prior_sigma of {name} must be a real number, or {count} of them, not {sigma!r}."
        )
    array = np.broadcast_to(array, count)
    if name == "shunt" and array.dtype.kind != "c":
        return np.repeat(array.astype(float), 2).view(complex)
    return array
