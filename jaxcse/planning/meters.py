"""From a scan's rows and the network's equations to meters: a function, and the ports it reads."""

import dataclasses
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Topology
from jaxcse.measurements.kinds import (
    CUSTOM_CODE,
    KINDS,
    MAGNITUDE_KINDS,
    MODELS,
    PHASOR,
    POLAR,
    POWER,
    RECTANGULAR,
    Model,
)
from jaxcse.measurements.layout import Layout, Side, Span
from jaxcse.measurements.parsing.pairing import pair_up


class Source(IntEnum):
    """Where a meter's reading comes from. The network's own equations read 0."""

    PADDING = 0
    SCAN = 1
    ZERO_INJECTION = 2
    OHMS_LAW = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Meters:
    """Every array has one entry, or one row, for each meter."""

    model: np.ndarray  # `Model.code`
    source: np.ndarray  # A `Source`
    rows: np.ndarray  # (meters, 2): the scan's rows for the two parts, or -1
    ports: np.ndarray  # (meters, any): of the `Circuit`
    bus: np.ndarray  # (meters, any): the meter is idle if one of these is de-energised
    branch: np.ndarray  # Or if this one is out of service. -1 is none
    scale: np.ndarray  # (meters, 2): the constraint scale of each constrained part, else 0
    site: np.ndarray  # Its place in the order in which the meters were made

    def __len__(self) -> int:
        return len(self.model)

    def __getitem__(self, which: np.ndarray) -> "Meters":
        return Meters(*(array[which] for array in vars(self).values()))

    @property
    def constrained(self) -> np.ndarray:
        return self.scale.max(axis=1) > 0

    def has(self, *models: Model) -> np.ndarray:
        """Whether each meter has one of these models."""
        return np.isin(self.model, [model.code for model in models])

    @property
    def models(self) -> tuple[Model, ...]:
        """The models that occur. A custom function is none of them."""
        return tuple(MODELS[code] for code in np.unique(self.model) if code != CUSTOM_CODE)

    @staticmethod
    def join(parts: Sequence["Meters"]) -> "Meters":
        return Meters(*map(np.concatenate, zip(*(vars(m).values() for m in parts), strict=True)))


def new_meters(model: Any, source: Source, rows: Any, ports: Any, bus: Any, branch: Any) -> Meters:
    def each(given: Any, dtype: type, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.asarray(given, dtype), (len(bus), *shape))

    ports, bus = (np.asarray(a if a.ndim == 2 else a[:, None], np.int32) for a in (ports, bus))
    kinds = each(model, np.int8), each(source, np.int8), each(rows, np.int32, 2)
    site = np.arange(len(bus), dtype=np.int32)
    return Meters(*kinds, ports, bus, each(branch, np.int32), each(0, float, 2), site)


def scan_meters(layout: Layout, topology: Topology, circuit: Circuit, polar: bool) -> Meters:
    """Each row that is not custom or a total, as a part of one meter. `polar` is for phasors."""
    bus, branch = layout.bus(topology), np.where(layout.side == Side.BUS, -1, layout.end)
    port, kind = layout.port(circuit), np.where(layout.span == Span.TOTAL, -1, layout.kind)

    phasors = np.flatnonzero(np.isin(kind, MAGNITUDE_KINDS) & (layout.partner >= 0))
    found = [(POLAR if polar else PHASOR, np.stack([phasors, layout.partner[phasors]], 1))]

    # Any other two rows share a meter if they read the two parts of one model at one port.
    for model in dict.fromkeys(definition.model for definition in KINDS.values()):
        parts = (
            [k for k, own in KINDS.items() if (own.model, own.part) == (model, p)] for p in (0, 1)
        )
        found.append(
            (model, pair_up(port, *(np.isin(kind, own) & (layout.partner < 0) for own in parts)))
        )
    rows = np.concatenate([rows for _, rows in found])
    code, row = np.concatenate([np.full(len(rows), m.code) for m, rows in found]), rows.max(axis=1)
    return new_meters(code, Source.SCAN, rows, port[row], bus[row], branch[row])


def custom_meters(layout: Layout, circuit: Circuit) -> list[Meters]:
    """An open branch carries no current, which a function may use: it does not idle the meter."""
    found = []
    for custom in layout.custom:
        ends = np.stack([circuit.from_bus, circuit.to_bus])[custom.sides - 1, custom.branches]
        ports = np.hstack([custom.buses, circuit.current_port(custom.sides, custom.branches)])
        bus = custom.buses if custom.buses.size else ends[:, :1]
        found.append(new_meters(CUSTOM_CODE, Source.SCAN, custom.rows, ports, bus, -1))
    return found


def zero_injection_meters(circuit: Circuit, bus: np.ndarray, as_power: Any) -> Meters:
    """s = 0, as the paper has it, or (Y u) = 0, which is linear and has no false root at u = 0."""
    model = np.where(as_power, POWER.code, RECTANGULAR.code)
    return new_meters(
        model, Source.ZERO_INJECTION, -1, circuit.current_port(Side.BUS, bus), bus, -1
    )


def coupler_meters(circuit: Circuit) -> Meters:
    law, branch = circuit.law_ports, circuit.couplers
    return new_meters(RECTANGULAR.code, Source.OHMS_LAW, -1, law, circuit.from_bus[branch], branch)


def branch_meters(circuit: Circuit) -> Meters:
    """The currents and the buses at both ends of each branch, for the error bars of its flows."""
    branch = np.arange(len(circuit.from_bus))
    ports = np.stack([circuit.current_port(side, branch) for side in (Side.FROM, Side.TO)], 1)
    ends = np.stack([circuit.from_bus, circuit.to_bus], 1)
    return new_meters(POWER.code, Source.PADDING, -1, ports, ends, branch)
