"""The command, as a user runs it. Most tests share one small network, which compiles once."""

import csv
import inspect
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import chdtrc

import jaxcse
from jaxcse.cli import arguments, console
from jaxcse.cli.estimating import solving
from tests import support
from tests.io.test_results import contents

close = np.testing.assert_allclose

CASE = support.DATA / "small-dead-bus"
NETWORK, SCAN = CASE / "network.m", CASE / "scan.csv"


@pytest.fixture
def estimate(run):
    return lambda scan, *flags, network=NETWORK: run(
        "estimate", network, scan, "--out", "out", *flags
    )


def read(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write(rows, path="scan.csv", **form):
    with open(path, "w", newline="", encoding=form.pop("encoding", "utf-8")) as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(k for row in rows for k in row)), **form)
        writer.writeheader()
        writer.writerows(rows)
    return path


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def voltages(rows):
    return column(rows, "vm_pu") * np.exp(1j * np.radians(column(rows, "va_deg")))


def summary():
    return json.loads(Path("out/summary.json").read_text(), parse_constant=pytest.fail)


def changed(changes, **columns):
    """The shared scan, with other cells in some rows."""
    return [row | columns | changes.get(k, {}) for k, row in enumerate(read(SCAN))]


OPTIMUM = voltages(read(CASE / "expected.csv"))
GROSS = {8: {"value": "1.2"}}
ONLY_BRANCH_1 = {k: {"value": ""} for k in (2, 3, 4, 5, 6, 7, 9)}


def test_the_files_hold_the_known_optimum(estimate):
    status, said, errors = estimate(SCAN)
    assert (status, errors) == (0, "") and "Converged" in said and "PLAUSIBLE" not in said
    buses, branches, facts = read("out/buses.csv"), read("out/branches.csv"), summary()
    close(voltages(buses), OPTIMUM, atol=1e-6)
    close(column(buses, "vm_kv"), 110 * abs(OPTIMUM), atol=1e-4)
    apparent = np.hypot(*(column(branches, name)[0] for name in ("p_from_mw", "q_from_mvar")))
    close(3**0.5 * column(buses, "vm_kv")[0] * column(branches, "i_from_ka")[0], apparent)
    assert (column(buses, "vm_sigma_pu")[:4] > 0).all()

    known = json.loads((CASE / "case.json").read_text())["objective"]
    assert facts["objective"] == pytest.approx(known, rel=1e-5)
    assert (facts["format_version"], facts["status"], facts["plausible"]) == (1, "converged", True)
    assert sorted(facts["files"]) == sorted(os.listdir("out"))
    rows = read("out/measurements.csv")
    assert column(rows, "value").tolist() == column(read(SCAN), "value").tolist()
    close((column(rows, "weighted_residual") ** 2).sum(), known, rtol=1e-5)
    close(column(rows, "redundancy").sum(), facts["degrees_of_freedom"])


def test_a_spreadsheets_file_keeps_its_units_and_names(estimate):
    first = read(SCAN)[0]
    kilowatts = {name: f"{1e3 * float(first[name]):.4f}" for name in ("value", "sigma")}
    rows = changed({0: kilowatts | {"unit": "kW", "name": "=Щит"}})
    rows = [row | {k: row[k].replace(".", ",") for k in kilowatts} for row in rows]
    write(rows, delimiter=";", encoding="cp1251")
    assert estimate("scan.csv", "--decimal", ",", "--encoding", "cp1251", "--no-diagnosis")[0] == 0
    close(voltages(read("out/buses.csv")), OPTIMUM, atol=1e-6)
    row = read("out/measurements.csv")[0]
    assert (row["name"], row["unit"], row["sigma"]) == ("'=Щит", "kW", "500")
    assert float(row["estimate"]) == pytest.approx(1e3 * column(read("out/buses.csv"), "p_mw")[0])
    assert "normalized_residual" not in row


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [({}, None), (GROSS, "chi-square"), ({k: {"value": "1.6"} for k in (8, 9)}, "outside 0.6")],
)
def test_the_summary_says_why_an_estimate_is_implausible(estimate, changes, doubt):
    status, said, _ = estimate(write(changed(changes)))
    facts = summary()
    assert (status, facts["plausible"]) == (0, not doubt)
    assert facts["p_value"] == pytest.approx(
        chdtrc(facts["degrees_of_freedom"], facts["objective"])
    )
    assert "NOT PLAUSIBLE" in said and doubt in said if doubt else "NOT" not in said
    assert ("\nPlausible. The readings fit the network.\nWrote" in said) == (not doubt)


