"""From a scan's rows and the network's equations to meters: a function, and the ports it reads.

A *link* is a branch of a balanced network, or a conductor of a feeder.
"""

import dataclasses
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from jaxcse.grid.circuit import Circuit
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.functions import total_power
from jaxcse.measurements.kinds import (
    CUSTOM_CODE,
    KINDS,
    MAGNITUDE_KINDS,
    MODELS,
    PHASOR,
    POLAR,
    POWER,
    RECTANGULAR,
    Kind,
    Model,
)
from jaxcse.measurements.layout import Layout, Side, Span
from jaxcse.measurements.parsing.pairing import pair_up

TOTAL = Signature(total_power, 3, 3, False)  # The function of a meter of all three phases' power


class Source(IntEnum):
    """Where a meter's reading comes from. The network's own equations read 0."""

    PADDING = 0
    SCAN = 1
    ZERO_INJECTION = 2
    OHMS_LAW = 3  # A coupler's law, or an equation of a feeder's grounding
    BEHIND_SOURCE = 4  # The voltage behind a source, whose angle alone is held
    PRODUCT_LAW = 5  # This and the next are as in unknowns.py.
    PRIOR = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Meters:
    """A table of meters."""

    model: np.ndarray  # (meters,) The `Model.code`
    source: np.ndarray  # (meters,) A `Source`
    rows: np.ndarray  # (meters, 2) The scan's row for each of the two parts, or -1
    ports: np.ndarray  # (meters, any) The ports of the `Circuit` that the meter reads
    bus: np.ndarray  # (meters, any) The meter is left out if one of these buses is de-energised.
    branch: np.ndarray  # (meters,) The meter is left out if this link is open. -1 is no link.
    scale: np.ndarray  # (meters, 2) Each part's constraint scale, as in constraints.py, or 0
    site: np.ndarray  # (meters,) For a custom function, the meter's entry in its parameters

    def __len__(self) -> int:
        return len(self.model)

    def __getitem__(self, which: np.ndarray) -> "Meters":
        return Meters(*(array[which] for array in vars(self).values()))

    @property
    def constrained(self) -> np.ndarray:
        """(meters,) Whether either part of each meter is constrained."""
        return self.scale.max(axis=1) > 0

    def has(self, *models: Model) -> np.ndarray:
        """(meters,) Whether each meter has one of these models."""
        return np.isin(self.model, [model.code for model in models])

    @property
    def models(self) -> tuple[Model, ...]:
        """The models that occur. A custom function is none of them."""
        return tuple(MODELS[code] for code in np.unique(self.model) if code != CUSTOM_CODE)

    @staticmethod
    def join(parts: Sequence["Meters"]) -> "Meters":
        return Meters(*map(np.concatenate, zip(*(vars(m).values() for m in parts), strict=True)))


def new_meters(
    model: ArrayLike,
    source: Source,
    rows: ArrayLike,
    ports: np.ndarray,
    bus: np.ndarray,
    branch: ArrayLike,
) -> Meters:
    """Meters that are not yet constrained. `ports` and `bus` may be (meters,), for one column, and
    a scalar fills any of the other fields."""

    def each(given: ArrayLike, dtype: type, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.asarray(given, dtype), (len(bus), *shape))

    ports, bus = (np.asarray(a if a.ndim == 2 else a[:, None], np.int32) for a in (ports, bus))
    kinds = each(model, np.int8), each(source, np.int8), each(rows, np.int32, 2)
    site = np.arange(len(bus), dtype=np.int32)
    return Meters(*kinds, ports, bus, each(branch, np.int32), each(0, float, 2), site)


def scan_meters(layout: Layout, circuit: Circuit, polar: bool) -> Meters:
    """The meters of the scan's rows, except for custom rows and totals. A row is one part of one
    meter. If `polar`, a phasor is fitted by its magnitude and its angle."""
    bus, branch = layout.bus(circuit.topology), np.where(layout.side == Side.BUS, -1, layout.link)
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


def total_meters(layout: Layout, circuit: Circuit) -> list[Meters]:
    """One table of meters of `TOTAL`, or no table if no row reads the power of three phases."""
    if not (is_total := layout.span == Span.TOTAL).any():
        return []
    parts = (is_total & (layout.kind == kind) for kind in (Kind.P, Kind.Q))
    rows = pair_up(layout.port(circuit), *parts)
    row = rows.max(axis=1)
    bus = layout.bus(circuit.topology)[row]
    ports = circuit.site_ports(layout.side[row], layout.index[row], bus)
    return [new_meters(CUSTOM_CODE, Source.SCAN, rows, ports, bus, layout.conductor[row])]


def custom_meters(layout: Layout, circuit: Circuit) -> list[Meters]:
    """A table for each custom function. Its meters stay in use when a branch that they read opens,
    since the function may well make use of a current of 0."""
    found = []
    for custom in layout.custom:
        ports = np.hstack([custom.buses, circuit.current_port(custom.sides, custom.branches)])
        bus = custom.buses if custom.buses.size else circuit.port_bus[ports[:, :1]]
        found.append(new_meters(CUSTOM_CODE, Source.SCAN, custom.rows, ports, bus, -1))
    return found


def zero_injection_meters(circuit: Circuit, bus: np.ndarray, as_power: np.ndarray) -> Meters:
    """A meter at each of these buses. Where `as_power`, it holds the injected power at 0, as the
    paper does. Otherwise it holds the current, which is linear and has no false root at u = 0."""
    model = np.where(as_power, POWER.code, RECTANGULAR.code)
    return new_meters(
        model, Source.ZERO_INJECTION, -1, circuit.current_port(Side.BUS, bus), bus, -1
    )


def coupler_meters(circuit: Circuit) -> Meters:
    """A meter for each coupler's law."""
    law, branch = circuit.law_ports, circuit.couplers
    return new_meters(RECTANGULAR.code, Source.OHMS_LAW, -1, law, circuit.from_bus[branch], branch)
