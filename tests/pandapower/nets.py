"""pandapower nets for the tests, and readings taken from pandapower's own power flow."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side", "name"]
CONSUMERS = {"load": 1, "motor": 1, "storage": 1, "sgen": -1, "gen": -1, "ext_grid": -1}


def solve(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-9 * net.sn_mva, max_iteration=30, **options)
    return net


def voltages(table):
    return (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).to_numpy()


def set_rows(net, rows):
    """Rows of (type, element_type, element, value, std_dev[, side[, name]]), labelled with gaps."""
    rows = [(*row, None, None)[:7] for row in rows]
    net.measurement = pd.DataFrame(rows, 10 + 3 * np.arange(len(rows)), COLUMNS, dtype=object)
    net.measurement = net.measurement.astype({"element": int, "value": float, "std_dev": float})
    return net


def live_buses(net):
    return net.bus.index[net.res_bus.vm_pu.notna()]


def voltage_rows(net, buses):
    return [("v", "bus", bus, net.res_bus.vm_pu[bus], 0.004) for bus in buses]


def flow_rows(net, kinds="pq"):
    """At every end of every branch that carries a current, to 1% of its own size."""
    rows = []
    for table, sides in SIDES.items():
        for label, result in net[f"res_{table}"].iterrows():
            for side in sides:
                p, q, i = (result[key % side] for key in ("p_%s_mw", "q_%s_mvar", "i_%s_ka"))
                if np.hypot(p, q) > 1e-7:
                    sigma = 0.01 * np.hypot(p, q) + 1e-3
                    found = {"p": (p, sigma), "q": (q, sigma), "i": (i, 0.01 * i + 1e-4)}
                    rows += [(kind, table, label, *found[kind], side) for kind in kinds]
    return rows


def consumption(net):
    """P + jQ at each bus that has elements: without shunts, or the admittances of wards."""
    parts = [
        pd.Series(sign * (result.p_mw + 1j * result.q_mvar).to_numpy(), net[table].bus)[on.values]
        for table, sign in CONSUMERS.items()
        if (on := net[table].in_service).any()
        for result in [net[f"res_{table}"].loc[net[table].index]]
    ]
    for wards in (net.ward, net.xward):
        if len(wards):
            parts.append(pd.Series((wards.ps_mw + 1j * wards.qs_mvar).to_numpy(), wards.bus))
    total = pd.concat(parts).groupby(level=0).sum()
    return total[total.index.isin(live_buses(net))]


def injection_rows(net):
    return [
        (kind, "bus", bus, value, 0.02 * abs(power) + 1e-3)
        for bus, power in consumption(net).items()
        for kind, value in (("p", power.real), ("q", power.imag))
    ]


def exact_scan(net):
    rows = voltage_rows(net, live_buses(net)[::3]) + flow_rows(net) + injection_rows(net)
    return set_rows(net, rows)


def add_noise(net, seed=0):
    table = net.measurement
    table["value"] += table.std_dev * np.random.default_rng(seed).standard_normal(len(table))
    return net


def everything():
    """A solved net that has each kind of element, and labels with gaps and out of order."""
    return copy.deepcopy(_everything())


@cache
def _everything():
    net = pp.create_empty_network("everything", sn_mva=10)
    levels = {110: [40, 7, 12, 13, 14, 90], 20: [21, 25, 23, 60, 61, 62, 70], 10: [33], 0.4: [5]}
    for kv, labels in levels.items():
        pp.create_buses(net, len(labels), kv, index=labels)
    net.bus.loc[70, "in_service"] = False

    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=10, index=4)
    pp.create_ext_grid(net, 90, vm_pu=1.01, va_degree=9, index=2)
    pp.create_gen(net, 7, p_mw=12, vm_pu=1.015, index=8)
    pp.create_gen(net, 62, p_mw=1, vm_pu=1.0, index=3)  # Cut off, like its bus

    overhead, cable = "149-AL1/24-ST1A 110.0", "NA2XS2Y 1x185 RM/25 12/20 kV"
    for label, start, end, km, kind in [
        (9, 40, 7, 20, overhead),
        (3, 7, 12, 15, overhead),
        (17, 13, 90, 25, overhead),
        (4, 40, 14, 30, overhead),
        (30, 21, 25, 3, cable),
        (31, 25, 23, 2, cable),
        (32, 23, 21, 6, cable),  # Open at bus 21
        (33, 21, 25, 4, cable),  # Out of service
        (34, 25, 70, 5, cable),  # Ends at a bus that is out of service
        (35, 61, 62, 1, cable),  # Cut off
    ]:
        pp.create_line(net, start, end, km, kind, index=label, in_service=label != 33)
    net.line.loc[3, ["parallel", "g_us_per_km"]] = 2, 0.5

    tap = {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_changer_type": "Ratio"}
    pp.create_transformer3w_from_parameters(
        net, 12, 21, 33, 110, 20.5, 10, 40, 25, 15, 10.4, 9.8, 11, 0.28, 0.32, 0.35, 35, 0.9,
        shift_mv_degree=150, shift_lv_degree=330, tap_side="hv", tap_pos=2, tap_step_percent=1.2,
        index=6, **tap,
    )  # fmt: skip
    pp.create_transformer_from_parameters(
        net, 23, 5, 0.63, 20, 0.41, 1.2, 6, 1.65, 0.3, shift_degree=150, tap_side="lv",
        tap_pos=-1, tap_step_percent=2.5, tap_step_degree=20, index=11, **tap,
    )  # fmt: skip
    pp.create_transformer(net, 14, 21, "25 MVA 110/20 kV", index=2)  # Open at bus 21
    pp.create_impedance(
        net, 7, 90, 0.02, 0.1, 100, rtf_pu=0.025, xtf_pu=0.12, gf_pu=0.001, bf_pu=0.01,
        gt_pu=0.002, bt_pu=0.03, index=5,
    )  # fmt: skip

    pp.create_switch(net, 12, 13, "b", index=20)
    pp.create_switch(net, 13, 14, "b", index=8)
    pp.create_switch(net, 25, 60, "b", z_ohm=0.3, index=15)
    pp.create_switch(net, 60, 61, "b", closed=False, index=16)
    pp.create_switch(net, 21, 32, "l", closed=False, index=1)
    pp.create_switch(net, 21, 2, "t", closed=False, index=2)

    for label, bus, p in [(5, 12, 8), (2, 14, 5), (9, 25, 3), (7, 33, 4), (1, 5, 0.3), (8, 61, 1)]:
        pp.create_load(net, bus, p, 0.3 * p, index=label)
    pp.create_load(net, 33, 9, 9, in_service=False, index=12)
    pp.create_sgen(net, 25, 1.5, 0.2, index=6)
    pp.create_storage(net, 60, 0.4, 2, q_mvar=0.1, index=3)
    pp.create_shunt(net, 14, -2, 0.01, step=2, max_step=3, vn_kv=115, index=7)
    pp.create_ward(net, 23, 0.5, 0.2, 0.3, 0.1, index=9)
    pp.create_xward(net, 7, 2, 1, 1.5, 0.5, 5, 60, 1.03, index=14)
    return solve(net)
