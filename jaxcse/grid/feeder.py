"""A three-phase network: each conductor node is a bus, and each branch is a matrix of admittances.

A *site* is what OpenDSS calls a bus: the nodes that share a name, such as 671.1, 671.2 and 671.3.
A *conductor* is a branch's connection to one node.
"""

import dataclasses
from functools import cached_property
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxcse._structure import digest, replaced
from jaxcse.errors import InputError
from jaxcse.grid.grounding import Grounding
from jaxcse.grid.network import SLACK, Network, Topology

PHASE_NAMES = {1: "a", 2: "b", 3: "c", 4: "n"}
USUAL_VOLTAGE = 0.8, 1.3  # Per unit. A node whose no-load voltage is beyond these is not at 1 pu


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FeederTopology(Topology):
    """`base_kv` is line to ground, and `base_mva` is that of one conductor. `from_bus` and `to_bus`
    are the first nodes of each branch's first two terminals. The generators are the sources."""

    site_ids: tuple[str, ...]

    # By bus.
    site: np.ndarray
    phase: np.ndarray  # The node's number
    distance_km: np.ndarray  # From the source, along the lines

    # By conductor, in the order of the branches.
    conductor_branch: np.ndarray
    conductor_bus: np.ndarray
    conductor_terminal: np.ndarray  # Counted from 0
    conductor_hub: np.ndarray  # One bus for all of a branch's conductors, but its own if it is open

    grounding: Grounding

    # As the feeder was read, for a study that cannot see a traced array.
    case_admittance: np.ndarray
    case_load: np.ndarray

    @cached_property
    def wiring(self) -> bytes:
        conductors = self.conductor_branch, self.conductor_bus, self.conductor_terminal
        return digest(self.base_mva, self.bus_ids, self.branch_ids, self.base_kv, *conductors)

    @cached_property
    def first_conductor(self) -> np.ndarray:
        """Of each branch, and then the number of conductors."""
        return np.searchsorted(self.conductor_branch, np.arange(len(self.branch_ids) + 1))

    @cached_property
    def first_entry(self) -> np.ndarray:
        """Of each branch in `Feeder.admittance`, and then the number of entries."""
        return np.append(0, np.cumsum(np.diff(self.first_conductor) ** 2))

    @cached_property
    def sides(self) -> np.ndarray:
        """A row of conductors for each branch's first terminal, and then one for all its others.
        They are filled up with -1."""
        branches = len(self.branch_ids)
        side = self.conductor_branch + branches * (self.conductor_terminal > 0)
        count = np.bincount(side, minlength=2 * branches)
        table = np.full((len(count), max(count.max(), 3)), -1)
        table[np.arange(table.shape[1]) < count[:, None]] = np.argsort(side, kind="stable")
        return table

    @property
    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.conductor_bus, self.conductor_hub, self.conductor_branch

    @property
    def nominal_vm(self) -> np.ndarray:
        size, (low, high) = abs(self.grounding.no_load), USUAL_VOLTAGE
        own = np.where((size > 0) & ((size < low) | (size > high)), size, 1)
        return np.where(self.grounding.is_neutral, np.nan, own)

    @property
    def base_ka(self) -> np.ndarray:
        return self.base_mva / self.known_kv

    @property
    def start(self) -> np.ndarray:
        """The no-load voltages, but 0 at a neutral, and 1 pu where no source could ever reach."""
        no_load, usual = self.grounding.no_load, np.exp(-2j * np.pi * (self.phase - 1) / 3)
        return np.where(self.grounding.is_neutral, 0, np.where(no_load == 0, usual, no_load))

    @property
    def source_site(self) -> np.ndarray:
        """The site of each bus that is a node of a source; -1 for the others."""
        return np.where(self.bus_type == SLACK, self.site, -1)

    @cached_property
    def phases(self) -> np.ndarray:
        """(sites, 3): the buses of each site's phases a, b and c, or -1."""
        return np.stack([self.node(np.arange(len(self.site_ids)), k) for k in (1, 2, 3)], 1)

    @cached_property
    def next_phase(self) -> np.ndarray:
        """For each bus, that of the phase after its own: b after a, and a after c. Or -1."""
        return np.where(self.phase <= 3, self.phases[self.site, self.phase % 3], -1)

    @cached_property
    def phase_names(self) -> np.ndarray:
        return np.array([PHASE_NAMES.get(k, str(k)) for k in self.phase.tolist()], object)

    def node(self, site: Any, phase: Any) -> np.ndarray:
        """The bus of each site and node number, or -1."""
        return _find((self.site, self.phase), (site, phase))

    def conductor(self, branch: Any, bus: Any) -> np.ndarray:
        """The conductor of each branch and bus, or -1."""
        return _find((self.conductor_branch, self.conductor_bus), (branch, bus))


