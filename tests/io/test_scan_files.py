"""Scans in text files, as people and their programs save them."""

import gzip
import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.errors import InputError, JaxcseWarning
from jaxcse.io.scans import read_measurements, read_series
from tests.scan_tables import CLEAN, HEADER, NETWORK, assert_clean

SEMICOLONS = CLEAN.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "scan.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_measurements(path, NETWORK, **options)

    return read


def each_line(template, text=CLEAN):
    return "".join(template.format(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN[:-1],
    "semicolons": SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": GERMAN.replace("27013", "27.013"),
    "thousands spaces": GERMAN.replace("27013", "27\N{NO-BREAK SPACE}013"),
    "thousands commas": CLEAN.replace("-27013.5", '"-27,013.5"'),
    "minus signs": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "upper case": CLEAN.upper(),
    "spaces": each_line(" {}\N{NO-BREAK SPACE}", CLEAN.replace(",", " , ")),
    "all quoted": each_line('"{}"', CLEAN.replace(",", '","')),
    "titles": 'The 5" scan; kind, value\n\n,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,\n"),
    "comments": CLEAN + "# p,5,,,1,1,MW,rtu\n#end\n",
    "repeated header": CLEAN.replace("p,,2", f"\ufeff{HEADER}p,,2"),
    "extra columns": each_line('note,{},"two\nlines"'),
    "trailing commas": HEADER + each_line("{},", CLEAN.removeprefix(HEADER)),
    "short rows": CLEAN.replace(",rtu", ""),
    "whole numbers with a point": CLEAN.replace(",5,", ",5.0,").replace(",2,from", ",2.0,from"),
    "NA for blanks": CLEAN.replace(",,", ",NA,").replace(",,", ",NA,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_scan(read, form):
    scan = read(FORMS[form])
    assert_clean(scan.layout, scan.value, scan.sigma)


FAULTS = {
    "the file is empty": " \n",
    "the table has no readings": HEADER,
    "found no header": CLEAN.removeprefix(HEADER),
    "needs a column 'sigma'. It has 'kind', ": CLEAN.replace("sigma", "std"),
    "more than one column is called 'value'": CLEAN.replace("device", "Value"),
    "row 6: the file ends after 6 of the row's 8 cells": CLEAN[:-8],
    "row 2: the row has 9 cells, but the header 8": CLEAN.replace("1.021", "1,021"),
    "row 3: the row has 5 cells": "kind,bus,value,sigma\np,5,1,2\np,5,1,5,\n",
    "row 7: a quotation mark is not closed": CLEAN + 'p,5,,,1,1,MW,"rtu\n',
    "row 2: a quotation mark is not closed": CLEAN.replace("pmu", '"pmu'),
    "row 2: the value '#DIV/0!' is not a number": CLEAN.replace("1.021", "#DIV/0!"),
    "row 2: the value '1,2,3' is not a number": GERMAN.replace("1,021", "1,2,3"),
    "the gzip archive is cut off": FORMS["gzip"][:-12],
    "the gzip archive is damaged": FORMS["gzip"][:-8] + bytes(8),
    "cut off or is not utf-16": FORMS["utf-16"][:-1],
    "holds zero bytes": CLEAN + "\0\0",
    "over the limit of 1,000 columns": HEADER[:-1] + ",x" * 1000,
    "over the limit of 100,000 characters": CLEAN + "," * 100_001,
    "over the limit of 5,000,000 rows": CLEAN + "\n" * 5_000_000,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_file_is_named_with_its_cause(read, cause):
    with pytest.raises(InputError, match=rf"scan\.csv.*{re.escape(cause)}"):
        read(FAULTS[cause])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"decimal": ";"}, "decimal must be"),
        ({"decimal": ","}, "'0.005' is not a number with the decimal mark ','"),
        ({"encoding": "ascii"}, "is not ascii"),
        ({"encoding": "runes"}, "not a known text encoding"),
        ({"sheet": "Scan"}, "not a workbook"),
    ],
)
def test_bad_options(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, **options)


def test_bad_paths(tmp_path):
    for path in (tmp_path, tmp_path / "none.csv"):
        with pytest.raises(InputError, match="cannot read the file"):
            read_measurements(path, NETWORK)
    with pytest.raises(InputError, match="takes a path and a Network, not Network and str"):
        read_measurements(NETWORK, "scan.csv")


