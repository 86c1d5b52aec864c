"""What each bus holds in a power flow, as the readings of an estimator.

That estimator is planned from the numbers that are known, and a traced array reaches only its call.
If outages are traced it has every reading that some scenario could need, and each scenario marks
the others as absent.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._compile import eagerly, uncompiled
from jaxcse._padding import pad
from jaxcse._structure import Structure, digest
from jaxcse._traced import is_traced, known
from jaxcse.errors import InputError, check_type, quietly
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.islands import Islands, find_islands
from jaxcse.grid.network import PQ, SLACK, Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.planning.plan import Plan
from jaxcse.problem.network import switching
from jaxcse.solving.routes import differentiable
from jaxcse.studies.feeders import flow_scan, flow_values

# What a bus may hold, and the sigma of that reading. The weights change only the conditioning,
# since every residual is 0 at the solution.
HELD = {Kind.P: 1.0, Kind.Q: 1.0, Kind.VM: 1e-3, Kind.V_RE: 1e-3, Kind.V_IM: 1e-3}
OPTIONS = {"zero_injection": "none", "taps": "none", "tolerance": 1e-9, "max_iterations": 100}

Rows = tuple[np.ndarray, np.ndarray]  # Each (rows,): a reading's position in `HELD`, and its bus


class Buses(NamedTuple):
    """What a balanced network's power flow needs of its buses. Each array is (buses,)."""

    rank: np.ndarray  # An island's reference is its bus of the lowest rank.
    has_generator: np.ndarray  # Whether a generator is in service at the bus
    bus_type: np.ndarray
    generator: np.ndarray  # The generator whose setpoint the bus holds, or else any in service
    case_vm: np.ndarray
    direction: np.ndarray  # The case's angle, as a phasor of size 1

    @property
    def is_regulated(self) -> np.ndarray:
        """Whether a generator holds each bus's voltage, whichever bus is the slack."""
        return self.has_generator & (self.bus_type != PQ)


class _FlowEstimator(OneOffEstimator):
    """Its readings all fit exactly. Every source of a feeder is a slack, and keeps the angles
    behind its impedance."""

    _is_power_flow: ClassVar[bool] = True

    def __init__(self, network: Network, scan: Measurements) -> None:
        super().__init__(network, scan, **OPTIONS)


class FlowPlan(NamedTuple):
    estimator: Estimator
    scan: Measurements
    buses: Buses
    rows: Rows


def known_network(network: Network) -> Network:
    """The network in NumPy. An array whose numbers a transform hides is replaced by one that has
    the structure of the case as it was built."""
    check_type("network", network, Network)
    stand_ins = network.topology.stand_ins
    arrays: dict[str, Any] = {}
    for name in (field.name for field in dataclasses.fields(network)[1:]):
        array = getattr(network, name)
        if array.ndim != 1:
            raise InputError(
                f"network.{name} has shape {array.shape}, but must be of one scenario. For a "
                f"batch, use jax.vmap over network.replace({name}=...)."
            )
        numbers = known(array) if is_traced(array) else np.asarray(array)
        hidden = np.full(array.shape, stand_ins.get(name, 0), array.dtype)
        arrays[name] = hidden if numbers is None else numbers
    return dataclasses.replace(network, **arrays)


def _islands(case: Network) -> Islands:
    return find_islands(case.topology, case._branch_summary())


def powered_buses(case: Network) -> np.ndarray:
    """(buses,) Whether each bus of a known network has a path to a generator in service."""
    islands = _islands(case)
    return np.isin(islands.reference, islands.reference[islands.has_generator])


def is_solved(case: Network) -> bool:
    """A case whose angles are all equal, but for those of its slacks, is no use as a start."""
    return len(np.unique(case.topology.case_va[case.topology.bus_type != SLACK])) > 1


