"""The PMUs that `place_pmus` needs on MATPOWER's cases; `choose_meters` beside dense searches."""

import argparse
import time
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.linalg

import jaxcse
from benchmarks.markdown import table
from jaxcse.studies.placement.pmus import pmu_scan
from tests import support

CASES = "case14", "case57", "case118", "case300", "case2383wp", "case9241pegase"
TASKS = {
    "By default": {},
    "`max_sigma=inf`": {"max_sigma": np.inf},
    "And no zero injections": {"max_sigma": np.inf, "zero_injection": "none"},
    "Or surviving a loss": {"max_sigma": np.inf, "survive_loss": True},
}
SMALL = "case14", "case30", "case39", "case57"


def pmus_everywhere(network: jaxcse.Network) -> jaxcse.Measurements:
    return pmu_scan(network, np.ones(network.n_buses, bool))


class DenseChoice:
    """The voltages' summed variance with some PMUs, by the tests' dense model of the network. A PMU
    reads angles, so no angle is held."""

    def __init__(
        self, network: jaxcse.Network, scan: jaxcse.Measurements, pmus: jaxcse.Measurements
    ) -> None:
        u = np.asarray(jaxcse.power_flow(network))
        y = support.admittances(network)[0][support.zero_injections(network)]
        free = scipy.linalg.null_space(np.block([[y.real, -y.imag], [y.imag, y.real]]))
        old, new = (
            support.dense_jacobian(support.dense_residuals(network, rows), u, 1e-3) @ free
            for rows in (scan, jaxcse.simulate(network, None, pmus))
        )
        self.devices, self.gain = list(dict.fromkeys(pmus.device)), old.T @ old
        self.gains = [(own := new[pmus.device == name]).T @ own for name in self.devices]

    def variance(self, picks: Sequence[int]) -> float:
        return np.trace(np.linalg.inv(self.gain + sum(self.gains[k] for k in picks)))

    def greedy(self, count: int) -> float:
        picks: list[int] = []
        for _ in range(count):
            others = set(range(len(self.gains))) - set(picks)
            picks.append(min(others, key=lambda k: self.variance([*picks, k])))
        return self.variance(picks)

    def best(self, count: int) -> float:
        return min(map(self.variance, combinations(range(len(self.gains)), count)))


def cell(network: jaxcse.Network, options: dict) -> str:
    began = time.perf_counter()
    found = jaxcse.place_pmus(network, **options)
    bound = "" if found.optimal else f", at least {found.lower_bound}"
    return f"{len(found.buses)}{bound} ({time.perf_counter() - began:.1f} s)"


def counts() -> str:
    networks = {name: jaxcse.load_network(name) for name in CASES}
    rows = [[name, *(cell(each, o) for o in TASKS.values())] for name, each in networks.items()]
    return table(["Network", *TASKS], rows)


def choices() -> str:
    """The variance that `choose_meters` leaves, over what each dense search leaves."""
    rows = []
    for name in SMALL:
        network = jaxcse.load_network(name)
        scan, pmus = jaxcse.simulate(network, None, "scada"), pmus_everywhere(network)
        estimator, dense = jaxcse.Estimator(network, scan), DenseChoice(network, scan, pmus)
        ours = {}
        for count in 3, 8:
            devices = jaxcse.choose_meters(estimator, scan, pmus, count).devices
            ours[count] = dense.variance([*map(dense.devices.index, devices)])
        ratios = ours[3] / dense.best(3), ours[3] / dense.greedy(3), ours[8] / dense.greedy(8)
        rows.append([name, *(f"{ratio:.4f}" for ratio in ratios)])
    return table(["Network", "The best 3", "A greedy 3", "A greedy 8"], rows)


def main() -> None:
    parts = {"counts": counts, "choices": choices}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    print("\n\n".join(part() for name, part in parts.items() if only in (None, name)))


if __name__ == "__main__":
    main()
