"""Check the JAX back end on the default device against the C kernel, and then time both.

It needs no network and only the bundled cases. The kernel runs in a process of its own, which sees
only the CPU. With --small it is a quick check that also suits a machine with no GPU.
"""

import argparse
import os
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxcse
from benchmarks.speed.timing import apart, seconds

PATIENCE = 200  # Seconds. Neither back end begins another measurement after so long.

# How far the two back ends may differ, as a share of the largest entry.
TOLERANCES = {"voltage": 2e-6, "status": 0, "gradient": 1e-5, "vm_sigma": 1e-5}


class Scope(NamedTuple):
    checked: str  # The network on which the answers are compared
    timed: str
    sizes: tuple[int, ...]


FULL = Scope("case1888rte", "case9241pegase", (1, 8, 64, 1024, 8192))
SMALL = Scope("case14", "case14", (1, 3))


def build(case: str, backend: str) -> tuple[jaxcse.Estimator, jaxcse.Measurements]:
    """The scan is of the case's power flow, which the default back end solves."""
    network = jaxcse.load_network(case)
    exact = jaxcse.simulate(network, None)
    if backend == "jax" and jax.default_backend() != "cpu":
        backend = (
            "auto"  # A GPU's users get this, in which the array code stands in for the kernel.
        )
    return jaxcse.Estimator(network, exact, backend=backend), exact


def draws(exact: jaxcse.Measurements, count: int) -> np.ndarray:
    """The noise is NumPy's, so every device gets the same."""
    return np.random.default_rng(0).normal(exact.value, exact.sigma, (count, len(exact)))


def answers(case: str, backend: str) -> dict[str, np.ndarray]:
    """A batch whose second scan is invalid, a gradient, and error bars."""
    estimator, exact = build(case, backend)
    values = draws(exact, 3)
    values[1, 0] = np.inf

    def estimate(value: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = estimator(exact.replace(value=value), throw=False)
        return found.voltage, found.status

    voltage, status = jax.vmap(estimate)(values)
    found = {
        "voltage": voltage,
        "status": status,
        "gradient": jax.grad(lambda value: abs(estimate(value)[0][-1]))(values[0]),
        "vm_sigma": estimator.diagnose(exact.replace(value=values[0])).vm_sigma,
    }
    return jax.device_get(found)


def timings(scope: Scope, backend: str) -> dict[str, tuple[float, float] | None]:
    """For each size of batch and for Monte Carlo, the seconds that a scan takes and the peak memory
    so far, in GB; or None if the time ran out."""
    began, (estimator, exact), found = time.monotonic(), build(scope.timed, backend), {}
    batch = jax.vmap(lambda value: estimator(exact.replace(value=value)).voltage)

    def measure(call: Callable[[], Any], scans: int) -> tuple[float, float] | None:
        if time.monotonic() - began > PATIENCE:
            return None
        seconds(call)  # The first call may compile.
        return float(np.median([seconds(call) for _ in range(3)])) / scans, peak_memory() / 1e9

    for size in scope.sizes:
        found[f"batch of {size}"] = measure(
            partial(batch, jax.device_put(draws(exact, size))), size
        )
    study = partial(jaxcse.monte_carlo, estimator, exact, 0, scope.sizes[-1], progress=False)
    return found | {"Monte Carlo": measure(study, scope.sizes[-1])}


def peak_memory() -> float:
    """In bytes: the device's, or for a CPU the whole process's."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def with_kernel(job: Callable[..., Any], *arguments: object) -> Any:
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
        return apart(partial(job, *arguments, "native"))


def differences(ours: dict[str, np.ndarray], kernel: dict[str, np.ndarray]) -> dict[str, float]:
    """Each is a share of the largest entry, or infinite if the two have NaN in other places."""
    return {
        name: float(np.nanmax(abs(ours[name] - right)) / np.nanmax(abs(right)))
        if np.array_equal(np.isnan(ours[name]), np.isnan(right))
        else np.inf
        for name, right in kernel.items()
    }


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--small", action="store_true", help="14 buses, from the extra `cases`")
    scope = SMALL if parser.parse_args(arguments).small else FULL
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, and {os.cpu_count()} cores")

    gaps = differences(answers(scope.checked, "jax"), with_kernel(answers, scope.checked))
    for name, gap in gaps.items():
        verdict = "agrees" if gap <= TOLERANCES[name] else "DIFFERS"
        print(f"{scope.checked}, {name}: {verdict}, by {gap:.1e}", flush=True)
    if not all(gap <= TOLERANCES[name] for name, gap in gaps.items()):
        return 1

    for name, measure in ("Kernel", with_kernel), ("JAX back end", lambda f, own: f(own, "jax")):
        for work, found in measure(timings, scope).items():
            figures = found and f"{found[0] * 1e6:,.0f} µs a scan, {found[1]:.2f} GB"
            print(f"{name}, {scope.timed}, {work}: {figures or 'out of time'}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
