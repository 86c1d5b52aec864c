"""The buses of a grid, and which of them each piece of equipment is at."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from jaxcse.grid.network import Identifier
from jaxcse.io.powsybl.library import Iidm, Table

NO_BUS = -1


class Buses:
    """By default those of `get_buses()`, in which closed switches have merged their ends.

    `names` chooses buses of the bus-breaker view instead, and gives each its identifier. The
    switches between those buses are then branches. `opened` has the elements and sides that are
    disconnected, whatever the grid says.
    """

    def __init__(
        self,
        grid: Iidm,
        names: Mapping[str, Identifier] | None = None,
        opened: Collection[tuple[str, object]] = (),
    ) -> None:
        self.keeps_switches, self._opened = names is not None, opened
        columns = ["voltage_level_id", "v_mag", "v_angle", "fictitious_p0", "fictitious_q0"]
        unmerged = grid.get_bus_breaker_view_buses(attributes=[*columns, "bus_id"])
        if names is None:
            table = grid.get_buses(attributes=columns)
            self.merged_id = table.index.to_numpy(object)
            merged = {bus: position for position, bus in enumerate(table.index)}
            self._position = {
                bus: merged.get(into, NO_BUS) for bus, into in unmerged.bus_id.items()
            }
        else:
            table = unmerged.loc[list(names)]
            self.merged_id = table.bus_id.to_numpy(object)
            self._position = {bus: position for position, bus in enumerate(names)}

        self.ids: list[Identifier] = list(table.index if names is None else names.values())
        self.n_own = len(self.ids)  # Those of the grid, which come before those that we add
        self.nominal_kv = grid.get_voltage_levels(attributes=["nominal_v"]).nominal_v
        self.kv = self.nominal_kv[table.voltage_level_id].to_numpy(float)
        self.vm = table.v_mag.to_numpy(float) / self.kv  # NaN where the grid is not solved
        self.va = np.deg2rad(table.v_angle.to_numpy(float))
        self.fictitious_mva = complex_column(table, "fictitious_p0", "fictitious_q0")

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, unmerged_ids: Iterable[str]) -> np.ndarray:
        """The position of each of some buses of the bus-breaker view, or `NO_BUS`."""
        return np.array([self._position.get(bus, NO_BUS) for bus in unmerged_ids], int)

    def of(self, table: Table, side: object = "") -> tuple[np.ndarray, np.ndarray]:
        """For one side of each row: the bus that it can be connected to, and whether it is."""
        bus = self.find(table[f"bus_breaker_bus{side}_id"])
        opened = np.array([self.is_opened(element, side) for element in table.index], bool)
        return bus, (bus != NO_BUS) & (table[f"bus{side}_id"] != "").to_numpy(bool) & ~opened

    def is_opened(self, element: str, side: object = "") -> bool:
        """Equipment with one terminal has the side "", which counts as 1."""
        return (element, side or 1) in self._opened

    def add(self, ids: list[str], kv: np.ndarray, beside: np.ndarray) -> np.ndarray:
        """The positions of new buses, whose stored voltages are those of the buses `beside`."""
        first = len(self)
        self.ids += ids
        self._position |= {bus: position for position, bus in enumerate(ids, first)}
        self.kv = np.append(self.kv, kv)
        self.vm, self.va = (np.append(u, np.append(u, np.nan)[beside]) for u in (self.vm, self.va))
        return np.arange(first, len(self))


def located(side: object = "") -> list[str]:
    """The columns that `Buses.of` reads. Tables are asked for by column, since some of those that
    we do not read are deprecated."""
    return [f"voltage_level{side}_id", f"bus{side}_id", f"bus_breaker_bus{side}_id"]


def complex_column(table: Table, real: str, imaginary: str) -> np.ndarray:
    """A part that is missing is NaN by itself. Multiplying it by j would spoil the other too."""
    return np.stack([table[name].to_numpy(float) for name in (real, imaginary)], 1).view(complex)[
        :, 0
    ]
