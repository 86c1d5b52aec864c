"""What a grid has at its buses: shunts, loads, and whatever can hold a voltage.

An estimate needs the shunts, and the buses at which anything else is connected. The powers and the
set points serve `power_flow` alone.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcse.grid.network import PQ, PV, SLACK
from jaxcse.io.powsybl.buses import Buses, complex_column
from jaxcse.io.powsybl.library import Iidm, Table


class _Sources(NamedTuple):
    """Several of one kind, which become generators."""

    table: Table
    mva: np.ndarray  # Injected
    regulates: Any = False
    capacity_mw: Any = 0.0


def bus_columns(grid: Iidm, buses: Buses, base_mva: float) -> dict[str, np.ndarray]:
    """The arguments of `build_network` for buses and generators."""

    def total(table: Table, values: np.ndarray) -> np.ndarray:
        (bus, connected), sums = buses.of(table), np.zeros(len(buses), values.dtype)
        np.add.at(sums, bus[connected], values[connected])
        return sums

    load, may_inject = np.zeros(len(buses), complex), np.zeros(len(buses), bool)
    load[: len(buses.fictitious_mva)] = np.nan_to_num(buses.fictitious_mva)
    for table, mva in _loads(grid):
        load += total(table, np.nan_to_num(mva))
        may_inject |= total(table, np.ones(len(table), bool))
    shunts = grid.get_shunt_compensators(all_attributes=True)
    vm = np.where(buses.vm > 0, buses.vm, 1)

    parts = [_generators(sources, buses) for sources in _sources(grid)]
    bus, mva, capacity_mw, target = map(np.concatenate, zip(*parts, strict=True))
    regulates, setpoint = np.isfinite(target), vm.copy()
    setpoint[bus[regulates]] = target[regulates]  # One for all the generators of a bus
    bus_type = np.full(len(buses), PQ)
    bus_type[bus[regulates]] = PV
    bus_type[_slacks(grid, buses, bus)] = SLACK
    return {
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


def _loads(grid: Iidm) -> Iterator[tuple[Table, np.ndarray]]:
    """Each kind's table, and the MVA that its rows draw."""
    loads = grid.get_loads(all_attributes=True)
    yield loads, complex_column(loads, "p0", "q0")

    lines = grid.get_boundary_lines(all_attributes=True)
    lines = lines[~lines.paired.to_numpy(bool)]
    beyond = grid.get_boundary_lines_generation().reindex(lines.index)
    generated = np.nan_to_num(complex_column(beyond, "target_p", "target_q"))
    yield lines, _solved_or(lines, complex_column(lines, "p0", "q0") - generated)

    stations = grid.get_lcc_converter_stations(all_attributes=True)
    mw, angle = _drawn_by_converters(grid, stations), np.arccos(stations.power_factor.to_numpy())
    yield stations, _solved_or(stations, mw + 1j * abs(mw * np.tan(angle)))


def _sources(grid: Iidm) -> Iterator[_Sources]:
    table = grid.get_generators(all_attributes=True)
    mva = complex_column(table, "target_p", "target_q")
    yield _Sources(table, mva, table.voltage_regulator_on, table.max_p)

    table = grid.get_batteries(all_attributes=True)
    yield _Sources(table, complex_column(table, "target_p", "target_q"), False, table.max_p)

    table = grid.get_vsc_converter_stations(all_attributes=True)
    drawn = _drawn_by_converters(grid, table) - 1j * np.nan_to_num(table.target_q.to_numpy(float))
    yield _Sources(table, -_solved_or(table, drawn), table.voltage_regulator_on)

    table = grid.get_static_var_compensators(all_attributes=True)
    on, mode = table.regulating.to_numpy(bool), table.regulation_mode.to_numpy(object)
    drawn = 1j * np.where(on & (mode == "REACTIVE_POWER"), table.target_q, 0)
    yield _Sources(table, -drawn, on & (mode == "VOLTAGE"))


def _generators(sources: _Sources, buses: Buses) -> list[np.ndarray]:
    """Of those that are connected: the bus, the MVA, the capacity, and the voltage or NaN."""
    table, (bus, connected) = sources.table, buses.of(sources.table)
    target = np.full(len(table), np.nan)
    if np.any(sources.regulates):
        # Our power flow has no remote control, so such a generator holds what its bus has stored.
        held = buses.find(table.regulated_bus_breaker_bus_id)
        target = table.target_v.to_numpy(float) / buses.kv[np.where(held >= 0, held, bus)]
        target = np.where((held != bus) & (buses.vm[bus] > 0), buses.vm[bus], target)
        target = np.where(sources.regulates, target, np.nan)
    capacity = np.broadcast_to(np.asarray(sources.capacity_mw, float), len(table))
    return [column[connected] for column in (bus, sources.mva, capacity, target)]


def _solved_or(table: Table, scheduled: np.ndarray) -> np.ndarray:
    solved = complex_column(table, "p", "q")
    return np.where(np.isfinite(solved), solved, scheduled)


def _drawn_by_converters(grid: Iidm, stations: Table) -> np.ndarray:
    """The scheduled MW of each station's HVDC line, without losses. A rectifier draws them."""
    lines = grid.get_hvdc_lines().reindex(stations.hvdc_line_id)
    is_first = lines.converter_station1_id.to_numpy(object) == stations.index.to_numpy(object)
    first_rectifies = lines.converters_mode.to_numpy(object) == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    return np.where(is_first == first_rectifies, 1, -1) * lines.target_p.to_numpy(float)


def _slacks(grid: Iidm, buses: Buses, generator_bus: np.ndarray) -> list[int]:
    """Where switches join several buses to the one that is marked, a generator's is preferred."""
    marked = set(grid.get_extensions("slackTerminal").bus_id) - {""}
    candidates = [k for k, merged in enumerate(buses.merged_id) if merged in marked]
    candidates.sort(key=set(generator_bus.tolist()).__contains__)
    return list({buses.merged_id[k]: k for k in candidates}.values())
