"""`track` under `jit` and `vmap`, against a direct sparse solve."""

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import Status
from tests.tracking import series
from tests.tracking.series import CASE, DRIFT, RELATIVE, TIMES, changed, track, walked

pytestmark = pytest.mark.slow


def results(value, times, relative, **options):
    drift = jaxcse.load_drift(CASE, relative=relative)
    found = track(walked().scans.replace(value=value), times, drift=drift, **options)
    return found.voltage, found.vm_sigma, found.objective, found.plausible, found.status


def assert_agrees(found, expected, plausible):
    voltage, vm_sigma, objective, is_plausible, _ = found
    np.testing.assert_allclose(voltage, expected.voltage, rtol=0, atol=1e-8)
    np.testing.assert_allclose(vm_sigma[4], expected.sigmas(4)[0], rtol=1e-5)
    np.testing.assert_allclose(objective, expected.objective, rtol=1e-6)
    assert is_plausible == plausible


def test_jit_traces_the_readings_the_times_and_the_drift():
    compiled, value = jax.jit(results), walked().scans.value
    assert_agrees(compiled(value, TIMES, RELATIVE), series.reference(drift=DRIFT), True)
    with pytest.raises((ValueError, RuntimeError), match="The series has no estimate"):
        jax.block_until_ready(compiled(value, TIMES[::-1].copy(), RELATIVE))


def test_vmap_gives_each_series_its_own_track_and_its_own_failure():
    wrong = changed((3, 5), walked().scans.value[3, 5] + 0.2)
    blind = changed(np.s_[:, :-4], np.nan)
    values = np.array([each.value for each in (walked().scans, wrong, blind)])
    shares = RELATIVE * np.array([1.0, 3.0, 1.0])
    found = jax.vmap(lambda *own: results(own[0], TIMES, own[1], throw=False))(values, shares)
    good, bad, failed = ([array[k] for array in found] for k in range(3))
    assert_agrees(good, series.reference(), True)
    faster = jaxcse.load_drift(CASE, relative=shares[1])
    assert_agrees(bad, series.reference(wrong, drift=faster), False)
    assert np.isnan(failed[0]).all() and not failed[3] and (failed[4] == Status.UNOBSERVABLE).all()
