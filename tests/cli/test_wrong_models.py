"""The flags for a field that differs from the model, and for gross errors."""

import os

import numpy as np
import pytest

import jaxcse
from tests import support
from tests.cli.test_command import column, read, summary, voltages

pytestmark = pytest.mark.slow

CASE = support.network("case14")
METERS = support.scan("case14", "mixed")
METERS = METERS.replace(sigma=np.asarray(METERS.sigma) / 10)


def changed(name, branch, value):
    array = np.array(getattr(CASE, name))
    array[branch - 1] = value
    return CASE.replace(**{name: array})


@pytest.fixture
def estimate(run):
    """Runs the command on one scan's values, or on a series of them."""

    def on(values, *flags):
        times = None if np.ndim(values) == 1 else range(len(values))
        scan = METERS.replace(value=np.asarray(values))
        jaxcse.write_measurements("scan.csv", scan, CASE, times=times)
        return run("estimate", "case14", "scan.csv", "--out", "out", *flags)

    return on


def readings(field, key=0):
    return np.array(jaxcse.simulate(field, key, METERS).value)


def test_a_moved_tap_is_estimated_and_used(estimate):
    field = changed("tap", 10, 0.98)
    assert "NOT PLAUSIBLE" in estimate(readings(field))[1]
    freedom = summary()["degrees_of_freedom"]
    status, said, errors = estimate(readings(field), "--estimate-taps")
    assert (status, errors) == (0, "") and "NOT PLAUSIBLE" not in said
    assert "Branch 10 (bus 5 to 6) has a tap ratio of 0.9" in said
    taps, facts = read("out/taps.csv"), summary()
    assert [row["branch"] for row in taps] == ["8", "9", "10"]
    assert (abs(column(taps, "tap") - [0.978, 0.969, 0.98]) < 3 * column(taps, "tap_sigma")).all()
    assert facts["taps"]["changed"] == [10] and facts["degrees_of_freedom"] == freedom
    scan = METERS.replace(value=readings(field))
    expected = jaxcse.Estimator(CASE, scan, taps=[8, 9, 10]).diagnose(scan).vm_sigma
    np.testing.assert_allclose(column(read("out/buses.csv"), "vm_sigma_pu"), expected, rtol=1e-6)
    np.testing.assert_allclose(voltages(read("out/buses.csv")), jaxcse.power_flow(field), atol=4e-3)
    estimate(readings(field))
    assert not os.path.exists("out/taps.csv")


def test_each_scan_of_a_series_has_its_own_taps(estimate):
    series = [readings(changed("tap", 10, 0.98)), readings(CASE), np.full(len(METERS), np.nan)]
    status, said, _ = estimate(series, "--estimate-taps", "10", "--no-diagnosis")
    taps = read("out/taps.csv")
    assert status == 3 and "at time 0, not 0.9320" in said and taps[2]["tap"] == ""
    assert (abs(column(taps[:2], "tap") - [0.98, 0.932]) < 3 * column(taps[:2], "tap_sigma")).all()
    assert "vm_sigma_pu" not in read("out/buses.csv")[0]


@pytest.mark.parametrize("flag", ["--bad-data", "--identify-errors", "--observable-part"])
def test_taps_go_with_the_other_flags(estimate, flag):
    values = readings(changed("tap", 10, 0.98))
    if flag == "--observable-part":
        values[np.isin(METERS.layout.bus(CASE.topology), [7]) | (METERS.layout.index == 13)] = (
            np.nan
        )
    else:
        values[0] += 0.2
    assert estimate(values, "--estimate-taps", "10", "--zero-injection", "none", flag)[0] == 0
    taps = read("out/taps.csv")
    assert (
        abs(column(taps, "tap") - 0.98) < 3 * column(taps, "tap_sigma") and summary()["plausible"]
    )


def test_a_tap_that_nothing_checks_is_named(estimate):
    values = readings(CASE)
    values[METERS.layout.bus(CASE.topology) == 7] = np.nan  # At bus 8, behind branch 14
    assert "hardly determine the tap of branch 14" in estimate(values, "--estimate-taps", "8,14")[1]
    assert [row["determined"] for row in read("out/taps.csv")] == ["True", "False"]
    status, _, errors = estimate(values, "--estimate-taps", "8,14", "--tap-sigma", "inf")
    assert status == 3 and "Bus 8 is unobservable" in errors


def test_an_open_line_and_a_wrong_reading_are_identified(estimate):
    field = changed("in_service", 4, False)
    values = readings(field)
    values[0] += 0.2
    status, said, _ = estimate(values, "--identify-errors", "--plot")
    assert status == 0 and "Branch 4 (bus 2 to 4) seems open." in said and "PLAUSIBLE" not in said
    accepted = [row for row in read("out/suspects.csv") if row["accepted"] == "True"]
    assert {row["kind"]: row["row"] for row in accepted} == {"status": "", "reading": "2"}
    assert summary()["suspects"] == [row["description"] for row in accepted]
    assert read("out/branches.csv")[3]["in_service"] == "False"
    (removed,) = (row for row in read("out/measurements.csv") if row["removed"] == "True")
    assert float(removed["residual"]) == pytest.approx(20, abs=1)
    assert os.path.getsize("out/network.png")


def test_bad_data_keeps_the_readings_of_an_open_line_and_reports_the_line(estimate):
    status, said, _ = estimate(
        [readings(CASE), readings(changed("in_service", 4, False))], "--bad-data"
    )
    facts, words = summary(), "Branch 4 (bus 2 to 4) seems open."
    clean, tripped = facts["times"]
    assert status == 0 and "NOT PLAUSIBLE at time 1" in said and words in said
    assert clean["plausible"] and not tripped["plausible"] and not facts["plausible"]
    assert tripped["bad_data"]["removed"] == [] and tripped["bad_data"]["kept"]
    assert words in tripped["problems"][-1] and words in facts["warnings"][0]


def test_each_scan_of_a_series_has_its_own_suspects(estimate):
    series = [readings(CASE), readings(changed("in_service", 4, False)), np.nan * readings(CASE)]
    status, said, _ = estimate(series, "--identify-errors", "--no-diagnosis")
    assert status == 3 and "At time 1: Branch 4 (bus 2 to 4) seems open." in said
    assert {row["time"] for row in read("out/suspects.csv")} == {"1"}
    assert column(read("out/times.csv"), "suspects").tolist() == [0, 1, 0]


def test_the_absolute_loss_ignores_a_gross_error(estimate):
    values = readings(CASE)
    assert "Plausible, but with --loss absolute" in estimate(values, "--loss", "absolute")[1]
    values[0] += 0.5
    assert estimate(values, "--loss", "absolute")[0] == 0
    buses = read("out/buses.csv")
    np.testing.assert_allclose(voltages(buses), jaxcse.power_flow(CASE), atol=4e-3)
    assert "vm_sigma_pu" not in buses[0]
    assert column(read("out/measurements.csv"), "residual")[0] == pytest.approx(50, abs=1)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--tap-sigma", "1"], "goes with --estimate-taps"),
        (["--estimate-taps", "--tap-sigma", "0"], "--tap-sigma must be positive"),
        (["--estimate-taps", "8,21"], "--estimate-taps: the network has no branch '21'"),
        (["--loss", "absolute", "--bad-data"], "--bad-data needs error bars"),
        (["--identify-errors", "--bad-data"], "leave out --bad-data"),
    ],
)
def test_flags_that_make_no_sense_are_refused(estimate, flags, words):
    status, _, errors = estimate(METERS.value, *flags)
    assert status == 2 and words in errors and not os.path.exists("out")
