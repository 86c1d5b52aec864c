"""`jaxcse.pandapower.estimate`, against pandapower's own power flow and estimator."""

import copy
import warnings

import numpy as np
import pytest

import jaxcse
from jaxcse.pandapower import convert, estimate

pytest.importorskip("pandapower")

import pandas as pd
from pandapower import create_dcline, estimation, networks

from benchmarks.pandapower_peer import PandapowerPeer
from tests.pandapower import nets

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

TABLES = ["bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt"]


def assert_voltages(found, expected):
    np.testing.assert_allclose(nets.voltages(found), nets.voltages(expected), rtol=0, atol=1e-6)


def assert_tables(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-5, check_like=True)


def by_pandapower(net, **arguments):
    other = copy.deepcopy(net)
    other.res_bus_est = other.res_bus_est.iloc[:0]
    other["res_xward_est"] = other.res_xward.copy()  # It fails on an xward without this table
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert estimation.estimate(
            other, "wls_with_zero_constraint", "results", tolerance=1e-7, **arguments
        )
    return other


@pytest.fixture
def net():
    return nets.exact_scan(nets.everything())


def test_exact_readings_give_the_tables_of_the_power_flow(net):
    nets.solve(net, trafo_loading="power")  # As pandapower's estimator has it
    outcome = estimate(net)
    assert outcome and outcome["success"] and outcome["objective_function_value"] < 1e-9
    assert outcome["num_iterations"] == outcome["estimate"].iterations
    assert_voltages(net.res_bus_est, net.res_bus)
    for table in ("line", "trafo", "trafo3w", "impedance", "shunt"):
        assert_tables(net[f"res_{table}_est"], net[f"res_{table}"])

    # Bus 14 reports for the fused buses 12, 13 and 14. Bus 70 is out of service.
    expected = net.res_bus.copy()
    expected.loc[14, ["p_mw", "q_mvar"]] += expected.loc[12, ["p_mw", "q_mvar"]]
    expected.loc[[12, 70], ["p_mw", "q_mvar"]] = 0
    assert_tables(net.res_bus_est, expected)
    for fuse in (None, [25]):
        estimate(net, fuse_buses_with_bb_switch=fuse)
        assert_tables(net.res_bus_est.drop(70), net.res_bus.drop(70))
    estimate(net, fuse_buses_with_bb_switch=[13])
    assert_tables(net.res_bus_est, expected)


def test_a_noisy_scan_gives_the_tables_of_pandapowers_estimator(net):
    nets.add_noise(net)
    theirs = by_pandapower(net)
    estimate(net)
    assert_voltages(net.res_bus_est, theirs.res_bus_est)
    assert np.nanmax(abs(net.res_bus_est.vm_pu - net.res_bus.vm_pu)) > 1e-4
    for table in ("line", "trafo", "trafo3w", "impedance", "shunt"):
        assert_tables(net[f"res_{table}_est"], theirs[f"res_{table}_est"])
    assert_tables(net.res_bus_est.drop(7), theirs.res_bus_est.drop(7))  # It has the xward
    assert net.res_bus_est.va_degree[[40, 90]].tolist() == pytest.approx([10, 9])


@pytest.mark.parametrize("kind", ["every table", "most tables empty", "a DC line and no generator"])
def test_nothing_else_in_the_net_changes(net, kind):
    if kind != "every table":
        net = nets.exact_scan(nets.solve(networks.case33bw()))
    if kind == "a DC line and no generator":
        create_dcline(net, 5, 9, 0.1, 0, 0, 1.0, 1.0, in_service=False)
    net.shunt["vn_kv"] = np.nan  # pandapower's conversion fills this in
    before = copy.deepcopy(net)
    estimate(net)
    assert list(net) == list(before)
    for key in set(net) - {f"res_{table}_est" for table in TABLES}:
        if isinstance(net[key], pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], before[key], check_exact=True)
        else:
            assert repr(net[key]) == repr(before[key]), key


def test_a_start_from_results_saves_steps(net):
    flat = estimate(net, init="slack", calculate_voltage_angles=True)
    assert estimate(net, init="results")["num_iterations"] < flat["num_iterations"]
    assert_voltages(net.res_bus_est, net.res_bus)


def test_every_kind_of_row(net):
    """Current phasors in a turned frame, sides by bus, and rows on elements."""
    turn, u = 25, pd.Series(nets.voltages(net.res_bus), net.bus.index)

    def angle(p, q, bus):
        return np.angle(np.conj((p + 1j * q) / u[bus]), deg=True) + turn

    rows = nets.voltage_rows(net, [40, 33]) + nets.flow_rows(net, "pqi")
    rows += [("va", "bus", bus, net.res_bus.va_degree[bus] + turn, 0.1) for bus in (7, 5)]
    line, winding, load = net.res_line.loc[3], net.res_trafo3w.loc[6], net.res_load.loc[7]
    rows += [
        ("ia", "line", 3, angle(line.p_to_mw, line.q_to_mvar, 12), 0.1, 12),
        ("ia", "trafo3w", 6, angle(winding.p_mv_mw, winding.q_mv_mvar, 21), 0.1, 21),
        ("i", "load", 7, np.hypot(load.p_mw, load.q_mvar) / (3**0.5 * 10 * abs(u[33])), 0.001),
        ("ia", "load", 7, angle(load.p_mw, load.q_mvar, 33), 0.1),
        ("p", "impedance", 5, net.res_impedance.p_to_mw[5], 0.1, "to"),
    ]
    elements = [("load", 7), ("load", 9), ("sgen", 6), ("ext_grid", 2), ("storage", 3)]
    for table, label in elements:
        result = net[f"res_{table}"].loc[label]
        rows += [("p", table, label, result.p_mw, 0.01), ("q", table, label, result.q_mvar, 0.01)]

    outcome = estimate(nets.set_rows(net, rows))
    assert outcome["estimate"].used.all() and outcome["objective_function_value"] < 1e-9
    assert_voltages(net.res_bus_est, net.res_bus.assign(va_degree=net.res_bus.va_degree + turn))
    # The xward's bus has no reading, so the source's set points stand in.
    assert outcome["estimate"].scan.sigma[-2:].tolist() == [0, 0]
    assert net.res_bus_est.p_mw[7] == pytest.approx(net.res_bus.p_mw[7], abs=1e-5)