def estimate_flow(network: Network, case: Network) -> Estimate:
    """The power flow, as an estimate. `case` is the `known_network`. A feeder's is another problem:
    it has sources in place of slack and PV buses, as studies/feeders.py explains."""
    switches = is_traced(network.in_service) and known(network.in_service) is None
    if isinstance(network, Feeder):
        is_idle = (np.asarray(case.load) == 0) & (not is_traced(network.load))
        return _estimate_feeder_flow(network, _Key(case, switches, is_idle))
    plan, topology = _plan(_Key(case, switches)), network.topology
    setup, reference = setup_of(plan.estimator), None
    if switches:
        padded = pad(network.in_service, setup.circuit.capacity), setup.parameters.shift
        no_load = np.zeros(setup.circuit.capacity, complex)
        reference = switching(setup.network_plan, *padded, no_load).reference

    running = np.flatnonzero(topology.generator_in_service)
    given = plan.buses, plan.rows, running, topology.generator_bus[running]
    injections = network.load, network.generation, network.setpoint
    value: Array | np.ndarray
    if is_traced((injections, reference)):
        value = _traced_schedule(setup, setup.plan, *given, reference, *injections)
    else:  # JAX would compile a program for each size of network, so use NumPy.
        value = _schedule(*given, *map(np.asarray, injections))

    start = uncompiled(partial(_start, plan.buses), network.setpoint)
    return plan.estimator(
        plan.scan.replace(value=value),
        network=_with_traced_arrays(plan.estimator.network, network),
        start=start if is_solved(case) else None,
        throw=False,
    )


def _estimate_feeder_flow(feeder: Feeder, key: "_Key") -> Estimate:
    (estimator, scan), topology = _feeder_plan(key), feeder.topology
    network = _with_traced_arrays(estimator.network, feeder)
    if len(topology.sources.loaded):  # The angles behind a source depend on its own buses' loads.
        network = (network or estimator.network).replace(load=feeder.load, setpoint=feeder.setpoint)
    return estimator(
        scan.replace(value=flow_values(feeder, scan)),
        network=network,
        start=topology.case_vm * np.exp(1j * topology.case_va),
        throw=False,
    )


def _with_traced_arrays(planned: Network, network: Network) -> Network | None:
    """The `planned` network with the other's traced circuit arrays, or None if none is traced."""
    names = network.topology.circuit_arrays
    traced = {name: array for name in names if is_traced(array := getattr(network, name))}
    return planned.replace(**traced) if traced else None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Key(Structure):
    """All that a plan depends on: not the sizes of the loads, the generation or the setpoints."""

    case: Network
    switches: bool  # Whether a transform hides which branches are in service
    is_idle: np.ndarray | bool = False  # (buses,) On a feeder, the buses that surely have no load

    @cached_property
    def _content(self) -> bytes:
        arrays = (getattr(self.case, name) for name in self.case.topology.circuit_arrays)
        return digest(self.case.topology, *arrays, self.switches, self.is_idle)


@lru_cache(maxsize=1)  # Planning costs dozens of solutions, and a loop over loads would repeat it.
def _plan(key: _Key) -> FlowPlan:
    case, topology, islands = key.case, key.case.topology, _islands(key.case)
    running = np.flatnonzero(topology.generator_in_service)
    generator = np.full(case.n_buses, running[0])
    generator[topology.generator_bus[running]] = running
    buses = Buses(
        np.argsort(islands.by_rank), islands.has_generator, topology.bus_type, generator,
        topology.case_vm, np.exp(1j * topology.case_va),
    )  # fmt: skip
    held = _may_hold(buses) if key.switches else _holds_now(buses, islands.reference)
    kind, bus = np.nonzero(held)
    layout = plain_layout(topology, np.array(list(HELD))[kind], Side.BUS, bus)
    with eagerly(), quietly():
        scan = new_scan(layout, np.ones(len(bus)), np.array(list(HELD.values()))[kind])
        estimator = _FlowEstimator(case, scan)
    return FlowPlan(estimator, scan, buses, (kind, bus))


