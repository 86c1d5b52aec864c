"""Pseudo-measurements from the case's loads and generation."""

import numpy as np
import pytest

import jaxcse
from jaxcse import Measurements
from jaxcse.measurements.kinds import Kind
from tests import support

CASE = support.network("case14")


def added(case, scan, **options):
    """The new rows' values and sigmas in MW and Mvar, by kind and bus."""
    rows = jaxcse.pseudo_measurements(case, scan, **options).select(slice(len(scan), None))
    each = zip(
        rows.layout.kind, rows.layout.index, rows.value.tolist(), rows.sigma.tolist(), strict=True
    )
    base = case.base_mva
    return {(Kind(k).name, case.bus_ids[at]): (z * base, s * base) for k, at, z, s in each}


def voltmeter(case):
    return Measurements.from_arrays(case, kind="vm", bus=1, value=case.setpoint[0], sigma=0.004)


def test_only_what_is_unread_and_no_zero_injection_gets_a_row():
    scan = Measurements.from_arrays(
        CASE,
        kind=["p", "q", "p", "p", "q", "i_re", "i_im", "im"],
        bus=[4, 4, 5, 9, 9, 10, 10, 11],
        value=[1, 1, 1, np.nan, np.nan, 1, 1, 1],
        sigma=1,
        unit="pu",
    )
    rows = added(CASE, scan, relative_sigma=0.2)
    unread = {(kind, bus) for kind in "PQ" for bus in CASE.bus_ids if bus not in (4, 7, 10)}
    assert set(rows) == unread - {("P", 5)}
    np.testing.assert_allclose([rows["P", 9], rows["Q", 9]], [[-29.5, 5.9], [-16.6, 3.32]])
    np.testing.assert_allclose(rows["P", 2], [40 - 21.7, 0.2 * (21.7 + np.hypot(40, 42.4))])
    whole = jaxcse.pseudo_measurements(CASE, scan)
    assert whole.select(slice(len(scan))).layout == scan.layout
    assert len(jaxcse.pseudo_measurements(CASE, whole)) == len(whole)


def test_they_make_a_feeder_observable_though_its_slack_has_no_schedule():
    feeder = support.network("case33bw")
    assert not np.asarray(feeder.generation).any()
    found = jaxcse.estimate(feeder, jaxcse.pseudo_measurements(feeder, voltmeter(feeder)))
    assert found.plausible
    np.testing.assert_allclose(found.voltage, jaxcse.power_flow(feeder), atol=1e-3)


def test_no_row_is_exact_or_on_a_dead_bus():
    idle = CASE.replace(
        load=np.asarray(CASE.load).real, generation=0, in_service=~np.isin(np.arange(20), [16, 19])
    )
    rows = added(idle, voltmeter(idle))
    assert min(sigma for _, sigma in rows.values()) > 0.1
    assert ("P", 14) not in rows and ("Q", 8) in rows


@pytest.mark.parametrize("wrong", [0, -1, np.nan, np.inf, "0.1", [0.1, 0.2], None])
def test_a_wrong_relative_sigma_is_named(wrong):
    with pytest.raises(jaxcse.InputError, match="relative_sigma must be a positive number"):
        jaxcse.pseudo_measurements(CASE, voltmeter(CASE), relative_sigma=wrong)


def test_a_voltmeter_that_reads_0_does_not_bring_a_dead_bus_to_life():
    cut_off = CASE.replace(in_service=~np.isin(CASE.branch_ids, [17, 20]))
    for reads, is_live in (0.02, False), (0.98, True):
        scan = Measurements.from_arrays(CASE, kind="vm", bus=[1, 14], value=[1, reads], sigma=0.01)
        assert (("P", 14) in added(cut_off, scan)) == is_live


@pytest.mark.filterwarnings("ignore:Left out the readings")
@pytest.mark.parametrize("estimates", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("readings", "is_live"),
    [
        ({"v_re": 0.09, "v_im": -0.09}, True),
        ({"v_re": 0.06, "v_im": -0.06}, False),
        ({"v_re": 0.02, "v_im": np.nan}, True),
        ({"vm": 0.98, "va": 0.1}, True),
        ({"vm": 0.02, "va": 0.5}, False),
        ({"vm": 0.98, "va": np.nan}, False),
        ({"vm_squared": 0.0004}, False),
    ],
    ids=str,
)
def test_a_bus_gets_rows_if_the_estimate_takes_it_for_live(readings, is_live, estimates):
    cut_off = CASE.replace(in_service=~np.isin(CASE.branch_ids, [17, 20]))
    columns = {"kind": list(readings), "value": list(readings.values())}
    own = Measurements.from_arrays(CASE, bus=14, sigma=0.01, **columns)
    scan = Measurements.concatenate([voltmeter(CASE), own])
    assert (("P", 14) in added(cut_off, scan)) == is_live
    if estimates:
        whole = jaxcse.pseudo_measurements(CASE, scan)  # Its last row is Q at bus 14.
        assert jaxcse.Estimator(cut_off, whole)(whole, throw=False).used[-1] == is_live
