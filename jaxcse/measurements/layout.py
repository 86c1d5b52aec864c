"""Where a scan's meters sit and what they read: all of a scan but its numbers."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from jaxcse._structure import Structure, digest
from jaxcse.errors import InputError
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.conductors import FeederCircuit
from jaxcse.grid.feeder import FeederTopology
from jaxcse.grid.network import Topology
from jaxcse.measurements.kinds import KINDS, VOLTAGE_KINDS, Kind


class Side(IntEnum):
    """Where a row reads: at a bus, or at one end of a branch."""

    BUS = 0
    FROM = 1
    TO = 2


class Span(IntEnum):
    """How much of a feeder's site a row reads, from the phase of its own bus on."""

    ONE = 0
    LINE_TO_LINE = 1  # The voltage to the next phase
    TOTAL = 2  # The power of the phases a, b and c


# A row with a sigma this large counts for nothing beside any other, so it is absent.
ABSENT_SIGMA = 1e30

# The paper's weights: 1 for SCADA, 5 for each part of a PMU's phasor, 25 for a pseudo-measurement.
PAPER_PMU_WEIGHT = 5.0
PAPER_PSEUDO_WEIGHT = 25.0


def is_present(value: Any, sigma: Any) -> Any:
    """A value of NaN, or a sigma from `ABSENT_SIGMA` up, marks a row as absent. A sigma of NaN is
    a fault."""
    return (value == value) & ((sigma < ABSENT_SIGMA) | (sigma != sigma))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Custom(Structure):
    """The sites of one measurement function that a user wrote."""

    function: Callable[..., Any]
    rows: np.ndarray  # (sites, 2): the rows of the real and the imaginary part, or -1
    buses: np.ndarray  # (sites, any): the buses whose voltages the function takes
    branches: np.ndarray  # (sites, any): with `sides`, the branch ends whose currents it takes
    sides: np.ndarray
    has_parameters: bool
    absolute: bool  # Whether its value changes when every phasor turns by one angle
    fingerprint: bytes  # Of what the function computed when these sites were added

    @cached_property
    def _content(self) -> bytes:
        places = self.rows, self.buses, self.branches, self.sides
        return digest(self.fingerprint, *places, self.has_parameters, self.absolute)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Layout(Structure):
    """One entry for each row of a scan, in the order given."""

    wiring: bytes  # Of the network that the rows refer to

    kind: np.ndarray  # int8, a `Kind`
    side: np.ndarray  # int8, a `Side`
    index: np.ndarray  # int32, the position of the bus or of the branch
    partner: np.ndarray  # int32, the other row of a polar phasor, or -1

    # Labels, for results and messages. They do not change the estimate.
    unit: np.ndarray  # str, the unit in which the row was given
    scale: np.ndarray  # float, how many of that unit make one per unit or one radian
    name: np.ndarray  # object: str, or "" for none
    device: np.ndarray  # object: str, or "" for none
    line: np.ndarray  # int64, the row as the user counts it: its line in a file, say
    source: str = ""  # The file's name, if there was one

    custom: tuple[Custom, ...] = ()

    # Only a feeder's rows have anything here but the defaults, -1 and 0.
    conductor: np.ndarray = None  # type: ignore[assignment]  # int32, of a row on a branch
    span: np.ndarray = None  # type: ignore[assignment]  # int8, a `Span`

    def __post_init__(self) -> None:
        for name, default in ("conductor", np.int32(-1)), ("span", np.int8(Span.ONE)):
            given = default if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, np.full(len(self), given, default.dtype))
        super().__post_init__()

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def structure(self) -> bytes:
        """Equal for two scans that one `Estimator` can serve."""
        places = self.side, self.index, self.conductor, self.span
        return digest(self.wiring, self.kind, *places, self.partner, *self.custom)

    @cached_property
    def _content(self) -> bytes:
        labels = self.unit, self.scale, self.name, self.device, self.line, self.source
        return digest(self.structure, *labels)

    def check_network(self, topology: Topology) -> None:
        if self.wiring != topology.wiring:
            raise InputError("The scan was made for another network.")

    def followed_by(self, other: "Layout") -> "Layout":
        """The rows of both. The other must have no phasor and no custom function. Its rows are
        numbered on from the highest number, or in the gaps if no integers are left above that."""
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
        """The position of the bus at which each row's meter sits."""
        bus = self.index.copy()
        if isinstance(topology, FeederTopology):
            return np.where(self.conductor < 0, bus, topology.conductor_bus[self.conductor])
        for side, ends in ((Side.FROM, topology.from_bus), (Side.TO, topology.to_bus)):
            bus[self.side == side] = ends[self.index[self.side == side]]
        return bus

    @property
    def end(self) -> np.ndarray:
        """`index`, as a `Circuit` counts: a feeder's has a branch for each conductor."""
        return np.where(self.conductor < 0, self.index, self.conductor)

    @property
    def place(self) -> np.ndarray:
        """A number that is equal for the rows of one `side` that read at one place."""
        return self.end.astype(np.int64) * len(Span) + self.span

    def port(self, circuit: Circuit) -> np.ndarray:
        """The voltage or the current that each row reads; for a total, that of its first phase."""
        voltage = self.index
        if isinstance(circuit, FeederCircuit):
            voltage = np.where(self.span == Span.LINE_TO_LINE, circuit.line_port(voltage), voltage)
        current = circuit.current_port(self.side, self.end)
        return np.where(np.isin(self.kind, VOLTAGE_KINDS), voltage, current)

    def phase(self, topology: FeederTopology) -> np.ndarray:
        """Each row's cell in the column `phase`, such as "b", "bc" or "abc"."""
        bus, names = self.bus(topology), topology.phase_names
        spans = names[bus], names[bus] + names[topology.next_phase[bus]], np.array("abc", object)
        return np.choose(self.span, spans)

    def describe(self, row: int, topology: Topology) -> str:
        """A row in the user's terms: "scan.csv, row 7 (p at the from end of branch 3)"."""
        index, side = self.index[row], Side(self.side[row])
        if isinstance(topology, FeederTopology):
            place = self._feeder_place(row, topology)
        elif side == Side.BUS:
            place = f"bus {topology.bus_ids[index]}"
        else:
            place = f"the {side.name.lower()} end of branch {topology.branch_ids[index]}"
        name = f"{self.name[row]!r}, " if self.name[row] else ""
        source = f"{self.source}, " if self.source and self.kind[row] != Kind.CUSTOM else ""
        kind = Kind(self.kind[row]).name.lower()
        return f"{source}row {self.line[row]} ({name}{kind} at {place})"

    def _feeder_place(self, row: int, topology: FeederTopology) -> str:
        conductor, index = self.conductor[row], self.index[row]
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
    kind: Any,
    side: Any,
    index: Any,
    partner: Any = -1,
    device: Any = "",
    span: Any = Span.ONE,
) -> Layout:
    """A layout of rows that jaxcse made itself, each in the default unit of its kind. On a
    feeder, the `index` of a row that is not at a bus is that of its conductor."""
    kind = np.asarray(kind, np.int8)

    def column(values: Any, dtype: type) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, dtype), kind.shape)

    conductor = np.full(len(kind), -1)
    if isinstance(topology, FeederTopology):
        conductor = np.where(column(side, np.int8) == Side.BUS, -1, index)
        side, index = feeder_places(topology, conductor, index)
    units = np.array([KINDS[k].units[0] or "pu" if k in KINDS else "pu" for k in Kind], "U4")[kind]
    sizes = fixed_unit_sizes(topology)
    return Layout(
        wiring=topology.wiring,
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
        span=span,
    )


def feeder_places(topology: FeederTopology, conductor: np.ndarray, bus: Any) -> tuple[Any, Any]:
    """The side and the index of rows at these conductors, or at the `bus` where that is -1."""
    side = np.where(topology.conductor_terminal[conductor] == 0, Side.FROM, Side.TO)
    branch = topology.conductor_branch[conductor]
    return np.where(conductor < 0, Side.BUS, side), np.where(conductor < 0, bus, branch)
