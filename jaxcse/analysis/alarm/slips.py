"""The slips of sign and unit that affect a whole class of readings, and the scan without each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import Network
from jaxcse.grid.wiring import branch_impedance
from jaxcse.measurements.layout import ANGLE_KINDS, POWER_KINDS, VOLTAGE_KINDS, Kind, Side
from jaxcse.measurements.scan import Measurements

# No working network leaves this range, in per unit. Below it lies the lower half of the nose curve.
POSSIBLE_VOLTAGE = 0.5, 2.0

# A power or a current times the impedance that it meets, in per unit, is a voltage drop.
HEAVY_DROP, IMPOSSIBLE_DROP = 0.5, 3.0
CLEAR_OF_NOISE = 3.0  # In sigmas. Readings that are smaller would fit whatever their scale
SMALLEST_DISTINCT_BASE = 100.0  # In MVA. A smaller factor cannot be told from other faults

_CURRENT_SIZES = (Kind.IM, Kind.I_RE, Kind.I_IM)
_VOLTAGE_SIZES = (Kind.VM, Kind.V_RE, Kind.V_IM)


class Slip(NamedTuple):
    words: str  # They complete "The readings fit if"
    rows: np.ndarray  # A mask
    factor: float | np.ndarray  # That undoes it


class _Scales(NamedTuple):
    value: np.ndarray
    sigma: np.ndarray
    impedance: np.ndarray  # That each power or current meets; 0 for the other rows
    kind: np.ndarray


def corrections(
    network: Network, scan: Measurements, has_estimate: bool
) -> Iterator[tuple[str, list[Measurements]]]:
    """Each slip's words, and the scans that undo it: with the sigmas rescaled too, and without.

    Scans that no state could fit are left out, and so are those whose fit would prove nothing.
    """
    value, sigma = np.asarray(scan.value), np.asarray(scan.sigma)
    given = _Scales(value, sigma, _impedance(network, scan), scan.layout.kind)
    measured, seen = np.isfinite(value) & (sigma > 0) & (sigma < np.inf), set()
    for words, rows, factor in _slips(network, scan):
        rows = rows & measured
        factors = np.where(rows, factor, 1.0)
        if not rows.any() or np.isnan(factors).any() or factors.tobytes() in seen:
            continue
        seen.add(factors.tobytes())
        is_sign = bool(np.all(abs(factors) == 1))
        scans = []
        for spread in [sigma] if is_sign else [sigma * factors, sigma]:
            mended = given._replace(value=value * factors, sigma=spread)
            # Shrinking the powers hides any small error, so there must be a reason to try it.
            needs_reason = not is_sign and (spread is sigma or not has_estimate)
            if needs_reason and _shrinks_a_light_load(given, factors):
                continue
            if _is_possible(mended, measured) and (is_sign or _is_clear_of_noise(mended, rows)):
                scans.append(scan.replace(value=mended.value, sigma=mended.sigma))
        if scans:
            yield words, scans


def _slips(network: Network, scan: Measurements) -> Iterator[Slip]:
    """Of two that change the same rows alike, the first has the better words."""
    topology, layout = network.topology, scan.layout
    kind, bus, at_bus = layout.kind, layout.bus(topology), layout.side == Side.BUS
    power, p, q = np.isin(kind, POWER_KINDS), kind == Kind.P, kind == Kind.Q
    at_plant = np.isin(bus, topology.generator_bus)
    powers = {
        "all the injections": power & at_bus,
        "all the power flows": power & ~at_bus,
        "all the powers": power,
        "all the active powers": p,
        "all the reactive powers": q,
    }
    signed = powers | {
        "the active injections": p & at_bus,
        "the reactive injections": q & at_bus,
        "the injections at buses without a generator": power & at_bus & ~at_plant,
        "the injections at buses with a generator": power & at_bus & at_plant,
        "the power flows at to ends": power & (layout.side == Side.TO),
        "all the angles": np.isin(kind, ANGLE_KINDS),
    }
    for name, rows in signed.items():
        yield Slip(f"the signs of {name} are reversed", rows, -1.0)

    mva = topology.base_mva
    for name, rows in powers.items():
        yield Slip(f"{name} are divided by 1000, as for kW given as MW", rows, 1e-3)
        yield Slip(f"{name} are multiplied by 1000, as for MW given as kW", rows, 1e3)
        yield Slip(f"{name} are divided by a million, as for W given as MW", rows, 1e-6)
        if mva >= SMALLEST_DISTINCT_BASE:
            yield Slip(f"{name} are divided by {mva:g}, as for MW given as pu", rows, 1 / mva)
            yield Slip(f"{name} are multiplied by {mva:g}, as for pu given as MW", rows, mva)

    rows = np.isin(kind, _CURRENT_SIZES)
    yield Slip("all the currents are divided by 1000, as for A given as kA", rows, 1e-3)
    yield Slip("all the currents are multiplied by 1000, as for kA given as A", rows, 1e3)

    rows, kv, name = np.isin(kind, _VOLTAGE_SIZES), topology.known_kv[bus], "all the voltages"
    yield Slip(f"{name} are divided by their base, as for kV given as pu", rows, 1 / kv)
    yield Slip(f"{name} are divided by 1000, as for V given as kV", rows, 1e-3)
    yield Slip(f"{name} are multiplied by sqrt(3), as for voltages to neutral", rows, np.sqrt(3))
    if isinstance(network, Feeder):
        yield Slip(f"{name} are divided by sqrt(3), as for voltages between lines", rows, 3**-0.5)

    rows, name = np.isin(kind, ANGLE_KINDS), "all the angles"
    yield Slip(f"{name} are taken as radians, not degrees", rows, 180 / np.pi)
    yield Slip(f"{name} are taken as degrees, not radians", rows, np.pi / 180)


def _impedance(network: Network, scan: Measurements) -> np.ndarray:
    """That of a meter's branch, or of its bus's branches in parallel, with their shunts."""
    layout, of_branch = scan.layout, 1 / branch_impedance(network)
    of_bus, (f, t, branch) = abs(np.asarray(network.shunt)), network.topology.links
    if not isinstance(network, Feeder):
        of_branch += np.hypot(np.asarray(network.g), np.asarray(network.b))
        np.add.at(of_bus, t, of_branch)
    np.add.at(of_bus, f, of_branch[branch])
    place = layout.index + np.where(layout.side == Side.BUS, 0, network.n_buses)
    admittance = np.append(of_bus, of_branch)[place]
    carries = np.isin(layout.kind, (*POWER_KINDS, *_CURRENT_SIZES)) & (admittance > 0)
    return np.where(carries, 1 / admittance, 0)


def _shrinks_a_light_load(given: _Scales, factors: np.ndarray) -> bool:
    rows = (factors < 1) & ~np.isin(given.kind, (*VOLTAGE_KINDS, *ANGLE_KINDS))
    return bool(rows.any() and (abs(given.value) * given.impedance)[rows].max() < HEAVY_DROP)


def _is_possible(scan: _Scales, measured: np.ndarray) -> bool:
    least = abs(scan.value) - 2 * CLEAR_OF_NOISE * scan.sigma
    most = np.select(
        [np.isin(scan.kind, _VOLTAGE_SIZES), np.isin(scan.kind, ANGLE_KINDS)],
        [POSSIBLE_VOLTAGE[1], 2 * np.pi],
        IMPOSSIBLE_DROP / scan.impedance,
    )
    return not (measured & (least > most)).any()


def _is_clear_of_noise(scan: _Scales, rows: np.ndarray) -> bool:
    """A quarter of the rows must be, so that one wild reading does not count."""
    return bool(np.mean((abs(scan.value) > CLEAR_OF_NOISE * scan.sigma)[rows]) >= 0.25)
