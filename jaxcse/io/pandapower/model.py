"""The adapter to pandapower's own conversion: the one module that uses its private functions.

pandapower merges the buses that ideal switches join. We keep every bus and make those switches
couplers, so that a reading at any of them keeps its meaning. To that end the conversion runs on a
copy of the net in which each such switch has an impedance, which we then take out again.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcse.errors import InputError, JaxcseError
from jaxcse.grid.islands import find_islands
from jaxcse.grid.network import PQ, PV, SLACK, Identifier, Network, build_network
from jaxcse.io.pandapower.devices import forms_voltage, replace_devices
from jaxcse.io.pandapower.tables import (
    CONVERTERS,
    SIDES,
    Net,
    check_is_net,
    check_tables,
    injectors,
)

# Those of `net.user_pf_options` that change the admittances.
MODEL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
)

# pandapower makes an array as long as the largest label of each of these, so we number them anew.
_RENUMBERED = ("ext_grid", "gen", "xward")
_FILLED = ("gen", "switch")  # The tables that the conversion writes to even if they are empty


class Slack(NamedTuple):
    """An external grid, or a generator or a converter that stands for one."""

    name: str
    bus: int  # The position
    va_deg: float


class Model:
    """A net as a `Network`: first the net's buses in its order, then pandapower's auxiliary ones.

    Attributes:
        injectors: The elements in service that inject at each bus label.
        ideal: Per branch, whether it is a closed bus-bus switch with no impedance.
        fused: Per bus, the position of the bus into which pandapower would merge it.
        slacks: Those in service, the external grids first.
        no_load_deg: Per bus, the angle that the phase shifts alone would give it.
        stars, sources: The positions of the inner buses of each trafo3w and of each xward.
    """

    def __init__(self, net: Net, name: str = "") -> None:
        check_is_net(net)
        name = name or str(net.get("name") or "net")
        with typed_errors(f"{name}: pandapower cannot convert the network"):
            check_tables(net, name)
            self.injectors = injectors(net)
            self._convert(net, name)
            self.network = self._build(name)
            self.slacks = self._slacks(net)
        self._share_slack_angles()

    @cached_property
    def reference(self) -> np.ndarray:
        """Per bus, the position of its island's reference bus."""
        return self._islands.reference

    @cached_property
    def live(self) -> np.ndarray:
        """Per bus, whether a slack supplies it."""
        return self.network.topology.bus_type[self.reference] == SLACK

    @cached_property
    def shunts(self) -> dict[int, tuple[int, complex]]:
        """The bus and the admittance of each shunt in service, by its label."""
        from pandapower.pypower.idx_bus import VM

        rows, self._ppc["bus"][:, VM] = self._net.shunt, 1.0
        drawn = self._shunt_results()
        admittance = (drawn.p_mw - 1j * drawn.q_mvar) / self.network.base_mva
        found = zip(rows.index, rows.bus, admittance, rows.in_service, strict=True)
        return {label: (bus, own) for label, bus, own, on in found if on}

    @property
    def n_named(self) -> int:
        """How many of the buses are the net's own."""
        return len(self._net.bus)

    def with_topology(self, **arrays: Any) -> Network:
        topology = dataclasses.replace(self.network.topology, **arrays)
        return dataclasses.replace(self.network, topology=topology)

    def result_tables(
        self, voltage: np.ndarray, flow_from: np.ndarray, flow_to: np.ndarray
    ) -> dict[str, Any]:
        """pandapower's `res_*_est` tables for a state in per unit, but for the buses' powers."""
        from pandapower import results
        from pandapower.pypower import idx_brch as br
        from pandapower.pypower.idx_bus import VA, VM

        net, ppc = self._net, self._ppc
        voltage = np.where(self.live, voltage, np.nan)
        ppc["bus"][self._rows, VM] = abs(voltage)
        ppc["bus"][self._rows, VA] = np.angle(voltage, deg=True)
        flows = np.stack([flow_from.real, flow_from.imag, flow_to.real, flow_to.imag], 1)
        ppc["branch"][:, [br.PF, br.QF, br.PT, br.QT]] = flows * ppc["baseMVA"]

        results.init_results(net, "se")
        results.init_element(net, "xward")  # It is written to, and is still the user's
        results.init_element(net, "xward", "est")  # It is written to, but is not made
        results._extract_results_se(net, ppc)
        net["res_shunt_est"] = self._shunt_results()
        net["res_impedance_est"] = net.res_impedance_est.iloc[: len(self._labels["impedance"])]
        return {name: net[name] for name in _result_names()}

    def _shunt_results(self) -> Any:
        """`res_shunt`, at the voltages in pandapower's matrix of buses."""
        from pandapower import results

        net, unused = self._net, np.zeros((self.n_named, 2))
        for table in ("shunt", "ward", "xward"):
            results.init_element(net, table)
        results._get_shunt_results(net, self._ppc, results._get_aranged_lookup(net), unused)
        return net.res_shunt

    def _convert(self, original: Net, name: str) -> None:
        from pandapower.auxiliary import _add_auxiliary_elements, _init_runse_options
        from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc, create_bus_lookup_numba
        from pandapower.pd2ppc import _pd2ppc

        self._net = net = _working_copy(original)
        replace_devices(net, name)
        self._labels = {table: original[table].index for table in (*SIDES, "xward")}
        _init_runse_options(net, v_start="flat", delta_start="flat", calculate_voltage_angles=True)
        chosen = net.get("user_pf_options") or {}
        net._options.update({key: chosen[key] for key in MODEL_OPTIONS if key in chosen})
        _add_auxiliary_elements(net)  # A DC line becomes two generators

        ohms = net.switch.z_ohm.copy()
        net.switch["z_ohm"] = ohms.where(ohms > 0, 1.0)
        self._ppc, _ = _pd2ppc(net)
        net.switch["z_ohm"] = ohms
        if len(net.asymmetric_load) or len(net.asymmetric_sgen):  # Only a power flow adds them
            net._options["mode"] = "pf"
            _calc_pq_elements_and_add_on_ppc(net, self._ppc)

        # `_rows` is the row in pandapower's matrix of each of our buses; `_position` undoes it.
        labels, lookups, count = net.bus.index.values, net._pd2ppc_lookups, len(self._ppc["bus"])
        own = lookups["bus"][labels]
        self._rows = np.append(own, np.setdiff1d(np.arange(count), own))
        self._position = np.argsort(self._rows)
        self.stars, self.sources = (
            self._position[lookups["bus"][lookups["aux"].get(table, [])]]
            for table in ("trafo3w", "xward")
        )
        merged = create_bus_lookup_numba(net, labels, net._is_elements["bus_is_idx"])[0]
        self.fused = np.append(merged[labels], np.arange(len(labels), count))

        self._switches = ohms[np.asarray(net._impedance_bb_switches, bool)]
        others = len(self._ppc["branch"]) - len(self._switches)
        self.ideal = np.append(np.zeros(others, bool), ~(self._switches.values > 0))

    def _build(self, name: str) -> Network:
        from pandapower.pypower import idx_brch as br
        from pandapower.pypower import idx_bus, idx_gen

        net, ppc, mva = self._net, self._ppc, self._ppc["baseMVA"]
        bus, branch, generator = ppc["bus"][self._rows].T, ppc["branch"].real.T, ppc["gen"].T
        ends = self._position[branch[[br.F_BUS, br.T_BUS]].astype(int)]
        usable = np.ones(len(self._rows), bool)
        usable[: self.n_named] = net.bus.in_service
        kind = bus[idx_bus.BUS_TYPE]
        plants = {  # In service or not
            bus for table in ("ext_grid", "gen", "sgen") for bus in net[table].bus.tolist()
        }
        branch_ids = self._branch_ids()
        bus_ids = self._bus_ids(branch_ids, ends)
        return build_network(
            name,
            mva,
            bus_ids,
            branch_ids,
            bus_type=np.select([kind == idx_bus.REF, kind == idx_bus.PV], [SLACK, PV], PQ),
            base_kv=bus[idx_bus.BASE_KV],
            case_va=np.radians(bus[idx_bus.VA]),
            may_inject=[label in plants or label in self.injectors for label in bus_ids],
            shunt=(bus[idx_bus.GS] + 1j * bus[idx_bus.BS]) / mva,
            load=(bus[idx_bus.PD] + 1j * bus[idx_bus.QD]) / mva,
            from_bus=ends[0],
            to_bus=ends[1],
            r=np.where(self.ideal, 0, branch[br.BR_R]),
            x=np.where(self.ideal, 0, branch[br.BR_X]),
            g=branch[br.BR_G],
            b=branch[br.BR_B],
            tap=np.where(branch[br.TAP] == 0, 1, branch[br.TAP]),
            shift=np.radians(branch[br.SHIFT]),
            in_service=(branch[br.BR_STATUS] != 0) & usable[ends].all(axis=0),
            series_asymmetry=branch[br.BR_R_ASYM] + 1j * branch[br.BR_X_ASYM],
            shunt_asymmetry=branch[br.BR_G_ASYM] + 1j * branch[br.BR_B_ASYM],
            generator_bus=self._position[generator[idx_gen.GEN_BUS].astype(int)],
            generation=generator[idx_gen.PG] / mva,
            setpoint=generator[idx_gen.VG],
        )

    def _branch_ids(self) -> list[str]:
        ids = []
        for table in self._net._pd2ppc_lookups["branch"]:
            labels = self._switches.index if table == "switch" else self._labels[table]
            windings = SIDES[table] if table == "trafo3w" else ("",)
            ids += [branch_id(table, label, side) for side in windings for label in labels]
            if table == "impedance":
                ids += [branch_id("tcsc", label, "") for label in self._labels["tcsc"]]
        return ids

    def _bus_ids(self, branch_ids: list[str], ends: np.ndarray) -> list[Identifier]:
        net = self._net
        ids = net.bus.index.tolist()
        ids += [f"auxiliary {k}" for k in range(len(self._rows) - len(ids))]
        for side, branch in zip(*np.nonzero(ends >= self.n_named), strict=True):
            ids[ends[side, branch]] = f"{branch_ids[branch]} open {('from', 'to')[side]} end"
        for label, position in zip(net.trafo3w.index, self.stars, strict=True):
            ids[position] = f"trafo3w {label} star"
        for label, position in zip(self._labels["xward"], self.sources, strict=True):
            ids[position] = f"xward {label} source"
        return ids

    def _slacks(self, net: Net) -> list[Slack]:
        topology, slacks = self.network.topology, []
        for table in ("ext_grid", "gen"):
            rows = net[table]
            chosen = rows.in_service.values.astype(bool)
            if table == "gen":
                chosen &= rows.slack.values.astype(bool)
            for row in np.flatnonzero(chosen):
                bus = topology.bus_position[rows.bus.values[row]]
                held = np.degrees(topology.case_va[bus])
                angle = rows.va_degree.values[row] if table == "ext_grid" else held
                slacks.append(Slack(f"{table} {rows.index[row]}", bus, float(angle)))
        for table in CONVERTERS:
            for label, bus in net[table].bus[forms_voltage(net[table])].items():
                slacks.append(Slack(f"{table} {label}", topology.bus_position[bus], 0.0))
        return [slack for slack in slacks if topology.bus_type[slack.bus] == SLACK]

    def _share_slack_angles(self) -> None:
        """The case's angles start a power flow unless all are equal, so give every bus one that
        suits the slacks'."""
        network, topology = self.network, self.network.topology
        self._islands = find_islands(topology, network._branch_summary())
        angle = self._islands.no_load_angle(np.asarray(network.shift))
        self.no_load_deg = np.degrees(angle)
        is_slack, given = topology.bus_type == SLACK, topology.case_va
        if np.ptp(given[is_slack]) == 0:
            angle = np.full_like(given, given[is_slack][0])
        else:
            angle = np.where(is_slack, given, angle + (given - angle)[self.reference])
        self.network = self.with_topology(case_va=angle)


