"""Series whose truth is known: power flows of loads that walk at random, read at mixed rates."""

from typing import NamedTuple

import jax
import numpy as np

import jaxcse
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import new_scan
from jaxcse.tracking.drift import VOLTAGE_SHARE

PMU_SIGMA = 0.002


class Walk(NamedTuple):
    truth: np.ndarray  # (times, buses)
    scan: jaxcse.Measurements  # One scan that has every row
    full: jaxcse.Measurements  # Every row at every time
    scans: jaxcse.Measurements  # The PMUs at every time, and SCADA at only some


def walking(
    network: jaxcse.Network, times: np.ndarray, relative: float, seed: int
) -> jaxcse.Network:
    """The network at each time. Its loads and setpoints walk as `load_drift` says, over 1 s."""
    rng, topology = np.random.default_rng(seed), network.topology
    root = np.sqrt(np.diff(times, prepend=times[0]))[:, None]

    def walk() -> np.ndarray:
        return relative * np.cumsum(root * rng.normal(size=(len(times), network.n_buses)), axis=0)

    drift = jaxcse.load_drift(network, relative=1.0)
    size = np.zeros(network.n_buses)
    is_p = drift.layout.kind == Kind.P
    size[drift.layout.index[is_p]] = np.asarray(drift.sigma)[is_p]
    size[topology.bus_type == 3] = 0  # The slack follows the others.
    every = jax.tree.map(lambda array: np.tile(array, (len(times), 1)), network)
    return every.replace(
        load=every.load + size * (walk() + 1j * walk()),
        setpoint=every.setpoint + VOLTAGE_SHARE * walk()[:, topology.generator_bus],
    )


def read(network: jaxcse.Network, cases: jaxcse.Network, every: int, seed: int) -> Walk:
    """The `cases`' power flows, with SCADA at `every` so many times and PMUs at each tenth bus."""
    bus = np.arange(0, network.n_buses, 10).repeat(2)
    pmus = plain_layout(
        network.topology, np.tile([Kind.V_RE, Kind.V_IM], len(bus) // 2), Side.BUS, bus
    )
    scada = jaxcse.simulate(network, None, "scada")
    meters = jaxcse.Measurements.concatenate(
        [scada, new_scan(pmus, np.ones(len(bus)), np.full(len(bus), PMU_SIGMA))]
    )
    truth, exact = [], []
    for t in range(len(cases.load)):
        case = jax.tree.map(lambda array, t=t: array[t], cases)
        truth.append(np.asarray(jaxcse.power_flow(case)))
        exact.append(jaxcse.simulate(case, None, meters, voltage=truth[-1]).value)
    value = np.random.default_rng([seed, 1]).normal(exact, meters.sigma)
    is_absent = (np.arange(len(value)) % every != 0)[:, None] & (
        np.arange(len(meters)) < len(scada)
    )
    numbers = value[0], value, np.where(is_absent, np.nan, value)
    return Walk(np.array(truth), *(meters.replace(value=each) for each in numbers))


def walk(
    network: jaxcse.Network, times: np.ndarray, relative: float, every: int = 10, seed: int = 0
) -> Walk:
    return read(network, walking(network, times, relative, seed), every, seed)
