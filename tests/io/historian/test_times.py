"""Time stamps: their spellings, their offsets, and joining those that are close."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.errors import InputError
from jaxcse.io.historian.joining import first_stamps
from tests.io.historian.conftest import TIMES, WIDE, assert_clean, long_rows, table

TAG = "name,kind,bus,sigma\nV,vm,5,0.01\n"


def export(*stamps, heading="time"):
    return table(f"{heading},V", [(f'"{stamp}"', k) for k, stamp in enumerate(stamps)])


LOCAL = [
    *("2025-03-14T13:05", "2025/03/14 13:05:00.0000000", "20250314130500", "20250314T130500"),
    *("3/14/2025 1:05:00 PM", "14/03/2025 13:05", "14.03.2025, 13:05:00", "3/14/25 1:05 p.m."),
    *("14-Mar-25 13:05:00", "Friday, March 14, 2025 1:05 PM", "2025-03-14 00:00:00 13:05:00"),
]
UTC = [
    *("2025-03-14T13:05:00Z", "2025-03-14 18:35+05:30", "2025-03-14T08:05:00-0500"),
    *("3/14/2025 9:05 AM -04:00", "14.03.2025 14:05 CET", "2025-03-14 14:05:00 UTC+1"),
    *("1741957500", "1741957500000", "1741957500000000000", "638775543000000000"),
]


@pytest.mark.parametrize("stamp", LOCAL + UTC)
def test_every_spelling_gives_the_same_time(read, stamp):
    assert read(export(stamp), TAG)[0] == ("2025-03-14 13:05:00" + "+00:00" * (stamp in UTC),)


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (["10", "0,5", "9"], ["0.5", "9", "10"]),
        (["3/1/2025 12:00 AM", "2/28/2025"], ["2025-02-28 00:00:00", "2025-03-01 00:00:00"]),
        (["31.12.2024 24:00"], ["2025-01-01 00:00:00"]),
        (["9:00:00.02", "9:00:00"], ["09:00:00.000", "09:00:00.020"]),
    ],
)
def test_times_are_put_in_order(read, stamps, times):
    found, scans = read(export(*stamps), TAG)
    assert list(found) == times
    assert scans.value[0, 0] == (len(stamps) > 1)


def test_a_heading_or_a_column_may_give_the_zone(read):
    expected = ("2025-03-14 11:00:00+00:00",)
    assert read(export(TIMES[0], heading="Time (UTC+01:00)"), TAG)[0] == expected
    assert read(f"time,UTC offset,V\n{TIMES[0]},+01:00,1\n", TAG)[0] == expected
    assert read(f"Local time,time_utc,V\n{TIMES[0]},2025-03-14 11:00,1\n", TAG)[0] == expected
    assert read(export(43200, heading="Time (s)"), TAG)[0] == ("43200",)


def test_the_order_of_day_and_month_is_never_guessed(read):
    text = export("01/02/2025 12:00")
    with pytest.raises(InputError, match=r"2025-02-01 \(dmy\) or 2025-01-02 \(mdy\).*date_order"):
        read(text, TAG)
    assert read(text, TAG, date_order="dmy")[0] == ("2025-02-01 12:00:00",)
    assert read(text, TAG, date_order="mdy")[0] == ("2025-01-02 12:00:00",)


NIGHT = "2025-10-26 02:00", "2025-10-26 02:30"


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (
            [NIGHT[0], "2025-10-26 01:00", NIGHT[0]],
            "'2025-10-26 02:00:00' comes twice: rows 2 and 4 .* clocks went back",
        ),
        ([*NIGHT, "2025-10-26 02:00:01"], "hour from 2025-10-26 02:00 comes twice.* row 4"),
        ([NIGHT[0], NIGHT[1] + "Z"], "row 3: .* has an offset from UTC, but .* has no offset"),
        (["13/01/2025", "14/01/2025", "01/15/2025"], "row 4: .* no date in the order of the other"),
        (["2025-02-30 12:00"], "is not a time"),
        (["2025-03-14 12.30"], "is not a time"),
        (["0001-01-01T00:00+05:00"], "is not a time"),
        (["2025-03-14 12:00 CST"], "is not a time"),
        (["45730.5", "45730.75"], "could be seconds or a spreadsheet's number for a date"),
        (["23:59", "00:00"], "row 3: the times pass midnight"),
    ],
)
def test_times_that_leave_a_doubt_are_refused(read, stamps, message):
    with pytest.raises(InputError, match=message):
        read(export(*stamps), TAG)


def test_within_does_not_shuffle_the_two_hours_in_a_table_of_scans(read):
    rows = [(time, "vm", 5, 1, 0.01) for time in (*NIGHT, "2025-10-26 02:00:09")]
    with pytest.raises(InputError, match="comes twice: the times step back in row 4"):
        read(table("time,kind,bus,value,sigma", rows), None, within=1)


def test_offsets_tell_the_two_hours_apart(read):
    times, scans = read(export(*(f"{t}+0{h}:00" for h in (2, 1) for t in NIGHT)), TAG)
    assert [time[11:16] for time in times] == ["00:00", "00:30", "01:00", "01:30"]
    assert scans.value[:, 0].tolist() == [0, 1, 2, 3]


def test_rows_out_of_order_in_another_night_are_sorted(read):
    stamps = "2025-06-01 02:00", "2025-06-01 02:30", "2025-06-01 02:10"
    assert read(export(*stamps), TAG)[1].value[:, 0].tolist() == [0, 2, 1]


def test_within_joins_stamps_that_differ_by_a_second(read):
    rows = [(time[:-1] + str(int(name == "L2.Q")), name, v) for time, name, v in long_rows()]
    text = table("time,name,value", rows)
    assert_clean(read(text, within=1))
    assert len(read(text, within=0.999)[0]) == len(read(text)[0]) == 6


def test_within_loses_no_reading(read):
    assert_clean(read(WIDE, within=3600))


def test_a_slow_meter_joins_the_nearest_frame_of_a_fast_one(read):
    rows = [(k / 10, "S5.KV", 110) for k in range(4)] + [(0.19, "L2.MW", 100), (0.12, "L2.Q", 0)]
    times, scans = read(table("time,name,value", rows), within=1)
    assert times == ("0", "0.1", "0.19", "0.3")
    assert np.argwhere(~np.isnan(scans.value[:, 1:])).tolist() == [[1, 1], [2, 0]]


def test_within_serves_a_table_of_scans_too(read):
    text = (
        "time,kind,bus,value,sigma\n"
        "2025-03-14T13:01:00+01:00,vm,5,1.02,0.01\n2025-03-14T12:00:59Z,va,5,0,0.1\n"
        "2025-03-14T12:00:00Z,vm,5,1.01,0.01\n2025-03-14T12:00:01Z,va,5,0,0.1\n"
    )
    times, scans = read(text, None, within=100)
    assert times == ("2025-03-14 12:00:00+00:00", "2025-03-14 12:00:59+00:00")
    assert scans.value.tolist() == [[1.01, 0], [1.02, 0]]
    assert scans.layout.partner.tolist() == [1, 0]


@pytest.mark.parametrize(
    "options", [{"within": -1}, {"within": np.nan}, {"within": "1s"}, {"date_order": "us"}]
)
def test_wrong_options_are_named(read, options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
        read(WIDE, **options)


@settings(max_examples=100, deadline=None)
@given(
    st.dictionaries(st.integers(0, 30), st.sets(st.integers(0, 5), max_size=2), min_size=1),
    st.integers(0, 8),
)
def test_scans_keep_the_rules_and_no_two_could_be_joined(meters_at, within):
    stamps = sorted(meters_at)
    meters = [meters_at[stamp] for stamp in stamps]
    previous = [max([-1, *(j for j in range(k) if meters[j] & m)]) for k, m in enumerate(meters)]
    edges = [*first_stamps(np.array(stamps) * 10**6, np.array(previous), within), len(stamps)]

    def is_scan(start, stop):
        read = [meter for each in meters[start:stop] for meter in each]
        return stamps[stop - 1] - stamps[start] <= within and len(set(read)) == len(read)

    assert edges[0] == 0
    assert all(map(is_scan, edges, edges[1:]))
    assert not any(map(is_scan, edges, edges[2:]))
