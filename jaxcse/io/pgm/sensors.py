"""Place a dataset's sensors on its network, as the rows of a scan."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.io.pgm.branches import BASE_VA, winding_id
from jaxcse.io.pgm.datasets import APPLIANCES
from jaxcse.io.pgm.grid import Grid
from jaxcse.io.pgm.readings import NODE, Readings, read_quantity
from jaxcse.io.pgm.switched_off import ADVICE, refuse_live_sensors
from jaxcse.measurements.kinds import FLOW_KINDS, Kind
from jaxcse.measurements.layout import Layout, Side, plain_layout
from jaxcse.reporting.energisation import shows_flow

# The values of `measured_terminal_type`, and of `angle_measurement_type`.
_BRANCH_ENDS = {0: Side.FROM, 1: Side.TO}
_WINDINGS = {6: 1, 7: 2, 8: 3}
_ON_APPLIANCES, _SHUNT = (2, 4, 5), 3
_LOCAL_ANGLE, _GLOBAL_ANGLE = 0, 1

_POWER = Kind.P, Kind.Q

_CHARGING_MARGIN = 1.5**2  # A branch charges so much more at the highest plausible voltage.


class Meter(NamedTuple):
    """Two rows at one place, in per unit."""

    kinds: tuple[Kind, Kind]
    side: Side
    place: int
    name: str
    value: np.ndarray  # (2, scenarios)
    variance: np.ndarray
    is_live: bool


@np.errstate(all="ignore")  # What comes of an absent reading is absent in its turn.
def read_sensors(
    grid: Grid, tables: Mapping[str, np.ndarray], label: str
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout, and values and sigmas of shape (scenarios, rows). `label` is for messages."""
    dataset, topology = grid.dataset._replace(label=label), grid.network.topology
    if len(changed := np.flatnonzero((grid.injects(tables) != topology.may_inject).any(axis=0))):
        raise InputError(
            f"{label}: node {listing(topology.bus_ids[k] for k in changed)}: the update switches "
            "the first appliance on or the last one off, but the scans of a series share their "
            "zero injections."
        )
    sources = grid.dataset.tables["source"]
    is_switched = ((tables["source"]["status"] != 0) != (sources["status"] != 0)).any(axis=0)
    if is_switched.any():
        raise InputError(
            f"{label}: source {listing(sources['id'][is_switched])}: the update switches it, but "
            "the scans of a series share their live islands and their slacks."
        )
    voltage, power, current = (
        read_quantity(quantity, tables, dataset) for quantity in ("voltage", "power", "current")
    )
    refuse_live_sensors(grid, tables, label, voltage, power)
    meters = [
        *_voltages(grid, voltage),
        *_powers(grid, power),
        *_appliances(grid, power, tables),
        *_currents(grid, current),
    ]
    if not meters:
        raise InputError(f"{grid.dataset.label}: the dataset has no sensor.")

    kinds, side, place, name, values, variances, is_live = zip(*meters, strict=True)
    kind, value, sigma = np.ravel(kinds), np.vstack(values).T, np.sqrt(np.vstack(variances).T)
    # An estimate ignores a flow at a dead place too, but counts it against the network.
    is_dead = np.repeat([_is_dead(grid, meter) for meter in meters], 2)
    refutes = is_dead & np.isin(kind, FLOW_KINDS) & shows_flow(value, sigma)
    charging = np.repeat([_most_charging(grid, meter) for meter in meters], 2)
    if (is_live_flow := shows_flow((abs(value) - charging).clip(0), sigma).any(axis=0)).any():
        raise InputError(
            f"{label}: {listing(dict.fromkeys(np.repeat(name, 2)[is_live_flow].tolist()))}: the "
            f"reading is far beyond the charging of a branch that is open at one end. {ADVICE}"
        )
    is_present = np.isfinite(value) & np.isfinite(sigma) & (np.repeat(is_live, 2) | refutes)
    kept = (kind != Kind.VA) | ~np.isnan(value).all(axis=0)
    layout = plain_layout(topology, kind[kept], np.repeat(side, 2)[kept], np.repeat(place, 2)[kept])
    names = np.repeat(np.array(name, object), 2)[kept]
    value, sigma = np.where(is_present, value, np.nan), np.where(is_present, sigma, np.inf)
    return dataclasses.replace(layout, name=names, source=label), value[:, kept], sigma[:, kept]


