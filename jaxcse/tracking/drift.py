"""A ready drift: the injections and the regulated voltages, as random walks."""

import dataclasses

import numpy as np
from jax.typing import ArrayLike

from jaxcse._compile import to_jax, uncompiled
from jaxcse._traced import is_traced
from jaxcse.errors import InputError
from jaxcse.grid.network import PQ, SLACK, Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.zero_injections import idle_buses
from jaxcse.studies.flow_plan import known_network

# A regulated voltage changes by this share of `relative`, in per unit: a droop of 1%.
VOLTAGE_SHARE = 0.01


def load_drift(network: Network, *, relative: ArrayLike, over: ArrayLike = 1.0) -> Measurements:
    """A `drift` for `track`: P and Q at each bus that injects, and each regulated bus's voltage.

    Over so many seconds, each P and Q changes by the share `relative` of its bus's size, which is
    the apparent power of its load plus that of its generation. A regulated voltage changes by a
    hundredth of `relative`, in per unit. A slack's P and a regulated bus's Q make up for all the
    other changes, so their size is that of the whole network. `relative` and `over` may be traced.

    >>> import jaxcse
    >>> jaxcse.load_drift(jaxcse.load_network("case14"), relative=0.01, over=60)
    Measurements(31 rows: 5 vm, 13 p, 13 q)
    """
    case = known_network(network)
    relative, over = _positive("relative", relative), _positive("over", over)
    topology = case.topology
    has_plant = np.isin(np.arange(case.n_buses), _plants(case))
    holds_voltage = (has_plant & (topology.bus_type != PQ)) | (topology.bus_type == SLACK)

    injects = topology.nominal_vm > 0  # A neutral's current follows from those of its phases.
    injects[idle_buses(case, plain_layout(topology, [], Side.BUS, []))] = False
    size = _sizes(case, injects)
    by_kind = {
        Kind.P: np.where(topology.bus_type == SLACK, size.sum(), size) * injects,
        Kind.Q: np.where(holds_voltage, size.sum(), size) * injects,
        Kind.VM: VOLTAGE_SHARE * (holds_voltage | _behind_regulators(case)),
    }
    table = np.stack(list(by_kind.values()), axis=1)
    bus, column = np.nonzero(table)
    layout = plain_layout(topology, np.array(list(by_kind))[column], Side.BUS, bus)
    layout = dataclasses.replace(layout, source="the drift")
    sigma = uncompiled(lambda share, time: table[bus, column] * share / time**0.5, relative, over)
    return Measurements(layout, to_jax(np.zeros(len(bus))), sigma)


def _positive(name: str, number: ArrayLike) -> np.ndarray:
    if is_traced(number) and np.ndim(number) == 0:
        return number  # type: ignore[return-value]
    array = np.asarray(None if is_traced(number) else number)
    if array.ndim or array.dtype.kind not in "iuf" or not 0 < array < np.inf:
        raise InputError(f"{name} must be a positive number, not {number!r}.")
    return array.astype(float)


def _plants(case: Network) -> np.ndarray:
    """The position of each running generator's bus."""
    return case.topology.generator_bus[case.topology.generator_in_service]


def _sizes(case: Network, injects: np.ndarray) -> np.ndarray:
    """(buses,) The apparent power that each bus takes and gives. Where the case schedules nothing
    at a bus that may inject, as at a condenser or a DC link, the average size stands in."""
    size = abs(np.asarray(case.load))
    running = np.asarray(case.generation)[case.topology.generator_in_service]
    np.add.at(size, _plants(case), abs(running))
    usual = size[size > 0].mean() if size.any() else 1.0
    return np.where(size > 0, size, usual) * injects


def _behind_regulators(case: Network) -> np.ndarray:
    """(buses,) Whether each bus is a phase at the tapped winding of a controlled regulator."""
    topology = case.topology
    branch, controls = topology.conductor_branch, topology.controls
    is_tapped = controls.terminal[branch] == topology.conductor_terminal
    buses = topology.conductor_bus[is_tapped & controls.is_regulator[branch]]
    return np.isin(np.arange(case.n_buses), buses) & (topology.nominal_vm > 0)
