"""What a grid has at its buses: shunts, loads, and whatever can hold a voltage.

An estimate needs the shunts, and the buses at which anything else is connected. The powers and the
set points serve `power_flow` alone.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcse.grid.network import PQ, PV, SLACK
from jaxcse.io.powsybl.buses import Buses, complex_column, located
from jaxcse.io.powsybl.library import Iidm, Table
from jaxcse.io.powsybl.ties import boundary_lines

_SOLVED = ["p", "q", *located()]  # The power that a load flow found, and where


class _Sources(NamedTuple):
    """Several of one kind, which become generators."""

    table: Table
    mva: np.ndarray  # Injected
    capacity_mw: Any = 0.0


def bus_columns(
    grid: Iidm, buses: Buses, base_mva: float, at_nodes: Table = None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The arguments of `build_network` for buses and generators, and the solved injection of each
    bus in per unit, or NaN. `at_nodes` has boundary lines that stand for their node's injection."""

    def total(table: Table, values: np.ndarray) -> np.ndarray:
        (bus, connected), sums = buses.of(table), np.zeros(len(buses), values.dtype)
        np.add.at(sums, bus[connected], values[connected])
        return sums

    load, may_inject = np.zeros(len(buses), complex), np.zeros(len(buses), bool)
    load[: len(buses.fictitious_mva)] = np.nan_to_num(buses.fictitious_mva)
    drawn = load.copy()
    for table, mva, solved in _loads(grid, at_nodes):
        load += total(table, np.nan_to_num(mva))
        may_inject |= total(table, np.ones(len(table), bool))
        drawn += total(table, solved)
    sources = list(_sources(grid))
    for kind in sources:
        drawn += total(kind.table, complex_column(kind.table, "p", "q"))
    shunts = grid.get_shunt_compensators(attributes=["g", "b", *located()])
    vm = np.where(buses.vm > 0, buses.vm, 1)

    parts = [_generators(kind, buses) for kind in sources]
    bus, mva, capacity_mw, target = map(np.concatenate, zip(*parts, strict=True))
    regulates, setpoint = np.isfinite(target), vm.copy()
    setpoint[bus[regulates]] = target[regulates]  # One for all the generators of a bus
    bus_type = np.full(len(buses), PQ)
    bus_type[bus[regulates]] = PV
    bus_type[_slacks(grid, buses, bus)] = SLACK
    columns = {
        "bus_type": bus_type,
        "case_vm": vm,
        "case_va": np.nan_to_num(buses.va),
        "may_inject": may_inject,
        "shunt": total(shunts, complex_column(shunts, "g", "b")) * buses.kv**2 / base_mva,
        "load": load / base_mva,
        "generator_bus": bus,
        "generator_capacity": capacity_mw / base_mva,
        "generation": np.nan_to_num(mva) / base_mva,
        "setpoint": setpoint[bus],
    }
    return columns, -(drawn.view(float) / base_mva).view(complex)  # P stays known where Q is not


def _loads(grid: Iidm, at_nodes: Table) -> Iterator[tuple[Table, np.ndarray, np.ndarray]]:
    """Each kind's table, the MVA that its rows are to draw, and what they drew in the solution."""
    loads = grid.get_loads(attributes=["p0", "q0", *_SOLVED])
    scheduled, solved = complex_column(loads, "p0", "q0"), complex_column(loads, "p", "q")
    yield loads, _first_known(scheduled, solved), _first_known(solved, scheduled)

    lines = boundary_lines(grid)
    for table in (lines[~lines.paired], lines[:0] if at_nodes is None else at_nodes):
        solved = complex_column(table, "p", "q")
        yield table, _first_known(solved, table.drawn_mva.to_numpy(complex)), solved

    stations = grid.get_lcc_converter_stations(
        attributes=["power_factor", "hvdc_line_id", *_SOLVED]
    )
    mw, angle = _drawn_by_converters(grid, stations), np.arccos(stations.power_factor.to_numpy())
    solved = complex_column(stations, "p", "q")
    yield stations, _first_known(solved, mw + 1j * abs(mw * np.tan(angle))), solved