def test_a_partial_sum_on_fused_buses_does_not_bias_the_estimate(net):
    table = net.measurement
    table.loc[(table.element_type == "bus") & (table.element == 14), "value"] = np.nan
    label = table.query("element_type == 'bus' and element == 12 and measurement_type == 'p'").index
    table.loc[label, "name"] = "feeder A"
    with pytest.warns(jaxcse.JaxcseWarning) as caught:
        estimate(net)
    assert f"row {label[0]} ('feeder A'): of no effect" in str(caught[0].message)
    assert_voltages(net.res_bus_est, net.res_bus)


def assert_blank(net):
    for table in TABLES:
        assert net[f"res_{table}_est"].index.equals(net[table].index)
        assert net[f"res_{table}_est"].isna().all(axis=None)


def test_a_failure_leaves_no_results(net):
    estimate(net)
    good = {f"res_{table}_est": net[f"res_{table}_est"] for table in TABLES}
    table = net.measurement
    table.loc[table.element_type.eq("trafo") | table.element.isin([5, 23]), "value"] = np.nan
    with pytest.raises(jaxcse.UnobservableError) as caught:
        estimate(net)
    assert 5 in caught.value.buses and isinstance(caught.value, UserWarning)
    assert_blank(net)

    net.update(good)
    outcome = estimate(net, throw=False)
    assert not outcome and outcome["success"] is False
    assert_blank(net)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "af-wls"}, "algorithm must be"),
        ({"algorithm": "irwls", "estimator": "shgm"}, "needs a, its threshold"),
        ({"algorithm": "opt", "estimator": "qc", "a": -1}, "needs a, its threshold"),
        ({"algorithm": "lp", "loss": "huber"}, "has its own loss"),
        ({"sigma": 1}, "no option sigma"),
        ({"init": "dc"}, "init must be"),
        ({"init": "results"}, "needs the voltages of a power flow"),
        ({"estimator": "lav"}, "no option estimator"),
        ({"calculate_voltage_angles": False}, "phase shifts"),
        ({"zero_injection": "all"}, "zero_injection must be"),
        ({"zero_injection": [1]}, "no bus 1"),
        ({"fuse_buses_with_bb_switch": "none"}, 'must be "all"'),
        ({"fuse_buses_with_bb_switch": [1]}, "no bus 1"),
        ({"maximum_iterations": 0}, "max_iterations"),
        ({"method": "dc"}, "method must be"),
    ],
)
def test_a_wrong_argument_is_refused_and_leaves_no_results(net, arguments, message):
    net.res_bus_est, net.res_bus = net.res_bus, net.res_bus.iloc[:0]
    with pytest.raises(jaxcse.InputError, match=message) as caught:
        estimate(net, **arguments)
    assert isinstance(caught.value, UserWarning)  # As pandapower's errors are
    assert_blank(net)


def test_an_estimator_on_the_converted_net_gives_the_same_estimate(net):
    network, scan = convert(net)
    estimate(nets.add_noise(net))
    found = jaxcse.Estimator(network, scan)(scan.replace(value=convert(net)[1].value))
    expected = np.nan_to_num(nets.voltages(net.res_bus_est))
    np.testing.assert_allclose(found.voltage[: len(net.bus)], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "zero"),
    [
        ("example_multivoltage", "zero_pwr_bus"),
        ("create_cigre_network_mv", [2]),  # pandapower does not converge here under its own rule
    ],
)
def test_pandapowers_own_networks(name, zero):
    net = nets.exact_scan(nets.solve(getattr(networks, name)()))
    estimate(net, zero_injection=zero)
    assert_voltages(net.res_bus_est, net.res_bus)

    theirs = by_pandapower(nets.add_noise(net), zero_injection=zero)
    estimate(net, "wls_with_zero_constraint", zero_injection=zero)
    assert_voltages(net.res_bus_est, theirs.res_bus_est)


def test_a_transmission_network():
    peer = PandapowerPeer("case1354pegase")
    np.testing.assert_allclose(peer.run_jaxcse(), peer.run_pandapower(), rtol=0, atol=1e-6)

    net = peer.net
    exact = [
        net.res_bus.vm_pu[row.element]
        if row.element_type == "bus"
        else net[f"res_{row.element_type}"].at[
            row.element, f"p_{row.side}_mw" if row.measurement_type == "p" else f"q_{row.side}_mvar"
        ]
        for row in net.measurement.itertuples()
    ]
    net.measurement["value"] = exact
    found = peer.estimator(convert(net)[1]).voltage
    np.testing.assert_allclose(found, nets.voltages(net.res_bus), rtol=0, atol=1e-6)
