"""What the likelihood, a covariance and a calibration cost, in estimates of the same scan."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcse
from benchmarks.accuracy.inference import TAP_STEP, in_loops
from benchmarks.speed.timing import Row, beside_estimate, ms, scan_of
from jaxcse.planning.unknowns import TAP_SIGMA

LARGE = "case9241pegase"


def jobs() -> dict[str, Callable[[], Any]]:
    network, analysed, scan = scan_of(LARGE, "scada")
    estimator, rng = jaxcse.Estimator(network, analysed), np.random.default_rng(0)
    tap = np.array(network.tap)
    at = in_loops(network, rng.permutation(np.flatnonzero(tap != 1)), 100)
    tap[at] += TAP_STEP * rng.integers(-4, 5, len(at))
    branches = np.array(network.branch_ids)[at]
    misled = jaxcse.Estimator(network.replace(tap=tap), analysed)

    def calibrate() -> None:
        found = jaxcse.calibrate(misled, scan, tap=branches, prior_sigma=TAP_SIGMA)
        error = np.asarray(found.value["tap"]) - np.asarray(network.tap)[at]
        if np.any(abs(error) > 5 * np.asarray(found.sigma["tap"])):
            raise AssertionError("A calibrated tap is far from the true one.")

    def covariance(scan: jaxcse.Measurements) -> jax.Array:
        return estimator.covariance(scan, lambda estimate: abs(estimate.voltage[:16]))

    return {
        "estimate": lambda: estimator(scan).voltage,
        "`log_likelihood` with its gradient by the readings and sigmas": partial(
            jax.jit(jax.value_and_grad(estimator.log_likelihood)), scan
        ),
        "`covariance` of 16 voltages": partial(jax.jit(covariance), scan),
        "`calibrate` 100 taps from one scan": calibrate,
    }


def studies() -> Iterator[Row]:
    others = jobs()
    plain, times = beside_estimate(others.pop("estimate"), others, 7)
    for (work, time), target in zip(times.items(), (6, None, 100), strict=True):
        detail = ms(time)
        yield Row(work, detail, time / plain, target, True, "estimates")
