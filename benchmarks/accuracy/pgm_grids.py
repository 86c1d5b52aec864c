"""Random power-grid-model datasets that have every component, with noisy sensors of every kind."""

from collections import defaultdict
from typing import Any

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

Dataset = dict[str, np.ndarray]
PHASES = np.radians([0, -120, 120])


def as_arrays(rows: dict[str, list[dict[str, Any]]], dataset_type: str = "input") -> Dataset:
    """A dataset from each component's rows."""
    dataset = {name: initialize_array(dataset_type, name, len(own)) for name, own in rows.items()}
    for name, own in rows.items():
        for k, row in enumerate(own):
            for field, value in row.items():
                dataset[name][field][k] = value
    return dataset


class Generator:
    """A meshed grid of 20 kV, fed from 110 kV, with a little at 10 kV and at 400 V."""

    def __init__(self, seed: int) -> None:
        self.random, self.rows = np.random.default_rng(seed), defaultdict(list)
        self.ids = iter(self.random.permutation(5000).tolist())
        self.has_angles = self.chance(0.5)

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def near(self, typical: float) -> float:
        return typical * self.random.uniform(0.6, 1.4)

    def pick(self, items: Any) -> Any:
        return items[self.random.integers(len(items))]

    def add(self, name: str, **fields: Any) -> int:
        self.rows[name].append({"id": next(self.ids), **fields})
        return self.rows[name][-1]["id"]

    def branch(self, name: str, a: int, b: int, closed: Any = (1, 1), **fields: Any) -> None:
        self.add(name, from_node=a, to_node=b, from_status=closed[0], to_status=closed[1], **fields)

    def line(self, a: int, b: int, closed: Any = (1, 1)) -> None:
        name, near = self.pick(["line", "line", "asym_line", "generic_branch"]), self.near
        if name == "line":
            fields = {"r1": near(0.5), "x1": near(0.6), "c1": near(5e-7), "tan1": near(0.01)}
        elif name == "generic_branch":
            fields = {"r1": near(0.5), "x1": near(0.9), "g1": near(1e-6), "b1": near(1e-4)}
            fields |= {"k": 1 + near(1e-3), "theta": near(1e-3)} if self.chance(0.5) else {}
        else:
            wires, fields = self.pick(["abc", "abcn"]), {}
            capacitances = self.pick(["matrix", "sequences", "both"])
            for p, q in ((p, q) for p in wires for q in wires if p >= q):
                size = 1 if p == q else 0.15
                fields |= {f"r_{p}{q}": near(0.6 * size), f"x_{p}{q}": near(size)}
                if p != "n" and capacitances != "sequences":
                    fields[f"c_{p}{q}"] = near(5e-7 * size)
            fields |= {"c0": near(3e-7), "c1": near(5e-7)} if capacitances != "matrix" else {}
        self.branch(name, a, b, closed, **fields)

    def taps(self, volts: list[float], tests: dict[str, float]) -> dict[str, Any]:
        side, limits = self.random.integers(len(volts)), self.pick([(-3, 5), (4, -2)])
        fields = {"tap_side": side, "tap_min": limits[0], "tap_max": limits[1], **tests}
        fields |= {"tap_pos": self.random.integers(-4, 7), "tap_size": volts[side] * 0.008}
        fields |= {"tap_nom": 1} if self.chance(0.5) else {}
        for test, typical in tests.items() if self.chance(0.5) else ():
            fields |= {f"{test}_min": 0.95 * typical, f"{test}_max": 1.07 * typical}
        return fields | {
            f"u{k}": u * self.random.uniform(0.99, 1.01) for k, u in enumerate(volts, 1)
        }

    def transformer(self, a: int, b: int, volts: list[float], sn: float, **fields: Any) -> None:
        fields |= self.taps(volts, {"uk": self.near(0.1), "pk": self.near(0.005 * sn)})
        fields |= {"i0": self.near(0.004), "p0": self.near(0.001 * sn), "winding_to": 1}
        self.branch("transformer", a, b, sn=sn, winding_from=1 + fields["clock"] % 2, **fields)

    def three_windings(self, nodes: list[int]) -> None:
        tests = {"uk_12": 0.1, "uk_13": 0.06, "uk_23": 0.04}
        tests |= {"pk_12": 1e5, "pk_13": 4e4, "pk_23": 3e4}
        fields = self.taps([110e3, 20e3, 10e3], {k: self.near(v) for k, v in tests.items()})
        closed = self.pick([(1, 1, 1)] * 4 + [(0, 1, 1), (1, 0, 1), (1, 1, 0)])
        for k, (node, sn, winding) in enumerate(
            zip(nodes, (4e7, 3e7, 1e7), (1, 1, 2), strict=True)
        ):
            own = {"node": node, "sn": sn, "winding": winding, "status": closed[k]}
            fields |= {f"{field}_{k + 1}": value for field, value in own.items()}
        fields |= {"i0": 0.003, "p0": 2e4, "clock_12": 0, "clock_13": self.pick([1, 5, 11])}
        self.add("three_winding_transformer", **fields)

    def appliances(self, node: int, watts: float) -> None:
        for _ in range(self.random.integers(3)):
            name = self.pick(["sym_load", "sym_load", "asym_load", "sym_gen", "asym_gen"])
            share = self.random.uniform(0.2, 0.4, 3) if name.startswith("asym") else 1
            power = {"p_specified": self.near(watts) * share, "q_specified": watts / 4 * share}
            self.add(name, node=node, status=self.chance(0.85), type=self.pick([0, 1, 2]), **power)

    def network(self) -> None:
        high, tertiary, low, dead = (self.add("node", u_rated=u) for u in (110e3, 10e3, 400, 20e3))
        nodes = [self.add("node", u_rated=20e3) for _ in range(self.random.integers(4, 16))]
        self.add("source", node=dead, status=0, u_ref=1.0)
        self.add("source", node=high, status=1, u_ref=1.02, u_ref_angle=self.pick([0, 0.1]))
        if self.chance(0.3):
            self.add("source", node=nodes[-1], status=1, u_ref=1.02, sk=2e7)
        self.transformer(high, nodes[0], [110e3, 20e3], 4e7, clock=self.pick([0, 12]))
        self.three_windings([high, nodes[1], tertiary])
        self.transformer(self.pick(nodes), low, [20e3, 400], 6e5, clock=self.pick([0, 5, 11]))
        self.transformer(
            nodes[2], low, [20e3, 400], 6e5, clock=5, closed=self.pick([(1, 0), (0, 1)])
        )
        for k in range(1, len(nodes)):
            self.line(*self.random.permutation([self.pick(nodes[:k]), nodes[k]]))
        for closed in (1, 1), (1, 1), (1, 0), (0, 1), (0, 0):
            self.line(*self.random.choice(nodes, 2, replace=False), closed)
        self.line(nodes[0], dead, (1, 0))
        if self.chance(0.2):
            nodes.append(self.add("node", u_rated=20e3))
            self.branch("link", nodes[2], nodes[-1])
        for node in [*nodes, tertiary, dead]:
            self.appliances(node, 6e5)
            if self.chance(0.25):
                admittance = {"g1": self.pick([0, 1e-4]), "b1": self.near(1e-3)}
                self.add("shunt", node=node, status=self.chance(0.8), **admittance)
        self.appliances(low, 1e5)
        self.rows["node"] = [
            self.rows["node"][k] for k in self.random.permutation(len(self.rows["node"]))
        ]

    def noisy(self, true: Any, sigma: Any, phases: int) -> Any:
        return true + sigma * self.random.normal(size=3 if phases == 3 else None)

    def voltage(self, node: np.void, rated: float, has_angle: bool) -> None:
        phases = self.pick([1, 1, 3])
        sigma = self.near(0.004) * rated / phases**0.5
        true = node["u"] / phases**0.5
        fields = {"u_sigma": sigma, "u_measured": self.noisy(true, sigma, phases)}
        if has_angle:
            true = node["u_angle"] + (PHASES if phases == 3 else 0)
            fields["u_angle_measured"] = self.noisy(true, 0.004, phases)
        self.sensor("voltage", phases, node["id"], **fields)

    def power(self, measured: int, terminal: int, p: float, q: float) -> None:
        for _ in range(self.pick([1, 1, 1, 2])):
            phases = self.pick([1, 1, 3])
            sigma = self.near(0.02 * np.hypot(p, q) + 5e3) / phases
            fields = {"p_measured": p, "q_measured": q}
            fields = {
                key: self.noisy(true / phases, sigma / 2, phases) for key, true in fields.items()
            }
            fields["power_sigma"] = np.inf if self.chance(0.03) else sigma
            for key in ("p_sigma", "q_sigma") if self.chance(0.4) else ():
                fields[key] = abs(self.noisy(sigma, sigma / 5, phases))
            self.sensor("power", phases, measured, measured_terminal_type=terminal, **fields)

    def current(self, measured: int, terminal: int, size: float, lag: float, angle: float) -> None:
        is_global = self.has_angles and self.chance(0.5)
        for _ in range(self.pick([1, 1, 2])):
            phases, sigmas = self.pick([1, 1, 3]), (self.near(0.02 * size + 0.1), self.near(0.02))
            true = (angle - lag if is_global else lag) + (PHASES if phases == 3 else 0)
            fields = {"i_sigma": sigmas[0], "i_measured": self.noisy(size, sigmas[0], phases)}
            fields |= {"i_angle_sigma": sigmas[1], "angle_measurement_type": is_global}
            fields["i_angle_measured"] = self.noisy(true, sigmas[1], phases)
            self.sensor("current", phases, measured, measured_terminal_type=terminal, **fields)

    def sensor(self, quantity: str, phases: int, measured: int, **fields: Any) -> None:
        name = f"{'asym' if phases == 3 else 'sym'}_{quantity}_sensor"
        self.add(name, measured_object=measured, **fields)

    def sensors(self) -> None:
        flow = PowerGridModel(as_arrays(self.rows)).calculate_power_flow()
        angle = dict(zip(flow["node"]["id"], flow["node"]["u_angle"], strict=True))
        linked = {row[end] for row in self.rows.get("link", []) for end in ("from_node", "to_node")}
        for row, node in zip(self.rows["node"], flow["node"], strict=True):
            if row["u_rated"] == 110e3:
                self.voltage(node, row["u_rated"], self.has_angles)
            for _ in range(0 if row["u_rated"] == 110e3 else self.pick([0, 0, 1, 2])):
                self.voltage(node, row["u_rated"], self.has_angles and self.chance(0.7))
            if self.chance(0.3) or row["id"] in linked:
                self.power(row["id"], 9, node["p"], node["q"])
        terminals = {"source": 2, "shunt": 3, "sym_load": 4, "asym_load": 4, "sym_gen": 5}
        for name, terminal in (terminals | {"asym_gen": 5}).items():
            for each in flow.get(name, []):
                if self.chance(0.8):
                    self.power(each["id"], terminal, each["p"], each["q"])
        two = {0: ("from", "from_node"), 1: ("to", "to_node")}
        ends = dict.fromkeys(["line", "asym_line", "generic_branch", "transformer"], two)
        ends["three_winding_transformer"] = {5 + k: (k, f"node_{k}") for k in (1, 2, 3)}
        for name, sides in ends.items():
            for row, each in zip(self.rows.get(name, []), flow.get(name, []), strict=True):
                for terminal, (side, node) in sides.items():
                    p, q, i = (each[f"{quantity}_{side}"] for quantity in "pqi")
                    if self.chance(0.25) and i > 1:
                        self.current(row["id"], terminal, i, np.arctan2(q, p), angle[row[node]])
                    elif self.chance(0.8):
                        self.power(row["id"], terminal, p, q)


def generate(seed: int) -> Dataset:
    """An input dataset of 8 to 20 nodes."""
    generator = Generator(seed)
    generator.network()
    generator.sensors()
    return as_arrays(generator.rows)
