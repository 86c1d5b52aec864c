"""Pseudo-measurements: the case's loads and generation, as rough readings of the injections."""

import dataclasses
from numbers import Real

import numpy as np

from jaxcse._traced import concrete, refuse_traced, refuse_unknown
from jaxcse.errors import InputError
from jaxcse.estimation.checks import check_types
from jaxcse.grid.graph import components
from jaxcse.grid.network import SLACK, Network
from jaxcse.measurements.kinds import PAIRED, POWER_KINDS, VOLTAGE_KINDS, Kind
from jaxcse.measurements.layout import Side, Span, is_present, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.planning.meters import scan_meters
from jaxcse.planning.zero_injections import idle_buses
from jaxcse.problem.masks import shows_live
from jaxcse.studies.flow_plan import known_network

# A load's P or Q counts as at least this share of its apparent power, or a Q of 0 would be exact.
LEAST_SHARE = 0.1


def pseudo_measurements(
    network: Network, scan: Measurements, *, relative_sigma: float = 0.3
) -> Measurements:
    """The scan, followed by P and Q at each live bus that has no such reading and is no zero
    injection. Their values are the case's generation less its load, and their name is "pseudo".

    Each sigma is `relative_sigma` times the size of what the bus takes and gives, and is never 0.
    A reading that is absent, in any scan of a batch, counts as none.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.Measurements.from_arrays(network, kind="vm", bus=1, value=1.06, sigma=0.004)
    >>> jaxcse.pseudo_measurements(network, scan)
    Measurements(27 rows: 1 vm, 13 p, 13 q)
    """
    check_types(network, scan)
    scan.layout.check_network(topology := network.topology)
    advice = "Add them outside the transform, and use scan.replace(...) inside."
    refuse_traced(
        "Adding pseudo-measurements", advice, network=network, relative_sigma=relative_sigma
    )
    refuse_unknown("Adding pseudo-measurements", advice, scan=scan)
    if not (isinstance(np.asarray(relative_sigma).tolist(), Real) and 0 < relative_sigma < np.inf):
        raise InputError(f"relative_sigma must be a positive number, not {relative_sigma!r}.")

    case = known_network(network)
    f, t, branch = topology.links
    on = np.asarray(case.in_service)[branch]
    island = components(case.n_buses, f[on], t[on])
    bus, part = np.nonzero(_unread(case, scan, island))
    value, sigma = (each[bus, part] for each in _forecast(case, island, float(relative_sigma)))

    rows = plain_layout(topology, np.array(POWER_KINDS)[part], Side.BUS, bus)
    rows = dataclasses.replace(rows, name=np.full(len(bus), "pseudo", object))
    whole = Measurements.concatenate([scan, new_scan(rows, value, sigma)])
    # The scan's own rows keep the numbers that they have in its file.
    return dataclasses.replace(whole, layout=scan.layout.followed_by(rows))


def _unread(case: Network, scan: Measurements, island: np.ndarray) -> np.ndarray:
    """For each bus, whether its P and its Q need a pseudo-measurement."""
    layout, topology = scan.layout, case.topology
    present = is_present(concrete(scan.value, ""), concrete(scan.sigma, ""))
    batch = tuple(range(present.ndim - 1))
    at_bus = (layout.side == Side.BUS) & (layout.span != Span.TOTAL)  # A total gives no shares
    present = present.all(axis=batch) & at_bus
    has = np.zeros((len(Kind), case.n_buses), bool)
    has[layout.kind[present], layout.index[present]] = True
    phasor = (has[Kind.IM] & has[Kind.IA]) | (has[Kind.I_RE] & has[Kind.I_IM])

    # As for an estimate: a row of its injection, even an absent one, shows that a bus may inject.
    injects = ~np.isin(np.arange(case.n_buses), idle_buses(case, layout))
    injects[layout.index[at_bus & ~np.isin(layout.kind, [*VOLTAGE_KINDS, Kind.CUSTOM])]] = True
    injects &= topology.nominal_vm > 0  # A neutral's current follows from those of its phases
    fed = np.append(_shown_live(case, scan), topology.generator_bus[topology.generator_in_service])
    return (~has[list(POWER_KINDS)] & ~phasor & injects & np.isin(island, island[fed])).T


def _shown_live(case: Network, scan: Measurements) -> np.ndarray:
    """The buses at which a voltage's reading shows the island to be live, in every scan."""
    meters = scan_meters(scan.layout, circuit := case._circuit(with_couplers=False), polar=False)
    meters = meters[circuit.is_voltage(meters.ports[:, 0])]
    value, sigma, rows = concrete(scan.value, ""), concrete(scan.sigma, ""), meters.rows
    present = is_present(value, sigma)[..., rows] & (rows >= 0)
    is_whole = present.all(axis=-1)
    shows = np.where(meters.has(*PAIRED), is_whole, present.any(axis=-1))
    shows &= shows_live(meters, value[..., rows[:, 0]], value[..., rows[:, 1]], is_whole)
    return meters.bus[shows.all(axis=tuple(range(shows.ndim - 1))), 0]


def _forecast(case: Network, island: np.ndarray, relative: float) -> tuple[np.ndarray, np.ndarray]:
    """The values and the sigmas of P and Q at each bus."""
    topology, load = case.topology, np.asarray(case.load)
    running = topology.generator_in_service
    at, generation = topology.generator_bus[running], np.asarray(case.generation)[running]
    np.add.at(power := -load, at, generation)

    # A generator's Q is whatever holds its voltage, so its size is the whole apparent power.
    size = np.maximum(abs(_parts(load)), LEAST_SHARE * abs(load)[:, None])
    np.add.at(size, at, abs(generation)[:, None])

    # Where the case schedules nothing, as at a condenser or a DC link, the average size stands in.
    scheduled = size[:, 0] > 0
    size[~scheduled] = size[scheduled].mean() if scheduled.any() else 1.0

    # A slack also makes up its island's balance, which a case need not have entered.
    np.add.at(balance := np.zeros(island.max() + 1, complex), island, power)
    missing = abs(_parts(balance[island] * (topology.bus_type == SLACK)))
    return _parts(power), np.hypot(relative * size, missing)


def _parts(power: np.ndarray) -> np.ndarray:
    return np.stack([power.real, power.imag], 1)
