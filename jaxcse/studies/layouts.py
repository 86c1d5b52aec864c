"""Ready layouts: where the meters of a simulated scan sit, and how accurate they are."""

from typing import NamedTuple

import numpy as np

from jaxcse._keys import seeded_generator
from jaxcse.errors import InputError
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.graph import components
from jaxcse.grid.network import Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.studies.feeders import place_feeder_meters

# The paper gives its sigmas as percentages, which are taken here of a full scale of 1 pu.
SCADA_SIGMA = 0.02
PMU_SIGMA = 0.005
PMU_ANGLE_SIGMA = np.radians(0.1)


class Mix(NamedTuple):
    """The meters of a ready layout. Only live buses and branches count."""

    flows: float = 0  # The share of the branches with P and Q at their from end
    injections: bool = False  # Whether every bus that may inject has P and Q
    plant_voltages: bool = False  # Whether every bus with a running generator has a voltmeter
    voltages: float = 0  # The share of the buses with a voltage phasor
    currents: float = 0  # The share of the branches with a current phasor at their to end
    rectangular: bool = False  # Whether the phasors come as real and imaginary parts


# The shares of A to C are the paper's on 9241 buses.
LAYOUTS = {
    "scada": Mix(flows=1, plant_voltages=True),
    "flows": Mix(flows=1, voltages=0.002),
    "injections": Mix(injections=True, plant_voltages=True),
    "mixed": Mix(flows=0.6, injections=True, plant_voltages=True, voltages=0.01, currents=0.02),
    "pmu": Mix(voltages=1, currents=1, rectangular=True),
    "A": Mix(flows=1, voltages=17 / 9241, currents=89 / 16049),
    "B": Mix(flows=1, voltages=38 / 9241, currents=2007 / 16049),
    "C": Mix(flows=1, voltages=66 / 9241, currents=8025 / 16049),
    "D": Mix(voltages=1, currents=1),
}

# The paper's counts of metered branches, voltage phasors and current phasors, by the numbers of
# buses and branches of its networks. No one set of shares gives the counts of all its networks.
PAPER_COUNTS = {
    (118, 186): {"A": (186, 4, 3), "B": (186, 3, 35), "C": (186, 3, 186)},
    (1888, 2531): {"A": (2530, 2, 0), "B": (2530, 4, 154), "C": (2530, 87, 1261)},
}


def place_meters(network: Network, live: np.ndarray, name: str, seed: int) -> Measurements:
    """A scan with a ready layout's meters and sigmas, on the `live` buses, and values of 0. A
    feeder has ready layouts of its own."""
    if isinstance(network, Feeder):
        return place_feeder_meters(network, live, name, seed)
    mix = {key.lower(): mix for key, mix in LAYOUTS.items()}.get(name.lower())
    if mix is None:
        raise InputError(f"There is no layout {name!r}: choose from {', '.join(LAYOUTS)}.")
    topology, rng = network.topology, seeded_generator(seed)
    bus = np.flatnonzero(live)
    branch = np.flatnonzero(np.asarray(network.in_service) & live[network.from_bus])
    shares = mix.flows * len(branch), mix.voltages * len(bus), mix.currents * len(branch)
    counts = PAPER_COUNTS.get((len(bus), len(branch)), {}).get(name.upper())
    flows, voltages, currents = counts or map(round, shares)

    # A branch that has a parallel twin is the first to go without, so that a full set of flows
    # less one still reaches every bus.
    ends = np.sort([network.from_bus[branch], network.to_bus[branch]], axis=0)
    is_twin = ~np.isin(np.arange(len(branch)), np.unique(ends, axis=1, return_index=True)[1])
    metered = np.sort(branch[np.lexsort((rng.random(len(branch)), is_twin))[:flows]])

    plants = np.unique(topology.generator_bus[topology.generator_in_service])
    injects = (np.asarray(network.load) != 0) | topology.may_inject
    injects[topology.generator_bus] = True
    at_voltage, at_current = rng.permutation(bus), np.sort(rng.permutation(branch)[:currents])
    if mix.voltages:  # Every island gets a voltage phasor.
        island = components(network.n_buses, network.from_bus[branch], network.to_bus[branch])
        first = at_voltage[np.unique(island[at_voltage], return_index=True)[1]]
        rest = at_voltage[~np.isin(at_voltage, first)]
        at_voltage = np.sort(np.append(first, rest[: max(voltages - len(first), 0)]))

    power = {Kind.P: SCADA_SIGMA, Kind.Q: SCADA_SIGMA}
    polar, parts = (PMU_SIGMA, PMU_ANGLE_SIGMA), (PMU_SIGMA, PMU_SIGMA)
    voltage, current = (
        dict(zip(rectangular, parts, strict=True))
        if mix.rectangular
        else dict(zip(kinds, polar, strict=True))
        for kinds, rectangular in [
            ((Kind.VM, Kind.VA), (Kind.V_RE, Kind.V_IM)),
            ((Kind.IM, Kind.IA), (Kind.I_RE, Kind.I_IM)),
        ]
    )
    return _scan(network, [
        ("rtu", power, Side.FROM, metered),
        ("rtu", power, Side.BUS, bus[injects[bus] & mix.injections]),
        ("rtu", {Kind.VM: SCADA_SIGMA}, Side.BUS, plants[: len(plants) * mix.plant_voltages]),
        ("pmu", voltage, Side.BUS, at_voltage[: len(at_voltage) * bool(mix.voltages)]),
        ("pmu", current, Side.TO, at_current),
    ])  # fmt: skip


def _scan(
    network: Network, devices: list[tuple[str, dict[Kind, float], Side, np.ndarray]]
) -> Measurements:
    """A scan with values of 0. Each of the `devices` has a name, a sigma for each kind that it
    reads, a `Side`, and the positions of the buses or branches where it is."""
    rows = [
        (kind, side, index, device, sigma)
        for device, kinds, side, places in devices
        for index in places.tolist()
        for kind, sigma in kinds.items()
    ]
    if not rows:
        raise InputError(f"{network.topology.name} has no live place for a meter of this layout.")
    kind, side, index, device, sigma = map(np.array, zip(*rows, strict=True))
    partner, angle = np.full(len(rows), -1), np.flatnonzero(np.isin(kind, (Kind.VA, Kind.IA)))
    partner[angle], partner[angle - 1] = angle - 1, angle
    layout = plain_layout(network.topology, kind, side, index, partner, device)
    return new_scan(layout, np.zeros(len(rows)), sigma)
