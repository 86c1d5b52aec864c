"""External grids whose angles cannot all hold are named."""

import contextlib
import re
import warnings

import numpy as np
import pytest

import jaxcse
from jaxcse.pandapower import chi2_analysis, convert, estimate, remove_bad_data

pp = pytest.importorskip("pandapower")

from tests.pandapower import nets  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture
def net():
    """Grid 4 at 110 kV, and grid 7 at the end of a cable behind a transformer of 150 degrees."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines(net, [1, 2], [2, 3], 3.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 2, 3.0, 1.0)
    pp.create_ext_grid(net, 0, va_degree=10, index=4)
    pp.create_ext_grid(net, 3, va_degree=-141, index=7)
    return nets.add_noise(nets.exact_scan(nets.solve(net)))


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with contextlib.suppress(jaxcse.ConvergenceError):
            function(*arguments, **options)
    return [str(each.message) for each in caught if each.category is jaxcse.JaxcseWarning]


@pytest.mark.parametrize("fused", [False, True])
def test_two_angles_at_one_place(net, fused):
    bus = 0
    if fused:
        pp.create_switch(net, 0, bus := pp.create_bus(net, 110), "b")
    pp.create_ext_grid(net, bus, va_degree=10.5, index=9)
    net.measurement = net.measurement.query("element_type != 'bus' or element != 0")
    (message,) = said(convert, net)
    assert "ext_grid 4 at 10 degrees and ext_grid 9 at 10.5 degrees" in message

    net.ext_grid.loc[9, "va_degree"] = 370
    assert not said(convert, net)
    net.ext_grid.loc[9, ["va_degree", "in_service"]] = 50, False
    assert not said(convert, net)


@pytest.mark.parametrize("shift", [30, 150, -30, 180])
def test_angles_that_leave_out_a_vector_group(net, shift):
    net.trafo["shift_degree"] = shift
    net.ext_grid["va_degree"] = [0.0, 1.0]
    (message,) = said(convert, net)
    assert re.search(f"ext_grid 4 .* ext_grid 7 would be at {-shift} degrees", message)

    net.ext_grid["va_degree"] = [0.0, 360 - shift + 8]
    assert not said(convert, net)


def test_a_slack_generator_counts_as_a_grid_at_zero_degrees(net):
    net.ext_grid = net.ext_grid.drop(7)
    pp.create_gen(net, 3, 0, slack=True, index=2)
    (message,) = said(convert, net)
    assert "gen 2 at 0 degrees" in message


def test_angles_that_are_not_held_together_are_not_compared(net):
    net.ext_grid["va_degree"] = 0.0
    label = pp.create_measurement(net, "va", "bus", 0.0, 0.1, 0)
    assert not said(convert, net)

    net.measurement = net.measurement.drop(label)
    net.line.loc[1, "in_service"] = False
    assert not said(convert, net)


@pytest.mark.parametrize(
    ("angle", "reference"), [(-140, "auto"), (-110, "auto"), (160, "auto"), (-140, "slack")]
)
def test_the_readings_refute_an_angle_and_give_the_right_one(net, angle, reference):
    net.ext_grid.loc[7, "va_degree"] = angle
    first = said(estimate, net, reference=reference)[0]
    found = re.search(r"ext_grid 4 at 10 .* the readings put ext_grid 7 at (\S+) degrees", first)
    assert float(found[1]) == pytest.approx(-141, abs=0.05)
    expected = [10, angle if reference == "slack" else -141]
    np.testing.assert_allclose(net.res_bus_est.va_degree[[0, 3]], expected, atol=0.05)


@pytest.mark.parametrize("has_gross_error", [False, True])
def test_a_wrong_angle_costs_no_good_row(net, has_gross_error):
    net.ext_grid.loc[7, "va_degree"] = -139
    table = net.measurement
    bad = table.query("element_type == 'line' and measurement_type == 'p'").index[:1]
    bad = bad if has_gross_error else bad[:0]
    table.loc[bad, "value"] += 30 * table.std_dev[bad]
    with pytest.warns(jaxcse.JaxcseWarning, match="incompatible angles"):
        assert chi2_analysis(net, chi2_prob_false=1e-3) == has_gross_error
        assert remove_bad_data(net)
    assert net.measurement.index.equals(table.index.drop(bad))
    np.testing.assert_allclose(net.res_bus_est.va_degree[[0, 3]], [10, -141], atol=0.05)


def test_right_angles_are_not_blamed(net):
    assert not said(estimate, net)
    np.testing.assert_allclose(net.res_bus_est.va_degree[[0, 3]], [10, -141])

    net.measurement.loc[net.measurement.index[0], "value"] += 0.1
    assert not any("incompatible" in message for message in said(estimate, net))
