"""An export's columns of flags."""

import numpy as np
import pytest

from jaxcse.errors import InputError, JaxcseWarning
from tests.io.historian.conftest import TIMES, assert_clean, long_rows, table


def wide(heading, good, bad):
    """The clean export with a flag after each value, and a bad reading in its gap."""
    names = [each for name in ("L2.MW", "S5.KV", "L2.Q") for each in (name, heading.format(name))]
    rows = [
        (TIMES[0], 50.5, good, 112.2, good, -1250, good),
        (TIMES[1], 51, good, 0, bad, 2500.5, good),
        (TIMES[2], -7.25, good, 111.1, good, 0, good),
    ]
    return table(",".join(["time", *names]), rows)


def long(heading, good, bad):
    rows = [(TIMES[1], "S5.KV", 0, bad), *((*row, good) for row in long_rows())]
    return table(f"time,name,value,{heading}", rows)


@pytest.mark.parametrize("heading", ["{}.Q", "{} (Quality)", "{}_status", "Quality {}", "Quality"])
def test_each_tag_of_a_wide_export_may_have_its_flags(read, heading):
    assert_clean(read(wide(heading, "Good", "Bad")))


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Status", "OK", "UNRELIABLE"),
        ("Quality", "Good", "I/O Timeout"),
        ("Quality", 192, 0),
        ("Quality", "0xC0", "0x18"),
        ("OPCQuality", 216, 64),
        ("StatusCode", 0, 0x80310000),
        ("Questionable", "False", "True"),
        ("IsGood", 1, 0),
    ],
)
def test_the_flags_of_several_historians(read, heading, good, bad):
    assert_clean(read(long(heading, good, bad)))
    assert_clean(read(wide("{} " + heading, good, bad)))


def test_opc_s_codes_count_beside_a_historian_s_own(read):
    assert_clean(read(long("Quality,QualityDetail,OPCQuality", "133,192,192", "1,24,24")))
    assert_clean(read(long("Quality,QualityDetail", "0,192", "1,24")))


def test_a_tag_s_name_says_nothing_of_its_flags(read):
    tags = "name,kind,bus,sigma\nOPC_DATA,vm,5,0.01\nNO.2,vm,7,0.01\n"
    export = "time,OPC_DATA,OPC_DATA_Quality,NO.2,NO.2 Valid\n0,1,0,1,1\n1,1,0,1,0\n"
    assert np.isnan(read(export, tags)[1].value).tolist() == [[False, False], [False, True]]


def test_one_column_of_flags_speaks_for_the_whole_row(read):
    _, scans = read("time,S5.KV,L2.MW,L2.Q,Quality\n0,110,1,1,Good\n1,0,0,0,Bad\n")
    assert np.isnan(scans.value).tolist() == [[False] * 3, [True] * 3]


def test_one_code_on_every_reading_is_good(read):
    assert_clean(read(table("time,name,value,status", [(*row, 0) for row in long_rows()])))


def test_a_column_that_is_no_tag_s_may_hold_only_states(read):
    with pytest.warns(JaxcseWarning, match="the column 'OLD'"):
        read("time,S5.KV,L2.MW,L2.Q,OLD\n0,110,1,1,Bad\n")


@pytest.mark.parametrize(
    ("export", "message"),
    [
        (long("Quality", 0, 1), "the quality codes 0, 1 in column 'Quality' are not known"),
        ("time,S5.KV,S5.KV.Q,L2.MW\n0,0,0,5\n", "the quality codes 0 in column 'S5.KV.Q'"),
        (wide("{}.Q", "Good", "Odd"), "row 3: in column 'S5.KV.Q', the flag 'Odd' is not known"),
        (long("NotValid", "False", "True"), "in column 'NotValid', the flag 'True' is not known"),
        ("time,S5.KV,Quality,L2.MW\n0,0,Bad,5\n", "could be of one tag or of the whole row"),
        (
            "time,name,value\n0,S5.KV,0\n0,S5.KV.Q,Bad\n",
            "'S5.KV.Q' seem to hold the flags of a tag",
        ),
        (long("Remark", "", "Bad"), "the column 'Remark' holds quality flags"),
        (wide("{}.Guete", "Good", "Bad"), "the column 'S5.KV.Guete' holds quality flags"),
        ("time,Quality,S5.KV,Quality,L2.MW\n0,Bad,0,Good,5\n", "does not follow a column of"),
    ],
)
def test_flags_that_leave_a_doubt_are_refused(read, export, message):
    with pytest.raises(InputError, match=message):
        read(export)
