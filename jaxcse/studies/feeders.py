"""The meters of a simulated feeder, and the readings that its power flow holds."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcse._compile import uncompiled
from jaxcse._keys import seeded_generator
from jaxcse.errors import InputError
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, Span, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan

# The share of the sites with a load that has smart meters, in each ready layout.
METERED = {"scada": 0.3, "injections": 1.0, "pmu": 1.0}
LEAST_POWER = 1e-3  # Per unit. A smaller load gets the sigmas of a load of this size.


class Device(NamedTuple):
    name: str
    power: float  # The sigma of P and of Q, as a share of the case's apparent power
    voltage: float  # The sigma of the magnitude in per unit, or 0 if the device reads none


SUBSTATION = Device("substation", 0.01, 0.002)
SMART_METER = Device("smart meter", 0.02, 0.003)
PSEUDO = Device("pseudo", 0.3, 0)
PMU_SIGMA = 0.001


def place_feeder_meters(feeder: Feeder, live: np.ndarray, name: str, seed: int) -> Measurements:
    """A scan with a ready layout's meters and sigmas, on the `live` buses, and values of 0."""
    if name.lower() not in METERED:
        raise InputError(f"A feeder has no layout {name!r}: choose from {', '.join(METERED)}.")
    topology, load = feeder.topology, np.asarray(feeder.load)
    grounding, is_source = topology.grounding, topology.bus_type == SLACK
    loaded = live & ((load != 0) | topology.may_inject) & ~is_source
    loaded[grounding.returns.heads] = False  # Such a neutral only returns its phases' currents.
    sites = seeded_generator(seed).permutation(np.unique(topology.site[loaded]))
    is_smart = np.isin(topology.site, sites[: round(METERED[name.lower()] * len(sites))])
    size = np.maximum(
        np.where(is_source, abs(load).sum() / is_source.sum(), abs(load)), LEAST_POWER
    )

    # Where the voltages to ground float, a voltmeter lies between two phases.
    floats = np.isin(np.arange(len(load)), grounding.modes.bus)
    has_voltmeter = ~floats | (topology.next_phase >= 0)
    rows: list[tuple[Kind, int, Span, str, float]] = []
    places = live & is_source, loaded & is_smart, loaded & ~is_smart
    for device, chosen in zip((SUBSTATION, SMART_METER, PSEUDO), places, strict=True):
        for bus in np.flatnonzero(chosen).tolist():
            sigma = device.power * size[bus]
            rows += [(kind, bus, Span.ONE, device.name, sigma) for kind in (Kind.P, Kind.Q)]
            if device.voltage and has_voltmeter[bus]:
                span = Span.LINE_TO_LINE if floats[bus] else Span.ONE
                rows.append((Kind.VM, bus, span, device.name, device.voltage))

    for bus in np.flatnonzero(live).tolist() if name.lower() == "pmu" else ():
        rows += [(kind, bus, Span.ONE, "pmu", PMU_SIGMA) for kind in (Kind.V_RE, Kind.V_IM)]
    if not rows:
        raise InputError(f"{topology.name} has no live place for a meter of this layout.")
    kind, index, spans, devices, sigmas = map(np.array, zip(*rows, strict=True))
    layout = plain_layout(topology, kind, Side.BUS, index, device=devices, span=spans)
    return new_scan(layout, np.zeros(len(rows)), sigmas)


def flow_scan(case: Feeder, live: np.ndarray, is_idle: np.ndarray | bool) -> Measurements:
    """The scan whose estimate is a feeder's power flow, with values of 1.

    It has as many readings as unknowns. A source's bus holds its magnitude, and the estimator holds
    the angle behind the source. A neutral or an idle bus holds its current, since a power of 0
    would have a false root. Each other bus holds its power. The injections along a mode of
    grid/grounding.py add up to 0, so the mode's largest load gets no reading, and takes the rest.
    """
    topology, grounding = case.topology, case.topology.grounding
    held = live & ~np.isin(np.arange(case.n_buses), grounding.returns.heads)
    weight = abs(topology.case_load)
    weight[grounding.returns.bus] = -1  # The injections of a return add up to 0 already.
    for bus, _ in map(grounding.modes.__getitem__, range(len(grounding.modes))):
        held[bus[np.where(held[bus], weight[bus], -np.inf).argmax()]] = False

    is_source = topology.bus_type == SLACK
    sources, others = np.flatnonzero(held & is_source), np.flatnonzero(held & ~is_source).repeat(2)
    first = np.where((grounding.is_neutral | is_idle)[others], Kind.I_RE, Kind.P)
    kind = np.append(np.full(len(sources), Kind.VM), first + np.arange(len(others)) % 2)
    bus, sigma = np.append(sources, others), np.where(kind == Kind.VM, 1e-3, 0.0)
    return new_scan(plain_layout(topology, kind, Side.BUS, bus), np.ones(len(bus)), sigma)


def flow_values(feeder: Feeder, scan: Measurements) -> Array:
    """(rows,) What the rows of a `flow_scan` hold. The loads and the setpoints may be traced."""
    topology, bus, kind = feeder.topology, scan.layout.index, scan.layout.kind
    source = np.zeros(feeder.n_buses, int)
    source[topology.generator_bus] = np.arange(len(topology.generator_bus))
    phasor, size = np.exp(1j * topology.case_va[bus]), topology.case_vm[bus]

    # Each row is the real part of a multiple of its bus's load, or is its source's setpoint.
    part, is_source = np.where(np.isin(kind, (Kind.Q, Kind.I_IM)), -1j, 1), kind == Kind.VM
    of_current = (part * phasor).conj() / np.where(size > 0, size, 1)
    of_load = -np.where(np.isin(kind, (Kind.I_RE, Kind.I_IM)), of_current, part) * ~is_source
    return uncompiled(
        lambda load, setpoint: (load[bus] * of_load).real + setpoint[source[bus]] * is_source,
        feeder.load,
        feeder.setpoint,
    )
