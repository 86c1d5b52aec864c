"""What a series from the field has: turning phasors, switching, taps, and faults that hide."""

import re

import numpy as np
import pytest

import jaxcse
from benchmarks.walks import read, walking
from jaxcse.tracking.starting.start import held_scans
from tests.tracking import series
from tests.tracking.series import CASE, DRIFT, PMUS, RELATIVE, TIMES, changed, track, walked

pytestmark = pytest.mark.slow

TURN = np.exp(2j * np.pi * 0.17 * TIMES)[:, None]  # The frequency is 0.17 Hz above nominal.


def turning(scans):
    """The scans, with the PMUs' phasors turned by `TURN`."""
    parts = np.array(scans.value[:, PMUS])
    return changed(np.s_[:, PMUS], (parts.view(complex) * TURN).view(float), scans)


def assert_covers(found, truth):
    assert found.plausible
    assert np.all(abs(abs(found.voltage) - abs(truth)) < 4 * found.vm_sigma)
    assert np.all(abs(np.angle(found.voltage / truth)) <= 4 * found.va_sigma)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    "absent",
    [
        [np.s_[1:7, -2:]],
        [np.s_[::2, -2:], np.s_[1::2, -4:-2]],
        [np.s_[0, :-4], np.s_[::2, -2:], np.s_[1::2, -4:-2]],
    ],
    ids=["one PMU drops out", "the PMUs take turns", "SCADA also begins late"],
)
def test_phasors_that_turn_only_turn_the_track(absent, causal):
    scans = walked().scans
    for each in absent:
        scans = changed(each, np.nan, scans)
    still, turned = (track(each, causal=causal) for each in (scans, turning(scans)))
    np.testing.assert_allclose(turned.voltage, still.voltage * TURN, atol=1e-4 if causal else 1e-8)
    assert turned.plausible


def test_a_held_phasor_turns_as_the_others_have():
    """Where PMUs alone observe a bus, its start has nothing but the held phasor."""
    rows = {"kind": ["v_re", "v_im", "va", "i_im", "i_re", "vm"], "bus": [1, 1, 2, 3, 3, 4]}
    units = ["pu", "pu", "rad", "pu", "pu", "pu"]
    scan = jaxcse.Measurements.from_arrays(CASE, **rows, value=0, sigma=0.01, unit=units)
    z = TURN * [1.06, np.exp(-0.1j), -0.9 + 0.2j]
    read = z[:, 0].real, z[:, 0].imag, np.angle(z[:, 1]), z[:, 2].imag, z[:, 2].real, 1 + 0 * TIMES
    value = np.stack(read, axis=1)
    scans = changed(np.s_[[0, 3, 4, 5], 2:], np.nan, scan.replace(value=value))
    held = np.array(held_scans(scans, None).value)
    held[:, 2] = np.angle(np.exp(1j * held[:, 2]))
    np.testing.assert_allclose(held, value, atol=1e-12)


@pytest.mark.parametrize("causal", [False, True])
def test_a_slow_drift_lets_the_generators_answer_a_switched_line(causal):
    slow = 2e-4
    cases = walking(CASE, TIMES, slow, 0)
    in_service = cases.in_service & ~np.outer(TIMES >= 4, np.arange(20) == 0)
    switched = read(CASE, cases.replace(in_service=in_service), 3, 0)
    drift, network = jaxcse.load_drift(CASE, relative=slow), CASE.replace(in_service=in_service)
    found = track(switched.scans, drift=drift, network=network, causal=causal)
    assert_covers(found, switched.truth)


def test_the_filter_takes_a_tiny_drift():
    still = read(CASE, walking(CASE, TIMES, 1e-7, 0), 3, 0)
    drift = jaxcse.load_drift(CASE, relative=1e-7)
    found, smoothed = (track(still.scans, drift=drift, causal=each) for each in (True, False))
    np.testing.assert_allclose(found.voltage[-1], smoothed.voltage[-1], atol=1e-4)
    assert_covers(found, still.truth)


def first_score(found, words):
    """The sigmas of the verdict's first row, which must have these words."""
    first = re.search(r": (.*?), by ([\d.]+) sigmas", found.verdict)
    assert not found.plausible and words in first[1]
    return float(first[2])


def test_the_verdict_finds_a_gross_error_that_the_fit_has_shrunk():
    """Its score is the root of what the objective falls by without that reading."""
    scans = changed((4, -1), walked().scans.value[4, -1] + 0.02)
    found = track(scans)
    assert abs(found.to_frames().measurements.weighted_residual).max() < 6
    fall = series.reference(scans).objective
    fall -= series.reference(changed((4, -1), np.nan)).objective
    assert first_score(found, "(v_im at bus 11) at time 4") == pytest.approx(fall**0.5, rel=0.01)


def test_the_verdict_finds_a_jump_that_the_fit_has_smeared():
    """Its score is the root of what the objective falls by once that step is free."""
    cases = walking(CASE, TIMES, RELATIVE, 0)
    scans = read(CASE, cases.replace(load=cases.load.at[4:, 13].add(0.1)), 1, 0).scans
    row = np.flatnonzero(DRIFT.layout.index == 13)[0]
    fall = series.reference(scans).objective - series.reference(scans, jump=(3, row)).objective
    score = first_score(track(scans), "(p at bus 14) from time 3 to 4")
    assert score == pytest.approx(fall**0.5, rel=0.01)


VILLAGE = """
new circuit.village basekv=11 bus1=sub
new transformer.reg buses=[sub out] kvs=[11 11] kvas=[5000 5000] xhl=0.1 taps=[1 {tap}]
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=52.9
new line.trunk bus1=out bus2=green length=4 units=km r1=0.3 x1=0.4 r0=0.5 x0=1.4
new load.green bus1=green kv=11 kw=900 pf=0.95
set voltagebases=[11]
calcvoltagebases
set controlmode=off
"""


def test_the_error_bars_behind_a_regulator_cover_a_step_of_its_tap(tmp_path):
    feeders = []
    for tap in 1.0125, 1.01875:
        (tmp_path / "village.dss").write_text(VILLAGE.format(tap=tap))
        feeders.append(jaxcse.load_network(tmp_path / "village.dss"))
    meters, times = jaxcse.simulate(feeders[0], None, "injections"), 10.0 * np.arange(8)
    each = [feeders[int(time > 35)] for time in times]
    truth = np.array([jaxcse.power_flow(feeder) for feeder in each])
    value = np.array([jaxcse.simulate(feeder, None, meters).value for feeder in each])
    value[np.ix_(times % 30 > 0, np.array(meters.device) == "smart meter")] = np.nan

    estimator = jaxcse.Estimator(feeders[0], meters)
    drift = jaxcse.load_drift(estimator, relative=0.02, over=60)
    found = jaxcse.track(estimator, meters.replace(value=value), times, drift=drift)
    assert np.all(abs(abs(found.voltage) - abs(truth)) < 2 * found.vm_sigma)
