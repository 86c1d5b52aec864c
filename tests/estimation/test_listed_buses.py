"""The warning about a bus that is listed as a zero injection, but has a load or a generator."""

import warnings

import numpy as np
import pytest

import jaxcse
from tests import support
from tests.pandapower import nets as pandapower_nets

CASE, SCAN = support.network("case14"), support.scan("case14", "scada")


def said_by(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [each for each in caught if str(each.message).startswith("zero_injection")]


@pytest.mark.parametrize(
    ("buses", "named"),
    [
        ([7, 4], "has a load at bus 4."),
        ([8, 7], "has a generator in service at bus 8."),
        ([14, 7, 2, 1], "has a load at bus 2, 14, and a generator in service at bus 1, 2."),
    ],
)
def test_the_buses_are_named_once_from_the_users_line(buses, named):
    (warning,) = said_by(jaxcse.Estimator, CASE, SCAN, zero_injection=buses)
    assert named in str(warning.message)
    assert (warning.category, warning.filename) == (jaxcse.JaxcseWarning, __file__)


def test_the_load_is_that_of_the_given_network():
    load = np.array(CASE.load)
    load[3], load[6] = 0, 0.01j
    (warning,) = said_by(jaxcse.observe, CASE.replace(load=load), SCAN, zero_injection=[4, 7])
    assert "has a load at bus 7." in str(warning.message)


def test_a_generator_that_is_off_injects_nothing(tmp_path):
    (path := tmp_path / "standby.m").write_text(
        "mpc.baseMVA = 10;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 2 0 0 0 1 1 1 0 20 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 9 -9 1 10 1 9 0; 2 1 0 9 -9 1 10 0 9 0];\n"
        "mpc.branch = [1 2 0.01 0.03 0 0 0 0 0 0 1 -360 360];\n"
    )
    case = jaxcse.load_network(path)
    scan = jaxcse.Measurements.from_arrays(case, kind="vm", bus=1, value=1, sigma=0.01)
    assert not said_by(jaxcse.Estimator, case, scan, zero_injection=[2])


@pytest.mark.parametrize("rule", ["aux_bus", "no_inj_bus", "zero_pwr_bus", "auto", None])
def test_pandapowers_rules_choose_no_such_bus(rule):
    net = pandapower_nets.everything()
    rows = pandapower_nets.voltage_rows(net, pandapower_nets.live_buses(net))
    pandapower_nets.set_rows(net, rows + pandapower_nets.flow_rows(net))  # No bus is metered
    assert not said_by(jaxcse.pandapower.estimate, net, zero_injection=rule, throw=False)


def test_a_pandapower_list_is_checked_by_its_labels():
    net = pandapower_nets.exact_scan(pandapower_nets.everything())
    (warning,) = said_by(jaxcse.pandapower.estimate, net, zero_injection=[21, 60], throw=False)
    assert "has a load at bus 60." in str(warning.message)
