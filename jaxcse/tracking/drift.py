"""A ready drift: the injections and the regulated voltages, as random walks."""

import dataclasses
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcse._compile import to_jax, uncompiled
from jaxcse._traced import is_traced
from jaxcse.errors import InputError, UnobservableError, listing
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.grid.islands import find_islands
from jaxcse.grid.network import PQ, SLACK, Network
from jaxcse.grid.unknowns.controls import NOT_MOVED
from jaxcse.measurements.kinds import FLOW_KINDS, Kind
from jaxcse.measurements.layout import Side, is_present, plain_layout
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.setup import Setup
from jaxcse.planning.zero_injections import idle_buses
from jaxcse.studies.flow_plan import known_network
from jaxcse.tracking.inputs import numbers_of
from jaxcse.tracking.joint import zero_injections

# A regulated voltage changes by this share of `relative`, in per unit: a droop of 1%.
VOLTAGE_SHARE = 0.01

# A regulator moves its tap whenever the voltage leaves its band, however slowly the loads change.
# This is the sigma over one second, in per unit, of one step of 5/8% in its usual delay of 30 s.
TAP_DRIFT = 0.00625 / 30**0.5


def load_drift(
    network: Network | Estimator, *, relative: ArrayLike, over: ArrayLike = 1.0
) -> Measurements:
    """A `drift` for `track`: P and Q at each bus that injects, and each regulated bus's voltage.

    Over so many seconds, each P and Q changes by the share `relative` of its bus's size, which is
    the apparent power of its load plus that of its generation. A regulated voltage changes by a
    hundredth of `relative`, in per unit, and behind a feeder's regulator also by a tap in 30 s.
    A slack's P and a regulated bus's Q make up for all the other changes, and jump when a branch
    is switched, so they may change by the whole network's size in a second.

    Args:
        network: A network, or the `Estimator` that will track it. An estimator adds the buses that
            have no load but are not zero injections, such as those whose injection has a meter.
        relative, over: Positive numbers, which may be traced.

    >>> import jaxcse
    >>> jaxcse.load_drift(jaxcse.load_network("case14"), relative=0.01, over=60)
    Measurements(31 rows: 5 vm, 13 p, 13 q)
    """
    case = known_network(network.network if isinstance(network, Estimator) else network)
    relative, over = _positive("relative", relative), _positive("over", over)
    topology, injects = case.topology, _injects_in_case(case)
    if isinstance(network, Estimator):
        injects |= _may_inject(setup_of(network))
    has_plant = np.isin(np.arange(case.n_buses), _plants(case))
    is_slack = topology.bus_type == SLACK
    holds_voltage = (has_plant & (topology.bus_type != PQ)) | is_slack
    size, is_tapped = _sizes(case, injects), _behind_regulators(case)
    whole = size.sum() * injects

    # For each kind and bus: the change that is in step with `relative`, and the change in a second
    # that is not. The other rows determine a main slack's P and a regulated bus's Q, which must
    # therefore be loose. If they were stiff, they would hold the flows still through switching,
    # and the filter could not meet them all at once.
    by_kind = {
        Kind.P: (np.where(is_slack, whole, size), whole * (is_slack & _at_reference(case))),
        Kind.Q: (np.where(holds_voltage, whole, size), whole * holds_voltage),
        Kind.VM: (VOLTAGE_SHARE * (holds_voltage | is_tapped), TAP_DRIFT * is_tapped),
    }
    scaled, fixed = np.stack(list(by_kind.values()), axis=2)
    bus, column = np.nonzero(scaled)
    layout = plain_layout(topology, np.array(list(by_kind))[column], Side.BUS, bus)
    layout = dataclasses.replace(layout, source="the drift")

    def sigma(share: Any, seconds: Any) -> Any:
        return ((scaled[bus, column] * share) ** 2 / seconds + fixed[bus, column] ** 2) ** 0.5

    return Measurements(layout, to_jax(np.zeros(len(bus))), uncompiled(sigma, relative, over))


def check_buses(
    setup: Setup,
    drift: Measurements,
    scans: Measurements,
    network: Network | None,
    labels: list[str],
) -> None:
    """Refuse a drift of the case's loads that leaves out a bus which the estimator lets inject, at
    a time that needs it. A few PMUs may then determine that injection, but far too weakly to use.
    The scans and any network are as `by_time` gives them."""
    case, rows, layout = known_network(setup.network), drift.layout, scans.layout
    value, sigma = numbers_of(scans.value), numbers_of(scans.sigma)
    is_of_loads = np.isin(rows.kind, [Kind.P, Kind.Q, Kind.VM]) & (rows.side == Side.BUS)
    if value is None or sigma is None or not is_of_loads.all():
        return
    has_row = np.isin(np.arange(case.n_buses), rows.index[rows.kind != Kind.VM])
    may_inject = _may_inject(setup, None if network is None else numbers_of(network.load))
    if (_injects_in_case(case) & ~has_row).any() or not (may_inject & ~has_row).any():
        return

    # A scan with as many readings as unknowns may do without the drift.
    present = is_present(value, sigma)
    is_injection = np.isin(layout.kind, FLOW_KINDS) & (layout.side == Side.BUS)
    for t in np.flatnonzero(present.sum(axis=1) < 2 * may_inject.sum() - 1):
        is_read = np.isin(np.arange(case.n_buses), layout.index[is_injection & present[t]])
        if buses := [case.bus_ids[k] for k in np.flatnonzero(may_inject & ~has_row & ~is_read)]:
            raise UnobservableError(
                f"At time {labels[t]}, neither a reading nor the drift gives the injection at bus "
                f"{listing(buses, 30)}. The case has no load there, but a meter, zero_injection= "
                "or network= lets it inject. Make the drift with jaxcse.load_drift(estimator, ...)"
                ", from an estimator whose network has a load wherever network= has one.",
                buses,
            )


def _injects_in_case(case: Network) -> np.ndarray:
    """(buses,) Whether the case has a load, a generator or the like at each bus."""
    injects = case.topology.nominal_vm > 0  # A neutral's current follows from those of its phases.
    injects[idle_buses(case, plain_layout(case.topology, [], Side.BUS, []))] = False
    return injects


def _may_inject(setup: Setup, load: np.ndarray | None = None) -> np.ndarray:
    """(buses,) Whether an estimator leaves each bus's injection free, at any of the times of a
    (times, buses) load."""
    nominal = setup.network.topology.nominal_vm
    is_zero = np.isin(np.arange(len(nominal)), zero_injections(setup))
    if setup.settings.automatic_zeros:
        for group in setup.plan.groups:
            is_zero[np.asarray(group.bus)[np.asarray(group.reads_injection), 0]] = False
        if load is not None:
            is_zero &= (load == 0).all(axis=0)
    return (nominal > 0) & ~is_zero


def _at_reference(case: Network) -> np.ndarray:
    """(buses,) Whether each bus is its island's reference, or another phase of the same site."""
    site = case.topology.site
    return site == site[find_islands(case.topology, case._branch_summary()).reference]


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
    is_tapped = controls.leader != NOT_MOVED
    buses = topology.conductor_bus[is_tapped & controls.is_regulator[branch]]
    return np.isin(np.arange(case.n_buses), buses) & (topology.nominal_vm > 0)
