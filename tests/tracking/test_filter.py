"""With `causal=True`, each estimate is the last of the optimum of the scans so far."""

import numpy as np
import pytest

import jaxcse
from jaxcse import Status
from jaxcse.tracking import joint
from tests.tracking import series
from tests.tracking.series import CASE, DRIFT, TIMES, changed, sigmas, track, walked

pytestmark = pytest.mark.slow

# The filter never linearises a scan anew, which costs the square of the errors of about 0.003 pu.
SECOND_ORDER = 1e-4


def assert_agrees(found, scans, times):
    for t in times:
        expected = series.reference(scans, count=t + 1)
        np.testing.assert_allclose(found.voltage[t], expected.voltage[t], rtol=0, atol=SECOND_ORDER)
        np.testing.assert_allclose(sigmas(found, t), expected.sigmas(t), rtol=0.01)


def test_it_agrees_with_a_direct_solve_of_the_scans_so_far():
    found = track(causal=True)
    assert_agrees(found, None, range(len(TIMES)))
    assert found.plausible and found.objective == pytest.approx(float(series.smoothed().objective))


def test_it_uses_no_later_scan():
    other = track(changed(np.s_[5:], 1.01 * walked().scans.value[5:]), causal=True)
    found = track(causal=True)
    np.testing.assert_array_equal(other.voltage[:5], found.voltage[:5])
    np.testing.assert_array_equal(other.vm_sigma[:5], found.vm_sigma[:5])
    assert abs(other.voltage[5] - found.voltage[5]).min() > 1e-4


def test_it_waits_until_the_scans_are_observable_and_then_uses_them_all():
    scans = changed(np.s_[0, :-4], np.nan)
    found = track(scans, causal=True)
    assert found.status.tolist() == [Status.UNOBSERVABLE] * 3 + [Status.CONVERGED] * 5
    assert np.isnan(found.voltage[:3]).all() and np.isnan(found.vm_sigma[:3]).all()
    assert_agrees(found, scans, [3, 7])
    assert found.plausible


def test_a_large_drift_has_a_trailing_window(monkeypatch):
    monkeypatch.setattr(joint, "MOST_DENSE_ROWS", 0)
    found, scans = track(causal=True, window=4, samples=200), walked().scans
    for first, last in (0, 0), (0, 2), (2, 5), (4, 7):
        times = slice(first, last + 1)
        own = scans.replace(value=scans.value[times])
        cases = [CASE] * (last + 1 - first)
        expected = series.Reference(cases, own, TIMES[times], DRIFT, walked().truth[times])
        np.testing.assert_allclose(found.voltage[last], expected.voltage[-1], rtol=0, atol=1e-8)
        exact = expected.sigmas(last - first)
        np.testing.assert_allclose(sigmas(found, last), exact, 4 * found.sampling_error)
    with pytest.raises(jaxcse.UnobservableError, match=r"At time 2\.5, the window of 2 scans"):
        track(causal=True, window=2)
