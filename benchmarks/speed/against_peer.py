"""Estimates, batches, streams and the command, against power-grid-model."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from power_grid_model.errors import PowerGridError

import jaxcse
from benchmarks.peer import METHODS, Peer
from benchmarks.speed.optimum import Referee
from benchmarks.speed.timing import Row, draws, in_turns, ms, scan_of, seconds

LARGE = "case9241pegase"
TARGETS = {LARGE: 15, "case1888rte": 5, "case118": 2}


def peer_jobs(peer: Peer, update: Any = None) -> dict[str, Callable[[], Any]]:
    """Those of the peer's methods that solve the scan, or every scan of the batch `update`."""
    jobs = {}
    for method in METHODS:
        try:
            peer.estimate(method, update)
        except PowerGridError:
            continue
        jobs[method] = partial(peer.estimate, method, update)
    return jobs


def fastest(times: dict[str, float]) -> tuple[float, str]:
    time, method = min((time, name) for name, time in times.items() if name in METHODS)
    return time, f"peer {ms(time)} ({method})"


def contest(
    work: str,
    network: jaxcse.Network,
    analysed: jaxcse.Measurements,
    scan: jaxcse.Measurements,
    peer: Peer,
    target: float | None,
) -> Row:
    """Like the peer, our compiled call gives the voltages alone. They are NaN if it fails."""
    estimator = jaxcse.Estimator(network, analysed)
    voltages = jax.jit(lambda z: estimator(scan.replace(value=z), throw=False).voltage)
    referee = Referee(network, scan)
    for voltage in voltages(scan.value), estimator(scan).voltage:
        referee.check(voltage, scan.value)

    jobs = {"compiled": partial(voltages, scan.value), "plain": lambda: estimator(scan).voltage}
    times = in_turns(jobs | peer_jobs(peer), *((7, 3) if network.n_buses > 5000 else (21, 5)))
    theirs, said = fastest(times)
    detail = f"{ms(times['compiled'])} (plain call {ms(times['plain'])}); {said}"
    return Row(work, detail, theirs / times["compiled"], target)


def single_estimates() -> Iterator[Row]:
    for case, target in TARGETS.items():
        for layout in "scada", "A", "C":
            network, analysed, scan = scan_of(case, layout)
            work = f"One estimate, {network.n_buses} buses, {layout.upper()}"
            yield contest(work, network, analysed, scan, Peer(network, scan), target)


def batches() -> Iterator[Row]:
    network, scan, _ = scan_of(LARGE, "scada")
    estimator, peer, referee = (
        jaxcse.Estimator(network, scan),
        Peer(network, scan),
        Referee(network, scan),
    )
    batched = jax.jit(jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage))

    def loop(scans: list[jaxcse.Measurements]) -> list[jax.Array]:
        return [estimator(one).voltage for one in scans]

    # The larger batch begins with the smaller, so a method that refuses that is not tried again.
    methods = peer_jobs(peer, peer.scada_update(jax.device_get(draws(LARGE, "scada", 32))))
    estimator(scan)  # Compiles the loop's call; the check below compiles the batch's
    for count in 32, 256:
        values = draws(LARGE, "scada", count)
        for voltage, value in zip(batched(values), values, strict=True):
            referee.check(voltage, value)
        update = peer.scada_update(jax.device_get(values))
        jobs = {
            "vmap": partial(batched, values),
            "loop": partial(loop, [scan.replace(value=z) for z in values]),
            **{method: partial(peer.estimate, method, update) for method in methods},
        }
        times = {name: time / count for name, time in in_turns(jobs, 3, warm=False).items()}
        (theirs, said), ours, work = fastest(times), times["vmap"], f"`vmap` over {count} scans"
        yield Row(
            f"{work}, against the peer's batch", f"{ms(ours)} a scan; {said}", theirs / ours, 15
        )
        yield Row(
            f"{work}, against our own loop",
            f"{ms(ours)} a scan; loop {ms(times['loop'])}",
            times["loop"] / ours,
            1.6,
        )


def streams() -> Iterator[Row]:
    # The peer takes phasors in polar form only, so it gets the same meters in that form.
    network, _, polar = scan_of(LARGE, "D")
    peer = Peer(network, polar)
    yield contest("A PMU-only frame, with the factor kept", *scan_of(LARGE, "pmu"), peer, 100)
    yield contest("A frame of polar phasors, factored afresh", *scan_of(LARGE, "D"), peer, None)


def command() -> Iterator[Row]:
    network, _, scan = scan_of(LARGE, "scada")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jaxcse.write_measurements(folder / "scan.csv", scan, network)

        def python(*arguments: Any, cache: str | None = None) -> None:
            where = {"JAX_COMPILATION_CACHE_DIR": cache or tempfile.mkdtemp(dir=folder)}
            subprocess.run(
                [sys.executable, *arguments],
                env=os.environ | where,
                check=True,
                capture_output=True,
            )

        run = partial(
            python, "-m", "jaxcse", "estimate", LARGE, folder / "scan.csv", "--out", folder / "out"
        )
        jobs = {
            "import": partial(python, "-c", "import jax"),
            "cold": run,
            "warm": partial(run, cache=str(folder / "cache")),
            **peer_jobs(Peer(network, scan)),
        }
        times = in_turns(jobs, 3)
        buses = np.genfromtxt(folder / "out/buses.csv", delimiter=",", names=True)
    voltage = buses["vm_pu"] * np.exp(1j * np.radians(buses["va_deg"]))
    Referee(network, scan).check(voltage, scan.value)
    peer, said = fastest(times)
    for cache, target in ("cold", 25), ("warm", 8):
        time = times[cache] - times["import"]
        yield Row(
            f"`jaxcse estimate`, {cache} cache",
            f"{time:.1f} s; {said}",
            time / peer,
            target,
            True,
            "peer estimates",
        )


def break_even() -> Iterator[Row]:
    network, analysed, scan = scan_of(LARGE, "scada")
    jax.clear_caches()
    built: list[Any] = []
    set_up = seconds(lambda: built.append(jaxcse.Estimator(network, analysed)))
    first_call = seconds(partial(built[0], scan))
    peer_set_up = seconds(lambda: built.append(Peer(network, scan)))
    times = in_turns({"ours": partial(built[0], scan), **peer_jobs(built[1])}, 5)
    count = (set_up + first_call - peer_set_up) / (fastest(times)[0] - times["ours"])
    detail = (
        f"set-up {set_up:.1f} s, first call {first_call:.1f} s; peer's set-up {ms(peer_set_up)}"
    )
    yield Row("Break-even with the peer, 9241 buses", detail, count, unit="estimates")


def pandapower() -> Iterator[Row]:
    from benchmarks.pandapower_peer import PandapowerPeer  # Takes seconds to import

    for case in "case118", "case1354pegase":
        both = PandapowerPeer(case)
        if not abs(both.run_jaxcse() - both.run_pandapower()).max() < 1e-5:
            raise AssertionError(f"pandapower and jaxcse disagree on {case}.")
        times = in_turns({"ours": both.run_jaxcse, "theirs": both.run_pandapower}, 3)
        detail = f"{ms(times['ours'])}; pandapower {ms(times['theirs'])}"
        yield Row(
            f"One estimate, `{case}`, against pandapower", detail, times["theirs"] / times["ours"]
        )