def test_the_verdict_names_a_reading_that_the_chi_square_test_misses(estimate):
    """Many good readings hide one of 5 sigmas in the objective."""
    assert estimate(SCAN)[0] == 0
    rows = zip(read(SCAN), read("out/measurements.csv"), strict=True)
    exact = [row | {"value": found["estimate"]} for row, found in rows]
    wrong = exact[8] | {"value": float(exact[8]["value"]) + 5 * float(exact[8]["sigma"])}
    status, said, _ = estimate(write([*exact * 4, wrong]))
    assert (status, summary()["plausible"]) == (0, True)
    assert "Plausible as a whole, but the largest normalised residual is too large" in said


def test_the_verdict_claims_no_fit_without_a_spare_reading(estimate):
    absent = {k: {"value": ""} for k in (4, 5, 6, 7, 9)}
    status, said, _ = estimate(write(changed(absent)))
    assert (status, summary()["degrees_of_freedom"]) == (0, 0)
    assert "Plausible, but no reading is spare" in said


def test_bad_data_is_removed_and_shown(estimate):
    assert estimate(write(changed({2: {"value": ""}})))[0] == 0
    without = voltages(read("out/buses.csv"))
    status, said, _ = estimate(write(changed({2: {"value": "60"}})), "--bad-data", "--threshold", 4)
    assert status == 0 and "Removed above 4.00 sigma: scan.csv, row 4" in said
    assert summary()["bad_data"]["removed"] == [4] and summary()["plausible"]
    assert "Plausible. After these corrections, the readings fit the network." in said
    close(voltages(read("out/buses.csv")), without, atol=1e-9)
    (row,) = [row for row in read("out/measurements.csv") if row["removed"] == "True"]
    assert (row["value"], row["used"]) == ("60", "False") and float(row["residual"]) > 20


def test_pictures_come_and_go_with_their_run(estimate):
    assert estimate(SCAN, "--plot")[0] == 0
    pictures = [data for name, data in contents(Path("out")).items() if name.endswith(".png")]
    assert len(pictures) == 5 and all(data.startswith(b"\x89PNG") for data in pictures)
    assert estimate(SCAN)[0] == 0 and not list(Path("out").glob("*.png"))


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        ({1: {"kind": "watts"}}, [], "row 3"),
        ({}, ["--tolerance", "-1"], "tolerance must be a positive number"),
        ({}, ["--zero-injection", "2,99"], "no bus '99'"),
        ({}, ["--method", "best"], "invalid choice"),
        ({}, ["--threshold", "3"], "goes with --bad-data"),
        ({}, ["--sheet", "Monday"], "not a workbook"),
        ({}, ["--out", "scan.csv/out"], "cannot write"),
        ({}, ["--out", ""], "--out needs"),
    ],
)
def test_bad_input_is_named_and_leaves_the_earlier_files(estimate, changes, flags, cause):
    estimate(SCAN)
    before = contents(Path("out"))
    status, said, errors = estimate(write(changed(changes)), *flags)
    assert (status, said) == (2, "") and cause in errors
    assert contents(Path("out")) == before


def test_the_scan_is_never_overwritten(estimate):
    os.mkdir("out")
    status, _, errors = estimate(shutil.copy(SCAN, "out/measurements.csv"))
    assert status == 2 and "would replace it" in errors


@pytest.mark.parametrize(
    ("trouble", "expected", "message"),
    [(KeyboardInterrupt, 130, "Interrupted"), (MemoryError, 1, "Unexpected MemoryError")],
)
def test_no_traceback(estimate, monkeypatch, trouble, expected, message):
    def fail(*_):
        raise trouble

    monkeypatch.delenv("JAXCSE_DEBUG")
    monkeypatch.setattr(solving.Job, "one", fail)
    status, _, errors = estimate(SCAN)
    assert status == expected and errors.startswith(f"jaxcse: error: {message}")
    assert errors.count("\n") == 1 and not os.listdir()


