"""Iterations and times of single estimates."""

import time
from typing import NamedTuple

import jax
import numpy as np

from jaxcse import Estimator, Measurements

from .instances import Instance

WARM_UP = 3


class Speed(NamedTuple):
    size: int
    iterations: float  # The mean
    ms: float  # The median
    failures: int


def measure_speed(
    instance: Instance, methods: tuple[str, ...], with_zeros: bool, runs: int
) -> dict[str, Speed]:
    """Each run has a scan of its own. The methods take turns, and take turns to go first."""
    zero_injection = "auto" if with_zeros else "none"
    estimators = {m: instance.estimator(m, zero_injection=zero_injection) for m in methods}
    scans = instance.scans(runs)
    for scan in scans[:WARM_UP]:
        for estimator in estimators.values():
            _run(instance, estimator, scan)

    found: dict[str, list[tuple[float, int, bool]]] = {method: [] for method in methods}
    for turn, scan in enumerate(scans):
        for method in np.roll(methods, turn).tolist():
            found[method].append(_run(instance, estimators[method], scan))

    def summary(method: str) -> Speed:
        ms, iterations, solved = np.transpose(found[method])
        size, failures = estimators[method].matrix_size, int((solved == 0).sum())
        return Speed(size, float(iterations.mean()), float(np.median(ms)), failures)

    return {method: summary(method) for method in methods}


def _run(instance: Instance, estimator: Estimator, scan: Measurements) -> tuple[float, int, bool]:
    began = time.perf_counter()
    estimate = estimator(scan, throw=False)
    jax.block_until_ready(estimate.voltage)
    ms = 1e3 * (time.perf_counter() - began)
    return ms, int(estimate.iterations), bool(instance.solved_by(estimate))
