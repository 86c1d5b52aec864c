"""On OpenDSS scripts that you name: how often the 95% intervals hold the truth, at other loads.

    python -m benchmarks.accuracy.feeders IEEE123Master.dss

Each true state is OpenDSS's solution with its controls acting, at 30 to 120% of the script's load.
Each phase and each load then differs from that share by up to a fifth. The estimator knows only the
script as it is, and has the default settings.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from dss import DSS

import jaxcse
from benchmarks.markdown import table
from jaxcse.plot.charts import Z_95

LOAD = 0.3, 1.2
UNBALANCE = 0.8, 1.2
LAYOUTS = "scada", "injections"


def fields(path: Path, states: int) -> Iterator[Any]:
    """The feeder as OpenDSS solves it at so many random loads."""
    DSS.AllowChangeDir = DSS.AllowEditor = False
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        engine = DSS.NewContext()
        engine.DataPath = folder
        engine(f'redirect "{path}"')
        circuit = engine.ActiveCircuit
        loads = [
            (each.Name, each.kW, each.kvar, circuit.ActiveCktElement.NodeOrder[0] % 3)
            for each in circuit.Loads
        ]
        for _ in range(states):
            by_phase = rng.uniform(*LOAD) * rng.uniform(*UNBALANCE, 3)
            lines = [f'redirect "{path}"', "set controlmode=static"]
            for name, kw, kvar, phase in loads:
                share = by_phase[phase] * rng.uniform(*UNBALANCE)
                lines.append(f"edit load.{name} kw={share * kw} kvar={share * kvar}")
            (script := Path(folder, "field.dss")).write_text("\n".join(lines))
            yield jaxcse.load_network(script)


def trial(path: Path, states: int, draws: int) -> Iterator[list[str]]:
    """A row of the table for each layout."""
    feeder, rng = jaxcse.load_network(path), np.random.default_rng(1)
    estimators = {
        name: jaxcse.Estimator(feeder, jaxcse.simulate(feeder, 0, name)) for name in LAYOUTS
    }
    shares: dict[str, list[Any]] = {name: [] for name in LAYOUTS}
    for field in fields(path, states):
        topology = field.topology
        truth = topology.case_vm * np.exp(1j * topology.case_va)
        for name, estimator in estimators.items():
            exact = jaxcse.simulate(field, None, name, voltage=truth)
            scans = (
                exact.replace(value=rng.normal(exact.value, exact.sigma)) for _ in range(draws)
            )
            shares[name].append(np.mean([_shares(estimator, s, topology) for s in scans], axis=0))
    for name, each in shares.items():
        both = zip(np.mean(each, axis=0), np.std(each, axis=0) / np.sqrt(states), strict=True)
        cells = (f"{100 * mean:.1f} ± {100 * spread:.1f}%" for mean, spread in both)
        yield [feeder.topology.name, name, *cells]


def _shares(estimator: jaxcse.Estimator, scan: jaxcse.Measurements, true: Any) -> list[float]:
    """The shares of the magnitudes and of the angles that their intervals hold, and that of the
    taps that are within one position. `true` is the field's topology."""
    found = estimator.diagnose(scan)
    u, live = np.asarray(found.estimate.voltage), true.case_vm * true.nominal_vm > 0
    errors = abs(u) - true.case_vm, np.angle(u * np.exp(-1j * true.case_va))
    sigmas = np.asarray(found.vm_sigma), np.asarray(found.va_sigma)
    held = [np.mean((abs(e) < Z_95 * s)[live]) for e, s in zip(errors, sigmas, strict=True)]
    branches = np.array([true.branch_position[name] for name in estimator.tap_ids], int)
    taps = np.stack([found.estimate.tap, true.controls.tap[branches]])
    is_near = abs(np.subtract(*true.controls.position(branches, taps))) <= 1
    return [*held, is_near.mean() if len(branches) else np.nan]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.feeders")
    parser.add_argument("scripts", nargs="+", type=Path, help="OpenDSS master files")
    parser.add_argument("--states", type=int, default=50, help="how many loads to solve")
    parser.add_argument("--draws", type=int, default=5, help="how many scans to draw of each")
    given = parser.parse_args()
    headings = ["Feeder", "Layout", "Magnitudes covered", "Angles", "Taps within one position"]
    trials = (trial(path.resolve(), given.states, given.draws) for path in given.scripts)
    print(table(headings, [row for rows in trials for row in rows]))


if __name__ == "__main__":
    main()
