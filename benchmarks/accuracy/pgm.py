"""Estimate generated power-grid-model grids, and compare with its Newton-Raphson method.

Run `python -m benchmarks.accuracy.pgm [COUNT]`.
"""

import multiprocessing
import sys
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from importlib.metadata import version

import numpy as np
from power_grid_model import PowerGridModel
from power_grid_model.errors import PowerGridError

import jaxcse
from benchmarks.accuracy.pgm_grids import Dataset, generate

LIMIT = 1e-6  # Per unit
PEER_FAILURES = PowerGridError, BrokenProcessPool


def peer_voltages(dataset: Dataset, update: Dataset | None = None) -> np.ndarray:
    """The complex voltage of each node, by power-grid-model. It runs in a process of its own,
    since some grids with current sensors crash it with a segmentation fault."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxcse", "benchmarks.accuracy.pgm_grids"])
    with ProcessPoolExecutor(1, context) as process:
        return process.submit(_estimate, dataset, update).result()


def _estimate(dataset: Dataset, update: Dataset | None) -> np.ndarray:
    nodes = PowerGridModel(dataset).calculate_state_estimation(
        calculation_method="newton_raphson",
        error_tolerance=1e-9,
        max_iterations=100,
        update_data=update,
    )["node"]
    return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])


def own_voltages(dataset: Dataset) -> np.ndarray:
    """The same by jaxcse, with its default options. NaN if it fails."""
    network = jaxcse.load_network(dataset)
    scan = jaxcse.read_measurements(dataset, network)
    voltage = jaxcse.Estimator(network, scan)(scan, throw=False).voltage
    return np.asarray(voltage)[: len(dataset["node"])]


def main(count: int = 200) -> int:
    differences, seed = [], 0
    while len(differences) < count:
        dataset = generate(seed)
        try:
            expected = peer_voltages(dataset)
        except PEER_FAILURES as error:
            print(f"Grid {seed}: power-grid-model raises {type(error).__name__}.")
        else:
            differences.append(abs(own_voltages(dataset) - expected).max())
            if not differences[-1] <= LIMIT:
                print(f"Grid {seed} differs by {differences[-1]:.1e} pu.")
        seed += 1
    agree = int(np.sum(np.array(differences) <= LIMIT))
    print(
        f"power-grid-model {version('power-grid-model')} estimates {count} of {seed} grids. "
        f"{agree} agree to {LIMIT:g} pu. The median difference is {np.median(differences):.1e} pu, "
        f"and the largest {np.max(differences):.1e} pu."
    )
    return int(agree < count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
