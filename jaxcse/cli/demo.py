"""`jaxcse demo`."""

import argparse
import statistics
import time

import jax
import numpy as np

from jaxcse.cli import arguments
from jaxcse.cli.console import Exit, say
from jaxcse.cli.estimating.summary import describe_network
from jaxcse.estimation.estimator import Estimator
from jaxcse.io.networks import load_network
from jaxcse.measurements.scan import Measurements
from jaxcse.studies.power_flow import power_flow
from jaxcse.studies.simulation import simulate

HELP = "simulate and estimate the 9241-bus case, and time it"
DESCRIPTION = """\
Simulate a scan of a network, estimate it, and print the error against the true state and the
time that an estimate takes. Needs no files."""

REPEATS = 21


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        metavar="NETWORK",
        nargs="?",
        default="case9241pegase",
        help=f"{arguments.NETWORK_HELP} (default: case9241pegase)",
    )
    parser.add_argument("--layout", default="A", help=f"{arguments.LAYOUT_HELP} (default: A)")
    arguments.add_seed(parser)
    arguments.add_options(parser, ["method", "backend"])


def run(given: argparse.Namespace) -> Exit:
    network = load_network(given.network)
    _show("Network", describe_network(network))
    truth = np.asarray(power_flow(network))
    shorted = (np.asarray(network.r) == 0) & (np.asarray(network.x) == 0)
    known = None if shorted.any() else truth  # Voltages do not give a coupler's current
    key = jax.random.key(given.seed)
    scan = simulate(network, key, given.layout, voltage=known, seed=given.seed)
    _show("Scan", f"{len(scan)} noisy readings of its power flow, in layout {given.layout}")

    began = time.perf_counter()
    estimator = Estimator(network, scan, **arguments.read_options(given, network))
    estimate = jax.block_until_ready(estimator(scan))
    first = time.perf_counter() - began
    repeat = statistics.median(_seconds(estimator, scan) for _ in range(REPEATS))

    error = abs(np.asarray(estimate.voltage) - truth)
    freedom = f"{int(estimate.degrees_of_freedom)} degrees of freedom"
    _show("Matrix", f"{estimator.matrix_size} rows")
    _show("Kernel", estimator.kernel)
    _show("Iterations", f"{int(estimate.iterations)}, from the default start")
    _show("Objective", f"{float(estimate.objective):.1f} for {freedom}")
    _show("Error", f"{np.mean(error**2) ** 0.5:.1e} pu rms, {error.max():.1e} pu at the worst bus")
    _show("First call", f"{first:.2f} s, with analysis and compilation")
    _show("Repeat", f"{1e3 * repeat:.2f} ms, the median of {REPEATS} estimates")
    return Exit.DONE


def _seconds(estimator: Estimator, scan: Measurements) -> float:
    began = time.perf_counter()
    estimator(scan).voltage.block_until_ready()
    return time.perf_counter() - began


def _show(label: str, text: str) -> None:
    say(f"{label:<12}{text}")
