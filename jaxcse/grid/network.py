"""The network: a fixed topology, and electrical parameters that JAX can trace."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcse._structure import Structure, digest, replaced
from jaxcse.errors import InputError, listing

Identifier = int | str

PQ, PV, SLACK = 1, 2, 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Topology(Structure):
    """All of a network that no JAX transform can change. Buses are referred to by position."""

    name: str
    base_mva: float

    bus_ids: tuple[Identifier, ...]
    bus_type: np.ndarray  # PQ, PV or SLACK
    base_kv: np.ndarray  # 0 where the case gives none
    case_vm: np.ndarray  # Starts the power flow, never an estimate
    case_va: np.ndarray  # Radians. An island's reference bus keeps this angle
    may_inject: np.ndarray  # Never a zero injection, whatever its load: a DC link, say

    branch_ids: tuple[Identifier, ...]
    from_bus: np.ndarray
    to_bus: np.ndarray

    generator_bus: np.ndarray
    generator_in_service: np.ndarray
    generator_capacity: np.ndarray  # Ranks the generators of an island that has no slack

    @property
    def known_kv(self) -> np.ndarray:
        """`base_kv`, with NaN where there is none."""
        return np.where(self.base_kv > 0, self.base_kv, np.nan)

    @cached_property
    def bus_position(self) -> dict[Identifier, int]:
        return {bus: position for position, bus in enumerate(self.bus_ids)}

    @cached_property
    def branch_position(self) -> dict[Identifier, int]:
        return {branch: position for position, branch in enumerate(self.branch_ids)}

    @cached_property
    def wiring(self) -> bytes:
        """Equal for two networks on which a scan's rows mean the same."""
        return digest(self.base_mva, self.bus_ids, self.branch_ids, self.from_bus, self.to_bus)

    @cached_property
    def structure(self) -> bytes:
        """Equal for two networks that one `Estimator` can serve."""
        generators = self.generator_bus, self.generator_in_service, self.generator_capacity
        return digest(self.wiring, self.bus_type, self.case_va, self.may_inject, *generators)


class Network(eqx.Module):
    """A network in MATPOWER's branch model, in per unit and radians, in the file's order.

    Per branch: the series impedance `r + jx`; the total charging `g + jb`; `tap` and `shift`, the
    ideal transformer at the from end; and `in_service`. `series_asymmetry` and `shunt_asymmetry`
    are what the to end adds to `r + jx` and to `g + jb`; only pandapower networks have them.

    Per bus: the admittance `shunt`, and the complex `load`. Per generator: the complex
    `generation`, and the voltage `setpoint`. An estimate uses `load` only to find the zero
    injections; `power_flow` uses all three.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> network.n_buses, network.n_branches
    (14, 20)
    >>> outage = network.replace(in_service=network.in_service.at[3].set(False))
    """

    topology: Topology = eqx.field(static=True)
    r: jax.Array
    x: jax.Array
    g: jax.Array
    b: jax.Array
    tap: jax.Array
    shift: jax.Array
    in_service: jax.Array
    series_asymmetry: jax.Array
    shunt_asymmetry: jax.Array
    shunt: jax.Array
    load: jax.Array
    generation: jax.Array
    setpoint: jax.Array

    def replace(self, **arrays: Any) -> "Network":
        """A copy with some arrays replaced. An `Estimator` takes it without recompiling."""
        return replaced(self, arrays, ARRAYS)

    @property
    def n_buses(self) -> int:
        return len(self.topology.bus_ids)

    @property
    def n_branches(self) -> int:
        return len(self.topology.branch_ids)

    @property
    def base_mva(self) -> float:
        return self.topology.base_mva

    @property
    def bus_ids(self) -> tuple[Identifier, ...]:
        """The file's own identifier of each bus."""
        return self.topology.bus_ids

    @property
    def branch_ids(self) -> tuple[Identifier, ...]:
        """The identifier of each branch: for MATPOWER, its row counted from 1."""
        return self.topology.branch_ids

    @property
    def from_bus(self) -> np.ndarray:
        """The position, not the identifier, of each branch's from bus."""
        return self.topology.from_bus

    @property
    def to_bus(self) -> np.ndarray:
        """The position, not the identifier, of each branch's to bus."""
        return self.topology.to_bus

    def __repr__(self) -> str:
        return (
            f"Network({self.topology.name!r}: {self.n_buses} buses, {self.n_branches} branches, "
            f"{len(self.topology.generator_bus)} generators, base {self.base_mva:g} MVA)"
        )


