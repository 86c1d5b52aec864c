"""On OpenDSS scripts that you name: the error from exact readings, and how often the 95% intervals
of noisy scans hold the truth.

    python -m benchmarks.accuracy.feeders IEEE123Master.dss --draws 1000
"""

import argparse

import numpy as np

import jaxcse
from benchmarks.markdown import table
from jaxcse.plot.charts import Z_95

HELD = 1e-9  # A sigma below this is that of an angle that the source keeps


def trial(path: str, draws: int) -> list[str]:
    feeder = jaxcse.load_network(path)
    truth = feeder.topology.case_vm * np.exp(1j * feeder.topology.case_va)
    exact = jaxcse.simulate(feeder, None, voltage=truth)
    estimator = jaxcse.Estimator(feeder, exact)
    error = abs(np.asarray(estimator(exact).voltage) - truth).max()

    value, sigma, rng = np.asarray(exact.value), np.asarray(exact.sigma), np.random.default_rng(0)
    live, covered = abs(truth) * feeder.topology.nominal_vm > 0, np.zeros((draws, 2))
    for k in range(draws):
        found = estimator.diagnose(exact.replace(value=rng.normal(value, sigma)))
        u = np.asarray(found.estimate.voltage)
        errors = abs(u) - abs(truth), np.angle(u * truth.conj())
        for part, spread in enumerate(map(np.asarray, (found.vm_sigma, found.va_sigma))):
            covered[k, part] = np.mean((abs(errors[part]) < Z_95 * spread)[live & (spread > HELD)])
    shares = zip(covered.mean(axis=0), covered.std(axis=0) / np.sqrt(draws), strict=True)
    cells = (f"{100 * mean:.1f} ± {100 * spread:.1f}%" for mean, spread in shares)
    return [feeder.topology.name, str(feeder.n_buses), f"{error:.0e} pu", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.feeders")
    parser.add_argument("scripts", nargs="+", help="OpenDSS master files")
    parser.add_argument("--draws", type=int, default=1000)
    given = parser.parse_args()
    headings = ["Feeder", "Nodes", "Error from exact readings", "Magnitudes covered", "Angles"]
    print(table(headings, [trial(path, given.draws) for path in given.scripts]))


if __name__ == "__main__":
    main()
