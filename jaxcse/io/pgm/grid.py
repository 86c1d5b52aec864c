"""The network of an input dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcse._traced import is_traced
from jaxcse.errors import InputError
from jaxcse.grid.graph import components
from jaxcse.grid.network import PQ, PV, SLACK, Identifier, Network, build_network
from jaxcse.io.pgm.branches import BASE_VA, Branches, read_branches, star_ids
from jaxcse.io.pgm.datasets import APPLIANCES, THREE_WINDINGS, Dataset, filled


class Grid:
    """The `network`, and which of its buses and branches power-grid-model takes to be live.

    The buses are the nodes, then the star points, then the open ends of branches that still
    draw a charging current from their other end.
    """

    def __init__(self, dataset: Dataset, name: str = "network") -> None:
        dataset.positive("node", "u_rated")
        self.dataset, nodes = dataset, dataset.tables["node"]
        self._volts: dict[Identifier, float] = dict(
            zip(nodes["id"].tolist(), nodes["u_rated"].tolist(), strict=True)
        )
        star_volts = self.rated_volts(dataset.tables[THREE_WINDINGS]["node_1"])
        self._volts.update(zip(star_ids(dataset), star_volts, strict=True))
        branches = read_branches(dataset, self.rated_volts)
        in_service = self._add_open_ends(branches)
        self._position = {bus: k for k, bus in enumerate(self._volts)}
        ends = self.buses(branches.from_bus), self.buses(branches.to_bus)

        # An island is live only if it has a source, and its first source is its slack.
        source = dataset.tables["source"][dataset.tables["source"]["status"] != 0]
        source_bus, count = self.buses(source["node"]), len(self._volts)
        island = components(count, ends[0][in_service], ends[1][in_service])
        bus_type = np.full(count, PQ)
        bus_type[source_bus] = PV
        bus_type[source_bus[np.unique(island[source_bus], return_index=True)[1]]] = SLACK
        self.is_live = np.isin(island, island[source_bus])
        # Its Newton-Raphson method uses no sensor of a branch that is open at either end.
        self.branch_is_live = branches.from_closed & branches.to_closed & self.is_live[ends[0]]

        columns = {
            "bus_type": bus_type,
            "base_kv": np.array(list(self._volts.values())) / 1e3,
            "may_inject": self.injects(dataset.tables),
            "shunt": self._shunts(),
            "load": self._loads(),
            "from_bus": ends[0],
            "to_bus": ends[1],
            "r": branches.series.real,
            "x": branches.series.imag,
            "g": branches.charging.real,
            "b": branches.charging.imag,
            "tap": abs(branches.ratio),
            "shift": np.angle(branches.ratio),
            "in_service": in_service,
            "generator_bus": source_bus,
            "setpoint": filled(source["u_ref"], 1),
        }
        ids = list(self._volts), branches.ids.tolist()
        self.network = build_network(name, BASE_VA / 1e6, *ids, **columns)

    def buses(self, ids: np.ndarray) -> np.ndarray:
        """The positions of the buses with these identifiers."""
        return np.array([self._position[bus] for bus in ids.tolist()], int)

    def rated_volts(self, ids: np.ndarray) -> np.ndarray:
        """The base voltages of the buses with these identifiers."""
        return np.array([self._volts[bus] for bus in ids.tolist()], float)

    def injects(self, tables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether each bus has an appliance that is on. The tables may be those of scenarios."""
        found = np.zeros((*tables["source"].shape[:-1], len(self._volts)), bool)
        for name in APPLIANCES:
            bus = self.buses(self.dataset.tables[name]["node"])
            np.logical_or.at(found.T, bus, tables[name]["status"].T != 0)
        return found

    def check_is(self, network: Network) -> None:
        """Refuse a network on which this dataset's sensors would read something else."""
        if not isinstance(network, Network):
            raise InputError(f"Reading a scan takes a Network, not {type(network).__name__}.")
        own, other = self.network.topology, network.topology
        if own.connectivity_digest != other.connectivity_digest or any(
            own.base_kv != other.base_kv
        ):
            raise InputError(
                f"{self.dataset.label}: its buses and branches are not those of the network "
                f"{other.name!r}. Load the network from the same input dataset."
            )

        # The dataset also says how the grid stood when its sensors were read.
        pairs: dict[str, tuple[Any, Any]] = {
            "sources": (own.generator_bus, other.generator_bus),
            "appliances that are on": (own.may_inject, other.may_inject),
            "branches that are in service": (self.network.in_service, network.in_service),
            "taps": (self.network.tap, network.tap),
            "phase shifts": (self.network.shift, network.shift),
            "shunts": (self.network.shunt, network.shunt),
        }
        for name, (a, b) in pairs.items():
            if not is_traced(b) and (a.shape != b.shape or not np.allclose(a, b, 1e-9, 1e-12)):
                raise InputError(
                    f"{self.dataset.label}: its {name} are not those of the network "
                    f"{other.name!r}. Read it with its own network, which you may change later."
                )

    def _add_open_ends(self, branches: Branches) -> np.ndarray:
        """Move each such end to a bus of its own. Returns which branches are in service."""
        charges = (branches.from_closed != branches.to_closed) & (branches.charging != 0)
        for k in np.flatnonzero(charges):
            end = branches.to_bus if branches.from_closed[k] else branches.from_bus
            bus = f"{branches.ids[k]} open end"
            self._volts[bus], end[k] = self._volts[end[k]], bus
        return charges | (branches.from_closed & branches.to_closed)

    def _shunts(self) -> np.ndarray:
        is_on = self.dataset.tables["shunt"]["status"] != 0
        shunt = self.dataset.require("shunt", "g1", "b1", where=is_on)[is_on]
        each = (shunt["g1"] + 1j * shunt["b1"]) * self.rated_volts(shunt["node"]) ** 2 / BASE_VA
        np.add.at(total := np.zeros(len(self._volts), complex), self.buses(shunt["node"]), each)
        return total

    def _loads(self) -> np.ndarray:
        """Loads less generators, at their rated voltage. An estimate needs none of them."""
        total = np.zeros(len(self._volts), complex)
        for name in [name for name in APPLIANCES if name != "source"]:
            table = self.dataset.tables[name][self.dataset.tables[name]["status"] != 0]
            power = filled(table["p_specified"], 0) + 1j * filled(table["q_specified"], 0)
            power = power.sum(axis=1) if power.ndim == 2 else power
            np.add.at(total, self.buses(table["node"]), -APPLIANCES[name] * power / BASE_VA)
        return total