ARRAYS = tuple(field.name for field in dataclasses.fields(Network) if field.name != "topology")

# Each array of `build_network`: what it has one entry for, its type, and its default.
_COLUMNS: dict[str, tuple[str, type, Any]] = {
    "bus_type": ("bus", np.int8, PQ),
    "base_kv": ("bus", float, 0),
    "case_vm": ("bus", float, 1),
    "case_va": ("bus", float, 0),
    "may_inject": ("bus", bool, False),
    "shunt": ("bus", complex, 0),
    "load": ("bus", complex, 0),
    "from_bus": ("branch", np.int32, None),
    "to_bus": ("branch", np.int32, None),
    "r": ("branch", float, None),
    "x": ("branch", float, None),
    "g": ("branch", float, 0),
    "b": ("branch", float, 0),
    "tap": ("branch", float, 1),
    "shift": ("branch", float, 0),
    "in_service": ("branch", bool, True),
    "series_asymmetry": ("branch", complex, 0),
    "shunt_asymmetry": ("branch", complex, 0),
    "generator_bus": ("generator", np.int32, None),
    "generator_in_service": ("generator", bool, True),
    "generator_capacity": ("generator", float, 0),
    "generation": ("generator", complex, 0),
    "setpoint": ("generator", float, 1),
}


def build_network(
    name: str,
    base_mva: float,
    bus_ids: Sequence[Identifier],
    branch_ids: Sequence[Identifier],
    **columns: ArrayLike,
) -> Network:
    """Check and assemble a network from the fields of `Topology` and `Network`."""
    if not 0 < base_mva < np.inf:
        raise InputError(f"{name}: the base power must be positive, not {base_mva}.")
    if not len(bus_ids):
        raise InputError(f"{name}: the network has no bus.")
    ids: dict[str, Sequence[Identifier]] = {
        "bus": tuple(np.asarray(bus_ids, dtype=object).tolist()),
        "branch": tuple(np.asarray(branch_ids, dtype=object).tolist()),
        "generator": range(1, np.size(columns["generator_bus"]) + 1),
    }
    for element in ("bus", "branch"):
        if twice := [item for item, count in Counter(ids[element]).items() if count > 1]:
            raise InputError(f"{name}: {element} {listing(twice)} is defined more than once.")

    arrays: dict[str, Any] = {}
    for column, (element, dtype, default) in _COLUMNS.items():
        given = columns.pop(column) if default is None else columns.pop(column, default)
        array: np.ndarray = np.broadcast_to(np.asarray(given, dtype), len(ids[element]))
        wrong = np.isnan(array) if column == "generator_capacity" else ~np.isfinite(array)
        if column == "tap":
            wrong |= array <= 0
        if wrong.any():
            where = listing(ids[element][k] for k in np.flatnonzero(wrong).tolist())
            raise InputError(f"{name}: {element} {where}: {column} cannot be {array[wrong][0]}.")
        arrays[column] = array
    if columns:
        raise TypeError(f"Unknown network columns: {listing(columns)}")

    numbers = {column: jax.device_put(arrays.pop(column).copy()) for column in ARRAYS}
    topology = Topology(
        name, float(base_mva), tuple(ids["bus"]), branch_ids=tuple(ids["branch"]), **arrays
    )
    return Network(topology, **numbers)