def _sources(grid: Iidm) -> Iterator[_Sources]:
    table = _with_set_points(grid.get_generators, "target_p", "max_p")
    yield _Sources(table, complex_column(table, "target_p", "target_q"), table.max_p)

    reactive = "local_target_q" if _has_regulation_modes() else "target_q"
    table = grid.get_batteries(attributes=["target_p", reactive, "max_p", *_SOLVED])
    mva = complex_column(table, "target_p", reactive)
    yield _Sources(table.assign(holds_voltage=False), mva, table.max_p)

    table = _with_set_points(grid.get_vsc_converter_stations, "hvdc_line_id")
    drawn = _drawn_by_converters(grid, table) - 1j * np.nan_to_num(table.target_q.to_numpy(float))
    yield _Sources(table, -_first_known(complex_column(table, "p", "q"), drawn))

    table = _with_set_points(grid.get_static_var_compensators, has_mode=True)
    holds_q = table.regulating.to_numpy(bool) & (table.regulation_mode == "REACTIVE_POWER")
    yield _Sources(table, -1j * np.where(holds_q, table.target_q, 0))


def _has_regulation_modes() -> bool:
    """pypowsybl 1.17 brought common columns for all regulation, and deprecated the old ones."""
    from pypowsybl import __version__

    return not __version__.startswith("1.16.")


def _with_set_points(
    get_table: Callable[..., Table], *columns: str, has_mode: bool = False
) -> Table:
    """A table with these columns, and with `target_v`, `target_q` and `holds_voltage`."""
    common, mode = (
        [*columns, "regulated_bus_breaker_bus_id", *_SOLVED],
        ["regulating", "regulation_mode"],
    )
    if _has_regulation_modes():
        table = get_table(
            attributes=[*common, *mode, "regulation_value", "local_target_v", "local_target_q"]
        )
        value, kind = table.regulation_value, table.regulation_mode  # The value is a remote one
        table["target_v"] = value.where(kind == "VOLTAGE").fillna(table.local_target_v)
        table["target_q"] = table.local_target_q.fillna(value.where(kind == "REACTIVE_POWER"))
    elif has_mode:
        table = get_table(attributes=[*common, *mode, "target_v", "target_q"])
    else:
        table = get_table(attributes=[*common, "voltage_regulator_on", "target_v", "target_q"])
        return table.assign(holds_voltage=table.voltage_regulator_on)
    is_on = table.regulating.to_numpy(bool)
    return table.assign(holds_voltage=is_on & (table.regulation_mode == "VOLTAGE"))


def _generators(sources: _Sources, buses: Buses) -> list[np.ndarray]:
    """Of those that are connected: the bus, the MVA, the capacity, and the voltage or NaN."""
    table, (bus, connected) = sources.table, buses.of(sources.table)
    target = np.full(len(table), np.nan)
    if table.holds_voltage.any():
        # Our power flow has no remote control, so such a generator holds what its bus has stored.
        held = buses.find(table.regulated_bus_breaker_bus_id)
        target = table.target_v.to_numpy(float) / buses.kv[np.where(held >= 0, held, bus)]
        target = np.where((held != bus) & (buses.vm[bus] > 0), buses.vm[bus], target)
        target = np.where(table.holds_voltage, target, np.nan)
    capacity = np.broadcast_to(np.asarray(sources.capacity_mw, float), len(table))
    return [column[connected] for column in (bus, sources.mva, capacity, target)]


def _first_known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(first), first, second)


def _drawn_by_converters(grid: Iidm, stations: Table) -> np.ndarray:
    """The scheduled MW of each station's HVDC line, without losses. A rectifier draws them."""
    columns = ["converter_station1_id", "converters_mode", "target_p"]
    lines = grid.get_hvdc_lines(attributes=columns).reindex(stations.hvdc_line_id)
    is_first = lines.converter_station1_id.to_numpy(object) == stations.index.to_numpy(object)
    first_rectifies = lines.converters_mode.to_numpy(object) == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    return np.where(is_first == first_rectifies, 1, -1) * lines.target_p.to_numpy(float)


def _slacks(grid: Iidm, buses: Buses, generator_bus: np.ndarray) -> list[int]:
    """Where switches join several buses to the one that is marked, a generator's is preferred."""
    marked = set(grid.get_extensions("slackTerminal").bus_id) - {""}
    candidates = [k for k, merged in enumerate(buses.merged_id) if merged in marked]
    candidates.sort(key=set(generator_bus.tolist()).__contains__)
    return list({buses.merged_id[k]: k for k in candidates}.values())
