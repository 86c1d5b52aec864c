"""How often `identify_phases` names the customers that are on a wrong phase, and their right one.

    python -m benchmarks.accuracy.phases LVTestCase/Master.dss

The script's loads must have yearly shapes of one-minute steps. Each trial moves some single-phase
loads to another phase in OpenDSS, which then solves a day. The meters read that solution with
noise, under the phases that the script has. The feeder that jaxcse gets is the script as it is.
"""

import argparse
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dss import DSS

import jaxcse
from benchmarks.markdown import table
from jaxcse.errors import quietly
from jaxcse.studies.feeders import LEAST_POWER, SMART_METER, SUBSTATION

MINUTES = 1440


class Day(NamedTuple):
    """OpenDSS's solution, by the name of the node at which the script has each device."""

    right_phase: dict[str, str]  # For each customer that was moved
    customers: int
    nodes: list[str]  # The customers', and then the source's
    power: np.ndarray  # (scans, nodes) The injection, in MVA
    vm: np.ndarray  # (scans, nodes) In per unit


def solve_day(path: str, share: float, every: int, rng: np.random.Generator) -> Day:
    """A day at steps of so many minutes, with this share of the customers moved."""
    dss = DSS.NewContext()
    dss.AllowChangeDir = False
    dss(f'redirect "{path}"')
    circuit = dss.ActiveCircuit
    given = {}
    for name in circuit.Loads.AllNames:
        circuit.SetActiveElement(f"load.{name}")
        given[f"load.{name}"] = circuit.ActiveCktElement.BusNames[0].lower()
    real, right_phase = dict(given), {}
    for name in rng.choice(list(given), round(share * len(given)), replace=False).tolist():
        site, phase = given[name].split(".")
        right = (int(phase) - 1 + rng.integers(1, 3)) % 3
        real[name], right_phase[given[name]] = f"{site}.{right + 1}", "abc"[right]
        dss(f"edit {name} bus1={real[name]}")

    circuit.SetActiveElement("vsource.source")
    source = [f"{circuit.ActiveCktElement.BusNames[0].lower()}.{k}" for k in (1, 2, 3)]
    dss(f"set mode=yearly number=1 stepsize={every}m tolerance=1e-9 maxiterations=100")
    power, vm = [], []
    for _ in range(MINUTES // every):
        circuit.Solution.Solve()
        assert circuit.Solution.Converged
        drawn = []
        for name, count in [*((name, 1) for name in given), ("vsource.source", 3)]:
            circuit.SetActiveElement(name)
            drawn += circuit.ActiveCktElement.Powers.view(complex)[:count].tolist()
        size = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
        power.append(-np.array(drawn) / 1e3)
        vm.append([size[node] for node in [*real.values(), *source]])
    return Day(right_phase, len(given), [*given.values(), *source], np.array(power), np.array(vm))


def scans_of(
    feeder: jaxcse.Feeder, day: Day, bias: float, rng: np.random.Generator
) -> list[jaxcse.Measurements]:
    """P, Q and the voltage at each customer and at the source, with the sigmas of `simulate`. Each
    voltmeter also has a constant error, with the standard deviation `bias`."""
    devices = [SMART_METER] * day.customers + [SUBSTATION] * 3
    _, share, of_voltage = map(np.array, zip(*devices, strict=True))
    of_power = share * np.maximum(abs(day.power), LEAST_POWER)
    sigma = np.hstack([of_power, of_power, np.broadcast_to(of_voltage, day.vm.shape)])
    vm = day.vm + rng.normal(0, bias, len(devices))
    value = rng.normal(np.hstack([day.power.real, day.power.imag, vm]), sigma)
    kind = np.repeat(["p", "q", "vm"], len(devices))
    first = jaxcse.Measurements.from_arrays(
        feeder, kind=kind, bus=day.nodes * 3, value=value[0], sigma=sigma[0], unit="pu"
    )
    return [first.replace(value=z, sigma=s) for z, s in zip(value, sigma, strict=True)]


def rows(given: argparse.Namespace) -> Iterator[list[str]]:
    feeder = jaxcse.load_network(given.script)
    for share in given.shares:
        moved = right = accused = innocent = 0
        seconds = 0.0
        for seed in range(given.trials):
            rng = np.random.default_rng([seed, round(1000 * share)])
            day = solve_day(given.script, share, given.every, rng)
            scans, began = scans_of(feeder, day, given.bias, rng), time.process_time()
            with quietly():  # A bias is a misfit, and brings a warning.
                found = jaxcse.identify_phases(jaxcse.Estimator(feeder, scans[0]), scans)
            seconds += time.process_time() - began
            named = {suspect.element: suspect.value for suspect in found.suspects}
            moved += len(day.right_phase)
            innocent += day.customers - len(day.right_phase)
            right += len(named.items() & day.right_phase.items())
            accused += len(named.keys() - day.right_phase.keys())
        counts = f"{right} of {moved}", f"{accused} of {innocent}"
        yield [f"{share:.0%}", str(len(scans)), *counts, f"{seconds / given.trials:.0f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.phases")
    parser.add_argument("script", help="an OpenDSS master file")
    parser.add_argument("--shares", type=float, nargs="+", default=[0, 0.1, 0.3], help="moved")
    parser.add_argument("--every", type=int, default=30, help="the minutes between two scans")
    parser.add_argument("--bias", type=float, default=0.0, help="of the voltmeters, in per unit")
    parser.add_argument("--trials", type=int, default=10, help="for each share")
    headings = ["Moved", "Scans", "Named, with the right phase", "Falsely named", "Processor time"]
    print(table(headings, rows(parser.parse_args())))


if __name__ == "__main__":
    main()