def test_a_warning_is_one_plain_line(estimate):
    status, _, errors = estimate(write(changed({}, time_utc="noon")))
    assert status == 0 and errors.startswith("jaxcse: warning: ") and errors.count("\n") == 1
    assert summary()["warnings"] == [errors.removeprefix("jaxcse: warning: ").rstrip("\n")]
    assert estimate(SCAN)[0] == 0 and summary()["warnings"] == []


@pytest.mark.parametrize("out", ["field.csv", "./field.csv", "link.csv"])
@pytest.mark.parametrize("words", [("simulate", "--layout"), ("place", "--existing")])
def test_an_input_is_never_the_output(run, words, out):
    os.link(shutil.copy(SCAN, "field.csv"), "link.csv")
    status, _, errors = run(words[0], NETWORK, words[1], "field.csv", "--out", out)
    assert status == 2 and "field.csv: --out would replace it" in errors
    assert Path("field.csv").read_bytes() == SCAN.read_bytes()


@pytest.mark.parametrize("number", console.STOP_SIGNALS)
@pytest.mark.parametrize(
    "words",
    [
        ("estimate", NETWORK, SCAN, "--out", "new/out"),
        ("simulate", NETWORK, "--layout", SCAN, "--out", "new.csv"),
    ],
)
def test_a_signal_to_stop_leaves_nothing_behind(run, monkeypatch, words, number):
    def stop(_):
        assert os.listdir() and callable(signal.getsignal(number))
        signal.raise_signal(number)

    monkeypatch.setattr(os, "fsync", stop)
    before = signal.signal(number, signal.SIG_DFL)
    try:
        status, _, errors = run(*words)
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)
    assert status == 128 + number and number.name in errors and not os.listdir()


def test_an_ignored_signal_stays_ignored():
    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        with console.tidy_stop():
            assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGTERM, before)


def test_an_unobservable_scan_is_refused_explained_or_estimated_in_part(run, estimate):
    scan = write(changed(ONLY_BRANCH_1))
    status, _, errors = estimate(scan, "--no-diagnosis")
    assert status == 3 and "Buses 3, 4 are unobservable" in errors and not os.path.exists("out")

    assert run("observe", NETWORK, SCAN)[0] == 0
    status, said, _ = run("observe", NETWORK, scan, "--json")
    found = json.loads(said)
    assert (status, found["unobservable_buses"], len(found["suggestions"])) == (3, [3, 4], 2)
    lines = run("observe", NETWORK, scan)[1].splitlines()
    assert lines[0] == "The readings leave 2 buses unobservable: bus 3, 4"
    assert lines[1:3] == ["The network falls into 3 observable islands:", "  2 buses: bus 1, 2"]
    assert lines[-3] == "To make every bus observable, add 2 readings:"

    status, said, _ = estimate(scan, "--observable-part", "--no-diagnosis")
    assert (
        status == 0 and "left empty: bus 3, 4" in said and summary()["unobservable_buses"] == [3, 4]
    )
    u = voltages(read("out/buses.csv"))
    assert np.isnan(u).tolist() == [False, False, True, True, False]
    close(u[:2], OPTIMUM[:2], atol=0.01)


SERIES = {
    "08:00": {},
    "08:01": ONLY_BRANCH_1,
    "08:02": GROSS,
    "=now": {0: {"value": ""}},
    "08:04": {},
}


def write_series(times):
    rows = [row for time in times for row in changed(SERIES[time], time=time)]
    return write([row for row in rows if row["value"]], "series.csv")


