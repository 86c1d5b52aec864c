"""Wide and long exports, their headers, their values, and their tags."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import jaxcse
from jaxcse.errors import InputError, JaxcseWarning
from tests.feeders import circuits
from tests.feeders.opendss import Solution
from tests.io.historian.conftest import LONG, TAGS, TIMES, WIDE, assert_clean, long_rows, table
from tests.scan_tables import CLEAN, NETWORK

HEADER, *ROWS = WIDE.splitlines(keepends=True)
BODY = "".join(ROWS)

SAME = {
    "wide": WIDE,
    "long": LONG,
    "newest first": HEADER + "".join(ROWS[::-1]),
    "overlapping exports": WIDE + HEADER + ROWS[2],
    "a title": "Exported by the historian\nTags:,L2.MW,S5.KV\n\n" + WIDE,
    "a footer": WIDE + "\n(3 rows affected)\n",
    "names in lower case": HEADER.lower() + BODY,
    "units in the header": "Time Stamp,L2.MW (MW),S5.KV [kV],L2.Q (kVAr)\n" + BODY,
    "a row of units": HEADER + ",MW,kV,kvar\nDescription,Line 2,Bus 5,Line 2\n" + BODY,
    "values with a suffix": "DateTime,L2.MW.Value,S5.KV Value,L2.Q|value\n" + BODY,
    "no heading for the time": WIDE.removeprefix("time"),
    "date and time apart": WIDE.replace("time,", "Date,Time,").replace("14 12", "14,12"),
    "a frame's index": "," + HEADER + "".join(f"{k},{row}" for k, row in enumerate(ROWS)),
    "decimal commas": re.sub(r"(?<=\d)\.(?=\d)", ",", WIDE.replace(",", ";")),
    "a stamp for each tag": (
        "Timestamp,L2.MW,Timestamp,S5.KV,Timestamp,L2.Q\n"
        f"{TIMES[0]},50.5,{TIMES[0]},112.2,{TIMES[0]},-1250\n"
        f"{TIMES[1]},51,{TIMES[2]},111.1,{TIMES[1]},2500.5\n"
        f"{TIMES[2]},-7.25,,,{TIMES[2]},0\n"
    ),
    "a header of two rows": (
        ",L2.MW,,S5.KV,,L2.Q,\nTime,Value,Quality,Value,Quality,Value,Quality\n"
        f"{TIMES[0]},50.5,192,112.2,192,-1250,192\n"
        f"{TIMES[1]},51,192,0,24,2500.5,192\n"
        f"{TIMES[2]},-7.25,192,111.1,192,0,192\n"
    ),
    "other headings": table(
        "TagName,Description,Value,Units,DateTime",
        [(name, "A meter", value, "", time) for time, name, value in long_rows()],
    ),
}


@pytest.mark.parametrize("export", SAME.values(), ids=SAME)
def test_every_shape_gives_the_same_series(read, export):
    assert_clean(read(export))


STATES = "Comm Fail", "I/O Timeout", "Pt Created", "Bad_NoData", "[-11059] No Good Data", "#N/A"


@pytest.mark.parametrize("state", STATES)
def test_a_state_word_is_an_absent_reading(read, state):
    assert_clean(read(WIDE.replace("51,,", f"51,{state},")))
    assert_clean(read(f"{LONG}{TIMES[1]},S5.KV,{state}\n"))
    _, scan = read(f"kind,bus,value,sigma\nvm,5,{state},0.01\nvm,7,1,0.01\n", None)
    np.testing.assert_array_equal(scan.value, [np.nan, 1])


def test_a_word_that_is_not_known_is_absent_and_named(read):
    with pytest.warns(JaxcseWarning, match="absent where its value is 'Wartung'"):
        assert_clean(read(WIDE.replace("51,,", "51,Wartung,")))


def test_a_time_whose_readings_all_failed_is_a_scan(read):
    times, scans = read(WIDE + "2025-03-14 12:03:00,Bad,Bad,Bad\n")
    assert len(times) == 4
    assert np.isnan(scans.value[3]).all()


def test_what_has_no_tag_is_named(read):
    wide = HEADER.replace("\n", ",HZ,HZ.Q\n") + BODY.replace("\n", ",50.01,Good\n", 2)
    with pytest.warns(JaxcseWarning, match="no tag is given for the column 'HZ', which"):
        assert_clean(read(wide.replace(",0\n", ",0,Bad,Bad\n")))
    with pytest.warns(JaxcseWarning, match="the column 'T', 'number 6', which"):
        assert read("time,L2.MW,T,S5.KV,L2.Q,\n0,1,20,110,1,7\n")[0] == ("0",)
    with pytest.warns(JaxcseWarning, match="no tag is given for the name 'CB1', which"):
        assert_clean(read(LONG + "2025-03-14 12:00:30,CB1,Closed\n"))


@pytest.mark.parametrize("export", [WIDE, LONG])
def test_a_tag_that_the_export_lacks_is_named_and_absent(read, export):
    with pytest.warns(JaxcseWarning, match="lacks the tag 'S7.KV'"):
        _, scans = read(export, TAGS + "S7.KV,vm,7,,,1,kV\n")
    assert np.isnan(scans.value[:, 3]).all()


REFUSED = [
    (WIDE.replace("50.5", "5O.5"), "row 2: the value '5O.5' of 'L2.MW' is not a number"),
    (WIDE.replace("50.5", "inf"), "row 2: the value 'inf' of 'L2.MW' is infinite"),
    (WIDE.replace("-1250", '"1,250"'), "'1,250' of 'L2.Q' could be 1250 .* or 1.250"),
    (WIDE.replace("50.5", "50,5"), "row 2: the row has 5 cells, but the header 4"),
    (WIDE[:-8], "row 4: the file ends after 3 of the row's 4 cells"),
    (WIDE.replace(TIMES[1], ""), "row 3: the value '51' of 'L2.MW' has no time"),
    (WIDE + "Total,94.25,223.3,1250.5\n", "row 5: 'Total' is not a time"),
    (WIDE.replace("L2.Q", "l2.mw"), "the columns 'L2.MW' and 'l2.mw' hold the same readings"),
    (WIDE.replace("L2.MW", "L2.MW (kW)"), "has 'L2.MW' in kW, but the tags have it in MW"),
    (HEADER + ",MW,V,kvar\n" + BODY, "has 'S5.KV' in V, but the tags have it in kV"),
    (f"time,tag,value,uom\n{TIMES[0]},S5.KV,1,V\n", "row 2: the export has 'S5.KV' in V"),
    (f"time,tag,value (V)\n{TIMES[0]},S5.KV,1\n", "row 2: the export has 'S5.KV' in V"),
    (WIDE + "time,L2.MW,L2.Q,S5.KV\n", "row 5: .* is the name of a tag. An export has one header"),
    ("time,tag,value,unit\n0,L2.MW,1,MWh\n", "has 'L2.MW' in MWh, but the tags have it in MW"),
    ("time,L2.MW,L2.MW.time,S5.KV\n0,1,2,3\n", "'S5.KV' needs its times on its left"),
    ("time,L2.MW,time (UTC),S5.KV\n0,1,2,3\n", "name different zones"),
    (LONG + f"{TIMES[0]},,4\n", "row 10: the value has no name"),
    ("L2.MW,S5.KV,L2.Q\n1,2,3\n", "needs a column 'time'"),
    (",L2.MW,S5.KV,L2.Q\n0,1,2,3\n", "needs a column 'time'"),
    ("time,A,B\n0,1,2\n", "no header .* the tags' names: 'S5.KV'"),
    (HEADER, "no usable reading"),
    ("", "the file is empty"),
]


@pytest.mark.parametrize(("export", "message"), REFUSED)
def test_a_wrong_export_gets_its_cause(read, export, message):
    with pytest.raises(InputError, match=message):
        read(export)


def test_an_export_without_tags_is_told_to_have_them(read):
    with pytest.raises(InputError, match="export needs the option tags"):
        read(WIDE, None)


FRAME = pd.read_csv(io.StringIO(TAGS))


@pytest.mark.parametrize(
    "tags",
    [
        FRAME,
        FRAME.rename(columns={"name": "Tag Name"}).assign(value=7, note="=1", scale=1),
        FRAME.to_dict("list"),
        TAGS.replace("name", "Tag").replace(",", ";").replace("0.55", "0,55"),
        TAGS + TAGS.replace("name", "Name").splitlines()[0] + "\n",
    ],
)
def test_tags_may_be_a_file_a_frame_or_columns(read, tags):
    assert_clean(read(WIDE, tags))


def test_a_tag_that_is_out_of_service_is_absent(read):
    _, scans = read(WIDE, FRAME.assign(status=["on", "off", "on"]))
    assert np.isinf(scans.sigma[0]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        (TAGS + "L2.MW,p,5,,,1,MW\n", "row 5: the name 'L2.MW' is also in row 3"),
        (TAGS + ",p,5,,,1,MW\n", "row 5: the tag has no name"),
        (TAGS + "X,p,5,,,,MW\n", "row 5: the tag has no sigma"),
        (TAGS + "X,p,6,,,1,MW\n", "tags.csv, row 5: the network has no bus '6'"),
        (TAGS + 'X,p,5,,,"1,500",MW\n', "could be 1500 .* write it with one more decimal"),
        (FRAME.drop(columns="name"), "need a column 'name'"),
        (FRAME.assign(sign=[1, -1, 1]), "tags, row 2: the column 'sign' is not applied"),
        (FRAME[:0], "no tags"),
        (["S5.KV"], "must be a file or a data frame, not a list"),
    ],
)
def test_wrong_tags_get_their_cause(read, tags, message):
    with pytest.raises(InputError, match=message):
        read(WIDE, tags)


def test_a_scan_s_own_table_serves_as_tags_with_its_phasors(read):
    network, scan = NETWORK, read(CLEAN, None)[1]
    frame = pd.read_csv(io.StringIO(CLEAN)).assign(name=range(1001, 1006))
    export = table(",".join(["t", *map(str, frame["name"])]), [(0.5, *frame["value"])])
    times, scans = read(export, frame, network)
    assert times == ("0.5",)
    assert scans.layout.structure == scan.layout.structure
    np.testing.assert_allclose(scans.value[0], scan.value, rtol=1e-14)
    np.testing.assert_allclose(scans.sigma[0], scan.sigma, rtol=1e-14)


def test_a_feeder_s_tags_have_phases(read, tmp_path):
    feeder = jaxcse.load_network(path := circuits.write(tmp_path, "laterals"))
    scan = jaxcse.simulate(feeder, 0, voltage=Solution(path).voltage(feeder))
    jaxcse.write_measurements(tmp_path / "scan.csv", scan, feeder)
    frame = pd.read_csv(tmp_path / "scan.csv").rename(index="M{}".format).reset_index(names="name")
    assert {"a", "b", "c"} <= set(frame["phase"])
    export = frame[::-1].assign(time=0)[["time", "name", "value"]].to_csv(index=False)
    scans = read(export, frame.drop(columns="value"), feeder)[1]
    assert scans.layout.structure == scan.layout.structure
    np.testing.assert_allclose(scans.value[0], scan.value, rtol=1e-12)
    np.testing.assert_allclose(scans.sigma[0], scan.sigma, rtol=1e-12)


def test_names_that_a_spreadsheet_would_run_are_found_with_their_apostrophe(read):
    tags = "name,kind,bus,sigma\n'=A+B1-V,vm,5,0.01\n"
    for export in "time,'=A+B1-V\n0,1.5\n", "time,name,value\n0,=A+B1-V,1.5\n":
        scans = read(export, tags, NETWORK)[1]
        assert (scans.layout.name.tolist(), scans.value.tolist()) == (["=A+B1-V"], [[1.5]])
