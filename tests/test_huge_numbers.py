"""Numbers near the ends of the floats' range raise none of NumPy's warnings, and no stray error."""

import warnings
from contextlib import suppress

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import jaxcse
from jaxcse.cli import main
from tests import support
from tests.pandapower import nets as pandapower_nets

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASE, _, VOLTAGE = support.small("small-dead-bus")
LIVE = [bus for bus, u in zip(CASE.bus_ids, VOLTAGE, strict=True) if u != 0]
ROWS = [
    *[(kind, (branch, "from"), 0.01) for branch in (1, 2) for kind in ("p", "q")],
    ("vm", LIVE[0], 0.004, "pmu"),
    ("va", LIVE[0], 0.002, "pmu"),
    ("im", (1, "to"), 0.01, "pmu"),
    ("ia", (1, "to"), 0.01, "pmu"),
    *[(kind, bus, 0.01) for bus in LIVE for kind in ("v_re", "v_im")],
    ("vm", LIVE[1], 0.004),
]
SCAN = support.measure(CASE, VOLTAGE, ROWS)
ONE_OF_EACH = {"p": 0, "vm of a phasor": 4, "ia": 7, "v_re": 8, "lone vm": len(ROWS) - 1}
HUGE = 1e200, np.finfo(float).max


def changed(row, **cells):
    return SCAN.replace(**{name: getattr(SCAN, name).at[row].set(x) for name, x in cells.items()})


def show(result):
    repr(result), result.to_frames()
    for draw in jaxcse.plot.voltages, jaxcse.plot.residuals:
        plt.close(draw(result).figure)


@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_a_sigma_just_short_of_absent_has_no_weight(kind):
    row = ONE_OF_EACH[kind]
    found, light = (jaxcse.estimate(CASE, changed(row, sigma=sigma)) for sigma in (9e29, 1e6))
    assert found.used[row]
    np.testing.assert_allclose(found.voltage, light.voltage, atol=1e-6)


@pytest.mark.parametrize("sigma", [1e30, *HUGE])
@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_a_huge_sigma_marks_a_row_as_absent(kind, sigma):
    row = ONE_OF_EACH[kind]
    scan = changed(row, sigma=sigma)
    found = jaxcse.estimate(CASE, scan)
    without = jaxcse.estimate(CASE, changed(row, sigma=np.inf))
    assert not found.used[row] and found.degrees_of_freedom == without.degrees_of_freedom
    np.testing.assert_allclose(found.voltage, without.voltage, atol=1e-6)
    assert jaxcse.observe(CASE, scan).observable
    show(jaxcse.remove_bad_data(jaxcse.Estimator(CASE, scan), scan).diagnosis)


@pytest.mark.parametrize("options", [{"method": "cne"}, {"method": "rec"}, {"weights": "paper"}])
def test_every_sigma_can_be_huge(options):
    jaxcse.Estimator(CASE, SCAN.replace(sigma=HUGE[1]), **options)


@pytest.mark.parametrize("sigma", [1e-200, 5e-324])
def test_a_tiny_sigma_is_as_good_as_exact(sigma):
    found, exact = (jaxcse.estimate(CASE, changed(0, sigma=s)) for s in (sigma, 0))
    np.testing.assert_allclose(found.voltage, exact.voltage, atol=1e-9)
    found.to_frames()


@pytest.mark.parametrize("value", [*HUGE, 5e-324])
@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_an_extreme_value_gets_our_words_alone(kind, value):
    with warnings.catch_warnings(), suppress(jaxcse.JaxcseError):
        warnings.simplefilter("ignore", jaxcse.JaxcseWarning)
        found = jaxcse.estimate(CASE, changed(ONE_OF_EACH[kind], value=value), throw=False)
        repr(found), found.to_frames()


@pytest.mark.parametrize("number", [*HUGE, 5e-324])
@pytest.mark.parametrize("name", ["r", "x", "b", "tap", "shift", "shunt", "load"])
def test_an_extreme_parameter_gets_our_words_alone(name, number):
    with suppress(jaxcse.JaxcseError):
        jaxcse.Estimator(CASE.replace(**{name: getattr(CASE, name).at[1].set(number)}), SCAN)


@pytest.mark.parametrize("sigma", [*HUGE, 5e-324])
def test_a_file_reads_back(sigma, tmp_path):
    columns = {"kind": ["p", "va", "vm"], "bus": LIVE[1], "device": ["", "a", "b"], "value": 1.0}
    scan = jaxcse.Measurements.from_arrays(CASE, **columns, sigma=1).replace(sigma=sigma)
    jaxcse.write_measurements(path := tmp_path / "scan.csv", scan, CASE)
    back = np.asarray(jaxcse.read_measurements(path, CASE).sigma)
    assert (back >= sigma * (1 - 1e-15)).all() if sigma > 1 else (back < 1e-300).all()


@pytest.mark.parametrize("sigma", ["1e200", "1.7e308", "1e999", "1e-200"])
def test_the_command_is_quiet(sigma, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXCSE_DEBUG", "1")
    jaxcse.write_measurements(path := tmp_path / "scan.csv", SCAN, CASE)
    pd.read_csv(path, dtype=str).assign(
        sigma=lambda table: table.sigma.mask(table.index == ONE_OF_EACH["lone vm"], sigma)
    ).to_csv(path, index=False)
    network = support.DATA / "small-dead-bus" / "network.m"
    assert main(["estimate", str(network), str(path), "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().err == ""


def loads_on_one_bus(sigma):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, [1, 1], [1.0, 2.0])
    rows = [("p", "load", 0, 1.0, sigma), ("p", "load", 1, 2.0, sigma), ("p", "load", 1, 2.5, 0.1)]
    return pandapower_nets.set_rows(net, [*rows, ("v", "bus", 0, 1.0, 0.01)])


@pytest.mark.parametrize("sigma", [1e29, 1e-160, 1e-200])
def test_readings_of_pandapower_elements_that_share_a_bus(sigma):
    scan = jaxcse.pandapower.convert(loads_on_one_bus(sigma))[1]
    value, expected = (-3.5, sigma) if sigma > 1 else (-3.0, sigma * 2**0.5)
    np.testing.assert_allclose(scan.value, [value, 1], rtol=1e-12)
    np.testing.assert_allclose(scan.sigma, [expected, 0.01], rtol=1e-12)


def test_an_element_with_a_huge_sigma_is_not_metered():
    with pytest.warns(jaxcse.JaxcseWarning, match="another element at the same bus has no such"):
        scan = jaxcse.pandapower.convert(loads_on_one_bus(1e200))[1]
    assert scan.value.tolist() == [1]


def test_a_value_that_overflows_in_its_unit_is_not_written(tmp_path):
    scan = jaxcse.Measurements.from_arrays(CASE, kind=["vm", "p"], bus=LIVE[1], value=1, sigma=1)
    with pytest.raises(jaxcse.InputError, match=r"^Row 2: the value is too large for MW"):
        jaxcse.write_measurements(tmp_path / "scan.csv", scan.replace(value=HUGE[1]), CASE)
    assert not list(tmp_path.iterdir())
