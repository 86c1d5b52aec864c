"""Every kind in the table can be read, simulated, estimated and written."""

import numpy as np
import pytest

import jaxcse
from jaxcse.measurements.kinds import KINDS, Kind
from tests import support

CASE, TRUTH = support.network("case14"), support.truth("case14")


def test_the_scan_that_other_tests_share_has_every_kind():
    assert {*support.every_kind().layout.kind} == {*KINDS} == {*Kind} - {Kind.CUSTOM}


def test_simulated_readings_fit_the_dense_model():
    exact = jaxcse.simulate(CASE, None, support.every_kind(), voltage=TRUTH)
    np.testing.assert_allclose(support.dense_residuals(CASE, exact)(TRUTH), 0, atol=1e-9)


def test_no_kind_is_ignored():
    scan = support.every_kind()
    found = jaxcse.Estimator(CASE, scan)(scan)
    assert found.used.all()
    expected = support.dense_residuals(CASE, scan)(np.asarray(found.voltage))
    np.testing.assert_allclose(found.residual, expected, atol=1e-8)


def test_the_sign_of_a_power_factor_does_not_matter():
    scan = support.every_kind()
    estimator, sign = jaxcse.Estimator(CASE, scan), np.where(scan.layout.kind == Kind.PF, -1, 1)
    found, flipped = estimator(scan), estimator(scan.replace(value=sign * np.asarray(scan.value)))
    np.testing.assert_allclose(flipped.voltage, found.voltage, atol=1e-12)
    np.testing.assert_allclose(flipped.fitted, sign * np.asarray(found.fitted), atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "value", "unit", "per_unit"),
    [
        ("s", 25, "", 0.25),
        ("s", 25_000, "kVA", 0.25),
        ("pf", 0.95, "", 0.95),
        ("pf", 95, "%", 0.95),
        ("ia_local", -30, "", -np.pi / 6),
    ],
)
def test_units_and_files(kind, value, unit, per_unit, tmp_path):
    scan = jaxcse.Measurements.from_arrays(CASE, kind=kind, bus=9, value=value, sigma=1, unit=unit)
    jaxcse.write_measurements(tmp_path / "scan.csv", scan, CASE)
    for each in scan, jaxcse.read_measurements(tmp_path / "scan.csv", CASE):
        assert float(each.value[0]) == pytest.approx(per_unit)


def test_a_local_angle_forms_no_phasor_and_leaves_the_slack_held():
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    rows += [("vm", 1, 0.004), ("im", (3, "to"), 0.01), ("ia_local", (3, "to"), 0.01)]
    scan = support.measure(CASE, TRUTH, rows)
    assert (scan.layout.partner < 0).all()
    assert np.angle(jaxcse.estimate(CASE, scan).voltage[0]) == pytest.approx(0, abs=1e-12)


def test_a_power_factor_in_per_cent_needs_its_unit():
    with pytest.raises(jaxcse.InputError, match="check its unit"):
        jaxcse.Measurements.from_arrays(CASE, kind="pf", bus=9, value=98, sigma=1)


def test_a_power_factor_on_an_idle_line_changes_no_error_bar():
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    truth = np.where(np.arange(14) == 7, TRUTH[6], TRUTH)  # Branch 14 alone leads to bus 8.
    scan = support.measure(CASE, truth, [*rows, ("vm", 1, 0.004), ("pf", (14, "from"), 0.01)])
    exact = np.array(jaxcse.simulate(CASE, None, scan, voltage=truth).value)
    estimator = jaxcse.Estimator(CASE, scan, zero_injection="none")
    absent, read = (
        estimator.diagnose(scan.replace(value=np.append(exact[:-1], pf))) for pf in (np.nan, 0.9)
    )
    assert read.estimate.plausible
    np.testing.assert_allclose(read.vm_sigma, absent.vm_sigma, rtol=1e-6)
