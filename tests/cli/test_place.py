"""`jaxcse place`."""

import json
from pathlib import Path

import pytest

import jaxcse
from tests import support


def test_the_placement_is_printed_and_its_file_is_observable(run):
    status, said, errors = run("place", "case14", "--out", "pmus.csv")
    assert (status, errors) == (0, "")
    assert said == "3 PMUs, at bus 2, 6, 9\nNo fewer would do.\nWrote 30 rows to pmus.csv\n"
    assert run("observe", "case14", "pmus.csv")[0] == 0
    assert "No PMU is needed" in run("place", "case14", "--existing", "pmus.csv")[1]


def test_the_flags_reach_the_search(run):
    flags = "--zero-injection", "none", "--forbidden", "2, 9", "--survive-loss", "--json"
    facts = json.loads(run("place", "case14", *flags)[1])
    expected = jaxcse.place_pmus(
        support.network("case14"), zero_injection="none", forbidden=[2, 9], survive_loss=True
    )
    assert (tuple(facts["buses"]), facts["optimal"]) == (expected.buses, True)
    assert "The time ran out" in run("place", "case14", "--time-limit", 0)[1]


def test_count_adds_the_most_accurate_pmus_to_those_that_are_needed(run):
    case = support.network("case14")
    status, said, _ = run("place", "case14", "--count", 5, "--out", "pmus.csv", "--plot", "e.svg")
    assert status == 0 and "2 PMUs for accuracy" in said and "<svg" in Path("e.svg").read_text()
    facts = json.loads(run("place", "case14", "--count", 5, "--json")[1])
    assert facts["buses"] == [2, 6, 9, *facts["chosen"]] and not facts["optimal"]

    scan = jaxcse.simulate(case, None, jaxcse.read_measurements("pmus.csv", case))
    assert scan.bus[scan.kind == "vm"].tolist() == facts["buses"]
    found = jaxcse.Estimator(case, scan).diagnose(scan)
    variance = found.vm_sigma**2 + (abs(found.estimate.voltage) * found.va_sigma) ** 2
    assert facts["rms_error_pu"][-1] == pytest.approx(float(variance.mean()) ** 0.5, rel=1e-6)
    status, _, errors = run("place", "case14", "--count", 4, "--plot", "missing/error.png")
    assert status == 2 and "--plot: missing/error.png cannot be written" in errors


def test_count_beside_a_scan_leaves_out_the_forbidden_buses(run):
    jaxcse.write_measurements(
        "scan.csv", support.scan("case14", "scada"), support.network("case14")
    )
    flags = "place", "case14", "--existing", "scan.csv", "--count", 2, "--json"
    first = json.loads(run(*flags)[1])["buses"]
    second = json.loads(run(*flags, "--forbidden", first[0])[1])["buses"]
    assert len(first) == len(second) == 2 and first[0] not in second


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--forbidden", "1,2,5"], 3, "bus 1 would be unobservable"),
        (["--forbidden", "1,x"], 2, "--forbidden: the network has no bus 'x'"),
        (["--max-sigma", "1e-4"], 3, "Raise max_sigma"),
        (["--count", "2"], 2, "--count must be from 3, which are the PMUs that this network needs"),
        (["--plot", "error.png"], 2, "give --count"),
        (["--count", "4", "--plot", "error.csv"], 2, "--plot must be a .png"),
        (["--out", "pmus.txt"], 2, "--out must be a .csv"),
        (["--existing", "scan.csv", "--out", "./scan.csv"], 2, "--out would replace it"),
    ],
)
def test_a_refusal_says_why(run, flags, status, words):
    jaxcse.write_measurements("scan.csv", support.every_kind(), support.network("case14"))
    found, said, errors = run("place", "case14", *flags)
    assert (found, said) == (status, "") and words in errors