def branch_id(table: str, label: int, side: str) -> str:
    """The identifier of the branch that has this side of an element."""
    return f"{table} {label} {side}" if table == "trafo3w" else f"{table} {label}"


def blank_results(net: Net) -> None:
    """Replace the net's `res_*_est` tables with ones of NaN."""
    from pandapower.results import init_results

    init_results(net, "se")


@contextmanager
def typed_errors(context: str) -> Iterator[None]:
    """pandapower reports a faulty net by whatever exception it happens to meet."""
    try:
        yield
    except JaxcseError:
        raise
    except Exception as error:
        raise InputError(f"{context}: {type(error).__name__}: {error}") from error


def _result_names() -> list[str]:
    from pandapower.results import get_relevant_elements

    return [f"res_{table}_est" for table in get_relevant_elements("se")]


def _working_copy(net: Net) -> Net:
    """A copy that pandapower may write to."""
    import pandas as pd
    from pandapower import pandapowerNet

    # Most of a net's hundred tables are empty, or are results, which are replaced and not changed.
    tables = {
        key: item.copy()
        for key, item in net.items()
        if isinstance(item, pd.DataFrame) and not key.startswith(("res_", "_", "measurement"))
        if len(item) or key in _FILLED
    }
    for key in tables.keys() & _RENUMBERED:
        tables[key].index = pd.RangeIndex(len(tables[key]))
    tables["gen"]["reactive_capability_curve"] = False  # Limits play no part
    lookups = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"))
    return pandapowerNet({**net, **tables, "_pd2ppc_lookups": lookups})
