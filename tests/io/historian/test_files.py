"""Exports as text, workbooks and Parquet; their limits; and those that are read in pieces."""

import gzip
import io
import sys
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcse.errors import InputError, JaxcseWarning
from jaxcse.io.scans import open_series, read_measurements, read_series
from tests import scan_tables
from tests.io.historian.conftest import LONG, TAGS, TIMES, WIDE, assert_clean, table
from tests.scan_tables import CLEAN, NETWORK

UTC_TIMES = tuple(f"{time}+00:00" for time in TIMES)


def frame(text):
    return pd.read_csv(io.StringIO(text), parse_dates=["time"] if "time" in text else False)


def workbook(**sheets):
    with pd.ExcelWriter(data := io.BytesIO(), "openpyxl") as writer:
        for name, each in sheets.items():
            each.to_excel(writer, sheet_name=name, index=False, startrow=2)
    return data.getvalue()


@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
def test_every_form_of_file_gives_the_same_series(read, text):
    assert_clean(read(gzip.compress(text.encode())))
    assert_clean(read(text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16")))
    assert_clean(read(workbook(data=frame(text))))
    assert_clean(read(frame(text).to_parquet()))


def test_one_workbook_may_hold_the_export_and_its_tags(read, tmp_path):
    assert_clean(read(workbook(tags=frame(TAGS), data=frame(WIDE)), tmp_path / "export.csv"))
    days = workbook(monday=frame(LONG)[:2], tuesday=frame(WIDE))
    with pytest.raises(InputError, match="'monday', 'tuesday' each hold an export"):
        read(days)
    assert_clean(read(days, sheet="tuesday"))


def test_a_workbook_may_have_dates_and_times_apart_and_states(read):
    wide = frame(WIDE).astype({"S5.KV": object}).fillna("Comm Fail")
    apart = wide.assign(date=wide["time"].dt.normalize(), time=wide["time"].dt.time)
    assert_clean(read(workbook(data=apart)))


def test_a_formula_with_no_result_is_not_taken_for_a_gap(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=frame(WIDE))))
    book.active["B5"] = "=PIArcVal(B3,A5)"
    book.save(data := io.BytesIO())
    with pytest.raises(InputError, match="row 5: a cell is a formula with no stored result"):
        read(data.getvalue())


def test_parquet_s_own_types(read):
    wide = frame(WIDE).set_index("time").rename_axis(None)
    assert_clean(read(wide.tz_localize("UTC").tz_convert("Asia/Kolkata").to_parquet()), UTC_TIMES)
    long = frame(LONG).astype({"name": "category"}).assign(good=True)
    nanoseconds = long["time"].astype("datetime64[ns]").astype("int64")
    assert_clean(read(long.assign(time=nanoseconds).to_parquet()), UTC_TIMES)
    seconds = long.assign(time=long["time"] - long["time"][0])
    assert_clean(read(seconds.to_parquet()), ("0", "60", "120"))


def test_tags_and_scans_may_be_parquet_too(read, tmp_path):
    frame(TAGS).to_parquet(tmp_path / "tags.parquet")
    assert_clean(read(WIDE, tmp_path / "tags.parquet"))
    frame(CLEAN).to_parquet(tmp_path / "scan.parquet")
    scan = read_measurements(tmp_path / "scan.parquet", NETWORK)
    scan_tables.assert_clean(scan.layout, scan.value, scan.sigma)


def test_damaged_parquet_and_a_missing_extra_are_named(read, monkeypatch):
    data = frame(WIDE).to_parquet()
    with pytest.raises(InputError, match="Parquet file is cut off or damaged"):
        read(data[:-50])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"Install jaxcse\[parquet\]"):
        read(data)


def test_a_code_page_serves_the_export_and_its_tags(read, tmp_path):
    (tags := tmp_path / "cyrillic.csv").write_text("name,kind,bus,sigma\nЩит,vm,5,1\n", "cp1251")
    export = "time,Щит\n0,1\n".encode("cp1251")
    assert read(export, tags, encoding="cp1251")[1].layout.name.tolist() == ["Щит"]
    with pytest.warns(JaxcseWarning, match="was read as cp1252"):
        assert read(export, tags)[1].value.tolist() == [[1]]


@pytest.mark.parametrize(
    ("limit", "size", "message"),
    [
        ("io.historian.table.MAX_TEXT", 100, "the file is over the limit of 100 characters"),
        ("io.historian.table.MAX_LINE", 30, "a line is over the limit of 30 characters"),
        ("io.historian.table.MAX_COLUMNS", 3, "over the limit of 3 columns"),
        ("io.historian.table.MAX_CELLS", 12, "over the limit of 12 cells"),
        ("io.historian.readings.MAX_STAMPS", 2, "over the limit of 2 distinct time stamps"),
        ("measurements.parsing.series.MAX_ENTRIES", 8, "limit of 8 entries.* in pieces"),
    ],
)
def test_each_limit_is_named(read, monkeypatch, limit, size, message):
    monkeypatch.setattr(f"jaxcse.{limit}", size)
    with pytest.raises(InputError, match=message):
        read(WIDE)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("jaxcse.io.text._CHUNK", 1001)
    monkeypatch.setattr("jaxcse.io.historian.table.BATCH_CELLS", 500)
    monkeypatch.setattr("jaxcse.io.historian.spool.BLOCK", 300)


@pytest.mark.usefixtures("small_pieces")
def test_a_character_across_the_end_of_the_first_piece(read):
    _, scans = read("x" * 999 + "€\ntime,Süd 0\n0,2\n", many(1)[1])
    assert scans.value.tolist() == [[2]]


def many(count):
    names = [f"Süd {k}" for k in range(count)]
    return names, {"name": names, "kind": "p", "bus": 5, "sigma": 1, "unit": "pu"}


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("order", ["time", "tag", "none"])
def test_an_export_of_many_blocks_may_have_its_rows_in_any_order(read, order):
    rng, (names, tags) = np.random.default_rng(0), many(20)
    value, is_good = rng.normal(size=(100, 20)), rng.random((100, 20)) < 0.8
    rows = [
        (10 * t + k % 3, names[k], value[t, k], 192 * is_good[t, k]) for t, k in np.ndindex(100, 20)
    ]
    rows += rows[::7]
    keys = {"time": lambda row: row[0], "tag": lambda row: row[1], "none": lambda _: rng.random()}
    times, scans = read(table("t,tag,value,quality", sorted(rows, key=keys[order])), tags, within=2)
    assert times == tuple(str(10 * t) for t in range(100))
    np.testing.assert_array_equal(scans.value, np.where(is_good, value, np.nan))


@pytest.mark.usefixtures("small_pieces")
def test_the_memory_for_pieces_is_far_below_that_of_the_whole(tmp_path):
    (names, tags), path = many(200), tmp_path / "export.csv"
    path.write_text(table(",".join(["time", *names]), [[t] * 201 for t in range(600)]), "utf-8")
    whole = read_series(path, NETWORK, tags=tags)[1]
    tracemalloc.start()
    try:
        with open_series(path, NETWORK, tags=tags) as series:
            assert all((series.numbers(t, t + 1)[0] == t).all() for t in range(600))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (whole.value.nbytes + whole.sigma.nbytes) / 3