def _find(known: tuple[np.ndarray, np.ndarray], wanted: tuple[Any, Any]) -> np.ndarray:
    """The position of each wanted pair among the known ones, or -1."""
    keys, sought = (np.asarray(a, np.int64) * 2**32 + b for a, b in (known, wanted))
    order = np.argsort(keys)
    nearest = order[np.searchsorted(keys, sought, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[nearest] == sought, nearest, -1)


class NotOnFeeder(InputError, AttributeError):
    """A feeder was asked for an array of the balanced branch model."""


class _Balanced:
    """Stands in a `Feeder` for an array that it lacks."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, feeder: Any, owner: type | None = None) -> Any:
        if feeder is None:
            return self
        raise NotOnFeeder(
            f"This needs the branches' `{self.name}`, which a three-phase feeder does not have: "
            "each of its branches is a matrix, in `admittance`."
        )


class Feeder(Network):
    """A three-phase network, as `load_network` reads it from an OpenDSS script. In per unit.

    Per branch: `in_service`, and a square matrix from the voltages of its nodes to the currents
    into it. `admittance` holds those matrices one after another, and `entries` finds one.

    Per bus: the complex `load`, net of any generation, and a further admittance `shunt` to ground.
    Per node of a source: its `generation`, and its voltage `setpoint`.
    """

    topology: FeederTopology = eqx.field(static=True)
    admittance: jax.Array

    r: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    x: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    g: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    b: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    tap: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    shift: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    series_asymmetry: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    shunt_asymmetry: ClassVar[Any] = _Balanced()  # type: ignore[misc]

    def replace(self, **arrays: Any) -> "Feeder":
        """A copy with some arrays replaced. An `Estimator` takes it without recompiling."""
        return replaced(self, arrays, ARRAYS)

    @property
    def conductors(self) -> tuple[tuple[str, str], ...]:
        """The branch and the bus of each conductor, such as `("line.650632", "632.1")`."""
        topology = self.topology
        pairs = zip(
            topology.conductor_branch.tolist(), topology.conductor_bus.tolist(), strict=True
        )
        return tuple((str(self.branch_ids[b]), str(self.bus_ids[k])) for b, k in pairs)

    def entries(self, branch: str) -> np.ndarray:
        """The positions in `admittance` of a branch's matrix, as a square array. Its rows and
        columns are the branch's `conductors`, in their order."""
        topology = self.topology
        if (k := topology.branch_position.get(str(branch).lower())) is None:
            raise InputError(f"{topology.name} has no branch {branch!r}.")
        count = topology.first_conductor[k + 1] - topology.first_conductor[k]
        return np.arange(*topology.first_entry[k : k + 2]).reshape(count, count)

    def __repr__(self) -> str:
        return (
            f"Feeder({self.topology.name!r}: {self.n_buses} nodes at "
            f"{len(self.topology.site_ids)} sites, {self.n_branches} branches)"
        )


ARRAYS = tuple(field.name for field in dataclasses.fields(Feeder) if field.name != "topology")


def refuse_feeder(network: object, work: str, advice: str = "") -> None:
    """For the `work` that only a balanced network allows."""
    if isinstance(network, Feeder):
        raise InputError(
            f"{work} takes a balanced network, and {network.topology.name} is a three-phase "
            f"feeder. {advice}".strip()
        )