def test_a_series_equals_its_scans_and_outlives_a_failed_one(run, estimate, monkeypatch):
    monkeypatch.setattr(solving, "CHUNK_SCANS", 2)
    status, said, errors = estimate(write_series(SERIES), "--no-diagnosis", "--plot")
    assert status == 3 and "Estimated 4 of 5" in said and "NOT PLAUSIBLE at time 08:02" in said
    assert "5 of 5 scans done" in errors and "At time 08:01: Unobservable at bus 3, 4." in errors
    times, buses, facts = read("out/times.csv"), read("out/buses.csv"), summary()
    assert [row["time"] for row in times] == ["08:00", "08:01", "08:02", "'=now", "08:04"]
    assert [row["time"] for row in buses[::5]] == [row["time"] for row in times]
    assert (facts["status"], facts["scans_failed"], facts["plausible"]) == ("incomplete", 1, False)
    assert times[1]["status"] == "unobservable" and "times.png" in facts["files"]
    for changes, u in zip(SERIES.values(), voltages(buses).reshape(5, 5), strict=True):
        if changes is ONLY_BRANCH_1:
            assert np.isnan(u).all()
        else:
            assert estimate(write(changed(changes)), "--no-diagnosis")[0] == 0
            close(u, voltages(read("out/buses.csv")), atol=1e-7)
    assert not os.path.exists("out/times.csv")
    assert "Plausible" not in said

    status, said, _ = run("observe", NETWORK, "series.csv")
    assert status == 3 and "4 of 5 times.\nTime 08:01:\nThe readings leave 2 buses" in said
    assert estimate("series.csv", "--no-diagnosis", "--observable-part")[0] == 0
    assert column(read("out/times.csv"), "unobservable_buses").tolist() == [0, 2, 0, 0, 0]
    said = estimate(write_series(["08:00", "08:04"]), "--no-diagnosis")[1]
    assert "Plausible at every time that has an estimate." in said


def test_bad_data_in_a_series(estimate):
    assert estimate(write_series(["08:00", "08:01", "08:02"]), "--bad-data")[0] == 3
    assert column(read("out/times.csv"), "removed").tolist() == [0, 0, 1]


def test_a_series_with_no_estimate_writes_nothing(estimate):
    rows = [row for time in "12" for row in changed(ONLY_BRANCH_1, time=time)]
    status, _, errors = estimate(write(rows), "--no-diagnosis")
    assert status == 3 and "No scan has an estimate" in errors and not os.path.exists("out")


def test_simulate(run):
    def values(*flags):
        assert run("simulate", NETWORK, "--layout", SCAN, "--out", "new.csv", *flags)[0] == 0
        return column(read("new.csv"), "value")

    exact, sigma = values("--no-noise"), column(read(SCAN), "sigma")
    assert (abs(exact - column(read(SCAN), "value")) < 4 * sigma).all()
    assert (values("--seed", 1) == values("--seed", 1)).all()
    assert (values("--seed", 1) != values("--seed", 2)).all()
    noise = (values("--scans", 200).reshape(200, -1) - exact) / sigma
    assert abs(noise.mean()) < 0.1 and (abs(noise.std(axis=0) - 1) < 0.2).all()
    assert run("simulate", NETWORK, "--layout", "E", "--out", "new.csv")[0] == 2


def test_demo(run):
    status, said, _ = run("demo", NETWORK, "--layout", "pmu")
    shown = {line[:12].strip(): line[12:] for line in said.splitlines()}
    assert status == 0 and shown["Kernel"] in ("avx2", "portable")
    assert 0 < float(shown["Error"].split()[0]) < 0.01
    assert {"Network", "Matrix", "Iterations", "First call", "Repeat"} < shown.keys()


def test_help_and_version(run):
    assert set(arguments.OPTIONS) == set(inspect.signature(jaxcse.Estimator).parameters) - {
        "taps",
        "network",
        "scan",
    }
    assert run("--version")[:2] == (0, f"jaxcse {jaxcse.__version__}\n")
    for command in "estimate", "observe", "simulate", "demo":
        assert command in run("--help")[1] and "NETWORK" in run(command, "--help")[1]
    assert run()[0] == 2


def test_a_process_with_a_closed_pipe_fills_its_own_cache(tmp_path):
    """`observe` compiles little. Neither it nor `import jaxcse` may load the heavy extras."""
    program = """
import runpy, sys
sys.modules.update(matplotlib=None, pandas=None)
runpy.run_module("jaxcse", run_name="__main__")
"""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    env |= dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path))
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-c", program, "observe", NETWORK, SCAN]
    ended = subprocess.run(command, env=env, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, b"")
    assert list(tmp_path.glob("**/jaxcse/*-cache"))


def test_a_later_run_compiles_nothing_whatever_its_readings_and_tolerance(estimate):
    assert estimate(SCAN)[0] == 0
    first, steps = read("out/buses.csv"), summary()["iterations"]
    with support.count_compilations() as compilations:
        assert estimate(write(changed(GROSS)))[0] == 0
        assert estimate(SCAN, "--tolerance", "0.01")[0] == 0
        assert summary()["iterations"] < steps
        assert estimate(SCAN)[0] == 0
    assert not compilations
    assert read("out/buses.csv") == first
