"""The twelve instances, and the estimators in the paper's formulation."""

import dataclasses
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxcse
from jaxcse import Estimate, Estimator, Measurements, Network
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import POWER_KINDS, Kind

from .published import Counts

CASES = {"118": "case118", "1888": "case1888rte", "9241": "case9241pegase"}
SEED = 0  # Of the placements and of the noise
FORMULATION: dict[str, Any] = {
    "constraint": "power",
    "reference": "slack",
    "weights": "paper",
    "initial": "flat",
    "steps": "full",
}

# An estimate with a voltage this far from the truth has found another stationary point. Per unit.
FALSE_OPTIMUM = 0.2


@dataclasses.dataclass(frozen=True)
class Instance:
    """A network, its true state, and scans of it. "1888_A" is set A on 1888 buses."""

    name: str
    network: Network
    voltage: Array
    true: Measurements
    draws: Array  # (draws, rows): the values of noisy scans

    def scans(self, count: int) -> list[Measurements]:
        return [self.true.replace(value=value) for value in np.asarray(self.draws)[:count]]

    def estimator(self, method: str, **options: Any) -> Estimator:
        """A method in the paper's formulation, or "default" for jaxcse with no option set."""
        chosen: dict[str, Any] = {} if method == "default" else {"method": method, **FORMULATION}
        return Estimator(self.network, self.scans(1)[0], **(chosen | options))

    def solved_by(self, estimate: Estimate) -> np.ndarray:
        """For each estimate of a batch: whether it converged, and to the right state."""
        error = abs(np.asarray(estimate.voltage) - np.asarray(self.voltage))
        return (error < FALSE_OPTIMUM).all(axis=-1)

    def at(self, voltage: Array) -> "Instance":
        """The same meters and the same noise, in another state."""
        true = jaxcse.simulate(self.network, None, self.true, voltage=voltage)
        draws = self.draws - self.true.value + true.value
        return dataclasses.replace(self, voltage=voltage, true=true, draws=draws)


def make_instance(name: str, draws: int) -> Instance:
    size, placement = name.split("_")
    network, voltage = _solved(CASES[size])
    true = jaxcse.simulate(network, None, placement, voltage=voltage, seed=SEED)
    noise = np.random.default_rng(SEED).standard_normal((draws, len(true)))
    values = np.asarray(true.value) + np.asarray(true.sigma) * noise
    return Instance(name, network, voltage, true, jax.device_put(values))


@cache
def _solved(case: str) -> tuple[Network, Array]:
    network = jaxcse.load_network(case)
    return network, jaxcse.power_flow(network)


def zero_injections(network: Network) -> np.ndarray:
    """The positions of the buses that are no slack, and have neither a load nor a generator."""
    idle = (np.asarray(network.load) == 0) & (network.topology.bus_type != SLACK)
    idle[network.topology.generator_bus] = False
    return np.flatnonzero(idle)


def count(network: Network, scan: Measurements) -> Counts:
    """As the paper counts: P and Q are two readings, and a phasor is one."""
    kind = scan.layout.kind
    readings = (int(np.isin(kind, kinds).sum()) for kinds in (POWER_KINDS, Kind.VA, Kind.IA))
    scada, voltages, currents = readings
    zeros = len(zero_injections(network))
    return Counts(network.n_buses, network.n_branches, scada, voltages, currents, zeros)
