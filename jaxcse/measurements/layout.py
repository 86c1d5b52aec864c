"""Where a scan's meters sit and what they read: all of a scan but its numbers.

A *link* is a branch of a balanced network, or a conductor of a feeder: see grid/topology.py.
"""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any, overload

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcse._structure import Structure, digest
from jaxcse.errors import InputError
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.topology import Side as Side
from jaxcse.grid.topology import Topology
from jaxcse.measurements.common import NO_ERRORS, CommonErrors
from jaxcse.measurements.kinds import KINDS, VOLTAGE_KINDS, Kind


class Span(IntEnum):
    """Which phases of a feeder's site a row reads. A balanced network's rows all have `ONE`."""

    ONE = 0  # The row reads at its own bus alone.
    LINE_TO_LINE = 1  # The row reads the voltage from its own bus to the next phase.
    TOTAL = 2  # The row reads the summed power of the phases a, b and c.


# A row with a sigma this large counts for nothing beside any other, so it is absent.
ABSENT_SIGMA = 1e30

# The paper's weights: 1 for SCADA, 5 for each part of a PMU's phasor, 25 for a pseudo-measurement.
PAPER_PMU_WEIGHT = 5.0
PAPER_PSEUDO_WEIGHT = 25.0


@overload
def is_present(value: Array, sigma: Array) -> Array: ...
@overload
def is_present(value: np.ndarray | float, sigma: np.ndarray | float) -> np.ndarray: ...
def is_present(value: Any, sigma: Any) -> Any:
    """Whether each row has a reading. A value of NaN, or a sigma from `ABSENT_SIGMA` up, marks a
    row as absent. A sigma of NaN does not, so that the row is reported as invalid."""
    return (value == value) & ((sigma < ABSENT_SIGMA) | (sigma != sigma))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Custom(Structure):
    """A measurement function that a user wrote, and its *sites*: the places where it is read."""

    function: Callable[..., Array]
    rows: np.ndarray  # (sites, 2) The rows of the real and of the imaginary part, or -1
    buses: np.ndarray  # (sites, any) The buses whose voltages the function takes
    branches: np.ndarray  # (sites, any) The links, or the buses, whose currents the function takes
    sides: np.ndarray  # (sites, any) The `Side` at which each of those currents is

    # (sites, 2) How many voltages and how many currents each site has. A site that has fewer than
    # the others repeats its last one in the arrays above.
    counts: np.ndarray

    has_parameters: bool
    absolute: bool  # Whether the function's value changes when every phasor turns by one angle
    fingerprint: bytes  # A hash of what the function computed when these sites were added

    @property
    def is_ragged(self) -> bool:
        """Whether some site has fewer voltages or currents than the arrays have room for."""
        return bool((self.counts != (self.buses.shape[1], self.branches.shape[1])).any())

    @cached_property
    def _content(self) -> bytes:
        places = [self.rows, self.buses, self.branches, self.sides, *[self.counts] * self.is_ragged]
        return digest(self.fingerprint, *places, self.has_parameters, self.absolute)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Layout(Structure):
    """What each row of a scan reads, and where. Every array is (rows,), in the order given."""

    connectivity_digest: bytes  # The `Topology.connectivity_digest` of the rows' network
    topology: Topology  # That of the network on which the rows were made, which names their places

    kind: np.ndarray  # int8, the row's `Kind`
    side: np.ndarray  # int8, the `Side` at which the row reads
    index: np.ndarray  # int32, the position of the bus or of the branch
    partner: np.ndarray  # int32, the other row of a polar phasor, or -1

    # These labels are for results and messages. They do not change the estimate.
    unit: np.ndarray  # str, the unit in which the row was given
    scale: np.ndarray  # float, how many of that unit make one per unit or one radian
    name: np.ndarray  # object, the row's name, or "" for none
    device: np.ndarray  # object, the name of the row's device, or "" for none
    line: np.ndarray  # int64, the row's number as the user counts, such as its line in a file
    source: str = ""  # The file's name, if there was one

    custom: tuple[Custom, ...] = ()

    # A row on a feeder's branch has its conductor here, as int32. Other rows have -1, the default.
    conductor: np.ndarray = None  # type: ignore[assignment]
    span: np.ndarray = None  # type: ignore[assignment]  # int8, a `Span`, by default `ONE`

    common: CommonErrors = NO_ERRORS

    def __post_init__(self) -> None:
        for name, default in ("conductor", np.int32(-1)), ("span", np.int8(Span.ONE)):
            given = default if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, np.full(len(self), given, default.dtype))
        super().__post_init__()

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def structure(self) -> bytes:
        """A hash that is equal for two scans that one `Estimator` can serve."""
        places = self.side, self.index, self.conductor, self.span
        further = (*self.custom, self.common) if len(self.common) else self.custom
        return digest(self.connectivity_digest, self.kind, *places, self.partner, *further)

    @cached_property
    def _content(self) -> bytes:
        labels = self.unit, self.scale, self.name, self.device, self.line, self.source
        return digest(self.structure, *labels)

    def check_network(self, topology: Topology) -> None:
        if self.connectivity_digest != topology.connectivity_digest:
            raise InputError("The scan was made for another network.")

    def followed_by(self, other: "Layout") -> "Layout":
        """The rows of both layouts. `other` must have no phasor, custom function or common error.
        Its rows are numbered on from the highest `line`, or in the gaps if no integers are left
        above it."""
        last = int(self.line.max(initial=len(self)))
        if last + len(other) > np.iinfo(np.int64).max:
            last = len(self)
        unused = np.setdiff1d(
            last + 1 + np.arange(len(other) + (self.line > last).sum()), self.line
        )
        other = dataclasses.replace(other, line=unused[: len(other)])
        longer: dict[str, Any] = {
            name: np.append(column, getattr(other, name))
            for name, column in vars(self).items()
            if isinstance(column, np.ndarray)
        }
        return dataclasses.replace(self, **longer)

    def bus(self, topology: Topology) -> np.ndarray:
        """(rows,) The position of the bus at which each row's meter sits."""
        bus, on_branch = self.index.copy(), self.side != Side.BUS
        conductor = topology.link_conductor(self.side, self.link)
        bus[on_branch] = topology.conductor_bus[conductor[on_branch]]
        return bus

    @property
    def link(self) -> np.ndarray:
        """(rows,) The link of each row that is on a branch, and the bus of each other row."""
        return np.where(self.conductor < 0, self.index, self.conductor)

    @property
    def place(self) -> np.ndarray:
        """(rows,) A number that is equal for the rows of one `side` that read at one place."""
        return self.link.astype(np.int64) * len(Span) + self.span

    def port(self, circuit: Circuit) -> np.ndarray:
        """(rows,) The voltage or the current that each row reads. A total has its first phase's."""
        voltage = circuit.voltage_port(self.index, self.span == Span.LINE_TO_LINE)
        current = circuit.current_port(self.side, self.link)
        return np.where(np.isin(self.kind, VOLTAGE_KINDS), voltage, current)

    def phase(self, topology: Topology) -> np.ndarray:
        """(rows,) Each row's cell in the column `phase`, such as "b", "bc" or "abc", or ""."""
        bus, names = self.bus(topology), topology.phase_names
        spans = names[bus], names[bus] + names[topology.next_phase[bus]], np.array("abc", object)
        return np.choose(self.span, spans)

    @property
    def kind_names(self) -> np.ndarray:
        """(rows,) Each row's cell in the column `kind`, such as "vm"."""
        return np.array([kind.name.lower() for kind in Kind])[self.kind]

    @property
    def bus_ids(self) -> np.ndarray:
        """(rows,) The bus at which each row's meter sits, or its site if it reads several phases.
        A custom function's row has None."""
        topology, bus = self.topology, self.bus(self.topology)
        own = np.array(topology.bus_ids, object)[bus]
        site = np.array(topology.site_ids, object)[topology.site[bus]]
        own = np.where(self.span == Span.ONE, own, site)
        return np.where(self.kind == Kind.CUSTOM, np.array(None), own)

    @property
    def branch_ids(self) -> np.ndarray:
        """(rows,) The branch that each row reads, or None."""
        names = np.array([*self.topology.branch_ids, None], object)
        return names[np.where(self._is_on_branch, self.index, -1)]

    @property
    def _is_on_branch(self) -> np.ndarray:
        return (self.kind != Kind.CUSTOM) & (self.side != Side.BUS)

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of a table that say what each row is. Only a feeder has `phase`."""
        phase = np.where(self.kind != Kind.CUSTOM, self.phase(self.topology), "")
        return {
            "name": self.name,
            "kind": self.kind_names,
            "bus": self.bus_ids,
            **({"phase": phase} if any(self.topology.phase_names) else {}),
            "branch": self.branch_ids,
            "side": np.array(["", "from", "to"])[self.side * self._is_on_branch],
            "device": self.device,
            "unit": self.unit,
        }

    def describe(self, row: int, topology: Topology) -> str:
        """A row in the user's terms: "scan.csv, row 7 (p at the from end of branch 3)"."""
        place = self._describe_place(row, topology)
        name = f"{self.name[row]!r}, " if self.name[row] else ""
        source = f"{self.source}, " if self.source and self.kind[row] != Kind.CUSTOM else ""
        kind = Kind(self.kind[row]).name.lower()
        return f"{source}row {self.line[row]} ({name}{kind} at {place})"

    def _describe_place(self, row: int, topology: Topology) -> str:
        side, conductor, index = Side(self.side[row]), self.conductor[row], self.index[row]
        if side != Side.BUS and conductor < 0:
            return f"the {side.name.lower()} end of branch {topology.branch_ids[index]}"
        bus = index if conductor < 0 else topology.conductor_bus[conductor]
        place = f"bus {topology.bus_ids[bus]}"
        if self.span[row] != Span.ONE:
            pair = "".join(topology.phase_names[[bus, topology.next_phase[bus]]])
            phases = "abc" if self.span[row] == Span.TOTAL else pair
            place = f"phases {phases} of bus {topology.site_ids[topology.site[bus]]}"
        return place if conductor < 0 else f"{place}, into {topology.branch_ids[index]}"


