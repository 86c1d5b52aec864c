"""The power flow, as an estimate from exactly as many readings as there are unknowns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._compile import is_traced
from jaxcse._structure import concrete
from jaxcse._traced import refuse_unknown
from jaxcse.errors import ConvergenceError, InputError, check_type, listing
from jaxcse.estimation.estimator import OneOffEstimator
from jaxcse.estimation.readout import read_out
from jaxcse.estimation.result import Estimate
from jaxcse.grid.islands import find_islands
from jaxcse.grid.network import PQ, SLACK, Network
from jaxcse.measurements.layout import Kind, Side, plain_layout
from jaxcse.measurements.scan import new_scan

# The weights change only the conditioning, since every residual is 0 at the solution.
POWER_SIGMA, VOLTAGE_SIGMA = 1.0, 1e-3
MISMATCH = 1e-6  # Per unit


def power_flow(network: Network) -> Array:
    """The complex bus voltages of the solved case, in per unit; 0 where there is no generator.

    A slack holds its generator's voltage at the case's angle, a PV bus holds its generator's P and
    voltage, and reactive limits are not enforced. In an island with no slack, the largest generator
    is one. The search starts from the case's voltages. It raises `ConvergenceError` if it finds no
    solution, and can be differentiated by the network's arrays.

    >>> import jaxcse
    >>> round(float(abs(jaxcse.power_flow(jaxcse.load_network("case14"))[13])), 4)
    1.0355
    """
    return solved_case(network).voltage


def solved_case(network: Network) -> Estimate:
    check_type("network", network, Network)
    refuse_unknown("A power flow", network=network)
    topology = network.topology
    in_service, r, x, shift = (
        concrete(getattr(network, name), "A power flow")
        for name in ("in_service", "r", "x", "shift")
    )
    islands = find_islands(topology, in_service, r + 1j * x, shift)
    bus, has_generator, reference = (
        np.arange(network.n_buses),
        islands.has_generator,
        islands.reference,
    )
    live = np.isin(reference, reference[has_generator])
    if not live.any():
        raise InputError(f"{topology.name} has no generator in service.")

    # As in MATPOWER, a slack or PV bus whose generators are all off is a PQ bus.
    is_slack = (topology.bus_type == SLACK) & has_generator
    candidates = islands.by_rank[
        has_generator[islands.by_rank] & ~np.isin(reference, reference[is_slack])[islands.by_rank]
    ]
    is_slack[candidates[np.unique(reference[candidates], return_index=True)[1]]] = True
    holds_voltage = is_slack | (has_generator & (topology.bus_type != PQ))

    running = np.flatnonzero(topology.generator_in_service)
    generator = np.zeros(network.n_buses, int)
    generator[topology.generator_bus[running]] = running

    # A lone slack that is its island's reference holds its angle as such. Others get a reading.
    by_reading = is_slack & np.isin(reference, reference[is_slack & (reference != bus)])
    places = {
        Kind.P: (live & ~is_slack, POWER_SIGMA),
        Kind.Q: (live & ~holds_voltage, POWER_SIGMA),
        Kind.VM: (holds_voltage, VOLTAGE_SIGMA),
        Kind.VA: (by_reading, VOLTAGE_SIGMA),
    }
    chosen = np.stack([where for where, _ in places.values()])
    row_kind, index = np.nonzero(chosen)
    case = jax.tree.map(lambda array: concrete(array, "A power flow"), network)
    np.add.at(power := -case.load, topology.generator_bus[running], case.generation[running])
    scan = new_scan(
        plain_layout(topology, np.array(list(places))[row_kind], Side.BUS, index),
        np.stack([power.real, power.imag, case.setpoint[generator], topology.case_va])[chosen],
        np.array([sigma for _, sigma in places.values()])[row_kind],
    )
    if is_traced((network.load, network.generation, network.setpoint)):
        power = (-network.load).at[topology.generator_bus[running]].add(network.generation[running])
        given: list[Any] = [power.real, power.imag, network.setpoint[generator], topology.case_va]
        scan = scan.replace(value=jnp.stack(given)[chosen])

    estimator = OneOffEstimator(
        network, scan, zero_injection="none", tolerance=1e-9, max_iterations=100
    )
    size = np.where(holds_voltage, case.setpoint[generator], topology.case_vm)
    is_solved = np.ptp(topology.case_va) > 0  # Otherwise the case holds no voltages worth having
    start = size * np.exp(1j * topology.case_va) if is_solved else None
    solution = estimator(scan, start=start, throw=False)

    fitted = read_out(estimator._setup.circuit, solution._flows(), scan)
    mismatch = abs(concrete(fitted, "A power flow") - concrete(scan.value, ""))
    is_angle = scan.layout.kind == Kind.VA
    mismatch[is_angle] = abs((mismatch[is_angle] + np.pi) % (2 * np.pi) - np.pi)
    if not (mismatch <= MISMATCH).all():
        worst = [topology.bus_ids[k] for k in dict.fromkeys(index[np.argsort(-mismatch)[:3]])]
        where = f" The mismatch is largest at bus {listing(worst)}." if solution.converged else ""
        raise ConvergenceError(
            f"Found no power flow for {topology.name}: the load may be too great.{where}"
        )
    return solution
