"""All of a three-phase feeder that is fixed. topology.py explains sites, conductors and links."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcse._structure import digest
from jaxcse.grid.columns import SLACK, Identifier
from jaxcse.grid.graph import find_pairs
from jaxcse.grid.grounding import Grounding
from jaxcse.grid.topology import Side, Topology
from jaxcse.grid.unknowns.controls import Controls
from jaxcse.grid.unknowns.ratios import RatioForms
from jaxcse.grid.unknowns.sources import Sources

PHASE_NAMES = {1: "a", 2: "b", 3: "c", 4: "n"}
USUAL_VOLTAGE = 0.8, 1.3  # Per unit. A no-load voltage beyond these is a bus's nominal voltage.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FeederTopology(Topology):
    """`base_kv` is line to ground, and `base_mva` is that of one conductor. `from_bus` and `to_bus`
    are the first nodes of each branch's first two terminals. The generators are the sources.

    The fields that are marked with `field()` are data here, and are derived in `Topology`.
    """

    site_ids: tuple[str, ...] = dataclasses.field()
    site: np.ndarray = dataclasses.field()  # (buses,) The position of the bus's site
    phase: np.ndarray  # (buses,) OpenDSS's number of the node, such as 2 for 671.2
    distance_km: np.ndarray  # (buses,) The distance from the source, along the lines

    # These are (conductors,), in the order of the branches.
    conductor_branch: np.ndarray = dataclasses.field()
    conductor_bus: np.ndarray = dataclasses.field()
    conductor_terminal: np.ndarray = dataclasses.field()

    # (conductors,) The bus that a conductor's link leads to. All of a branch's conductors have the
    # same one, which joins their buses in the graph. An open conductor has its own bus instead.
    conductor_hub: np.ndarray

    grounding: Grounding = dataclasses.field()
    sources: Sources = dataclasses.field()
    controls: Controls = dataclasses.field()

    # These are the feeder's arrays as it was read, for `stand_ins`.
    case_admittance: np.ndarray  # (admittances,)
    case_load: np.ndarray  # (buses,)

    circuit_arrays = "admittance", "in_service", "shunt"
    voltages_are_to_ground = True

    @cached_property
    def connectivity_digest(self) -> bytes:
        conductors = self.conductor_branch, self.conductor_bus, self.conductor_terminal
        return digest(self.base_mva, self.bus_ids, self.branch_ids, self.base_kv, *conductors)

    @property
    def stand_ins(self) -> dict[str, ArrayLike]:
        return super().stand_ins | {"admittance": self.case_admittance, "load": self.case_load}

    def owners(self, array: str, positions: np.ndarray) -> tuple[str, list[Identifier]]:
        if array != "admittance":
            return super().owners(array, positions)
        branches = np.unique(np.searchsorted(self.first_entry, positions, "right") - 1)
        return "branch", [self.branch_ids[k] for k in branches]

    @cached_property
    def first_entry(self) -> np.ndarray:
        """(branches + 1,) Where each branch's matrix starts in `Feeder.admittance`, and its end."""
        return np.append(0, np.cumsum(np.diff(self.first_conductor) ** 2))

    # The taps.

    def in_base_of(self, conductor: np.ndarray, other: np.ndarray) -> np.ndarray:
        """What 1 pu of each conductor's voltage is in per unit of the other conductor's. The two
        differ at the ends of an autotransformer's series winding."""
        return self.base_kv[self.conductor_bus[conductor]] / self.base_kv[self.conductor_bus[other]]

    def coil_matrices(self, conductors: np.ndarray) -> np.ndarray:
        """(branches, count, count) For branches that have these `conductors`, (branches, count):
        the matrices B from their voltages to those of the coils that they move with."""
        row, column = conductors[:, :, None], conductors[:, None]
        signs = 1.0 * (self.controls.leader[row] == column) - (self.controls.far_end[row] == column)
        return signs * self.in_base_of(column, row)

    def ratios(self, admittance: Any) -> Any:
        """(..., branches) The taps' ratios in these admittances, which may be JAX's. A branch that
        has no tap gets 0."""
        if not (has_tap := self.controls.has_tap).any():
            return np.zeros((*admittance.shape[:-1], len(has_tap)))
        forms = self._ratio_forms
        change = forms.sizes(admittance) / forms.sizes(self.case_admittance)
        return np.where(has_tap, self.controls.tap, 0) * change[..., np.cumsum(has_tap) - 1]

    @cached_property
    def _ratio_forms(self) -> RatioForms:
        return RatioForms.of(self, np.flatnonzero(self.controls.has_tap))

    # The voltages.

    @property
    def base_ka(self) -> np.ndarray:
        return self.base_mva / self.known_kv

    @property
    def nominal_vm(self) -> np.ndarray:
        size, (low, high) = abs(self.grounding.no_load), USUAL_VOLTAGE
        own = np.where((size > 0) & ((size < low) | (size > high)), size, 1)
        return np.where(self.grounding.is_neutral, np.nan, own)

    @property
    def start(self) -> np.ndarray:
        """(buses,) The no-load voltages, but 0 at a neutral, and 1 pu where no source can reach."""
        no_load, usual = self.grounding.no_load, np.exp(-2j * np.pi * (self.phase - 1) / 3)
        return np.where(self.grounding.is_neutral, 0, np.where(no_load == 0, usual, no_load))

    # The sites and the phases.

    @property
    def source_site(self) -> np.ndarray:
        """(buses,) The site of each bus that belongs to a source, and -1 for the other buses."""
        return np.where(self.bus_type == SLACK, self.site, -1)

    @cached_property
    def phases(self) -> np.ndarray:
        """(sites, 3) The buses of each site's phases a, b and c, or -1."""
        return np.stack([self.node(np.arange(len(self.site_ids)), k) for k in (1, 2, 3)], 1)

    @cached_property
    def next_phase(self) -> np.ndarray:
        return np.where(self.phase <= 3, self.phases[self.site, self.phase % 3], -1)

    @cached_property
    def phase_names(self) -> np.ndarray:
        return np.array([PHASE_NAMES.get(k, str(k)) for k in self.phase.tolist()], object)

    def node(self, site: ArrayLike, phase: ArrayLike) -> np.ndarray:
        """The bus that has this node number at each site, or -1."""
        return find_pairs((self.site, self.phase), (site, phase))

    # The conductors, each of which is a link.

    @cached_property
    def first_conductor(self) -> np.ndarray:
        """(branches + 1,) Each branch's first conductor, and then the number of conductors."""
        return np.searchsorted(self.conductor_branch, np.arange(len(self.branch_ids) + 1))

    @cached_property
    def sides(self) -> np.ndarray:
        """(2 * branches, any) A row of conductors for each branch's first terminal, and then a row
        for each branch's other terminals. The rows are filled up with -1."""
        branches = len(self.branch_ids)
        side = self.conductor_branch + branches * (self.conductor_terminal > 0)
        count = np.bincount(side, minlength=2 * branches)
        table = np.full((len(count), max(count.max(), 3)), -1)
        table[np.arange(table.shape[1]) < count[:, None]] = np.argsort(side, kind="stable")
        return table

    def conductor(self, branch: ArrayLike, bus: ArrayLike) -> np.ndarray:
        """The conductor that joins each branch to each bus, or -1."""
        return find_pairs((self.conductor_branch, self.conductor_bus), (branch, bus))

    @property
    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.conductor_bus, self.conductor_hub, self.conductor_branch

    def link_conductor(self, side: ArrayLike, link: ArrayLike) -> np.ndarray:
        """A link has only one current here, whichever side is asked for."""
        return np.asarray(link, int)

    def row_places(
        self, side: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at_bus = side == Side.BUS
        conductor = np.where(at_bus, -1, index)
        own_side = np.where(self.conductor_terminal[conductor] == 0, Side.FROM, Side.TO)
        branch = self.conductor_branch[conductor]
        return np.where(at_bus, Side.BUS, own_side), np.where(at_bus, index, branch), conductor

    def link_cells(self, link: int) -> tuple[Identifier | None, Identifier, str | None]:
        branch = self.branch_ids[self.conductor_branch[link]]
        return self.bus_ids[self.conductor_bus[link]], branch, None

    @property
    def end_names(self) -> tuple[str, Mapping[Identifier, int]]:
        return "bus", self.bus_position

    def find_links(self, branch: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.conductor(branch, end), np.full_like(branch, Side.FROM)
