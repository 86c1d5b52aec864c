"""Writing tables and scans."""

import csv
import dataclasses
import io

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.errors import InputError
from jaxcse.io.scans import read_measurements, read_series, write_measurements
from jaxcse.io.tables import format_table, unguard, write_table
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.parsing.columns import parse_columns
from jaxcse.measurements.scan import Measurements
from tests.scan_tables import CLEAN, NETWORK


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN, encoding="utf-8")
    return read_measurements(tmp_path / "clean.csv", NETWORK)


def test_cells():
    columns = {
        "bus": (-1, "-1", None),
        "p": jnp.array([0.1 + 0.2, np.nan, -np.inf]),
        "ok": np.array([True, False, True]),
        "=name": np.array(["@x", 'a,"b"', " +1"]),
    }
    assert format_table(columns).splitlines() == [
        "bus,p,ok,'=name",
        "-1,0.30000000000000004,True,'@x",
        '\'-1,,False,"a,""b"""',
        ",-inf,True,' +1",
    ]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.text("=+-@'\", \t\nab", max_size=5))
def test_text_is_never_a_formula_and_reads_back(text):
    _, [cell] = csv.reader(io.StringIO(format_table({"name": [text]})))
    assert not cell.lstrip().startswith(tuple("=+-@"))
    assert unguard(cell) == text


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write_table(tmp_path / "a.csv", {"x": [1]})
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match=r"a\.csv: cannot write the file: No space left"):
        write_table(tmp_path / "a.csv", {"x": [2]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["x\n1\n"]


def test_a_scan_is_written_as_it_was_given(scan, tmp_path):
    write_measurements(tmp_path / "out.csv", scan, NETWORK)
    written = (tmp_path / "out.csv").read_text(encoding="utf-8")
    assert written.replace(".0,", ",") == CLEAN


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_a_scan_reads_back_to_full_precision(tmp_path, name):
    columns = {"kind": "im", "bus": 5, "unit": ["A", "kA", "pu", "A"] * 50, "value": 1, "sigma": 1}
    names = ["=A1", "'=A1", 'a,"b"', "Süd\n2"] * 50
    layout = parse_columns(NETWORK, columns | {"name": names})[0]
    value, sigma = np.random.default_rng(0).lognormal(0, 5, (2, 200))
    value[0], sigma[1:3] = np.nan, (0, np.inf)
    write_measurements(tmp_path / name, Measurements(layout, value, sigma), NETWORK)
    back = read_measurements(tmp_path / name, NETWORK)
    assert (back.layout.structure, back.layout.name.tolist()) == (layout.structure, names)
    np.testing.assert_allclose([back.value, back.sigma], [value, sigma], rtol=np.finfo(float).eps)


def test_phasors_read_back_where_the_devices_do_not_tell_them(tmp_path):
    kind = [Kind.VM, Kind.VM, Kind.VA, Kind.VM, Kind.VA]
    layout = plain_layout(NETWORK.topology, kind, Side.BUS, [1, 1, 1, 2, 2], [-1, 2, 1, -1, -1])
    write_measurements(tmp_path / "out.csv", Measurements(layout, *np.ones((2, 5))), NETWORK)
    assert read_measurements(tmp_path / "out.csv", NETWORK).layout.structure == layout.structure


def test_a_series_reads_back(scan, tmp_path):
    scans = scan.replace(value=jnp.stack([scan.value, scan.value.at[1].set(np.nan)]))
    write_measurements(tmp_path / "out.csv", scans, NETWORK, times=[-1, "noon"])
    times, back = read_series(tmp_path / "out.csv", NETWORK)
    assert (times, back.layout.structure) == (("-1", "noon"), scan.layout.structure)
    np.testing.assert_array_equal(back.value, scans.value)
    np.testing.assert_array_equal(back.sigma, [scan.sigma] * 2)


def test_what_cannot_be_written(scan, tmp_path):
    def refused(cause, scan, name="out.csv", **options):
        with pytest.raises(InputError, match=cause):
            write_measurements(tmp_path / name, scan, NETWORK, **options)

    def with_layout(**fields):
        return Measurements(dataclasses.replace(scan.layout, **fields), scan.value, scan.sigma)

    refused("as a .csv or a .csv.gz", scan, "out.xlsx")
    refused("cannot write the file", scan, "missing/out.csv")
    refused("another network", with_layout(connectivity_digest=b""))
    refused("custom measurement", with_layout(kind=np.full(5, Kind.CUSTOM)))
    refused("needs one of `times`", scan.replace(value=np.ones((2, 5))))
    refused("a time of its own", scan, times=["a", "a"])
