"""Estimates, batches, streams and the command, against power-grid-model."""

import logging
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
from benchmarks.speed.timing import Row, draws, in_turns, ms, scan_of, seconds, solved

LARGE = "case9241pegase"
TARGETS = {LARGE: 15, "case1888rte": 4, "case118": None}
LAYOUTS = {"scada": "SCADA", "A": "Flows and a few PMUs (A)", "C": "Flows and many PMUs (C)"}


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
    """Like the peer, our call gives the voltages alone."""
    estimator = jaxcse.Estimator(network, analysed)
    present = scan.select(~np.isnan(scan.value))
    Referee(network, present).check(estimator(scan).voltage, present.value)
    jobs = {"ours": lambda: estimator(scan).voltage} | peer_jobs(peer)
    times = in_turns(jobs, 15 if network.n_buses > 5000 else 101, 5)
    ours = times["ours"]
    return Row(work, ms(ours), fastest(times)[0] / ours, target, buses=network.n_buses)


def single_estimates() -> Iterator[Row]:
    for case, target in TARGETS.items():
        for layout, name in LAYOUTS.items():
            network, analysed, scan = scan_of(case, layout)
            work = f"{name}, with the analysed sigmas"
            yield contest(work, network, analysed, scan, Peer(network, scan), target)


def gridstate() -> Iterator[Row]:
    from benchmarks.gridstate_peer import GridstatePeer

    logging.getLogger("gridstate").setLevel(logging.CRITICAL)
    for case in TARGETS:
        network, analysed, scan = scan_of(case, "scada")
        estimator, peer = jaxcse.Estimator(network, analysed), GridstatePeer(network, scan)
        ours, theirs = np.asarray(estimator(scan).voltage), peer.estimate()
        if np.isnan(theirs).any():
            print(f"gridstate does not converge on {case}.")
            continue
        turned = theirs * np.exp(1j * np.angle(np.vdot(theirs, ours)))
        jobs = {"ours": lambda e=estimator, s=scan: e(s).voltage, "theirs": peer.estimate}
        times = in_turns(jobs, 3 if case == LARGE else 9)
        if not abs(turned - ours).max() < 1e-4:
            raise AssertionError(f"gridstate and jaxcse disagree on {case}.")
        detail = f"gridstate {ms(times['theirs'])}"
        work = f"One estimate, {network.n_buses} buses, SCADA, against gridstate"
        yield Row(work, detail, times["theirs"] / times["ours"])


def batches(count: int = 32) -> Iterator[Row]:
    for case in TARGETS:
        yield from _batch(case, count, 25 if case == LARGE else None)


def _batch(case: str, count: int, target: float | None) -> Iterator[Row]:
    network, scan, _ = scan_of(case, "scada")
    estimator, values = jaxcse.Estimator(network, scan), draws(case, "scada", count)
    peer, referee = Peer(network, scan), Referee(network, scan)
    batched = jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage)
    ours = {
        f"A batch of {count} SCADA scans, by `vmap`": partial(batched, values),
        "The same batch, under `jit`": partial(jax.jit(batched), values),
    }
    found = [np.asarray(job()) for job in ours.values()]
    for voltage, value in zip(found[0], values, strict=True):
        referee.check(voltage, value)
    np.testing.assert_allclose(*found, atol=1e-9, rtol=0)
    jobs = ours | peer_jobs(peer, peer.scada_update(jax.device_get(values)))
    times = in_turns(jobs, 3 if case == LARGE else 9, warm=False)
    for work in ours:
        ratio = fastest(times)[0] / times[work]
        yield Row(work, ms(times[work] / count), ratio, target, buses=network.n_buses)


def monte_carlo(count: int = 512, timed: int = 32) -> Iterator[Row]:
    """The peer's batch has so many `timed` SCADA scans, since its time is in step with them."""
    network, scan, _ = scan_of(LARGE, "scada")
    exact = jaxcse.simulate(network, None, scan, voltage=solved(LARGE)[1])
    study = partial(jaxcse.monte_carlo, jaxcse.Estimator(network, scan), exact, progress=False)
    kept = study(0, 8, statistic=lambda found: (found.voltage, found.scan.value), keep_draws=True)
    peer, referee = Peer(network, scan), Referee(network, scan)
    for voltage, value in zip(*kept.draws, strict=True):
        referee.check(voltage, value)
    study(0, 1)
    methods = peer_jobs(peer, peer.scada_update(jax.device_get(draws(LARGE, "scada", timed))))
    times = in_turns({"ours": partial(study, 0, count)} | methods, 3, warm=False)
    each, theirs = times["ours"] / count, fastest(times)[0] / timed
    yield Row("`monte_carlo`, SCADA", ms(each), theirs / each, 25, buses=network.n_buses)


def streams() -> Iterator[Row]:
    # The peer takes phasors in polar form only, so it gets the same meters in that form.
    network, _, polar = scan_of(LARGE, "D")
    peer = Peer(network, polar)
    yield contest("PMUs alone, in rectangular form", *scan_of(LARGE, "pmu"), peer, None)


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
        work = f"A repeated call of an `Estimator` of `{case}`, against pandapower"
        yield Row(work, detail, times["theirs"] / times["ours"])
