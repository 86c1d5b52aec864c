"""Files that hold the scans of many times."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.errors import InputError
from jaxcse.io.scans import read_measurements, read_series
from jaxcse.measurements.parsing.columns import parse_columns, parse_rows
from jaxcse.measurements.parsing.row_errors import RowErrors
from jaxcse.measurements.parsing.series import stack
from tests.scan_tables import CLEAN, NETWORK, assert_clean

HEADER = "time,kind,bus,value,sigma,unit\n"
SERIES = HEADER + (
    "10:15,vm,5,1.01,0.01,pu\n"
    "10:00,p,7,3000,1000,kW\n"
    "10:15,va,5,0.2,0.02,rad\n"
    "10:15,p,7,1,2,MW\n"
    "10:15,p,7,2,2,MW\n"
    "10:00,vm,5,1.02,0.01,pu\n"
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "series.csv"


def test_scans_share_the_union_of_their_readings(path):
    path.write_text(SERIES)
    times, scans = read_series(path, NETWORK)
    nan, inf = np.nan, np.inf
    assert times == ("10:15", "10:00")
    assert scans.layout.partner.tolist() == [2, -1, 0, -1, -1]
    assert scans.layout.line.tolist() == [2, 3, 4, 6, 7]
    np.testing.assert_array_equal(
        scans.value, [[1.01, 0.01, 0.2, 0.02, nan], [nan, 0.03, nan, nan, 1.02]]
    )
    np.testing.assert_array_equal(
        scans.sigma, [[0.01, 0.02, 0.02, 0.02, inf], [inf, 0.01, inf, inf, 0.01]]
    )


def test_a_file_with_no_times_is_one_scan(path):
    path.write_text(CLEAN, encoding="utf-8")
    times, scan = read_series(path, NETWORK)
    assert times is None
    assert_clean(scan.layout, scan.value, scan.sigma)


def test_read_measurements_takes_one_time_only(path):
    path.write_text(SERIES.replace("10:15", "10:00").replace("vm,5,1.02", "vm,7,1.02"))
    assert read_measurements(path, NETWORK).value.shape == (6,)
    assert read_series(path, NETWORK)[1].value.shape == (1, 6)
    path.write_text(SERIES)
    with pytest.raises(InputError, match=r"series\.csv: .* 2 times .*read_series"):
        read_measurements(path, NETWORK)


def test_a_date_is_part_of_the_time(path):
    path.write_text(f"date,{HEADER}1 May,10:00,p,7,1,1,MW\n2 May,10:00,p,7,2,1,MW\n")
    assert read_series(path, NETWORK)[0] == ("1 May 10:00", "2 May 10:00")


def test_the_spacing_of_a_name_makes_no_other_reading(path):
    path.write_text(f"name,{HEADER}a b,1,p,7,1,1,MW\na\xa0b,2,p,7,2,1,MW\n", "utf-8")
    assert read_series(path, NETWORK)[1].value.tolist() == [[0.01], [0.02]]


def test_every_row_needs_its_time(path):
    path.write_text(SERIES + ",p,7,1,1,MW\n")
    with pytest.raises(InputError, match="row 8: the row has no time"):
        read_series(path, NETWORK)


def test_the_limit_on_entries(path):
    path.write_text(
        "time,name,kind,bus,value,sigma\n" + "".join(f"{k},{k},p,5,1,1\n" for k in range(5000))
    )
    with pytest.raises(InputError, match="5,000 times of 5,000 distinct readings are over"):
        read_series(path, NETWORK)


def present(layout, value):
    """What the present rows say, in no order. Values differ, so a partner's value names it."""
    partner = np.where(layout.partner < 0, 0, value[layout.partner])
    rows = zip(layout.kind, layout.index, layout.name, value, partner, strict=True)
    return {row for row in rows if not np.isnan(row[3])}


ROWS = st.tuples(*map(st.sampled_from, ("abc", ["vm", "va", "p"], [5, 7], ["", "x"], ["", "n"])))


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(ROWS, min_size=6, max_size=30, unique_by=lambda row: row if row[1] == "p" else row[:4])
)
def test_each_time_is_what_its_rows_give_alone(rows):
    names = "time", "kind", "bus", "device", "name"
    columns = dict(zip(names, np.array(rows).T, strict=True))
    columns["value"] = columns["sigma"] = np.arange(1, len(rows) + 1)
    parsed = parse_rows(NETWORK, columns, RowErrors("", columns["value"]))
    layout, values, _ = stack(parsed).whole()
    for time, value in zip(parsed.time.texts, values, strict=True):
        alone = {name: column[columns["time"] == time] for name, column in columns.items()}
        assert present(layout, value) == present(*parse_columns(NETWORK, alone)[:2])
