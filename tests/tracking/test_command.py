"""`jaxcse track`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcse
from tests.cli.conftest import run as run
from tests.tracking import series
from tests.tracking.series import CASE, DRIFT, TIMES, walked

pytestmark = pytest.mark.slow


def write_series(order=slice(None)):
    scans = walked().scans
    value = scans.value[order]
    scans = scans.replace(value=value, sigma=np.broadcast_to(scans.sigma, value.shape))
    jaxcse.write_measurements("series.csv", scans, CASE, times=TIMES[order])


def test_it_writes_the_tables_by_time_and_a_picture(run):
    write_series(np.array([1, 0, 2, 3, 4, 5, 7, 6]))
    status, out, errors = run(
        "track",
        "case14",
        "series.csv",
        "--drift",
        0.02,
        "--over",
        4,
        "--out",
        "found",
        "--plot",
        "3,14",
    )
    assert status == 0 and "Plausible." in out and "[####################] Done" in errors
    buses, expected = pd.read_csv("found/buses.csv"), series.smoothed()
    np.testing.assert_allclose(buses.time, TIMES.repeat(14))
    np.testing.assert_allclose(buses.vm_pu, abs(expected.voltage).ravel(), atol=1e-6)
    np.testing.assert_allclose(buses.vm_sigma_pu, expected.vm_sigma.ravel(), rtol=1e-4)
    summary = json.loads(Path("found/summary.json").read_text())
    assert summary["plausible"] and {"voltages.png", "times.csv"} <= {*summary["files"]}


def test_it_takes_a_drift_from_a_file_and_filters(run):
    write_series()
    DRIFT.to_frame(CASE).assign(value="").to_csv("drift.csv", index=False)
    words = "--drift-file", "drift.csv", "--causal", "--no-error-bars"
    assert run("track", "case14", "series.csv", *words, "--out", "found")[0] == 0
    buses = pd.read_csv("found/buses.csv")
    np.testing.assert_allclose(
        buses.vm_pu, abs(series.track(causal=True).voltage).ravel(), atol=1e-6
    )
    assert "vm_sigma_pu" not in buses


def test_it_follows_a_metered_bus_that_has_no_load(run):
    rows = jaxcse.Measurements.from_arrays(CASE, kind=["p", "q"], bus=7, value=0, sigma=1)
    scan = jaxcse.Measurements.concatenate([rows, walked().scan])
    value = np.asarray(walked().scans.value)
    value = np.hstack([0 * value[:, :2], value])
    scans = scan.replace(value=value, sigma=np.broadcast_to(scan.sigma, value.shape))
    jaxcse.write_measurements("series.csv", scans, CASE, times=TIMES)
    status, out, _ = run("track", "case14", "series.csv", "--drift", 0.01, "--out", "found")
    buses = pd.read_csv("found/buses.csv")
    assert status == 0 and "Plausible." in out
    assert (abs(buses.vm_pu - abs(walked().truth).ravel()) < 4 * buses.vm_sigma_pu).all()


def test_it_names_bad_input(run):
    write_series()
    jaxcse.write_measurements("scan.csv", walked().scan, CASE)
    for words, message in [
        (["scan.csv", "--drift", 0.01], "the file has no times"),
        (["series.csv", "--drift", -1], "--drift needs a positive number"),
        (["series.csv", "--drift", 0.01, "--plot", 15], "no bus '15'"),
        (["series.csv"], "--drift"),
    ]:
        status, _, errors = run("track", "case14", *words, "--out", "found")
        assert status == 2 and message in errors and not Path("found").exists()