def _is_dead(grid: Grid, meter: Meter) -> bool:
    """Whether a meter is in an island that has no source, or on a branch that is out of service."""
    if meter.is_live or meter.side == Side.BUS:
        return not meter.is_live
    network, branch = grid.network, meter.place
    ends = [network.from_bus[branch], network.to_bus[branch]]
    is_fed = grid.is_live[ends].any()
    return not (is_fed and np.asarray(network.in_service)[branch])


def _most_charging(grid: Grid, meter: Meter) -> float:
    """The largest power or current of a meter whose branch only charges; infinite for any other."""
    if meter.is_live or _is_dead(grid, meter):
        return np.inf
    network = grid.network
    g, b, tap = (np.asarray(array)[meter.place] for array in (network.g, network.b, network.tap))
    return _CHARGING_MARGIN * np.hypot(g, b) / min(tap, 1) ** 2


def _voltages(grid: Grid, read: Readings) -> Iterator[Meter]:
    """A magnitude and an angle are two rows of one weight, and form no phasor.

    The library averages a node's phasors as complex numbers. It uses none of their angles if
    another sensor there has only a magnitude.
    """
    volts, bus = grid.rated_volts(read.measured), grid.buses(read.measured)
    size, angle, variance = read.value[0] / volts, read.value[1], read.variance[0] / volts**2
    for own in _grouped(bus).values():
        has_angles = not np.isnan(angle[:, own]).all()
        for group in [own] if has_angles else [[k] for k in own]:
            sizes, angles, variances = size[:, group], angle[:, group], variance[:, group]
            phasor, combined = _mean(sizes * np.exp(1j * angles), variances)
            is_polar = (np.isnan(angles) == np.isnan(sizes)).all(axis=-1)
            polar = np.array([abs(phasor), np.angle(phasor)])
            plain = np.array([_mean(sizes, variances)[0], np.full(len(sizes), np.nan)])
            numbers = np.where(is_polar, polar, plain), np.array([combined, combined])
            yield _at_bus(grid, (Kind.VM, Kind.VA), bus[own[0]], _name(read, group), *numbers)


def _powers(grid: Grid, read: Readings) -> Iterator[Meter]:
    """The sensors on branches, nodes and shunts."""
    topology, shunts = grid.network.topology, grid.dataset.tables["shunt"]
    shunt_with_id = dict(zip(shunts["id"].tolist(), shunts, strict=True))
    values, variances, idle = read.value / BASE_VA, read.variance / BASE_VA**2, set()
    for k in np.flatnonzero(~np.isin(read.terminal, _ON_APPLIANCES)).tolist():
        value, variance, name = values[..., k], variances[..., k], _name(read, [k])
        if read.terminal[k] == NODE:
            bus = topology.bus_position[read.measured[k]]
            yield _at_bus(grid, _POWER, bus, name, value, variance)
            # A reading would otherwise keep its bus from being a zero injection.
            if not topology.may_inject[bus] and bus not in idle:
                idle.add(bus)
                zero = np.zeros_like(value)
                yield _at_bus(grid, _POWER, bus, "no appliance", zero, zero)
        elif read.terminal[k] == _SHUNT:  # It draws P = g |u|^2 and Q = -b |u|^2.
            shunt = shunt_with_id[read.measured[k]]
            bus = topology.bus_position[shunt["node"]]
            draws = np.array([[shunt["g1"]], [-shunt["b1"]]]) * (shunt["status"] != 0)
            draws *= (1e3 * topology.base_kv[bus]) ** 2 / BASE_VA
            kinds = Kind.VM_SQUARED, Kind.VM_SQUARED
            yield _at_bus(grid, kinds, bus, name, value / draws, variance / draws**2)
        else:
            side, branch = _branch_end(grid, read, k)
            yield Meter(_POWER, side, branch, name, value, variance, grid.branch_is_live[branch])


