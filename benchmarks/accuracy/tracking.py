"""How well `track` follows a known truth, and whether its intervals and derivatives are right.

    python -m benchmarks.accuracy.tracking coverage
    python -m benchmarks.accuracy.tracking derivatives
    python -m benchmarks.accuracy.tracking feeder LVTestCase/Master.dss

The last takes the European low-voltage feeder of OpenDSS's examples, with its one-minute loads.
"""

import argparse
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcse
from benchmarks.markdown import table
from benchmarks.walks import Walk, walk
from jaxcse.plot.charts import Z_95
from jaxcse.tracking.starting.start import held_scans

RELATIVE = 0.005  # Each load of the balanced networks changes by this share in a second.
HEADINGS = ["Estimate", "Magnitude error (pu)", "Angle error (deg)", "Magnitudes covered", "Angles"]

Errors = tuple[np.ndarray, np.ndarray]  # The errors and their sigmas, each (2, times, buses)


def errors_of(voltage: Any, vm_sigma: Any, va_sigma: Any, truth: np.ndarray) -> Errors:
    voltage = np.asarray(voltage)
    found = abs(voltage) - abs(truth), np.angle(voltage / truth)
    return np.array(found), np.array([vm_sigma, va_sigma])


def tracked(found: jaxcse.Track, truth: np.ndarray) -> Errors:
    return errors_of(found.voltage, found.vm_sigma, found.va_sigma, truth)


def alone(estimator: jaxcse.Estimator, scans: jaxcse.Measurements, truth: np.ndarray) -> Errors:
    """The errors of each scan's own estimate."""
    sigma = np.broadcast_to(scans.sigma, scans.value.shape)
    each = []
    for value, own in zip(np.asarray(scans.value), sigma, strict=True):
        found = estimator.diagnose(scans.replace(value=value, sigma=own))
        each.append(
            [np.asarray(a) for a in (found.estimate.voltage, found.vm_sigma, found.va_sigma)]
        )
    return errors_of(*map(np.array, zip(*each, strict=True)), truth)


def row(name: str, each: list[Errors]) -> list[str]:
    error, sigma = (np.concatenate(part, axis=1) for part in zip(*each, strict=True))
    vm, va = np.sqrt(np.mean(error**2, axis=(1, 2)))
    covered = np.mean(abs(error) < Z_95 * sigma, axis=(1, 2))
    return [name, f"{vm:.5f}", f"{np.degrees(va):.3f}", *(f"{share:.1%}" for share in covered)]


def shares_of(each: list[Errors], baseline: list[Errors]) -> list[list[str]]:
    """The errors over the baseline's, with the standard error of that share among the series, and
    the same share of the error bars. The latter is what the former tends to over many series."""
    own, other = (np.mean(np.square(part), axis=(3, 4)) for part in (each, baseline))
    of_errors, of_bars = np.sqrt(own.mean(axis=0) / other.mean(axis=0))
    by_series = (own / own.mean(axis=0) - other / other.mean(axis=0))[:, 0] * of_errors / 2
    doubt = by_series.std(axis=0, ddof=1) / np.sqrt(len(each))
    return [
        ["Errors", *(f"{a:.3f} ± {b:.3f}" for a, b in zip(of_errors, doubt, strict=True))],
        ["Error bars", *(f"{share:.3f}" for share in of_bars)],
    ]


def learned(estimator: jaxcse.Estimator, series: Walk, times: np.ndarray, guess: float) -> float:
    """The drift at which the objective equals its degrees of freedom, by Newton's method."""

    def excess(log_relative: jax.Array) -> jax.Array:
        drift = jaxcse.load_drift(estimator.network, relative=jnp.exp(log_relative))
        found = jaxcse.track(estimator, series.scans, times, drift=drift)
        return jnp.log(found.objective / found.degrees_of_freedom)

    at = np.log(guess)
    for _ in range(10):
        at -= (step := np.clip(np.divide(*jax.value_and_grad(excess)(at)), -1, 1))
        if abs(step) < 0.01:
            break
    return float(np.exp(at))


def coverage(given: argparse.Namespace) -> None:
    network, times = jaxcse.load_network("case118"), np.arange(101.0)
    drift, shares = jaxcse.load_drift(network, relative=RELATIVE), []
    results: dict[str, list[Errors]] = {"A full scan alone": [], "Filter": [], "Smoother": []}
    for seed in range(given.series):
        series = walk(network, times, RELATIVE, seed=seed)
        estimator = jaxcse.Estimator(network, series.scan)
        results["A full scan alone"].append(alone(estimator, series.full, series.truth))
        for name in "Filter", "Smoother":
            found = jaxcse.track(
                estimator, series.scans, times, drift=drift, causal=name == "Filter"
            )
            results[name].append(tracked(found, series.truth))
        shares.append(learned(estimator, series, times, RELATIVE / 3) / RELATIVE)
    print(table(HEADINGS, [row(*each) for each in results.items()]))
    ratios = shares_of(results["Smoother"], results["A full scan alone"])
    print("\n" + table(["The smoother over a full scan", "Magnitude", "Angle"], ratios))
    print("\nThe learned drift over the true one:", ", ".join(f"{each:.2f}" for each in shares))


def derivatives(given: argparse.Namespace) -> None:
    """Gradients by the readings, their sigmas and the drift, against finite differences."""

    def rows() -> Iterator[list[str]]:
        for case in "case14", "case118":
            yield [case, "Smoother", _miss(case, lambda found: found.voltage)]
        yield ["case14", "Error bars", _miss("case14", lambda found: found.vm_sigma)]
        yield ["case14", "Filter", _miss("case14", lambda found: found.voltage, causal=True)]

    print(table(["Network", "Gradient of", "Largest relative difference"], rows()))


