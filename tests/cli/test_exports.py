"""A historian's export, through the command."""

import os

import numpy as np

from jaxcse.cli.estimating import solving
from tests.cli.test_command import NETWORK, OPTIMUM, SCAN, close, read, summary, voltages, write

STAMPS = [f"03/04/2025 12:0{k}" for k in range(5)]
FLAGS = "--tags", "tags.csv", "--date-order", "dmy"


def write_export():
    """The shared scan at five times, half of it a second late. One meter fails at first."""
    meters = [row | {"name": f"=A{k}"} for k, row in enumerate(read(SCAN))]
    write(
        [{key: cell for key, cell in row.items() if key != "value"} for row in meters], "tags.csv"
    )
    rows = [
        {"Tag": row["name"], "Time": f"{stamp}:0{k % 2}", "Value": row["value"]}
        for k, row in enumerate(meters)
        for stamp in STAMPS
    ]
    for row in rows[40:42]:
        row["Value"] = "Comm Fail"
    write([*rows, rows[0] | {"Tag": "HZ"}], "export.csv")


def test_an_export_goes_through_in_pieces_and_gives_the_known_optimum(run, monkeypatch):
    monkeypatch.setattr(solving, "CHUNK_SCANS", 2)
    monkeypatch.setattr("jaxcse.measurements.parsing.series.MAX_ENTRIES", 30)
    write_export()
    words = "estimate", NETWORK, "export.csv", *FLAGS, "--no-diagnosis", "--out", "out"
    status, said, errors = run(*words, "--within", 1)
    assert status == 0 and "Estimated 5 of 5" in said and "the name 'HZ'" in errors
    times, measurements = read("out/times.csv"), read("out/measurements.csv")
    assert [row["time"] for row in times] == [f"2025-04-03 12:0{k}:00" for k in range(5)]
    used = [int(row["readings_used"]) for row in times]
    assert used[:2] == [used[2] - 1] * 2
    close(voltages(read("out/buses.csv")).reshape(5, -1)[2:], np.tile(OPTIMUM, (3, 1)), atol=1e-6)
    assert (measurements[0]["name"], measurements[0]["row"]) == ("'=A0", "2")
    assert (summary()["tags"], summary()["within"]) == ("tags.csv", 1)

    status, _, errors = run(*words)
    assert status == 3 and "join them with --within" in errors


def test_observe_takes_an_export_and_no_result_replaces_the_tags(run):
    write_export()
    status, said, _ = run("observe", NETWORK, "export.csv", *FLAGS, "--within", 1)
    assert status == 0 and "Observable at 5 of 5 times" in said
    os.rename("tags.csv", "taps.csv")
    flags = "--tags", "taps.csv", *FLAGS[2:]
    status, _, errors = run("estimate", NETWORK, "export.csv", *flags, "--out", ".")
    assert status == 2 and "taps.csv: a result would replace it" in errors
