"""Readings on shunts and wards, and nets with power electronics."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcse
from jaxcse.pandapower import convert, estimate

pytest.importorskip("pandapower")

import pandapower as pp

from tests.pandapower import nets

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def assert_power_flow(net):
    found, expected = nets.voltages(net.res_bus_est), nets.voltages(net.res_bus)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def element_rows(net, table, label, kinds="pqi"):
    bus, result = net[table].bus[label], net[f"res_{table}"].loc[label]
    volts = 3**0.5 * net.bus.vn_kv[bus] * net.res_bus.vm_pu[bus]
    p, q = result.p_mw, result.q_mvar
    found = {"p": (p, 0.01), "q": (q, 0.01), "i": (np.hypot(p, q) / volts, 1e-4)}
    return [(kind, table, label, *found[kind]) for kind in kinds]


def test_shunts_and_wards_read_what_the_power_flow_gives():
    net = nets.everything()
    pp.create_shunt(net, 23, 0.2, 0.05, index=2)  # Beside the ward
    nets.solve(net)
    rows = element_rows(net, "shunt", 7) + element_rows(net, "shunt", 2, "q")
    rows += element_rows(net, "ward", 9)
    rows += element_rows(net, "xward", 14, "pq") + element_rows(net, "gen", 8, "pq")
    network, scan = convert(nets.set_rows(net, rows + nets.voltage_rows(net, [40])))
    np.testing.assert_allclose(jaxcse.simulate(network, None, scan).value, scan.value, atol=1e-7)
    assert scan.layout.line[-9:].tolist() == net.measurement.index[:9].tolist()
    assert scan.layout.name[1] == "set point of xward 14 source"  # Its readings leave that open

    # Each of them weighs what its std_dev says, in its own unit.
    np.testing.assert_allclose(
        (scan.sigma * scan.layout.scale)[-9:],
        [0.01, 0.01, 1e-4, 0.01, 0.01, 0.01, 1e-4, 0.01 * 2**0.5, 0.01 * 2**0.5],
    )


def test_a_ward_and_a_shunt_alone_determine_a_feeder():
    """pandapower's estimator ignores such rows, so the optimum is found by hand."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.02, 0.05, 0, 1)
    pp.create_shunt(net, 1, -0.3)
    pp.create_ward(net, 1, 0.5, 0.2, 0.4, 0.1)
    rows = [("v", "bus", 0, 1.02, 0.01), ("q", "shunt", 0, -0.29, 0.002)]
    rows += [("p", "ward", 0, 0.9, 0.01), ("q", "ward", 0, 0.3, 0.01), ("p", "bus", 1, 0.52, 0.01)]
    estimate(nets.set_rows(net, rows))

    def residuals(x):
        u = x[1] * np.exp(1j * x[2])
        ward = u * np.conj((x[0] - u) / (0.02 + 0.05j)) + 0.3j * x[1] ** 2
        model = x[0], -0.3 * x[1] ** 2, ward.real, ward.imag, ward.real - 0.4 * x[1] ** 2
        return (net.measurement.value - model) / net.measurement.std_dev

    near, far, angle = least_squares(residuals, [1, 1, 0], xtol=1e-14, ftol=1e-14).x
    expected = [near, far * np.exp(1j * angle)]
    np.testing.assert_allclose(nets.voltages(net.res_bus_est), expected, rtol=0, atol=1e-6)


def ring():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 6, 110)
    pp.create_ext_grid(net, 0)
    for start, end in [(0, 1), (1, 2), (3, 4), (4, 0), (4, 5)]:
        pp.create_line(net, start, end, 30, "149-AL1/24-ST1A 110.0")
    pp.create_loads(net, [1, 3, 4], [10, 25, 5], [3, 8, 1])
    pp.create_impedance(net, 1, 4, 0.1, 0.4, 100, index=7)
    return net


def svc(net):
    pp.create_svc(net, 5, 100, -1000, 1.0, 145)


def ssc(net):
    pp.create_ssc(net, 5, 0, 5, 1.0)


def tcsc(net, controllable=True):
    pp.create_tcsc(net, 2, 3, 1, -10, -8, 140, controllable=controllable)


def fixed_tcsc(net):
    tcsc(net, controllable=False)


def link(net, mode="vm_pu", far=5, mw=5):
    ends = [pp.create_bus_dc(net, 110) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *ends, 100, 0.1, 1)
    pp.create_vsc(net, 1, ends[0], 0.1, 5, 1.5, control_mode_ac="vm_pu", control_value_ac=1.0,
                  control_mode_dc="vm_pu", control_value_dc=1.0)  # fmt: skip
    pp.create_vsc(net, far, ends[1], 0.1, 5, 1.5, control_mode_ac=mode, control_value_ac=1.0,
                  control_mode_dc="p_mw", control_value_dc=mw)  # fmt: skip


def island_behind_a_link(net):
    near, far = pp.create_buses(net, 2, 110)
    pp.create_line(net, near, far, 20, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, far, 6, 2)
    link(net, "slack", near, 0)


@pytest.mark.parametrize("add", [svc, ssc, tcsc, fixed_tcsc, link, island_behind_a_link])
def test_a_net_with_power_electronics_gives_its_power_flow(add):
    add(net := ring())
    pp.runpp(net, numba=False, tolerance_mva=1e-8, max_iteration=50)
    nets.set_rows(net, nets.voltage_rows(net, net.bus.index) + nets.flow_rows(net))
    tables = {key: len(net[key]) for key in ("load", "ext_grid", "impedance", "tcsc", "vsc")}
    for rule in ("no_inj_bus", "zero_pwr_bus"):
        assert estimate(net, zero_injection=rule)["objective_function_value"] < 1e-6
        assert_power_flow(net)
    np.testing.assert_allclose(net.res_impedance_est, net.res_impedance, atol=1e-5)
    np.testing.assert_allclose(net.res_bus_est.q_mvar, net.res_bus.q_mvar, atol=1e-4)
    assert tables == {key: len(net[key]) for key in tables}

    flow = jaxcse.power_flow(jaxcse.load_network(net))[: len(net.bus)]
    np.testing.assert_allclose(flow, nets.voltages(net.res_bus), rtol=0, atol=1e-6)


def test_a_setting_that_no_power_flow_gave_is_named():
    svc(net := ring())
    with pytest.warns(jaxcse.JaxcseWarning, match="the power of svc 0"):
        jaxcse.load_network(net)
    tcsc(net)
    with pytest.warns(jaxcse.JaxcseWarning, match="tcsc 0 is controllable"):
        network, _ = convert(nets.set_rows(net, [("p", "tcsc", 0, 1, 0.1, "to")]))
    assert "tcsc 0" in network.branch_ids
