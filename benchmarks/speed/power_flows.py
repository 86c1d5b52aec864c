"""Batched power flows over loads, beside power-grid-model's.

Not every release of the peer has PV buses. So on both sides every generator is a slack, at the
voltage that it has in the solved case.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

import jaxcse
from benchmarks.peer import Peer
from benchmarks.speed.timing import Row, in_turns, ms, scan_of, solved
from jaxcse.grid.network import PQ, SLACK

BATCHES = {"case118": 1000, "case1888rte": 256, "case9241pegase": 64}
METHODS = "newton_raphson", "iterative_current"
SPREAD = 0.1  # Each load is within this share of the case's
STIFF = 1e30  # The short-circuit power of the peer's sources, in VA
TOLERANCE = 1e-9  # Per unit, as our power flow has it


def power_flows(batches: dict[str, int] = BATCHES) -> Iterator[Row]:
    for case, count in batches.items():
        network = _with_slacks(case)
        shares = np.random.default_rng(0).uniform(1 - SPREAD, 1 + SPREAD, (count, network.n_buses))
        loads = shares * np.asarray(network.load)
        ours = partial(jax.jit(jax.vmap(partial(_voltages, network))), jax.device_put(loads))
        jobs = {"ours": ours, **_peer_jobs(case, network, loads, np.asarray(ours()))}
        times = {name: time / count for name, time in in_turns(jobs, 3, warm=False).items()}
        own, target = times.pop("ours"), 1 if network.n_buses > 1000 else None
        ratio = min(times.values()) / own
        yield Row(
            "A batch of power flows, under `jit`", ms(own), ratio, target, buses=network.n_buses
        )


def _voltages(network: jaxcse.Network, load: jax.Array) -> jax.Array:
    return jaxcse.power_flow(network.replace(load=load), throw=False)


def _with_slacks(case: str) -> jaxcse.Network:
    network, voltage = solved(case)
    topology = network.topology
    held = np.isin(
        np.arange(network.n_buses), topology.generator_bus[topology.generator_in_service]
    )
    topology = dataclasses.replace(
        topology,
        bus_type=np.where(held, SLACK, PQ),
        case_vm=abs(voltage),
        case_va=np.angle(voltage),
    )
    network = network.replace(setpoint=abs(voltage)[topology.generator_bus])
    return dataclasses.replace(network, topology=topology)


def _peer_jobs(
    case: str, network: jaxcse.Network, loads: np.ndarray, expected: np.ndarray
) -> dict[str, Callable[[], np.ndarray]]:
    """Those of the peer's methods that find the same voltages."""
    peer, topology = Peer(network, scan_of(case, "scada")[1]), network.topology
    data = {name: array for name, array in peer.data.items() if "sensor" not in name}
    source, at = data["source"], data["sym_load"]["node"]
    source["u_ref"], source["sk"] = topology.case_vm[source["node"]], STIFF
    source["u_ref_angle"] = topology.case_va[source["node"]]
    update = initialize_array("update", "sym_load", (len(loads), len(at)))
    update["id"], power = data["sym_load"]["id"], loads[:, at] * peer.watts
    update["p_specified"], update["q_specified"] = power.real, power.imag
    model = PowerGridModel(data)

    def solve(method: str) -> np.ndarray:
        return model.calculate_power_flow(
            calculation_method=method,
            error_tolerance=TOLERANCE,
            max_iterations=100,
            update_data={"sym_load": update},
            output_component_types={"node": ["u_pu", "u_angle"]},
            threading=0,
        )["node"]

    jobs = {}
    for method in METHODS:
        try:
            nodes = solve(method)
        except PowerGridError:
            continue
        if abs(nodes["u_pu"] * np.exp(1j * nodes["u_angle"]) - expected).max() < 1e-6:
            jobs[method] = partial(solve, method)
    if not jobs:
        raise AssertionError(f"None of the peer's methods agrees with our power flows of {case}.")
    return jobs
