"""The stress test: the paper's loads, and then on to the last that the network can carry."""

from typing import NamedTuple

import numpy as np
from jax import Array

import jaxcse
from jaxcse import Estimator, Network
from jaxcse.grid.network import Identifier

from . import published
from .instances import Instance

TOLERANCE = 1e-7
RESOLUTION = 10_000  # The last multiplier is found to one part in so many
ON_THE_WAY = 0.5, 0.9, 0.99  # From the paper's last multiplier to ours


class Convergence(NamedTuple):
    iterations: float  # The mean, over the draws that were solved
    failures: int
    steps: np.ndarray  # On the first draw


class Load(NamedTuple):
    multiplier: float
    bus: Identifier  # That of the lowest voltage
    lowest_voltage: float
    methods: dict[str, Convergence]


def stress_test(instance: Instance, runs: int, defaults: bool) -> list[Load]:
    estimators = {m: instance.estimator(m, tolerance=TOLERANCE) for m in ("cec", "rec")}
    if defaults:
        estimators["default"] = instance.estimator("default")
        estimators["default rec"] = Estimator(instance.network, instance.scans(1)[0], method="rec")
    network, theirs = instance.network, max(published.STRESS)
    last = last_multiplier(network)
    further = [round(theirs + share * (last - theirs), 4) for share in ON_THE_WAY]

    loads = []
    for multiplier in sorted(m for m in {*published.STRESS, *further, last} if m <= last):
        stressed = instance.at(stressed_voltage(network, multiplier))
        size = abs(np.asarray(stressed.voltage))
        methods = {m: _converge(stressed, estimator, runs) for m, estimator in estimators.items()}
        loads.append(Load(multiplier, network.bus_ids[size.argmin()], size.min(), methods))
    return loads


def last_multiplier(network: Network) -> float:
    """By bisection: the power flow solves at this multiplier, and not at the next one."""

    def solves(parts: int) -> bool:
        try:
            stressed_voltage(network, parts / RESOLUTION)
        except jaxcse.ConvergenceError:
            return False
        return True

    low, high = RESOLUTION, 2 * RESOLUTION
    while solves(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if solves(middle) else (low, middle)
    return low / RESOLUTION


def stressed_voltage(network: Network, multiplier: float) -> Array:
    """Every load's P and Q grow alike, and the slack supplies the difference."""
    return jaxcse.power_flow(network.replace(load=multiplier * np.asarray(network.load)))


def _converge(instance: Instance, estimator: Estimator, runs: int) -> Convergence:
    estimates = [estimator(scan, throw=False) for scan in instance.scans(runs)]
    counts = [int(estimate.iterations) for estimate in estimates if instance.solved_by(estimate)]
    steps = np.asarray(estimates[0].steps)[: int(estimates[0].iterations)]
    return Convergence(
        float(np.mean(counts)) if counts else np.nan, len(estimates) - len(counts), steps
    )
