"""Scans in Excel workbooks."""

import datetime
import io
import re
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxcse.errors import InputError
from jaxcse.io.scans import read_measurements
from tests.scan_tables import CLEAN, NETWORK, assert_clean


@pytest.fixture
def book():
    """`CLEAN`, with true numbers, below a title on the second sheet. E3 is its first value."""
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Scan")
    frame = pd.read_csv(io.StringIO(CLEAN), keep_default_na=False)
    for row in (["Title"], frame.columns, *frame.itertuples(index=False)):
        sheet.append([None if cell == "" else cell for cell in row])
    return book


@pytest.fixture
def read(book, tmp_path):
    def read(edits=(), codec="utf-8", **options):
        """Save the workbook, replace some of its markup and its parts' names, and read it."""
        book.save(saved := io.BytesIO())
        path = tmp_path / "scan.xlsx"
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for member in old.namelist():
                markup = old.read(member).decode().replace(" />", "/>").replace("<v></v>", "<v/>")
                for before, after in edits:
                    markup, member = markup.replace(before, after), member.replace(before, after)
                new.writestr(member, markup.encode("utf-8" if "theme" in member else codec))
        scan = read_measurements(path, NETWORK, **options)
        return scan.layout, scan.value, scan.sigma

    return read


def test_the_sheet_with_the_scan_is_found(read):
    layout, value, sigma = read()
    assert_clean(layout, value, sigma)
    assert layout.line.tolist() == [3, 4, 5, 6, 7]


def test_a_decimal_mark_applies_to_text_alone(book, read):
    book["Scan"]["E4"] = "-3,25"
    assert_clean(*read())
    assert_clean(*read(decimal=","))


def test_stated_dimensions_do_not_hide_rows(read):
    assert_clean(*read([('ref="A1:H7"', 'ref="A1:B3"')]))


def test_several_scans_need_a_sheet(book, read):
    book.copy_worksheet(book["Scan"])["E3"] = 0.9
    with pytest.raises(InputError, match="the sheets 'Scan', 'Scan Copy' each hold a scan"):
        read()
    with pytest.raises(InputError, match="no sheet 'Other'"):
        read(sheet="Other")
    with pytest.raises(InputError, match="found no header"):
        read(sheet="Sheet")
    assert read(sheet="Scan Copy")[1][0] == 0.9


def test_a_formula_counts_only_with_a_stored_result(book, read):
    book["Scan"]["E3"] = "=1+0.021"
    assert_clean(*read([("<v/>", "<v>1.021</v>")]))
    zero = ("<v/>", "<v>0</v>")
    assert read([zero, ('fullCalcOnLoad="1"', "")])[1][0] == 0
    for edits in ([], [zero]):
        with pytest.raises(InputError, match="row 3: the value is a formula with no stored result"):
            read(edits)


def test_cells_that_do_not_hold_what_they_show(book, read):
    sheet = book["Scan"]
    sheet["E3"] = datetime.date(2024, 2, 1)
    sheet["F4"].number_format = "0%"
    sheet.merge_cells("G5:G6")
    with pytest.raises(InputError) as error:
        read()
    assert "row 3: the value '2024-02-01 00:00:00' is not a number" in str(error.value)
    assert "row 4: the sigma '10%' is not a number" in str(error.value)
    assert "row 5: the cells G5:G6 are merged" in str(error.value)


@pytest.mark.parametrize(
    "form",
    ["0.0_%", r"0.0\%", '0.0"%"', '0.0" % of ""rated"""', "0.0*%", "[$%-409]0.0", "0;-0;0;@%"],
)
def test_a_percent_sign_that_is_only_shown_leaves_the_number_alone(book, read, form):
    book["Scan"]["E3"].number_format = book["Scan"]["F4"].number_format = form
    assert_clean(*read())


@pytest.mark.parametrize(
    "form", ["0.0%", "0%_)", r"0\\%", "0__%", '"a"0%"b"', r"\"0%\"", "[Red]0%", '";;;"0%', "0;0%"]
)
def test_a_percentage_is_seen_among_other_marks(book, read, form):
    book["Scan"]["E4"].number_format = form
    with pytest.raises(InputError, match="row 4: the value '-325%' is not a number"):
        read()


# What other programs write: each is the same workbook to a spreadsheet.
SPELLINGS = {
    "another main part": {"edits": [("workbook.xml", "book1.xml")]},
    "another sheet part": {"edits": [("sheet2.xml", "data.xml")]},
    "single quotes": {"edits": [('"', "'")]},
    "spaces": {
        "edits": [("<mergeCell ", "<mergeCell\n  "), ('ref="', 'ref = "'), ('d="1', 'd = "1')]
    },
    "absolute cells": {"edits": [("G5:G6", "$G$5:$G$6")]},
    "utf-16": {"codec": "utf-16"},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_spelling_of_the_markup_hides_nothing(book, read, name):
    edits, codec = SPELLINGS[name].get("edits", []), SPELLINGS[name].get("codec", "utf-8")
    book["Scan"]["E5"] = "=-27013.5"
    assert_clean(*read([("<v/>", "<v>-27013.5</v>"), *edits], codec))

    book["Scan"]["E3"] = "=1.021"
    book["Scan"]["E5"] = -27013.5
    book["Scan"].merge_cells("G5:G6")
    with pytest.raises(InputError) as error:
        read([("<v/>", "<v>0</v>"), *edits], codec)
    assert "row 3: the value is a formula with no stored result" in str(error.value)
    assert re.search("row 5: the cells .* are merged", str(error.value))


def test_text_that_looks_like_markup_is_only_text(book, read):
    book["Scan"]["A1"] = 'mergeCell ref="G5:G6"'
    book["Scan"].merge_cells("J4:J6")  # Beside the table
    assert_clean(*read())


def test_the_size_limit_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr("jaxcse.io.text.MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        read([("<sheetData>", "<sheetData>" + " " * 2**20)])


def test_a_missing_extra_is_named(book, tmp_path, monkeypatch):
    book.save(tmp_path / "scan.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"Install jaxcse\[xlsx\]"):
        read_measurements(tmp_path / "scan.xlsx", NETWORK)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"PK\x03\x04cut", "cut off, damaged"), (b"\xd0\xcf\x11\xe0", "old .xls")],
)
def test_other_binary_files(tmp_path, content, cause):
    (tmp_path / "scan.xlsx").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_measurements(tmp_path / "scan.xlsx", NETWORK)