def test_the_size_limit_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr("jaxcse.io.text.MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 2**20))


def test_faults_of_form_and_of_content_come_together_with_their_lines(read):
    rows = 'p,6,,,1,1,MW,"two\nlines"\n\np,5,,,1,1,MW,a,b\np,5,,,1,1,MW,\np,5,,,x,1,MW,\n'
    with pytest.raises(InputError, match="3 rows are wrong") as error:
        read("Title\n" + HEADER + rows)
    assert re.findall(r"scan\.csv, row (\d+)", str(error.value)) == ["3", "6", "8"]


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_long_file_keeps_its_rows_in_order(read, quote):
    rows = [f"p,5,{quote}{k}{quote},1\n" for k in range(1500)]
    scan = read("kind,bus,value,sigma\n" + "".join(rows))
    np.testing.assert_array_equal(scan.value, np.arange(1500) / 100)
    np.testing.assert_array_equal(scan.layout.line, np.arange(1500) + 2)


@pytest.mark.parametrize(
    ("value", "sigma", "options", "expected"),
    [
        ("1,234", "0,5", {}, 1.234),
        ("1.234", "0.5", {}, 1.234),
        ("1.234", "1.000,5", {}, 1234),
        ("1.234", "1", {"decimal": ","}, 1234),
        ("1,234", "1", {"decimal": ","}, 1.234),
        ("1,234", "1", {"decimal": "."}, 1234),
        ("1 234,567", "1", {}, 1234.567),
        ("1,5e3", "0.5", {}, 1500),
    ],
)
def test_the_file_or_the_user_settles_the_decimal_mark(read, value, sigma, options, expected):
    scan = read(f"kind;bus;value;sigma;unit\np;5;{value};{sigma};pu\n", **options)
    assert scan.value.tolist() == [expected]


@pytest.mark.parametrize(
    ("value", "sigma"), [("1,234", "1"), ("1.234", "1"), ("1.234", "0,5"), ("1,234", "0.5")]
)
def test_a_number_in_doubt_is_not_guessed(read, value, sigma):
    with pytest.raises(InputError, match=f"row 2: the value '{value}' could be .* option decimal"):
        read(f"kind;bus;value;sigma\np;5;{value};{sigma}\n")


def test_a_guessed_code_page_is_owned_up_to(read):
    content = "kind,bus,value,sigma,name\np,5,1,1,Юг\n".encode("cp1251")
    with pytest.warns(JaxcseWarning, match="read as cp1252.*option encoding"):
        read(content)
    assert read(content, encoding="cp1251").layout.name.tolist() == ["Юг"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-be"])
@pytest.mark.parametrize("name", ["µPMU", "€5", "Tromsø", "L\N{RIGHT SINGLE QUOTATION MARK}Île"])
def test_one_word_at_the_end_of_a_long_file_settles_its_encoding(read, name, encoding):
    text = "kind,bus,value,sigma,name\n" + f"#{' ' * 9999}\n" * 30 + f"p,5,1,1,{name}\n"
    with warnings.catch_warnings(action="ignore", category=JaxcseWarning):
        assert read(text.encode(encoding)).layout.name.tolist() == [name]


def test_a_cut_inside_the_last_cell_gets_a_warning(read):
    with pytest.warns(JaxcseWarning, match=r"row 3: the file may be cut off.*sigma '0\.0'"):
        read("kind,bus,value,sigma\nvm,5,1,0.005\nvm,7,1,0.0")


PIECES = [*re.split(r"([,\n])", CLEAN), *"\"';\t#.-e\r\0", "time", "to_bus", "1e999", "9" * 30]
EDITS = st.tuples(
    st.integers(0, len(CLEAN)),
    st.integers(0, 12),
    st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=3),
)


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(FORMS)), st.lists(EDITS, min_size=1, max_size=4))
def test_a_damaged_file_gives_a_scan_or_an_input_error(tmp_path_factory, form, edits):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for start, length, new in edits:
        content = content[:start] + new + content[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore", category=JaxcseWarning), suppress(InputError):
        _, scan = read_series(path, NETWORK)
        assert not np.isinf(np.asarray(scan.value)).any()
        assert (np.asarray(scan.sigma) >= 0).all()
        assert (scan.layout.bus(NETWORK.topology) >= 0).all()
