"""How long a newcomer waits: each part runs in a fresh process, with no compilation cache."""

import copy
import gc
import logging
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxcse
from benchmarks.speed.timing import Row, apart, seconds

# pandapower's own, of 4 to 300 buses.
NETS = (
    "case4gs", "case5", "case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case_ieee30",
    "case33bw", "case39", "case57", "case89pegase", "case118", "case145", "case_illinois200",
    "case300", "create_cigre_network_hv", "create_cigre_network_mv", "create_cigre_network_lv",
    "mv_oberrhein",
)  # fmt: skip


def newcomer(case: str = "case118", studied: str = "case30", layouts: int = 15) -> Iterator[Row]:
    readme, later = _uncached(_first_steps, case)
    steps = "; ".join(f"{step} {taken:.2f} s" for step, taken in readme.items())
    with tempfile.TemporaryDirectory() as folder:
        network, path = jaxcse.load_network(case), Path(folder, "scan.csv")
        jaxcse.write_measurements(path, jaxcse.simulate(network, 0), network)
        first = _uncached(_first_estimate, case, path)
    yield Row(f"Waiting: the first estimate of `{case}`, from a file", "", first, unit="s")
    yield Row("Waiting: the README's example", steps, sum(readme.values()), unit="s")
    for step, taken in later.items():
        yield Row(f"Waiting: {step}", "", taken, unit="s")
    taken, megabytes = _uncached(_placement_study, studied, layouts)
    yield Row(f"Waiting: {layouts} layouts of `{studied}`", "", taken, unit="s")
    yield Row("Memory left by a layout", "", megabytes, 1, True, "MB")


def many_nets(names: Sequence[str] = NETS) -> Iterator[Row]:
    ours, theirs, solved = _uncached(_each_net_once, names)
    yield Row(
        f"`jaxcse.pandapower.estimate` on {len(names)} different nets, compiling included",
        f"{sum(ours):.1f} s; pandapower {sum(theirs):.1f} s, and {solved} converged",
        sum(ours) / sum(theirs),
        unit="times as long",
    )


def _uncached(job: Callable[..., Any], *arguments: Any) -> Any:
    return apart(partial(_without_cache, job, *arguments))


def _without_cache(job: Callable[..., Any], *arguments: Any) -> Any:
    jax.config.update("jax_enable_compilation_cache", False)
    return job(*arguments)


def _timed(times: dict[str, float], step: str, job: Callable[[], Any]) -> Any:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    times[step] = time.perf_counter() - start
    return result


def _first_estimate(case: str, path: Path) -> float:
    """In the README's example, `simulate` has already compiled the loop. Here nothing has."""
    network = jaxcse.load_network(case)
    scan = jaxcse.read_measurements(path, network)
    return seconds(lambda: jaxcse.Estimator(network, scan)(scan).voltage)


def _first_steps(case: str) -> tuple[dict[str, float], dict[str, float]]:
    """The seconds of each step of the README's example, and of two things that users do next."""
    readme: dict[str, float] = {}
    network = _timed(readme, "load", lambda: jaxcse.load_network(case))
    scan = _timed(readme, "simulate", lambda: jaxcse.simulate(network, jax.random.key(0)))

    def first_estimate() -> tuple[jaxcse.Estimator, jax.Array]:
        built = jaxcse.Estimator(network, scan)
        return built, built(scan).voltage

    def draw() -> jax.Array:
        return scan.value + scan.sigma * np.random.default_rng(0).normal(size=(100, len(scan)))

    def magnitude(x: jax.Array) -> jax.Array:
        return abs(estimator(scan, network=network.replace(x=x)).voltage[7])

    estimator, _ = _timed(readme, "estimate", first_estimate)
    _timed(readme, "diagnose", lambda: estimator.diagnose(scan).vm_sigma)
    draws = _timed(readme, "draw", draw)
    batch = jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage)
    _timed(readme, "`vmap`", lambda: batch(draws))
    _timed(readme, "`grad`", lambda: jax.grad(magnitude)(network.x))

    own = eqx.filter_jit(lambda estimator, scan: estimator(scan).voltage)
    return readme, {
        "a batch of another size": seconds(lambda: batch(draws[:-1])),
        "a `jit` of your own": seconds(lambda: own(estimator, scan)),
    }


def _placement_study(case: str, layouts: int) -> tuple[float, float]:
    """The seconds for them all, and the megabytes that each leaves once a third are done."""
    network = jaxcse.load_network(case)
    truth = np.asarray(jaxcse.power_flow(network))

    def study(seeds: range) -> None:
        for seed in seeds:
            scan = jaxcse.simulate(network, jax.random.key(seed), "mixed", voltage=truth, seed=seed)
            if not abs(np.asarray(jaxcse.estimate(network, scan).voltage) - truth).max() < 0.2:
                raise AssertionError(f"The estimate of layout {seed} is far from the truth.")

    early, late = range(layouts // 3), range(layouts // 3, layouts)
    taken, before = seconds(partial(study, early)), _resident_megabytes()
    taken += seconds(partial(study, late))
    return taken, (_resident_megabytes() - before) / len(late)


def _resident_megabytes() -> float:
    gc.collect()
    return int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _each_net_once(names: Sequence[str]) -> tuple[list[float], list[float], int]:
    """The seconds of our calls and of pandapower's, and how many of pandapower's converged. Both
    run with their defaults, and neither is warmed up."""
    import pandapower.estimation  # Takes seconds to import

    from benchmarks.pandapower_peer import metered_net

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    ours, theirs, solved = [], [], 0
    for name in names:
        net, times = metered_net(name), {}
        twin = copy.deepcopy(net)
        found = _timed(times, "ours", partial(_succeeds, jaxcse.pandapower.estimate, net))
        peer = _timed(times, "theirs", partial(_succeeds, pandapower.estimation.estimate, twin))
        if not found or (peer and not abs(_voltages(net) - _voltages(twin)).max() < 1e-4):
            raise AssertionError(f"pandapower and jaxcse disagree on {name}.")
        ours.append(times["ours"])
        theirs.append(times["theirs"])
        solved += peer
    return ours, theirs, solved


def _succeeds(estimate: Callable[[Any], Any], net: Any) -> bool:
    outcome = estimate(net)
    return bool(outcome["success"] if isinstance(outcome, dict) else outcome)


def _voltages(net: Any) -> np.ndarray:
    buses = net.res_bus_est
    return (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy()
