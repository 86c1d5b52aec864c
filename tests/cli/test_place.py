"""`jaxcse place`."""

import json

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


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--forbidden", "1,2,5"], 3, "bus 1 would be unobservable"),
        (["--forbidden", "1,x"], 2, "--forbidden: the network has no bus 'x'"),
        (["--out", "pmus.txt"], 2, "--out must be a .csv"),
        (["--existing", "scan.csv", "--out", "./scan.csv"], 2, "--out would replace it"),
    ],
)
def test_a_refusal_says_why(run, flags, status, words):
    jaxcse.write_measurements("scan.csv", support.every_kind(), support.network("case14"))
    found, said, errors = run("place", "case14", *flags)
    assert (found, said) == (status, "") and words in errors
