"""What `track` and `load_drift` accept, and the errors that name what they do not."""

import numpy as np
import pandas as pd
import pytest

import jaxcse
from jaxcse import InputError, Status, UnobservableError
from jaxcse.measurements.kinds import Kind
from jaxcse.tracking import track as module
from tests import support
from tests.tracking import series
from tests.tracking.series import CASE, DRIFT, TIMES, changed, track, walked

pytestmark = pytest.mark.slow

MOMENTS = pd.Timestamp("2025-03-30 00:59:57", tz="UTC") + pd.to_timedelta(TIMES, "s")


@pytest.mark.parametrize(
    "times",
    [
        (TIMES + 40_000).tolist(),
        tuple(map(str, TIMES + 40_000)),
        [str(each) for each in MOMENTS.tz_convert("Europe/Berlin")],  # The clocks go forward.
        MOMENTS,
        MOMENTS.tz_localize(None).to_numpy(),
        MOMENTS.to_pydatetime().tolist(),
        MOMENTS - MOMENTS[0],
    ],
    ids=["numbers", "texts", "offsets", "pandas", "numpy", "datetimes", "durations"],
)
def test_times_may_be_stamps(times):
    np.testing.assert_allclose(track(times=times).voltage, series.smoothed().voltage, atol=1e-12)


def without_drift(rows):
    return DRIFT.replace(sigma=np.where(rows, np.inf, DRIFT.sigma))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"times": TIMES[[0, 2, 1, 3, 4, 5, 6, 7]]}, "scan 3, at 1, does not come after"),
        (lambda: {"times": TIMES.round()}, "The times must rise"),
        (lambda: {"times": np.append(TIMES[:7], np.nan)}, "scan 8 has the time nan"),
        (lambda: {"times": ["noon"] * 8}, "'noon' is not a time"),
        (lambda: {"times": None}, "times must be a list"),
        (lambda: {"times": TIMES[:5]}, r"5 times, so scans.value must have the shape \(5, 49\)"),
        (lambda: {"scans": walked().scan}, "must have the shape"),
        (lambda: {"scans": walked().scans.select(slice(9))}, "not those that the Estimator"),
        (lambda: {"scans": changed((3, 1), np.inf)}, "Time 3: row 2 .* the value is infinite"),
        (lambda: {"drift": DRIFT.replace(sigma=0)}, r"row 1 \(p at bus 1\): the sigma of a drift"),
        (lambda: {"drift": 0.01}, "The drift must be a Measurements"),
        (lambda: {"drift": support.scan("case30", "scada")}, "made for another network"),
        (lambda: {"network": CASE.replace(x=np.tile(CASE.x, (3, 1)))}, r"8 times need \(8, 20\)"),
        (lambda: {"network": CASE.replace(tap=np.outer(TIMES != 4, CASE.tap))}, "Time 4: At bra"),
        (lambda: {"samples": 0}, "samples must be a whole number"),
        (lambda: {"loss": "absolute"}, 'not "absolute"'),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        track(**arguments())


def test_a_series_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(module, "MOST_BYTES", 1e5)
    with pytest.raises(InputError, match="Track the series in parts"):
        track()


@pytest.mark.parametrize("causal", [False, True])
def test_a_series_that_no_scan_makes_observable(causal):
    with pytest.raises(UnobservableError, match="No scan makes the series observable") as raised:
        track(changed(np.s_[:, :-4], np.nan), causal=causal)
    assert 14 in raised.value.buses and 1 not in raised.value.buses


def test_a_drift_that_does_not_make_up_for_the_absent_readings():
    drift = without_drift(DRIFT.layout.index > 4)
    with pytest.raises(UnobservableError, match="At time 1, the readings and the drift") as raised:
        track(drift=drift)
    assert 14 in raised.value.buses
    found = track(drift=drift, throw=False)
    assert np.isnan(found.voltage).all() and (found.status == Status.UNOBSERVABLE).all()
    assert not found.plausible and found.verdict == "The series has no optimum."


def test_a_metered_bus_with_no_load_needs_the_drift_of_its_estimator():
    rows = jaxcse.Measurements.from_arrays(CASE, kind=["p", "q"], bus=7, value=0, sigma=1)
    scan = jaxcse.Measurements.concatenate([rows, walked().scan])
    value = np.asarray(walked().scans.value)
    scans = scan.replace(value=np.hstack([0 * value[:, :2], value]))
    metered = jaxcse.Estimator(CASE, scan)
    with pytest.raises(UnobservableError, match="At time 1, neither a reading") as raised:
        jaxcse.track(metered, scans, TIMES, drift=DRIFT)
    assert list(raised.value.buses) == [7] and "load_drift(estimator" in str(raised.value)

    for estimator in metered, jaxcse.Estimator(CASE, walked().scan, zero_injection="none"):
        drift = jaxcse.load_drift(estimator, relative=series.RELATIVE)
        assert len(drift) == len(DRIFT) + 2 and list(drift.bus).count(7) == 2
    assert len(jaxcse.load_drift(series.estimator(loss="squared"), relative=1)) == len(DRIFT)

    load = np.tile(CASE.load, (len(TIMES), 1))
    load[5:, 6] = 0.1
    with pytest.raises(UnobservableError, match="injection at bus 7"):
        track(network=CASE.replace(load=load))


def test_a_series_that_does_not_converge():
    hurried = jaxcse.Estimator(CASE, walked().scan, tolerance=1e-9, max_iterations=8)
    with pytest.raises(jaxcse.ConvergenceError, match="The series did not converge"):
        jaxcse.track(hurried, changed((3, 0), 30.0), TIMES, drift=DRIFT)


def test_load_drift():
    drift = jaxcse.load_drift(CASE, relative=0.02, over=4)
    layout = drift.layout
    sigma = {
        (Kind(k).name, CASE.bus_ids[b]): s
        for k, b, s in zip(layout.kind, layout.index, drift.sigma.tolist(), strict=True)
    }
    assert sigma["P", 14] == sigma["Q", 14] == pytest.approx(0.01 * abs(0.149 + 0.05j))
    assert ("P", 7) not in sigma and [bus for kind, bus in sigma if kind == "VM"] == [1, 2, 3, 6, 8]
    assert sigma["VM", 2] == pytest.approx(1e-4)
    assert sigma["P", 1] == sigma["Q", 2] > abs(CASE.load).sum()
    for wrong in 0, -1, np.nan, "much", [0.1, 0.2]:
        with pytest.raises(InputError, match="relative must be a positive number"):
            jaxcse.load_drift(CASE, relative=wrong)
