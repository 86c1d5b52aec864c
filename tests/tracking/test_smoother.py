"""The optimum of a series, its error bars and its verdict, against a direct sparse solve."""

import jax
import numpy as np
import pytest

import jaxcse
from benchmarks.walks import read, walking
from jaxcse import Measurements
from jaxcse.tracking import joint
from tests import support
from tests.tracking import series
from tests.tracking.series import CASE, DRIFT, PMUS, RELATIVE, TIMES, changed, sigmas, track, walked


def assert_agrees(found, expected):
    np.testing.assert_allclose(found.voltage, expected.voltage, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-6)
    for t in range(len(TIMES)):
        np.testing.assert_allclose(sigmas(found, t), expected.sigmas(t), rtol=1e-5, atol=1e-9)


def with_jump(size):
    """The series in which the load at bus 3 jumps at the time 4, with SCADA at every time."""
    cases = walking(CASE, TIMES, RELATIVE, 0)
    return read(CASE, cases.replace(load=cases.load.at[4:, 2].add(size)), 1, 0)


def test_it_agrees_with_a_direct_solve():
    found = series.smoothed()
    assert_agrees(found, series.reference())
    assert found.plausible and found.verdict == "The readings and the drift fit."
    assert found.sampling_error == 0


def test_times_without_pmus_hold_the_slack_and_a_time_may_have_no_readings():
    scans = changed(4, np.nan, changed(np.s_[[3, 7], PMUS], np.nan))
    assert_agrees(track(scans), series.reference(scans))


def test_no_single_scan_need_be_observable():
    is_other = (np.arange(len(TIMES))[:, None] + np.arange(1, 50) // 2) % 4 != 0
    scans = changed(is_other, np.nan, walked().full)
    alone = jax.vmap(
        lambda value: (
            series.estimator(loss="squared")(walked().scan.replace(value=value), throw=False).status
        )
    )
    assert np.all(alone(scans.value))
    assert_agrees(track(scans), series.reference(scans))


def test_a_very_stiff_drift_gives_the_estimate_of_the_mean_scan():
    """The drift's weights are up to 1e22, which normal equations could not hold."""
    scans = changed(np.s_[:, PMUS], np.nan, walked().full)
    is_spare = DRIFT.sigma == DRIFT.sigma.max()  # The slack's P, and the regulated buses' Q
    found = track(scans, drift=DRIFT.replace(sigma=np.where(is_spare, np.inf, 1e-7 * DRIFT.sigma)))
    mean = walked().scan.replace(value=np.mean(scans.value, axis=0))
    expected = series.estimator(loss="squared").diagnose(mean)
    np.testing.assert_allclose(found.voltage - expected.estimate.voltage, 0, atol=1e-8)
    np.testing.assert_allclose(found.vm_sigma[5] * len(TIMES) ** 0.5, expected.vm_sigma, rtol=1e-4)


def test_the_objective_averages_its_degrees_of_freedom_although_the_drift_has_spare_rows():
    found = [track(read(CASE, walking(CASE, TIMES, RELATIVE, k), 3, k).scans) for k in range(20)]
    freedom = int(found[0].degrees_of_freedom)
    assert freedom == np.isfinite(walked().scans.value).sum() - 25 - len(TIMES)
    mean = np.mean([each.objective for each in found])
    assert abs(mean - freedom) < 3 * np.sqrt(2 * freedom / len(found))


def test_the_verdict_names_a_jump_a_gross_error_and_a_drift_that_is_too_small():
    jumped = track(with_jump(0.4).scans)
    assert not jumped.plausible and jumped.verdict.startswith("The drift does not fit the readings")
    assert "(p at bus 3) from time 3 to " in jumped.verdict

    wrong = track(changed((3, 5), walked().scans.value[3, 5] + 0.2))
    assert not wrong.plausible and "(q at the from end of branch 3) at time 3," in wrong.verdict

    fast = track(
        read(CASE, walking(CASE, TIMES, 3 * RELATIVE, 1), 1, 1).scans,
        drift=DRIFT.replace(sigma=DRIFT.sigma / 3),
    )
    assert not fast.plausible and "drift" in fast.verdict


def test_the_tables_go_by_time():
    found = series.smoothed()
    frames = found.to_frames()
    bus = frames.buses[frames.buses.bus == 3]
    assert bus.time.tolist() == TIMES.tolist()
    np.testing.assert_allclose(bus.vm_pu, abs(found.voltage[:, 2]))
    np.testing.assert_allclose(bus.va_sigma_deg, np.degrees(found.va_sigma[:, 2]))
    u = np.asarray(found.voltage)
    power = u * (u @ support.admittances(CASE)[0].T).conj()
    np.testing.assert_allclose(found.injection, power, atol=1e-10)
    rows = frames.measurements
    assert rows.used.sum() == np.isfinite(walked().scans.value).sum()
    used = rows[rows.used]
    np.testing.assert_allclose(used.weighted_residual, used.residual / used.sigma, atol=1e-8)


def test_the_plot_has_a_line_and_a_band_for_each_bus():
    found = series.smoothed()
    ax = jaxcse.plot.bands(found, [3, 14])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), abs(found.voltage[:, 13]))
    top = abs(found.voltage[:, 13]) + 1.959964 * found.vm_sigma[:, 13]
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(top.max()))
    assert len(jaxcse.plot.bands(found, quantity="va").lines) == 3
    with pytest.raises(jaxcse.InputError, match="no bus 15"):
        jaxcse.plot.bands(found, [15])