def _appliances(grid: Grid, read: Readings, tables: Mapping[str, np.ndarray]) -> Iterator[Meter]:
    """A node's injection is the sum of its appliances' powers. If one that is on has no reading,
    the readings of the others say nothing about the voltages, and the sum is absent."""
    sensors = _grouped(read.measured)  # No two components share an identifier.
    at_bus = defaultdict(list)
    for name, sign in APPLIANCES.items():
        base = grid.dataset.tables[name]
        for k, (bus, appliance) in enumerate(
            zip(grid.buses(base["node"]), base["id"], strict=True)
        ):
            at_bus[bus].append(
                (sensors.get(appliance, []), sign, tables[name]["status"][:, k] != 0)
            )
    for bus, appliances in sorted(at_bus.items()):
        # With every appliance off the bus is a zero injection, which even an absent row would undo.
        every = [k for own, _, _ in appliances for k in own]
        if not (every and grid.network.topology.may_inject[bus]):
            continue
        total, spread = np.zeros((2, *read.value.shape[:2]))
        for own, sign, is_on in appliances:
            value, variance = _mean(read.value[..., own], read.variance[..., own])
            total += np.where(is_on, sign * value / BASE_VA, 0)
            spread += np.where(is_on, variance / BASE_VA**2, 0)
        if not grid.is_live[bus]:  # Each should read 0, so the one that is furthest from 0 counts.
            signs = [sign for own, sign, _ in appliances for _ in own]
            each = read.value[..., every] * signs / BASE_VA, read.variance[..., every] / BASE_VA**2
            worst = np.nan_to_num(each[0] ** 2 / each[1]).argmax(axis=-1, keepdims=True)
            total, spread = (np.take_along_axis(array, worst, -1)[..., 0] for array in each)
        yield _at_bus(grid, _POWER, bus, _name(read, every), total, spread)


def _currents(grid: Grid, read: Readings) -> Iterator[Meter]:
    """The library's local angle is that by which the current lags its bus's voltage."""
    topology, frames = grid.network.topology, []
    for name in "sym_current_sensor", "asym_current_sensor":
        table = grid.dataset.tables[name]
        is_known = np.isin(table["angle_measurement_type"], (_LOCAL_ANGLE, _GLOBAL_ANGLE))
        grid.dataset.refuse(name, table, ~is_known, "angle_measurement_type must be 0 or 1")
        frames += table["angle_measurement_type"].tolist()
    base_amperes = 1e3 * topology.base_ka
    for k, frame in enumerate(frames):
        side, branch = _branch_end(grid, read, k)
        amperes = base_amperes[
            (topology.from_bus if side == Side.FROM else topology.to_bus)[branch]
        ]
        kinds = (Kind.I_P, Kind.I_Q) if frame == _LOCAL_ANGLE else (Kind.I_RE, Kind.I_IM)
        numbers = read.value[..., k] / amperes, read.variance[..., k] / amperes**2
        yield Meter(kinds, side, branch, _name(read, [k]), *numbers, grid.branch_is_live[branch])


def _at_bus(
    grid: Grid,
    kinds: tuple[Kind, Kind],
    bus: int,
    name: str,
    value: np.ndarray,
    variance: np.ndarray,
) -> Meter:
    return Meter(kinds, Side.BUS, bus, name, value, variance, grid.is_live[bus])


def _branch_end(grid: Grid, read: Readings, k: int) -> tuple[Side, int]:
    position = grid.network.topology.branch_position
    terminal, measured = int(read.terminal[k]), int(read.measured[k])
    if terminal in _WINDINGS:
        return Side.FROM, position[winding_id(measured, _WINDINGS[terminal])]
    return _BRANCH_ENDS[terminal], position[measured]


def _mean(value: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean along the last axis, and its variance, which is infinite for no reading."""
    weight = 1 / variance
    total = weight.sum(axis=-1)
    return np.where(weight > 0, weight * value, 0).sum(axis=-1) / total, 1 / total


def _grouped(keys: np.ndarray) -> dict[int, list[int]]:
    """The positions at which each key occurs."""
    found = defaultdict(list)
    for position, key in enumerate(keys.tolist()):
        found[key].append(position)
    return found


def _name(read: Readings, sensors: list[int]) -> str:
    return "sensor " + " + ".join(map(str, read.ids[sensors]))
