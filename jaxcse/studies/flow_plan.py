"""What each bus holds in a power flow, as the readings of an estimator.

That estimator is planned from the numbers that are known, and a traced array reaches only its call.
If outages are traced it has every reading that some scenario could need, and each scenario marks
the others as absent.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._compile import compiled, eagerly
from jaxcse._padding import pad
from jaxcse._structure import Structure, digest
from jaxcse._traced import is_traced, known
from jaxcse.errors import InputError, check_type, quietly
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.estimation.result import Estimate
from jaxcse.grid.circuit import Parameters
from jaxcse.grid.feeder import Feeder, FeederTopology
from jaxcse.grid.network import PQ, SLACK, Network
from jaxcse.grid.wiring import islands_of
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.problem.network import switching
from jaxcse.studies.feeders import flow_scan, flow_values

# What a bus may hold, and the sigma of that reading. The weights change only the conditioning,
# since every residual is 0 at the solution.
HELD = {Kind.P: 1.0, Kind.Q: 1.0, Kind.VM: 1e-3, Kind.VA: 1e-3}
OPTIONS = {"zero_injection": "none", "tolerance": 1e-9, "max_iterations": 100}
USUAL_REACTANCE = 0.01  # Per unit. It stands in for a traced one while the matrix is planned


class Buses(NamedTuple):
    """Each array has one entry for each bus."""

    rank: Any  # An island's reference is its bus of the lowest rank
    has_generator: Any
    bus_type: Any
    generator: Any  # The one whose setpoint it holds
    case_vm: Any
    case_va: Any

    @property
    def is_regulated(self) -> Any:
        """Whether a generator holds its voltage, whichever bus is the slack."""
        return self.has_generator & (self.bus_type != PQ)


class FlowPlan(NamedTuple):
    estimator: Estimator
    scan: Measurements
    buses: Buses
    rows: tuple[np.ndarray, np.ndarray]  # The place in `HELD` and the bus of each reading


def known_network(network: Network) -> Any:
    """The network in NumPy. An array whose numbers a transform hides is replaced by one that has
    the structure of the case as it was built."""
    check_type("network", network, Network)
    topology = network.topology
    arrays: dict[str, Any] = {}
    stand_ins = {
        "x": USUAL_REACTANCE * ~topology.case_is_short,
        "tap": 1,
        "in_service": topology.case_in_service,
        "load": topology.case_has_load,
    }
    if isinstance(topology, FeederTopology):
        stand_ins |= {"admittance": topology.case_admittance, "load": topology.case_load}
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


def powered_buses(case: Network) -> np.ndarray:
    """Whether each bus of a known network has a path to a generator in service."""
    islands = islands_of(case)
    return np.isin(islands.reference, islands.reference[islands.has_generator])


def estimate_flow(network: Network, case: Any) -> Estimate:
    """`case` is the `known_network`."""
    switches = is_traced(network.in_service) and known(network.in_service) is None
    if isinstance(network, Feeder):
        is_idle = (case.load == 0) & (not is_traced(network.load))
        return _estimate_feeder_flow(network, _Key(case, switches, is_idle))
    plan, topology = _plan(_Key(case, switches)), network.topology
    reference = None
    if switches:
        setup = setup_of(plan.estimator)
        padded = pad(network.in_service, setup.circuit.capacity), setup.parameters.shift
        reference = switching(setup.wiring, *padded, setup.parameters.shunt).reference

    injections = network.load, network.generation, network.setpoint
    running = np.flatnonzero(topology.generator_in_service)
    given = plan.buses, plan.rows, running, topology.generator_bus[running]
    if is_traced((injections, reference)):
        value, start = _traced_schedule(*given, reference, *injections)
    else:  # JAX would compile a program for each size of network
        value, start = _schedule(*given, *map(np.asarray, injections))

    varied = {name: x for name in Parameters._fields if is_traced(x := getattr(network, name))}
    is_solved = np.ptp(topology.case_va) > 0  # Otherwise the case holds no voltages worth having
    return plan.estimator(
        plan.scan.replace(value=value),
        network=plan.estimator.network.replace(**varied) if varied else None,
        start=start if is_solved else None,
        throw=False,
    )


def _estimate_feeder_flow(feeder: Feeder, key: "_Key") -> Estimate:
    (estimator, scan), topology = _feeder_plan(key), feeder.topology
    varied = {name: x for name in _circuit_arrays(feeder) if is_traced(x := getattr(feeder, name))}
    return estimator(
        scan.replace(value=flow_values(feeder, scan)),
        network=estimator.network.replace(**varied) if varied else None,
        start=topology.case_vm * np.exp(1j * topology.case_va),
        throw=False,
    )


def _circuit_arrays(network: Network) -> tuple[str, ...]:
    is_feeder = isinstance(network, Feeder)
    return ("admittance", "in_service", "shunt") if is_feeder else Parameters._fields


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Key(Structure):
    """All that a plan depends on: not the sizes of the loads, the generation or the setpoints."""

    case: Network
    switches: bool
    is_idle: Any = False  # On a feeder: the buses that surely have no load

    @cached_property
    def _content(self) -> bytes:
        arrays = (getattr(self.case, name) for name in _circuit_arrays(self.case))
        return digest(self.case.topology, *arrays, self.switches, self.is_idle)


@lru_cache(maxsize=1)  # Planning costs dozens of solutions, and a loop over loads repeats it
def _plan(key: _Key) -> FlowPlan:
    case, topology, islands = key.case, key.case.topology, islands_of(key.case)
    running = np.flatnonzero(topology.generator_in_service)
    generator = np.zeros(case.n_buses, int)
    generator[topology.generator_bus[running]] = running
    buses = Buses(
        np.argsort(islands.by_rank), islands.has_generator, topology.bus_type, generator,
        topology.case_vm, topology.case_va,
    )  # fmt: skip
    held = _may_hold(buses) if key.switches else _holds_now(buses, islands.reference)
    kind, bus = np.nonzero(held)
    layout = plain_layout(topology, np.array(list(HELD))[kind], Side.BUS, bus)
    with eagerly(), quietly():
        scan = new_scan(layout, np.ones(len(bus)), np.array(list(HELD.values()))[kind])
        estimator = OneOffEstimator(case, scan, **OPTIONS)
    return FlowPlan(estimator, scan, buses, (kind, bus))


@lru_cache(maxsize=1)
def _feeder_plan(key: _Key) -> tuple[Estimator, Measurements]:
    case: Any = key.case
    with eagerly(), quietly():
        scan = flow_scan(case, powered_buses(case) | key.switches, key.is_idle)
        return OneOffEstimator(case, scan, **OPTIONS), scan


def _holds(buses: Buses, reference: Any, lowest_in_island: Callable[[Any], Any]) -> list[Any]:
    """For each kind in `HELD`, the buses that hold it in these islands. As in MATPOWER, a slack or
    PV bus whose generators are all off is a PQ bus. `lowest_in_island(chosen)` gives each bus the
    lowest rank of the chosen ones in its island, or the number of buses if there are none."""
    count, has_generator = len(reference), buses.has_generator
    best = lowest_in_island(has_generator)
    is_slack = has_generator & ((buses.bus_type == SLACK) | (buses.rank == best))
    live, holds_voltage = best < count, is_slack | buses.is_regulated

    # A lone slack that is its island's reference holds its angle as such. Others get a reading.
    by_reading = is_slack & (lowest_in_island(is_slack & (reference != np.arange(count))) < count)
    return [live & ~is_slack, live & ~holds_voltage, holds_voltage, by_reading]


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
    """What `_holds` could give after any outages."""
    has_generator, marked = buses.has_generator, buses.bus_type == SLACK
    angle = has_generator if (marked & ~has_generator).any() else marked & (marked.sum() > 1)
    return np.stack([~(has_generator & marked), ~buses.is_regulated, has_generator, angle])


def _schedule(
    buses: Buses, rows: Any, running: Any, at_bus: Any, *injections: np.ndarray
) -> tuple[Any, Any]:
    """The readings' values, and the voltages to start from."""
    load, generation, setpoint = injections
    np.add.at(power := -load, at_bus, generation[running])
    held = setpoint[buses.generator]
    size = np.where(buses.is_regulated, held, buses.case_vm)
    value = np.stack([power.real, power.imag, held, buses.case_va])
    return value[rows], size * np.exp(1j * buses.case_va)


@compiled
def _traced_schedule(
    buses: Buses, rows: Any, running: Any, at_bus: Any, reference: Any, *injections: Array
) -> tuple[Array, Array]:
    """As `_schedule`. After outages, with these references, a row that is not held is absent."""
    load, generation, setpoint = injections
    power, held = (-load).at[at_bus].add(generation[running]), setpoint[buses.generator]
    size = jnp.where(buses.is_regulated, held, buses.case_vm)
    value = jnp.stack([power.real, power.imag, held, buses.case_va])
    if reference is not None:
        value = jnp.where(_holds_after_outages(buses, reference[: len(load)]), value, np.nan)
    return value[rows], size * jnp.exp(1j * buses.case_va)
