"""How often `identify_errors` names the true cause: python -m benchmarks.accuracy.identification.

Each trial draws its errors at random places, solves the power flow of the network as it is in the
field, and hands a noisy scan of that, and the wrong model, to `identify_errors`.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxcse
from jaxcse.grid.graph import components
from jaxcse.grid.network import SLACK

KINDS = "reading", "open", "closed", "tap", "impedance", "zero_injection"
POWER_SIGMA, VOLTAGE_SIGMA = 0.01, 0.004  # Per unit

# An error counts if, without noise, it raises the objective by so much: 10 sigma, as a normalised
# residual. Smaller ones are drawn again, and counted apart.
VISIBLE = 100.0


class Error(NamedTuple):
    """`size` is in sigmas for a reading, a factor for a tap or a reactance, or a load in pu."""

    kind: str
    position: int
    size: Any = None


def well_metered(network: jaxcse.Network) -> jaxcse.Measurements:
    """P and Q at both ends of each branch and at each bus that may inject, and every magnitude."""
    buses, branches = np.array(network.bus_ids), list(network.branch_ids)
    injects = buses[~idle_buses(network)].tolist()
    rows = [("vm", bus, None, None, VOLTAGE_SIGMA) for bus in buses.tolist()]
    for kind in "pq":
        sigma = POWER_SIGMA * network.base_mva
        rows += [(kind, bus, None, None, sigma) for bus in injects]
        rows += [(kind, None, k, side, sigma) for side in ("from", "to") for k in branches]
    headings = "kind", "bus", "branch", "side", "sigma"
    columns = dict(zip(headings, zip(*rows, strict=True), strict=True))
    return jaxcse.Measurements.from_arrays(network, value=0.0, **columns)


def idle_buses(network: jaxcse.Network) -> np.ndarray:
    topology = network.topology
    idle = (np.asarray(network.load) == 0) & (topology.bus_type != SLACK) & ~topology.may_inject
    idle[topology.generator_bus] = False
    return idle


class Experiment:
    """A network and its meters."""

    def __init__(self, case: str, layout: str = "well") -> None:
        self.network = network = jaxcse.load_network(case)
        meters = well_metered(network) if layout == "well" else layout
        self.exact = jaxcse.simulate(network, None, meters)
        self.estimator = jaxcse.Estimator(network, self.exact)
        self.closed = np.flatnonzero(network.in_service)
        self.transformers = self.closed[np.asarray(network.tap)[self.closed] != 1]
        self.drawn: Counter[str] = Counter()
        self.visible: Counter[str] = Counter()

    def draw(self, kind: str, rng: np.random.Generator) -> Error:
        sign = rng.choice([-1, 1])
        if kind == "reading":
            return Error(kind, rng.integers(len(self.exact)), sign * rng.uniform(15, 50))
        if kind == "tap":
            return Error(kind, rng.choice(self.transformers), 1 + sign * rng.uniform(0.025, 0.075))
        if kind == "impedance":
            return Error(kind, rng.choice(self.closed), rng.uniform(1.3, 2) ** sign)
        if kind == "zero_injection":
            load = rng.uniform(0.15, 0.5) * np.exp(1j * rng.uniform(0, 0.6))
            return Error(kind, rng.choice(np.flatnonzero(idle_buses(self.network))), load)
        return Error(kind, rng.choice(self.closed))

    def stage(self, errors: Sequence[Error]) -> tuple[jaxcse.Network, np.ndarray] | None:
        """The model and the readings without noise, or None if the field splits or collapses."""
        names = "in_service", "tap", "x", "load"
        field = {name: np.array(getattr(self.network, name)) for name in names}
        modelled, offset = field["in_service"].copy(), np.zeros(len(self.exact))
        for kind, k, size in errors:
            if kind == "reading":
                offset[k] = size * np.asarray(self.exact.sigma)[k]
            elif kind in ("open", "closed"):
                (field["in_service"] if kind == "open" else modelled)[k] = False
            elif kind == "zero_injection":
                field["load"][k] = size
            else:
                field["tap" if kind == "tap" else "x"][k] *= size
        if self._splits(field["in_service"] & modelled):
            return None
        exact = self.exact
        if any(error.kind not in ("reading", "closed") for error in errors):
            try:
                exact = jaxcse.simulate(self.network.replace(**field), None, exact)
            except jaxcse.EstimationError:
                return None
        return self.network.replace(in_service=modelled), np.asarray(exact.value) + offset

    def _splits(self, on: np.ndarray) -> bool:
        n, f, t = self.network.n_buses, self.network.from_bus, self.network.to_bus
        now, before = (components(n, f[which], t[which]).max() for which in (on, self.closed))
        return now > before

    def visible_error(self, kind: str, rng: np.random.Generator) -> tuple[Error, Any]:
        while True:
            error = self.draw(kind, rng)
            if (staged := self.stage([error])) is None:
                continue
            scan = self.exact.replace(value=staged[1])
            found = self.estimator(scan, network=staged[0], throw=False)
            self.drawn[kind] += 1
            if not found.objective < VISIBLE:
                self.visible[kind] += 1
                return error, staged

    def trial(self, kinds: Sequence[str], seed: int) -> tuple[list[Error], Any, Any]:
        """The errors, and the estimator and the scan that have them."""
        rng = np.random.default_rng([seed, *map(KINDS.index, kinds)])
        while True:
            drawn = [self.visible_error(kind, rng) for kind in kinds]
            errors = [error for error, _ in drawn]
            staged = drawn[0][1] if len(drawn) == 1 else self.stage(errors)
            if staged is not None and len({self.name(e)[1] for e in errors}) == len(errors):
                break
        model, value = staged
        scan = self.exact.replace(value=value + self.exact.sigma * rng.normal(size=len(value)))
        if "closed" not in kinds:
            return errors, self.estimator, scan
        with warnings.catch_warnings(action="ignore"):  # Of the readings on the open branch
            return errors, jaxcse.Estimator(model, scan), scan

    def name(self, error: Error) -> tuple[str, Any]:
        """The `kind` and `element` that its suspect should have."""
        kind, k = error.kind, int(error.position)
        if kind == "reading":
            return kind, k
        if kind == "zero_injection":
            return kind, self.network.bus_ids[k]
        return "status" if kind in ("open", "closed") else kind, self.network.branch_ids[k]


def names(*suspects: jaxcse.Suspect) -> list[tuple[str, Any]]:
    return [(suspect.kind, suspect.element) for suspect in suspects]


def outcome(experiment: Experiment, kinds: Sequence[str], seed: int) -> dict[str, bool]:
    errors, estimator, scan = experiment.trial(kinds, seed)
    suspects = jaxcse.identify_errors(estimator, scan, throw=False).suspects
    truth, leaders = set(map(experiment.name, errors)), suspects[: len(errors)]
    rivals = [rival for suspect in leaders for rival in suspect.rivals]
    return {
        "named": truth <= set(names(*leaders, *rivals)),
        "first": truth == set(names(*leaders)),
        "alone": truth == set(names(*leaders)) and not rivals,
        "extra": len(suspects) > len(errors),
    }


def rows(case: str, layout: str, count: int, studies: Sequence[str]) -> Iterator[list[str]]:
    experiment = Experiment(case, layout)
    for study in studies:
        total: Counter[str] = Counter()
        for seed in range(count):
            three = np.random.default_rng(seed).choice(KINDS, 3).tolist()
            kinds = {"none": [], "three": three}.get(study, [study])
            total.update(outcome(experiment, kinds, seed))
        shares = [f"{100 * number / count:.1f}" for number in total.values()]
        drawn = experiment.drawn[study]
        visible = f"{100 * experiment.visible[study] / drawn:.0f}" if drawn else ""
        yield [case, study, visible, *(["", "", "", shares[3]] if study == "none" else shares)]


def main() -> None:
    studies = [*KINDS, "three", "none"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["case118", "case1888rte"])
    parser.add_argument("--layout", default="well", help="or the name of a ready layout")
    parser.add_argument("--trials", type=int, default=200, help="for each row")
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    arguments = parser.parse_args()
    print("| Case | Error | Visible | First or a rival | First | First alone | A false suspect |")
    print("|---|---|---|---|---|---|---|")
    for case in arguments.cases:
        for row in rows(case, arguments.layout, arguments.trials, arguments.only):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