def _miss(case: str, quantity: Callable[[jaxcse.Track], jax.Array], causal: bool = False) -> str:
    network, times = jaxcse.load_network(case), np.arange(8.0)
    scan, _, scans = walk(network, times, RELATIVE, every=3)[1:]
    estimator = jaxcse.Estimator(network, scan, tolerance=1e-10)
    wave = np.cos(np.arange(scans.value.size)).reshape(scans.value.shape)

    def total(t: Any) -> jax.Array:
        value, sigma = scans.value + 0.01 * t[0] * wave, scans.sigma * (1 + t[1] * wave[0])
        drift = jaxcse.load_drift(network, relative=RELATIVE * jnp.exp(t[2]))
        moved = scans.replace(value=value, sigma=sigma)
        found = quantity(jaxcse.track(estimator, moved, times, drift=drift, causal=causal))
        return jnp.sum(found.ravel() * np.exp(1j * np.arange(found.size))).real

    differences = [(total(0.002 * e) - total(-0.002 * e)) / 0.004 for e in np.eye(3)]
    return f"{abs(jax.grad(total)(np.zeros(3)) / np.array(differences) - 1).max():.0e}"


def feeder_day(path: Path, minutes: slice) -> tuple[jaxcse.Feeder, Walk]:
    """The feeder, and its readings: the substation's each minute, and the smart meters' each 15."""
    feeder = jaxcse.load_network(path)
    homes = re.findall(r"Bus1=(\S+).*Yearly=Shape_(\d+)", path.with_name("Loads.txt").read_text())
    shapes = [path.parent / f"Daily_1min_100profiles/load_profile_{k}.txt" for _, k in homes]
    kilowatts = np.array([np.loadtxt(each) for each in shapes]).T[minutes]
    load = np.zeros((len(kilowatts), feeder.n_buses), complex)
    at = [feeder.bus_ids.index(bus) for bus, _ in homes]
    load[:, at] = kilowatts / 1000 * (1 + 1j * np.tan(np.arccos(0.95)))

    head = [
        ("vm", 0.002, "pu", None),
        ("p", 0.2, "kW", "line.line1"),
        ("q", 0.2, "kvar", "line.line1"),
    ]
    home = [("vm", 0.003, "pu", None), ("p", 0.02, "kW", None), ("q", 0.02, "kvar", None)]
    rows = [(f"1.{phase}", *meter) for phase in (1, 2, 3) for meter in head]
    rows += [(bus, *meter) for bus, _ in homes for meter in home]
    columns = dict(
        zip(("bus", "kind", "sigma", "unit", "branch"), zip(*rows, strict=True), strict=True)
    )
    meters = jaxcse.Measurements.from_arrays(feeder, **columns, value=0)

    truth = np.array([jaxcse.power_flow(feeder.replace(load=own)) for own in load])
    exact = [jaxcse.simulate(feeder, None, meters, voltage=u).value for u in truth]
    value = np.random.default_rng(0).normal(exact, meters.sigma)
    is_absent = np.outer(np.arange(len(value)) % 15 != 0, np.arange(len(rows)) >= 3 * len(head))
    numbers = value[0], value, np.where(is_absent, np.nan, value)
    return feeder, Walk(truth, *(meters.replace(value=each) for each in numbers))


def feeder(given: argparse.Namespace) -> None:
    """The drift is the smart meters' own typical change from one reading to the next."""
    network, day = feeder_day(given.script.resolve(), slice(*given.minutes))
    times, estimator = 60.0 * np.arange(len(day.truth)), jaxcse.Estimator(network, day.scan)
    changes = np.diff(np.asarray(day.scans.value)[::15, 10::3], axis=0)
    load = abs(np.asarray(network.load))
    relative = float(np.sqrt(np.mean(changes**2)) / load[load > 0].mean())
    drift = jaxcse.load_drift(network, relative=relative, over=900)
    is_low = network.topology.base_kv < 1

    def low_voltage(name: str, errors: Errors) -> list[str]:
        return row(name, [(errors[0][..., is_low], errors[1][..., is_low])])

    rows = [
        low_voltage(
            "The last readings, held", alone(estimator, held_scans(day.scans, None), day.truth)
        )
    ]
    for name in ["Filter"] * given.filter + ["Smoother"]:
        found = jaxcse.track(estimator, day.scans, times, drift=drift, causal=name == "Filter")
        rows.append(low_voltage(name, tracked(found, day.truth)))
    print(table(HEADINGS, rows))
    print(f"\nThe drift is {relative:.2f} of a load's size in 15 minutes. {found.verdict}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.tracking")
    parts = parser.add_subparsers(required=True)
    parts.add_parser("derivatives").set_defaults(run=derivatives)
    (own := parts.add_parser("coverage")).set_defaults(run=coverage)
    own.add_argument("--series", type=int, default=5, help="how many series to simulate")
    (own := parts.add_parser("feeder")).set_defaults(run=feeder)
    own.add_argument("script", type=Path, help="the feeder's Master.dss")
    own.add_argument("--minutes", type=int, nargs=2, default=(0, 1440), help="the first, the end")
    own.add_argument("--filter", action="store_true", help="measure the filter too")
    given = parser.parse_args()
    given.run(given)


if __name__ == "__main__":
    main()