@lru_cache(maxsize=1)
def _feeder_plan(key: _Key) -> tuple[Estimator, Measurements]:
    case = cast(Feeder, key.case)
    with eagerly(), quietly():
        scan = flow_scan(case, powered_buses(case) | key.switches, key.is_idle)
        return _FlowEstimator(case, scan), scan


def _holds(buses: Buses, reference: Any, lowest_in_island: Callable[[Any], Any]) -> list[Any]:
    """For each kind in `HELD`, the buses that hold it in these islands. As in MATPOWER, a slack or
    PV bus whose generators are all off is a PQ bus. `lowest_in_island(chosen)` gives each bus the
    lowest rank of the chosen ones in its island, or the number of buses if there are none."""
    count, has_generator = len(reference), buses.has_generator
    best = lowest_in_island(has_generator)
    is_slack = has_generator & ((buses.bus_type == SLACK) | (buses.rank == best))
    live, holds_voltage = best < count, is_slack | buses.is_regulated

    # The estimator holds the angle of an island's reference. Where an island has any other slack,
    # each of its slacks gets a reading of its whole phasor instead.
    by_reading = is_slack & (lowest_in_island(is_slack & (reference != np.arange(count))) < count)
    holds_size = holds_voltage & ~by_reading
    return [live & ~is_slack, live & ~holds_voltage, holds_size, by_reading, by_reading]


def _holds_now(buses: Buses, reference: np.ndarray) -> np.ndarray:
    def lowest_in_island(chosen: np.ndarray) -> np.ndarray:
        lowest = np.full(len(chosen), len(chosen))
        np.minimum.at(lowest, reference[chosen], buses.rank[chosen])
        return lowest[reference]

    return np.stack(_holds(buses, reference, lowest_in_island))


def _holds_after_outages(buses: Buses, reference: Array) -> Array:
    def lowest_in_island(chosen: Array) -> Array:
        none = jnp.full(len(chosen), len(chosen))
        return none.at[reference].min(jnp.where(chosen, buses.rank, none))[reference]

    return jnp.stack(_holds(buses, reference, lowest_in_island))


def _may_hold(buses: Buses) -> np.ndarray:
    """(kinds, buses) Whether `_holds` could be true after some outages."""
    has_generator, marked = buses.has_generator, buses.bus_type == SLACK
    phasor = has_generator if (marked & ~has_generator).any() else marked & (marked.sum() > 1)
    return np.stack([~(has_generator & marked), ~buses.is_regulated, has_generator, phasor, phasor])


def _start(buses: Buses, setpoint: Array) -> Array:
    """(buses,) The case's voltages, but with the setpoints where those are held."""
    is_held = buses.is_regulated
    return (setpoint[buses.generator] * is_held + buses.case_vm * ~is_held) * buses.direction


def _schedule(
    buses: Buses, rows: Rows, running: np.ndarray, at_bus: np.ndarray, *injections: np.ndarray
) -> np.ndarray:
    """(rows,) The readings' values. `running` lists the generators in service, and `at_bus` their
    buses."""
    load, generation, setpoint = injections
    np.add.at(power := -load, at_bus, generation[running])
    phasor = (held := setpoint[buses.generator]) * buses.direction
    return np.stack([power.real, power.imag, held, phasor.real, phasor.imag])[rows]


# As a program, this takes a batch one scenario at a time, which then stays in a CPU's cache.
@partial(differentiable, factors=False)
def _traced_schedule(
    _: Plan,
    buses: Buses,
    rows: Rows,
    running: Array,
    at_bus: Array,
    reference: Array | None,
    *injections: Array,
) -> Array:
    """`_schedule` in JAX. If outages are traced, `reference` has each bus's island, and a row that
    is not held in those islands is marked as absent."""
    load, generation, setpoint = injections
    power = (-load).at[at_bus].add(generation[running])
    phasor = (held := setpoint[buses.generator]) * buses.direction
    value = jnp.stack([power.real, power.imag, held, phasor.real, phasor.imag])
    if reference is not None:
        value = jnp.where(_holds_after_outages(buses, reference[: len(load)]), value, np.nan)
    return value[rows]
