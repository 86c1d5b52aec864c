"""What the columns of a scan mean, and how their faults are reported."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxcse.errors import InputError, JaxcseWarning
from jaxcse.grid.network import build_network
from jaxcse.measurements.layout import Side
from jaxcse.measurements.parsing.columns import parse_columns
from jaxcse.measurements.parsing.headings import known_columns
from tests.scan_tables import CLEAN, NETWORK, assert_clean


def parse(network=NETWORK, **columns):
    return parse_columns(network, {"kind": "p", "value": 1.0, "sigma": 1.0} | columns)


@pytest.mark.parametrize(
    ("kind", "place", "unit", "given", "expected"),
    [
        ("vm", {"bus": 5}, None, 1.02, 1.02),
        ("vm", {"bus": 5}, "kV", 115.5, 1.05),
        ("v_im", {"bus": "Süd"}, "V", 400, 0.02),
        ("va", {"bus": 5}, None, 90, 1.570796326795),
        ("ia", {"bus": 5}, "rad", 0.3, 0.3),
        ("p", {"bus": 1000}, None, 25, 0.25),
        ("p", {"bus": 5}, "KW", 25, 0.00025),
        ("q", {"bus": 5}, "MVAr", 25, 0.25),
        ("q", {"bus": 5}, "kvar", 25, 0.00025),
        ("q", {"bus": 5}, "p.u.", 0.4, 0.4),
        # On 100 MVA, one per unit is 144.3376 A at 400 kV and 524.8639 A at 110 kV.
        ("im", {"branch": 1, "side": "from"}, "A", 100, 0.692820323028),
        ("im", {"branch": 1, "side": "to"}, "A", 100, 0.190525588833),
        ("i_re", {"bus": "Süd"}, "kA", 1, 0.346410161514),
    ],
)
def test_units(kind, place, unit, given, expected):
    layout, value, sigma = parse(kind=kind, unit=unit, value=given, sigma=given / 10, **place)
    assert value == pytest.approx([expected], rel=1e-11)
    assert sigma == pytest.approx([expected / 10], rel=1e-11)
    assert value * layout.scale == pytest.approx([given], rel=1e-15)


@pytest.mark.parametrize(
    ("place", "side", "index"),
    [
        ({"bus": 7}, Side.BUS, 2),
        ({"bus": 7.0, "side": "bus"}, Side.BUS, 2),
        ({"bus": " 007,0 "}, Side.BUS, 2),
        ({"bus": "7.000", "branch": "NA"}, Side.BUS, 2),
        ({"bus": "SU\N{COMBINING DIAERESIS}D"}, Side.BUS, 3),
        ({"branch": "Line  4", "side": "TO"}, Side.TO, 3),
        ({"branch": 3, "bus": 7}, Side.FROM, 2),
        ({"branch": 3, "bus": 5}, Side.TO, 2),
        ({"bus": 5, "to_bus": 1}, Side.TO, 0),
        ({"bus": 5, "to_bus": 7, "circuit": 1}, Side.FROM, 1),
        ({"bus": 7, "to_bus": 5, "circuit": 1}, Side.TO, 1),
        ({"bus": 5, "to_bus": 7, "circuit": "2.0"}, Side.TO, 2),
        ({"bus": 5, "to_bus": 7, "circuit": 2, "branch": 3, "side": "to"}, Side.TO, 2),
    ],
)
def test_places(place, side, index):
    layout = parse(**place)[0]
    assert (layout.side.tolist(), layout.index.tolist()) == ([side], [index])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"bus": 5, "kind": "custom"}, "'custom' is not a kind: choose from vm, va,"),
        ({"bus": 5, "kind": None}, "the row has no kind"),
        ({"bus": 6}, "the network has no bus '6'"),
        ({"bus": 5.5}, "the network has no bus '5.5'"),
        ({"bus": True}, "the network has no bus 'True'"),
        ({"bus": "1.000"}, "'1.000' could be more than one bus"),
        ({"bus": 5, "to_bus": "#N/A"}, "the network has no bus '#N/A'"),
        ({"bus": None}, "the row needs a bus or a branch"),
        ({"branch": 0, "side": "to"}, "the network has no branch '0'"),
        ({"branch": 1, "side": "hv"}, "the side must be 'from' or 'to', not 'hv'"),
        ({"branch": 1, "side": "bus"}, "the side of a branch must be"),
        ({"branch": 1}, "branch 1 runs from bus 1 to bus 5, so it needs a side"),
        ({"branch": 1, "bus": 7}, "it has no end at bus 7"),
        ({"branch": 1, "bus": 1, "side": "to"}, "its to end is not at bus 1"),
        ({"branch": 1, "bus": 1, "to_bus": 7}, "the to_bus of a meter at bus 1 is not 7"),
        ({"branch": 3, "side": "to", "circuit": 1}, "branch 3 is circuit 2, not 1"),
        ({"bus": 5, "side": "from"}, "a side needs a branch"),
        ({"bus": 5, "circuit": 1}, "a circuit needs a to_bus"),
        ({"bus": 1, "to_bus": 7}, "no branch joins bus 1 and bus 7"),
        ({"bus": 5, "to_bus": 7}, "branches 2, 3 join bus 5 and bus 7: give a circuit"),
        ({"bus": 5, "to_bus": 7, "circuit": 3}, "give a circuit from 1 to 2"),
        ({"bus": 5, "to_bus": 1, "circuit": 2}, "only branch 1 joins bus 5 and bus 1"),
        ({"bus": 5, "to_bus": 1, "circuit": 0}, "the circuit is counted from 1"),
        ({"branch": 1, "side": "to", "kind": "vm"}, "a voltage is read at a bus"),
        ({"bus": 5, "unit": "Mvar"}, "'Mvar' is not a unit of p: choose from MW, kW, W, pu"),
        ({"bus": 5, "unit": "-"}, "'-' is not a unit of p"),
        ({"bus": 5, "kind": "im"}, "a current must state its unit"),
        ({"bus": 1000, "kind": "vm", "unit": "kV"}, "gives bus 1000 no base voltage"),
        ({"branch": 5, "side": "to", "kind": "im", "unit": "A"}, "bus 1000 no base voltage"),
        ({"bus": 5, "value": "high"}, "the value 'high' is not a number"),
        ({"bus": 5, "value": "1_5"}, "the value '1_5' is not a number"),
        ({"bus": 5, "value": 1 + 2j}, "is not a number"),
        ({"bus": 5, "value": -np.inf}, "the value is infinite"),
        ({"bus": 5, "sigma": -0.5}, "the sigma -0.5 is negative"),
        ({"bus": 5, "sigma": None}, "the value has no sigma"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(row, cause):
    with pytest.raises(InputError, match=r"^Row 1: ") as error:
        parse(**row)
    assert cause in str(error.value)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({}, "needs a column 'bus' or 'branch'"),
        ({"bus": 5, "units": "kW"}, "no column 'units'"),
        ({"bus": [5, 7], "value": [1.0]}, "differ in length: value has 1, bus has 2"),
        ({"bus": 5, "value": np.ones((2, 2))}, r"shape \(2, 2\)"),
        ({"bus": []}, "no readings"),
        ({"bus": 5, "time": [1, 2]}, "2 times .*read_series"),
    ],
)
def test_bad_columns(columns, cause):
    with pytest.raises(InputError, match=cause):
        parse(**columns)


def test_faults_are_reported_in_row_order_up_to_a_screenful():
    with pytest.raises(InputError) as error:
        parse(bus=[5] + [6] * 99, sigma=[-1] + [1] * 99)
    report = str(error.value).splitlines()
    assert report[:2] == [
        "100 rows are wrong; the first 20 are:",
        "  Row 1: the sigma -1 is negative.",
    ]
    assert report[20:] == ["  Row 20: the network has no bus '6'."]


def test_identifiers_that_look_alike_and_a_network_with_no_branch():
    none = dict.fromkeys(("from_bus", "to_bus", "r", "x", "generator_bus"), ())
    network = build_network("apart", 1, ["ab", "AB", "NA", 1, "1"], [], **none)
    assert parse(network, bus=["AB", "ab", "NA"])[0].index.tolist() == [1, 0, 2]
    for bus in ("Ab", 1):
        with pytest.raises(InputError, match="could be more than one bus"):
            parse(network, bus=bus)


def test_absent_exact_and_negative_readings():
    _, value, sigma = parse(
        kind="vm",
        bus=5,
        value=[None, "", pd.NA, "#N/A", np.nan, 1, 1, -0.01],
        sigma=[None, "", pd.NA, 2, np.nan, "inf", 0, 1],
    )
    np.testing.assert_array_equal(value, [np.nan] * 5 + [1, 1, -0.01])
    np.testing.assert_array_equal(sigma, [np.inf, np.inf, np.inf, 2, np.inf, np.inf, 0, 1])


@pytest.mark.parametrize(
    "column",
    [
        jnp.array([50.0, np.nan]),
        [jnp.array(50.0), np.float32("nan")],
        np.array(["50", ""]),
        np.array([b"50", b""]),
        np.ma.array([50, 3], mask=[False, True]),
        pd.Series([50, None], dtype="Int64", index=[9, 2]),
        pd.Series(["50", None], dtype="category"),
    ],
)
def test_types_of_column(column):
    np.testing.assert_array_equal(parse(bus=5, value=column)[1], [0.5, np.nan])


@pytest.mark.parametrize("options", [{}, {"dtype": str}, {"dtype_backend": "numpy_nullable"}])
def test_data_frames(options):
    frame = pd.read_csv(io.StringIO(CLEAN), **options).rename(columns=str.title).assign(note="x")
    assert_clean(*parse_columns(NETWORK, known_columns(frame)))


@pytest.mark.parametrize("heading", ["Unit (SI)", "time_utc", "devices"])
def test_a_heading_that_nearly_names_a_column_gets_a_warning(heading):
    with pytest.warns(JaxcseWarning, match="is not used. Rename it"):
        known_columns(dict.fromkeys(["kind", "bus", "value", "sigma", heading]))


def test_an_angle_pairs_with_the_magnitude_of_its_quantity_place_and_device():
    rows = [
        ("vm", 5, None, "rtu", -1),
        ("va", 5, None, "PMU", 5),
        ("ia", 5, None, "pmu", 4),
        ("ia", 5, 1, "pmu", -1),
        ("im", 5, None, "pmu", 2),
        ("vm", 5, None, "pmu", 1),
        ("im", 1, 1, "pmu", -1),
        ("va", 7, None, "", -1),
        ("va", 7, None, "", -1),
    ]
    kind, bus, branch, device, partner = zip(*rows, strict=True)
    unit = ["deg" if each.endswith("a") else "pu" for each in kind]
    layout = parse(kind=kind, bus=bus, branch=branch, device=device, unit=unit)[0]
    assert tuple(layout.partner) == partner


@pytest.mark.parametrize("third", ["vm", "va"])
def test_several_fitting_pairs_are_named(third):
    with pytest.raises(InputError, match="rows 1, 3, 4 can form a phasor in more than one way"):
        parse(kind=["vm", "p", "va", third], bus=5)
