"""All of a network that is fixed, in terms that fit a balanced network and a feeder alike.

| Term      | Meaning                           | Balanced network    | Three-phase feeder      |
|-----------|-----------------------------------|---------------------|-------------------------|
| bus       | Has one complex voltage           | A bus               | One node, such as 671.2 |
| site      | The buses that share a name       | One bus             | OpenDSS's bus, 671      |
| conductor | A branch's connection to one bus  | Two for each branch | One for each node       |
| link      | An edge of the network's graph    | A branch            | A conductor             |
"""

import dataclasses
from collections.abc import Mapping
from enum import IntEnum
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcse._structure import Structure, digest
from jaxcse.grid.columns import COLUMNS, Identifier
from jaxcse.grid.grounding import Forms, Grounding
from jaxcse.grid.unknowns.controls import Controls
from jaxcse.grid.unknowns.sources import NO_SOURCES, Sources

USUAL_REACTANCE = 0.01  # Per unit. A study plans with this in place of a traced reactance.


class Side(IntEnum):
    """Where a current or a power is read: at a bus, or at one end of a branch."""

    BUS = 0
    FROM = 1
    TO = 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Topology(Structure):
    """All of a network that no JAX transform can change. Buses are referred to by position.

    The methods here describe a balanced network, and `FeederTopology` overrides them.
    """

    name: str
    base_mva: float

    bus_ids: tuple[Identifier, ...]
    bus_type: np.ndarray  # (buses,) PQ, PV or SLACK
    base_kv: np.ndarray  # (buses,) The base voltage, or 0 where the case gives none
    case_vm: np.ndarray  # (buses,) The case's magnitudes, from which only a power flow starts
    case_va: np.ndarray  # (buses,) The case's angles in radians. A reference bus keeps its angle.
    may_inject: np.ndarray  # (buses,) True where no load still means no zero injection: a DC link

    branch_ids: tuple[Identifier, ...]
    from_bus: np.ndarray  # (branches,)
    to_bus: np.ndarray  # (branches,)

    generator_bus: np.ndarray  # (generators,)
    generator_in_service: np.ndarray  # (generators,)
    generator_capacity: np.ndarray  # (generators,) With no slack, the largest is the reference.

    # These describe the network as it was built, for `stand_ins`.
    case_in_service: np.ndarray  # (branches,)
    case_has_load: np.ndarray  # (buses,)
    case_is_short: np.ndarray  # (branches,) Whether the impedance is below `COUPLER_IMPEDANCE`

    # The names of the network's arrays that its admittances depend on.
    circuit_arrays: ClassVar[tuple[str, ...]] = (
        "r", "x", "g", "b", "tap", "shift", "in_service", "series_asymmetry", "shunt_asymmetry",
        "shunt",
    )  # fmt: skip
    voltages_are_to_ground: ClassVar[bool] = False  # Otherwise `base_kv` is between two lines.

    @cached_property
    def bus_position(self) -> dict[Identifier, int]:
        return {bus: position for position, bus in enumerate(self.bus_ids)}

    @cached_property
    def branch_position(self) -> dict[Identifier, int]:
        return {branch: position for position, branch in enumerate(self.branch_ids)}

    @cached_property
    def connectivity_digest(self) -> bytes:
        """A hash that is equal for two networks on which a scan's rows mean the same."""
        return digest(self.base_mva, self.bus_ids, self.branch_ids, self.from_bus, self.to_bus)

    @cached_property
    def structure(self) -> bytes:
        """A hash that is equal for two networks that one `Estimator` can serve."""
        buses = self.bus_type, self.case_va, self.may_inject
        generators = self.generator_bus, self.generator_in_service, self.generator_capacity
        return digest(self.connectivity_digest, *buses, *generators)

    @property
    def stand_ins(self) -> dict[str, ArrayLike]:
        """By name, the numbers that a study plans with where a transform hides a network's array.
        They have the structure of the case as it was built. An array that is not named is 0."""
        return {
            "x": USUAL_REACTANCE * ~self.case_is_short,
            "tap": 1,
            "in_service": self.case_in_service,
            "load": self.case_has_load,
        }

    def owners(self, array: str, positions: np.ndarray) -> tuple[str, list[Identifier]]:
        """Whose the entries at these positions of a network's array are: the word "bus" or
        "branch", and the identifiers."""
        element = COLUMNS[array][0]
        ids = self.bus_ids if element == "bus" else self.branch_ids
        return element, [ids[k] for k in positions]

    # The voltages.

    @property
    def known_kv(self) -> np.ndarray:
        """(buses,) `base_kv`, with NaN where the case gives none."""
        return np.where(self.base_kv > 0, self.base_kv, np.nan)

    @property
    def base_ka(self) -> np.ndarray:
        """(buses,) The base current. Voltages are line to line, and powers are three-phase."""
        return self.base_mva / (np.sqrt(3) * self.known_kv)

    @property
    def nominal_vm(self) -> np.ndarray:
        """(buses,) The voltage that a bus is meant to be near, in per unit; NaN for a neutral."""
        return np.ones(len(self.bus_ids))

    @property
    def start(self) -> np.ndarray:
        """(buses,) The complex voltages with no load, before any `shift` of a branch."""
        return self.grounding.no_load

    # The sites and the phases. A balanced network has no phases and no neutrals.

    @cached_property
    def site_ids(self) -> tuple[Identifier, ...]:
        return self.bus_ids

    @cached_property
    def site(self) -> np.ndarray:
        """(buses,) The position of each bus's site."""
        return np.arange(len(self.bus_ids))

    @cached_property
    def phase_names(self) -> np.ndarray:
        """(buses,) The name of each bus's phase, such as "b", or "" if it has none."""
        return np.full(len(self.bus_ids), "", object)

    @cached_property
    def next_phase(self) -> np.ndarray:
        """(buses,) The bus of the same site with the next phase (a, b, c, a), or -1."""
        return np.full(len(self.bus_ids), -1)

    @cached_property
    def grounding(self) -> Grounding:
        count, none = len(self.bus_ids), Forms.of([])
        return Grounding(np.ones(count, complex), np.zeros(count, bool), none, none, none)

    @cached_property
    def sources(self) -> Sources:
        """A balanced network's slack has no impedance, and keeps the angle of its own bus."""
        return NO_SOURCES

    @cached_property
    def controls(self) -> Controls:
        return Controls.balanced(len(self.branch_ids))

    # The conductors and the links. A balanced network has all its from ends, then all its to ends.

    @cached_property
    def conductor_bus(self) -> np.ndarray:
        """(conductors,) The bus of each conductor."""
        return np.concatenate([self.from_bus, self.to_bus])

    @cached_property
    def conductor_branch(self) -> np.ndarray:
        """(conductors,) The branch of each conductor."""
        return np.tile(np.arange(len(self.from_bus)), 2)

    @cached_property
    def conductor_terminal(self) -> np.ndarray:
        """(conductors,) The branch's terminal that each conductor is in, from 0."""
        return np.arange(2).repeat(len(self.from_bus))

    @property
    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The network as a graph: each link's first bus, second bus and branch, all (links,)."""
        return self.from_bus, self.to_bus, np.arange(len(self.from_bus))

    def link_conductor(self, side: ArrayLike, link: ArrayLike) -> np.ndarray:
        """The conductor whose current is read at this `Side` of each link."""
        return np.asarray(link) + len(self.from_bus) * (np.asarray(side) == Side.TO)

    def row_places(
        self, side: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields `side`, `index` and `conductor` of a `Layout`, for rows that are given by a
        `Side` and by the position of a bus or of a link. All are (rows,)."""
        return side, index, np.full(len(index), -1)

    def link_cells(self, link: int) -> tuple[Identifier | None, Identifier, str | None]:
        """The cells `bus`, `branch` and `side` by which a scan's row names a link's from side."""
        return None, self.branch_ids[link], "from"

    @property
    def end_names(self) -> tuple[str, Mapping[Identifier, int]]:
        """How a user tells a branch's ends apart: a word for that, and a code for each name."""
        return "side", {"from": Side.FROM, "to": Side.TO}

    def find_links(self, branch: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The link and the `Side` of each branch at an end that is coded as in `end_names`. The
        link is -1 if the branch has no such end."""
        return branch, end
