"""What derivatives, diagnosis, choosing meters, the JAX back end and a far larger network cost,
and the memory."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxcse
from benchmarks.speed.optimum import Referee
from benchmarks.speed.timing import (
    Row,
    apart,
    beside_estimate,
    draws,
    in_turns,
    ms,
    scan_of,
    seconds,
    two_scans,
)
from jaxcse.studies.placement.pmus import pmu_scan

LARGE, HUGE = "case9241pegase", "case_ACTIVSg70k"


def transforms() -> Iterator[Row]:
    network, analysed, scan = scan_of(LARGE, "A")
    estimator = jaxcse.Estimator(network, analysed)

    def of_readings(z: jax.Array) -> jax.Array:
        return abs(estimator(scan.replace(value=z)).voltage[7])

    def of_reactances(x: jax.Array, z: jax.Array) -> jax.Array:
        return abs(estimator(scan.replace(value=z), network=network.replace(x=x)).voltage[7])

    jobs = {
        "estimate": lambda: estimator(scan).voltage,
        "`value_and_grad` by the readings": partial(
            jax.jit(jax.value_and_grad(of_readings)), scan.value
        ),
        "`value_and_grad` by the reactances": partial(
            jax.jit(jax.value_and_grad(of_reactances)), network.x, scan.value
        ),
        "`diagnose`": lambda: estimator.diagnose(scan).vm_sigma,
    }
    times = in_turns(jobs, 15, 3)
    plain = times.pop("estimate")
    for (work, time), target in zip(times.items(), (2.5, 2.5, 3), strict=True):
        yield Row(work, ms(time), time / plain, target, True, "estimates")


def choice_of_meters() -> Iterator[Row]:
    estimate, choose = _choosing("case1888rte")
    plain, times = beside_estimate(estimate, {"choice": choose}, 3)
    work, detail = "`choose_meters`, 20 PMUs among", ms(times["choice"])
    yield Row(f"{work} 1888 buses", detail, times["choice"] / plain, 5000, True, "estimates")
    peak, time = apart(_large_choice)
    yield Row(f"Peak memory, {work} 9241 buses", f"{time:.0f} s", peak, 2, True, "GB")


def _choosing(case: str) -> tuple[Callable[[], jax.Array], Callable[[], jaxcse.MeterChoice]]:
    network, analysed, scan = scan_of(case, "scada")
    estimator, pmus = (
        jaxcse.Estimator(network, analysed),
        pmu_scan(network, np.ones(network.n_buses, bool)),
    )
    return lambda: estimator(scan).voltage, partial(jaxcse.choose_meters, estimator, scan, pmus, 20)


def _large_choice() -> tuple[float, float]:
    time = seconds(_choosing(LARGE)[1])
    return _peak_gigabytes(), time


def jax_backend(count: int = 64) -> Iterator[Row]:
    network, analysed, scan = scan_of(LARGE, "scada")
    estimators = {"native": jaxcse.Estimator(network, analysed)}

    def first_call() -> jax.Array:
        estimators["jax"] = jaxcse.Estimator(network, analysed, backend="jax")
        return estimators["jax"](scan).voltage

    def voltage(estimator: jaxcse.Estimator, value: jax.Array) -> jax.Array:
        return estimator(scan.replace(value=value)).voltage

    yield Row('`backend="jax"`: set-up and first call', "", seconds(first_call), 60, True, "s")
    Referee(network, scan).check(voltage(estimators["jax"], scan.value), scan.value)
    values = draws(LARGE, "scada", count)
    for work, transform, given, target in (
        ("one estimate", lambda f: f, scan.value, None),
        (f"a batch of {count}", jax.vmap, values, 4),
        (f"a batch of {count} under `jit`", lambda f: jax.jit(jax.vmap(f)), values, None),
    ):
        each = estimators.items()
        times = in_turns({k: partial(transform(partial(voltage, e)), given) for k, e in each}, 5)
        ratio = times["jax"] / times["native"]
        detail = ms(times["jax"])
        yield Row(
            f'`backend="jax"` on the CPU, {work}', detail, ratio, target, True, "times as long"
        )


def memory() -> Iterator[Row]:
    yield Row(
        "Peak memory, 9241 buses, from loading to an estimate",
        "",
        apart(_one_estimate),
        0.51,
        True,
        "GB",
    )
    yield Row("Peak memory, 10,000 Monte Carlo draws", "", apart(_many_draws), 2, True, "GB")


def huge_network() -> Iterator[Row]:
    peak, iterations, voltage, times = apart(_huge_estimate)
    network, _, scan = _flow_scans(HUGE)
    Referee(network, scan).check(voltage, scan.value)
    detail = f"{ms(times[HUGE])}, {iterations} iterations"
    yield Row(
        "70,000 buses, flows on every branch",
        detail,
        times[HUGE] / times[LARGE],
        15,
        True,
        "9241-bus estimates",
    )
    yield Row("Peak memory, 70,000 buses, analysis included", "", peak, 1.2, True, "GB")


def _peak_gigabytes() -> float:
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's peak
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


def _one_estimate() -> float:
    network, analysed, scan = scan_of(LARGE, "C")
    jaxcse.Estimator(network, analysed)(scan)
    return _peak_gigabytes()


def _many_draws() -> float:
    network, scan, _ = scan_of(LARGE, "scada")
    estimator = jaxcse.Estimator(network, scan)
    jaxcse.monte_carlo(estimator, scan, jax.random.key(0), 10_000, progress=False)
    return _peak_gigabytes()


def _flow_scans(case: str) -> tuple[jaxcse.Network, jaxcse.Measurements, jaxcse.Measurements]:
    """As `scan_of`. The huge case's truth is the solution that it stores, since a power flow would
    set the peak memory."""
    if case != HUGE:
        return scan_of(case, "flows")
    network = jaxcse.load_network(case)
    truth = network.topology.case_vm * np.exp(1j * network.topology.case_va)
    return network, *two_scans(network, truth, "flows")


def _huge_estimate() -> tuple[float, int, np.ndarray, dict[str, float]]:
    jobs = {}
    for case in HUGE, LARGE:
        network, analysed, scan = _flow_scans(case)
        jobs[case] = partial(jaxcse.Estimator(network, analysed), scan)
    found, times = jobs[HUGE](), in_turns(jobs, 5)
    if not found.p_value > 1e-4:  # The referee would pass a false root too
        raise AssertionError("The estimate of the huge network fails the chi-square test.")
    return _peak_gigabytes(), int(found.iterations), np.asarray(found.voltage), times