def fixed_unit_sizes(topology: Topology) -> dict[str, float]:
    """How many of each unit make one per unit or one radian, if that is the same at every bus."""
    powers = {"M": topology.base_mva, "k": 1e3 * topology.base_mva, "": 1e6 * topology.base_mva}
    sizes = {prefix + unit: size for prefix, size in powers.items() for unit in ("W", "var", "VA")}
    return sizes | {"deg": 180 / np.pi, "%": 100.0}


def plain_layout(
    topology: Topology,
    kind: ArrayLike,
    side: ArrayLike,
    index: ArrayLike,
    partner: ArrayLike = -1,
    device: ArrayLike = "",
    span: ArrayLike = Span.ONE,
) -> Layout:
    """A layout of rows that jaxcse made itself, each in the default unit of its kind. `index` has
    the position of each row's bus or link. `kind` is (rows,), and the others may be scalars."""
    kind = np.asarray(kind, np.int8)

    def column(values: ArrayLike, dtype: type) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, dtype), kind.shape)

    side, index, conductor = topology.row_places(column(side, np.int8), column(index, np.int32))
    units = np.array([KINDS[k].units[0] or "pu" if k in KINDS else "pu" for k in Kind], "U4")[kind]
    sizes = fixed_unit_sizes(topology)
    return Layout(
        connectivity_digest=topology.connectivity_digest,
        topology=topology,
        kind=kind,
        side=column(side, np.int8),
        index=column(index, np.int32),
        partner=column(partner, np.int32),
        unit=units,
        scale=np.select([units == name for name in sizes], list(sizes.values()), 1.0),
        name=column("", object),
        device=column(device, object),
        line=np.arange(1, len(kind) + 1, dtype=np.int64),
        conductor=conductor,
        span=column(span, np.int8),
    )
