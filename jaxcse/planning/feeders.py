"""The meters that only a feeder has. For a balanced network, each function here adds nothing."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcse._padding import padded
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.conductors import FeederCircuit
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.functions import total_power
from jaxcse.measurements.kinds import (
    ANGLE,
    CUSTOM_CODE,
    MAGNITUDE,
    POWER,
    RECTANGULAR,
    VOLTAGE_KINDS,
    WITH_VOLTAGE,
    Kind,
)
from jaxcse.measurements.layout import Layout, Side, Span
from jaxcse.measurements.parsing.pairing import pair_up
from jaxcse.planning.groups import Group
from jaxcse.planning.meters import Meters, Source, branch_meters, new_meters
from jaxcse.planning.plan import STATIC

TOTAL = Signature(total_power, 3, 3, False)
PARALLEL = 0.9  # Readings see a mode along one line only, if their directions agree so well


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FeederWiring:
    start: Any  # As the topology's, padded
    source_site: Any
    width: int = dataclasses.field(metadata=STATIC)  # The conductors of each of `flow_group`


def wiring(circuit: Circuit) -> FeederWiring | None:
    if not isinstance(circuit, FeederCircuit):
        return None
    topology, size = circuit.topology, circuit.capacity
    arrays = padded(topology.start, size), padded(topology.source_site, size, -1)
    return FeederWiring(*arrays, topology.sides.shape[1])


def total_meters(circuit: Circuit, layout: Layout) -> list[Meters]:
    """A table of meters of `TOTAL`, if any row is one. A phase that is missing adds nothing."""
    is_total = layout.span == Span.TOTAL
    if not isinstance(circuit, FeederCircuit) or not is_total.any():
        return []
    topology, parts = circuit.topology, (is_total & (layout.kind == k) for k in (Kind.P, Kind.Q))
    rows = pair_up(layout.port(circuit), *parts)
    row = rows.max(axis=1)
    first, side = layout.bus(topology)[row], layout.side[row, None]
    bus = topology.phases[topology.site[first]]
    end = np.where(side == Side.BUS, bus, topology.conductor(layout.index[row, None], bus))
    ports = _ports(circuit, bus, circuit.current_port(side, end), end >= 0)
    return [new_meters(CUSTOM_CODE, Source.SCAN, rows, ports, first, layout.conductor[row])]


def is_blind_to_current(circuit: Circuit, meters: Meters) -> Any:
    """A power at a neutral is about 0 whatever the current, so it cancels no zero injection."""
    if not isinstance(circuit, FeederCircuit):
        return np.False_
    return meters.has(*WITH_VOLTAGE) & circuit.topology.grounding.is_neutral[meters.bus[:, 0]]


def starts_at_zero(circuit: Circuit, meters: Meters) -> Any:
    """A neutral starts at 0, where its magnitude and its angle tell no more than a current's do."""
    if not isinstance(circuit, FeederCircuit):
        return np.False_
    is_lone = meters.has(MAGNITUDE, ANGLE)
    return is_lone & circuit.topology.grounding.is_neutral[meters.bus[:, 0]]


def flow_group(circuit: Circuit) -> Group:
    """What the error bars of the flows need. For a feeder that is the voltages and the currents of
    each branch's from side, of each one's to side, and then of each conductor alone."""
    if not isinstance(circuit, FeederCircuit):
        return Group(branch_meters(circuit), (POWER,), False)
    topology, sides = circuit.topology, circuit.topology.sides
    alone = np.full((len(circuit.from_bus), sides.shape[1]), -1)
    alone[:, 0] = np.arange(len(alone))
    end = np.vstack([sides, alone])
    bus = circuit.from_bus[end]
    ports = _ports(circuit, bus, circuit.current_port(Side.FROM, end), end >= 0)
    # Even a side with no conductor must touch a bus.
    ports[: len(sides), 0] = np.where(
        sides[:, 0] < 0, np.tile(topology.from_bus, 2), bus[: len(sides), 0]
    )
    meters = new_meters(CUSTOM_CODE, Source.PADDING, -1, ports, bus[:, 0], -1)
    return Group(meters, (), False)


def _ports(circuit: FeederCircuit, voltage: Any, current: Any, exists: np.ndarray) -> np.ndarray:
    return np.where(np.tile(exists, 2), np.hstack([voltage, current]), circuit.zero_port)


def independent_zeros(circuit: Circuit, zeros: np.ndarray) -> np.ndarray:
    """No current drives a mode, so the injections along it add up to 0 whatever the state. If the
    equations already say so of each, one of them is too many."""
    if not isinstance(circuit, FeederCircuit):
        return zeros
    modes, returns = circuit.topology.grounding.modes, circuit.topology.grounding.returns
    is_idle = np.isin(np.arange(circuit.n_buses), zeros)
    is_closed = is_idle | np.isin(np.arange(circuit.n_buses), returns.bus)
    for bus, _ in map(modes.__getitem__, range(len(modes))):
        if is_closed[bus].all() and is_idle[bus].any() and _returns_follow(returns, bus):
            spare = bus[is_idle[bus].argmax()]
            is_idle[spare] = is_closed[spare] = False
    return np.flatnonzero(is_idle)


def _returns_follow(returns: Any, bus: np.ndarray) -> bool:
    """Whether a mode moves each return that it touches as a whole."""
    touched = np.unique(returns.form[np.isin(returns.bus, bus)])
    return bool(np.isin(returns.bus[np.isin(returns.form, touched)], bus).all())


def grounding_meters(circuit: Circuit, layout: Layout, present: np.ndarray) -> list[Meters]:
    """The returns, and the rule of each mode that the scan's voltages to ground leave open."""
    if not isinstance(circuit, FeederCircuit):
        return []
    grounding = circuit.topology.grounding
    is_open = ~_is_read(circuit, layout, present)
    ports = np.append(circuit.rule_ports[is_open], circuit.return_ports)
    bus = np.append(grounding.modes.heads[is_open], grounding.returns.heads)
    return [new_meters(RECTANGULAR.code, Source.OHMS_LAW, -1, ports, bus, -1)]


def _is_read(circuit: FeederCircuit, layout: Layout, present: np.ndarray) -> np.ndarray:
    """Whether voltmeters see each mode in two directions. A reading sees along some phasor d. The
    squares of all those add up to as many as there are, only if all lie on one line."""
    topology, n = circuit.topology, circuit.n_buses
    rows = present & np.isin(layout.kind, VOLTAGE_KINDS) & (layout.span == Span.ONE)
    bus, kind = layout.index[rows], layout.kind[rows]
    squared = np.where(np.isin(kind, (Kind.VM, Kind.VA)), np.sign(topology.start[bus]) ** 2, 1)
    squared *= np.where(np.isin(kind, (Kind.VA, Kind.V_IM)), -1, 1)
    np.add.at(by_bus := np.zeros(n, complex), bus, squared)
    turn = topology.grounding.modes.matrix(n)
    turn.data = np.sign(turn.data.conj()) ** 2
    return abs(turn @ by_bus) < PARALLEL * (abs(turn) @ np.bincount(bus, abs(squared), n))
