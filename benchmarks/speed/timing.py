"""Timing on a noisy machine: the contestants take turns, so that they share its moods."""

import multiprocessing
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcse


class Row(NamedTuple):
    """One line of the report."""

    work: str
    detail: str
    figure: float
    target: float | None = None
    at_most: bool = False
    unit: str = "times"

    # A row of the manual's main table has a size, and its detail is our time for one scan.
    buses: int | None = None

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.figure <= self.target if self.at_most else self.figure >= self.target


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def in_turns(
    jobs: Mapping[str, Callable[[], Any]], turns: int, repeats: int = 1, warm: bool = True
) -> dict[str, float]:
    """The median seconds of each job, after a call to `warm` it up. A turn is `repeats` calls."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for job in jobs.values() if warm else ():
        seconds(job)
    for _ in range(turns):
        for name, job in jobs.items():
            times[name] += [seconds(job) for _ in range(repeats)]
    return {name: float(np.median(found)) for name, found in times.items()}


def beside_estimate(
    estimate: Callable[[], Any], jobs: Mapping[str, Callable[[], Any]], turns: int
) -> tuple[float, dict[str, float]]:
    """The median seconds of an estimate, and of longer jobs. An estimate that comes right after
    one of those is twice as slow as usual, which would flatter them. So it gets several calls."""
    plain: list[float] = []
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for job in (estimate, *jobs.values()):
        seconds(job)
    for _ in range(turns):
        for name, job in jobs.items():
            plain += [seconds(estimate) for _ in range(7)]
            times[name].append(seconds(job))
    return float(np.median(plain)), {name: float(np.median(t)) for name, t in times.items()}


def apart(job: Callable[[], Any]) -> Any:
    """In a fresh process, whose memory and compiled programs are then those of the job alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job).result()


def ms(time: float) -> str:
    return f"{1e3 * time:,.0f} ms" if time >= 0.1 else f"{1e3 * time:.3g} ms"


@cache
def solved(case: str) -> tuple[jaxcse.Network, np.ndarray]:
    network = jaxcse.load_network(case)
    return network, np.asarray(jaxcse.power_flow(network))


@cache
def scan_of(
    case: str, layout: str
) -> tuple[jaxcse.Network, jaxcse.Measurements, jaxcse.Measurements]:
    """A network, the scan that an estimator is built on, and another one to time it on."""
    network, truth = solved(case)
    return network, *two_scans(network, truth, layout)


def two_scans(
    network: jaxcse.Network, truth: np.ndarray, layout: str
) -> tuple[jaxcse.Measurements, jaxcse.Measurements]:
    first, second = (
        jaxcse.simulate(network, jax.random.key(k), layout, voltage=truth) for k in (0, 1)
    )
    return first, second


def draws(case: str, layout: str, count: int) -> jax.Array:
    network, scan, _ = scan_of(case, layout)
    exact = jaxcse.simulate(network, None, scan, voltage=solved(case)[1])
    noise = np.random.default_rng(0).normal(size=(count, len(scan)))
    return jax.device_put(np.asarray(exact.value) + np.asarray(scan.sigma) * noise)
