"""Quality flags, other names of columns, and tables whose rows would be misread as one scan."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcse import InputError, Measurements, load_network, read_measurements, read_series
from tests.scan_tables import NETWORK

nan = np.nan


@pytest.fixture(params=["csv", "xlsx", "frame"])
def read(request, tmp_path):
    """Reads the text of a table by each way in."""

    def read(text):
        frame = pd.read_csv(io.StringIO(text), keep_default_na=False)
        if request.param == "frame":
            return Measurements.from_frame(frame, NETWORK)
        path = tmp_path / f"scan.{request.param}"
        path.write_text(text) if request.param == "csv" else frame.to_excel(path, index=False)
        return read_measurements(path, NETWORK)

    return read


@pytest.fixture
def series(tmp_path):
    def series(stamps, buses=(1, 5, 7), heading="time", order=list):
        """A row at each stamp for each bus. A stamp may come as a pair with buses of its own."""
        scans = [(each, buses) if isinstance(each, str) else each for each in stamps]
        rows = [f"p,{bus},1,1,{stamp}\n" for stamp, own in scans for bus in own]
        (tmp_path / "day.csv").write_text(f"kind,bus,value,sigma,{heading}\n{''.join(order(rows))}")
        return read_series(tmp_path / "day.csv", NETWORK)

    return series


@pytest.mark.parametrize("heading", ["unit", "Units", "UoM", "Unit of Measure"])
def test_watts_and_vars_under_any_name_of_the_unit(read, heading):
    scan = read(f"kind,bus,value,sigma,{heading}\np,5,-3e6,5e4,W\nq,5,2e6,1e4,VAr\np,7,9,1,kW\n")
    np.testing.assert_allclose([scan.value, scan.sigma], [[-0.03, 0.02, 9e-5], [5e-4, 1e-4, 1e-5]])


@pytest.mark.parametrize("heading", ["timestamp", "Date/Time", "Time Stamp"])
def test_other_names_of_the_time(series, heading):
    assert series(["10:00", "10:15"], heading=heading)[0] == ("10:00", "10:15")


def test_the_proper_name_comes_before_another(read):
    assert read("units,kind,bus,value,sigma,unit\n3,p,5,1000,1,kW\n").value.tolist() == [0.01]


@pytest.mark.parametrize("heading", ["quality", "Status", "quality_flag", "OPC Quality", "Valid"])
@pytest.mark.parametrize(
    ("good", "bad"),
    [("Good", "BAD"), ("", "Bad_CommFailure"), ("GoodClamped", "Uncertain"), ("True", "False")],
)
def test_a_bad_row_is_absent_whatever_its_value(read, heading, good, bad):
    rows = f"p,5,10,1,{good}\np,7,0,1,{bad}\nq,7,I/O Timeout,1,{bad}\n"
    scan = read(f"kind,bus,value,sigma,{heading}\n{rows}")
    np.testing.assert_array_equal(scan.value, [0.1, nan, nan])


@pytest.mark.parametrize("heading", ["Valid", "isValid", "VALID_FLAG", "Value OK?"])
@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("Yes", "no"), ("Y", "N")])
def test_a_heading_that_asks_takes_yes_and_no(read, heading, yes, no):
    scan = read(f"kind,bus,value,sigma,{heading}\np,5,10,1,{yes}\np,7,0,1,{no}\n")
    np.testing.assert_array_equal(scan.value, [0.1, nan])


@pytest.mark.parametrize("headings", ["quality,status", "quality,DataQuality", "Valid,Validity"])
def test_either_of_two_flags_makes_a_row_absent(read, headings):
    rows = "p,1,1,1,ok,on\np,5,1,1,ok,off\np,7,1,1,stale,on\n"
    scan = read(f"kind,bus,value,sigma,{headings}\n{rows}")
    np.testing.assert_array_equal(scan.value, [0.01, nan, nan])


@pytest.mark.parametrize(
    ("heading", "rows", "cause"),
    [
        ("quality", "p,5,1,1,good\np,7,1,1,Manual", "the quality 'Manual' is not known"),
        ("quality", "p,5,1,1,Baden", "the quality 'Baden' is not known"),
        ("status", "p,5,1,1,0", "the status '0' is not known"),
        ("Güte", "p,5,1,1,Good\np,7,1,1,Bad", "column 'Güte' holds quality flags"),
        ("OPC Quality", "p,5,1,1,192\np,7,1,1,0", "column 'OPC Quality', the flag '192' is not"),
        ("Valid", "p,5,1,1,yes\np,7,1,1,maybe", "column 'Valid', the flag 'maybe' is not known"),
        ("Güte", "p,5,1,1,Good\np,7,1,1,Bad\np,1,1,1,Manual", "column 'Güte' holds quality flags"),
        ("Güte", "p,5,1,1,Good\np,7,1,1,Substituted", "column 'Güte' holds quality flags"),
        ("Güte", "p,5,1,1,\np,7,1,1,BadSensorFailure", "column 'Güte' holds quality flags"),
        ("remark", "p,5,1,1,new CT\np,7,1,1,Comm_Fail", "column 'remark' holds quality flags"),
        ("Invalid", "p,5,1,1,False\np,7,1,1,True", "column 'Invalid' holds quality flags"),
        ("Not Valid", "p,5,1,1,0\np,7,1,1,1", "column 'Not Valid' holds quality flags"),
        ("StatusCode", "p,5,1,1,0\np,7,1,1,2147483648", "column 'StatusCode' holds quality"),
        ("Flags", "p,5,1,1,\np,7,1,1,X", "column 'Flags' holds quality flags"),
        ("Einheit", "p,5,1,1,kW\nq,5,1,1,kvar\nvm,5,1,1,Volt", "column 'Einheit' holds units"),
        ("Einheit", "p,5,1,1,kW\nvm,5,1,1,", "column 'Einheit' holds units"),
        ("run", "p,5,1,1,1\np,7,1,1,1\np,5,2,1,2", "the column 'run' tells apart"),
        ("run", "p,5,1,1,1\nP,5,2,1,2", "the column 'run' tells apart"),
        ("to_buss", "p,5,1,1,7", "column 'to_buss' is not used"),
    ],
)
def test_a_column_that_changes_the_meaning_is_refused_by_name(read, heading, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(f"kind,bus,value,sigma,{heading}\n{rows}\n")


@pytest.mark.parametrize(
    ("headings", "rows"),
    [
        ("note", "p,5,1,1,a\np,7,1,1,b"),
        ("note", "p,5,1,1,a\np,5,2,1,a"),
        ("town", "p,5,1,1,Bad Ems\np,7,1,1,Bad Ems"),
        ("Valid from", "p,5,1,1,2020\np,7,1,1,2024"),
        ("is_pmu", "p,5,1,1,True\np,7,1,1,False"),
        ("StatusCode", "p,5,1,1,0\np,7,1,1,0"),
        ("Güte", "p,5,1,1,Good\np,7,1,1,"),
        ("zone", "p,5,1,1,A\np,7,1,1,V"),
        ("index", "p,5,1,1,0\np,5,2,1,1\np,7,1,1,2"),
        ("note,name", "p,5,1,1,a,north\np,5,2,1,b,south"),
        ("note,quality", "p,5,1,1,a,bad\np,5,2,1,b,good"),
    ],
)
def test_a_harmless_column_is_ignored(read, headings, rows):
    assert len(read(f"kind,bus,value,sigma,{headings}\n{rows}\n").value) == rows.count("\n") + 1


@pytest.mark.filterwarnings("ignore:.*Rename it if it is the")
def test_a_misspelt_place_is_refused_only_if_a_flow_would_become_an_injection(read):
    table = "kind,bus,branch,value,sigma,to_buss\np,1,1,1,1,5\np,5,,1,1,"
    assert len(read(f"{table}\n").value) == 2
    with pytest.raises(InputError, match=r"'to_buss' is not used, so row \d would be read at a"):
        read(f"{table}7\n")


@pytest.mark.parametrize("order", [list, sorted])
@pytest.mark.parametrize(
    "stamps",
    [
        ["2025-10-26 01:00", "2025-10-26 02:00", "2025-10-26 02:00", "2025-10-26 03:00"],
        ["02:00", "02:30", "02:00", "02:30"],  # Nothing but that hour
        ["1:59 AM", "2:00 AM", ("2:00 AM", [5]), "4:00 AM"],  # Only changes are logged
        ["07:00", "12:00", "12:00"],  # A clock of twelve hours
    ],
)
def test_a_time_that_comes_twice_is_refused(series, stamps, order):
    with pytest.raises(InputError, match=f"the time '({stamps[0]}|{stamps[1]})' comes twice"):
        series(stamps, order=order)


def test_offsets_tell_the_two_hours_apart(series):
    times, scans = series(["2025-10-26T02:00+02:00", "2025-10-26T02:00+01:00"])
    assert len(times) == 2 and scans.value.shape == (2, 3)


@pytest.mark.parametrize(
    ("stamps", "buses"), [(["02:00", "04:00"], [5, 5]), (["01:00", "02:00"], [1, 5, 5, 7])]
)
def test_two_like_meters_at_every_time_are_two_readings(series, stamps, buses):
    assert series(stamps, buses)[1].value.shape == (2, len(buses))


@pytest.mark.parametrize("as_column", [lambda v: v, lambda v: [v[0], v[1]]], ids=["array", "list"])
def test_a_bad_flag_leaves_the_other_rows_their_derivatives(as_column):
    def read(value):
        table = dict(kind="p", bus=[3, 4], value=as_column(value), sigma=2, quality=["good", "bad"])
        return Measurements.from_frame(table, load_network("case14")).value

    np.testing.assert_allclose(jax.jit(read)(np.ones(2)), [0.01, np.nan])
    np.testing.assert_allclose(jax.grad(lambda v: read(v)[0])(np.ones(2)), [0.01, 0])