@pytest.mark.slow
def test_hubers_loss_keeps_a_jump_and_a_gross_error_from_spreading():
    jumped = with_jump(0.6)
    scans = changed((1, 5), jumped.scans.value[1, 5] + 1, jumped.scans)
    squared, robust = track(scans), track(scans, loss="huber")
    expected = series.reference(scans, threshold=3.0)
    np.testing.assert_allclose(robust.voltage, expected.voltage, rtol=0, atol=1e-8)
    errors = [abs(each.voltage - jumped.truth).max() for each in (squared, robust)]
    assert errors[1] < errors[0] / 2


def switched():
    """Branch 5 opens at the time 4, and its meters then read nothing."""
    cases = walking(CASE, TIMES, RELATIVE, 0)
    cases = cases.replace(in_service=cases.in_service & ~np.outer(TIMES >= 4, np.arange(20) == 4))
    scans = changed(np.s_[4:, 8:10], np.nan, read(CASE, cases, 3, 0).scans)
    each = [CASE.replace(in_service=own) for own in cases.in_service]
    return scans, CASE.replace(in_service=cases.in_service), series.reference(scans, cases=each)


@pytest.mark.slow
def test_a_large_drift_with_switching_has_sampled_error_bars(monkeypatch):
    monkeypatch.setattr(joint, "MOST_DENSE_ROWS", 0)
    scans, network, expected = switched()
    found = track(scans, network=network, samples=400)
    np.testing.assert_allclose(found.voltage, expected.voltage, rtol=0, atol=1e-8)
    assert found.sampling_error == pytest.approx(800**-0.5)
    for t in range(len(TIMES)):
        np.testing.assert_allclose(sigmas(found, t), expected.sigmas(t), 4 * found.sampling_error)


@pytest.mark.slow
def test_a_drift_of_phasors_follows_the_pmus_through_a_half_turn_and_keeps_the_zero_injection():
    rows = {
        "kind": ["vm", "va"] * 14 + ["p", "q", "p"],
        "bus": [*np.arange(1, 15).repeat(2), 7, 7, 3],
    }
    drift = Measurements.from_arrays(
        CASE, **rows, value=0, sigma=0.004, unit=["pu", "rad"] * 14 + ["pu"] * 3
    )
    scans = changed(np.s_[1:2, PMUS], np.nan)
    found = track(scans, drift=drift)
    np.testing.assert_allclose(found.injection[:, 6], 0, atol=1e-9)
    assert np.all(found.va_sigma[1] > 0)

    # The angle of bus 1 is about 0, so half a turn puts it on both sides of the cut.
    turned = track(changed(np.s_[:, PMUS], -scans.value[:, PMUS], scans), drift=drift)
    assert np.ptp(np.angle(turned.voltage[:, 0])) > 6
    np.testing.assert_allclose(turned.voltage, -found.voltage, atol=1e-8)
