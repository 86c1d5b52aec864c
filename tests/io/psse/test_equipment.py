"""Each kind of PSS/E equipment, against the closed form of PSS/E's own model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcse import JaxcseWarning
from jaxcse.grid.network import PQ, PV, SLACK
from tests.io.psse.cases import (
    BUSES,
    RATES,
    in_service,
    injecting,
    load,
    raw,
    seen_from_buses,
    turned,
    windings,
)

Z, Y = 0.003 + 0.04j, 0.0006 - 0.0008j  # On the system's base of 100 MVA


def test_a_line_has_a_ratio_of_1_and_a_shunt_at_each_end(tmp_path):
    network = load(tmp_path, raw(line=["1,-2,'1',0.003,0.04,0.2,0,0,0,0.01,-0.3,0.02,-0.4"]))
    expected = [[1 / Z + 0.01 - 0.2j, -1 / Z], [-1 / Z, 1 / Z + 0.02 - 0.3j]]
    assert_allclose(seen_from_buses(network)[:2, :2], expected)


@pytest.mark.parametrize(
    ("cw", "first", "second"),
    [(1, "1.05,0", "0.9,0"), (2, "241.5,220", "99,0"), (3, "1.15,210", "0.99,100")],
)
@pytest.mark.parametrize(
    ("cz", "impedance"), [(1, "0.003,0.04"), (2, "0.009,0.12,300"), (3, "2.7e6,0.12033703,300")]
)
def test_a_transformer_is_the_same_in_all_units(cw, first, second, cz, impedance, tmp_path):
    lines = [f"1,2,0,'1',{cw},{cz},1,0.0006,-0.0008", impedance, f"{first},-30", second]
    expected = windings([Z / 2, Z / 2], [turned(1.05, -30), 0.9], Y)
    assert_allclose(seen_from_buses(load(tmp_path, raw(trafo=lines)))[:2, :2], expected, rtol=1e-7)


def test_a_no_load_loss_is_at_the_windings_rated_voltage(tmp_path):
    lines = ["1,2,0,'1',1,1,2,60000,0.0005", "0.003,0.04,200", "1,253", "1"]
    expected = windings([Z / 2, Z / 2], [1, 1], Y / 1.1**2)
    assert_allclose(seen_from_buses(load(tmp_path, raw(trafo=lines)))[:2, :2], expected)


@pytest.mark.parametrize("windv", ["", "0"])
def test_a_transformers_blank_fields_have_their_defaults(windv, tmp_path):
    network = load(tmp_path, raw(trafo=["1,2,,,2,2", "0.003,0.04", f"{windv},220", ",110"]))
    assert network.branch_ids == ("T-1-2-1",)
    assert_allclose(seen_from_buses(network)[:2, :2], windings([Z / 2, Z / 2], [1, 1]))


@pytest.mark.parametrize(("stat", "on"), [(1, [0, 1, 2]), (2, [0, 2]), (3, [0, 1]), (4, [1, 2])])
def test_three_windings_of_which_one_may_be_out_of_service(stat, on, tmp_path):
    first = f"1,2,3,'1 ',1,2,1,0.0006,-0.0008,2,'T',{stat}"
    lines = [first, "0.006,0.1,200,0.002,0.1,100,0.0015,0.06,50", "1.02", "0.98", "1.01,0,30"]
    legs, ratios = np.array([0.002 + 0.035j, 0.001 + 0.015j, 0.001 + 0.085j]), [1.02, 0.98]
    expected = np.zeros((3, 3), complex)
    ratios = np.array([*ratios, turned(1.01, 30)])
    expected[np.ix_(on, on)] = windings(legs[on], ratios[on], Y * (0 in on))
    network = load(tmp_path, raw(trafo=lines))
    assert_allclose(seen_from_buses(network), expected, atol=1e-10)
    assert network.branch_ids == tuple(f"T-1-2-3-1-Leg{k}" for k in (1, 2, 3))
    open_ends = [f"T-1-2-3-1-Leg{k + 1}-Open1" for k in range(3) if k not in on]
    assert network.bus_ids == (1, 2, 3, "T-1-2-3-1-Star-Bus", *open_ends)


@pytest.mark.parametrize(
    ("table", "ratio", "degrees", "factor"),
    [
        ("7,-30,1.9,-20,1.6,0,1,0,0", 1.05, -25, 1.75),
        ("7,0.9,1.2,1.1,0.8", 1.05, -25, 0.9),
        ("7,0.9,1.2,1.1,0.8", 1.2, 0, 0.8),
    ],
)
def test_a_correction_table_goes_by_angle_or_by_ratio(table, ratio, degrees, factor, tmp_path):
    lines = ["1,2,0", "0.003,0.04", f"{ratio},0,{degrees},0,0,0,0,0,0,0,0,0,33,7", "1"]
    network = load(tmp_path, raw(trafo=lines, table=[table]))
    assert_allclose(network.r + 1j * network.x, Z * factor)
    with pytest.warns(JaxcseWarning, match="line 14: TAB1 is '7', but the file has no such table"):
        assert_allclose(load(tmp_path, raw(trafo=lines)).x, Z.imag)


@pytest.mark.parametrize("version", [34, 35])
@pytest.mark.parametrize("zcod", [0, 1])
def test_complex_corrections_apply_to_the_legs_or_between_the_buses(version, zcod, tmp_path):
    table = ["4,-30,2,0,-25,2,0,-20,2,0,-15,2,0,-10,2,0,-5,2,0", "0,1,0,20,1.4,0.2,0,0,0"]
    control = "0," * (7 if version == 34 else 8)
    first = f"1,2,3,'1',1,1,1,0,0,2,'T',1,1,1,0,1,0,1,0,1,'YNynd1',{zcod}"
    lines = [first, "0,0.3,,0,0.5,,0,0.4", f"1,0,10{RATES},{control}4", "1", "1"]
    network = load(tmp_path, raw(version, trafo=lines, table=[*table, "5,0.9,3,0,1.1,3,0,0,0,0"]))
    factor = 1.2 + 0.1j
    added = 0.3j * (factor - 1) / 2 * np.array([1, 1, -1]) if zcod else [0.1j * (factor - 1), 0, 0]
    assert_allclose(network.r + 1j * network.x, np.array([0.1j, 0.2j, 0.3j]) + added)


def test_a_load_is_taken_at_its_stored_voltage(tmp_path):
    buses = [BUSES[0], "2,'SOUTH',110,1,1,1,1,0.9,0", BUSES[2]]
    loads = [
        "2,'1',1,1,1,10,5,20,10,40,-30,1,1,0,3,1,1",
        "2,'2',1,1,1,1,0,,,,,,,,50,50,0",
        "3,'1',0,1,1,9",
    ]
    network = load(tmp_path, raw(34, bus=buses, load=loads))
    expected = 10 + 5j + 0.9 * (20 + 10j) + 0.81 * (40 + 30j) - (3 + 1j) + 1
    assert_allclose(100 * network.load, [0, expected, 0])
    assert injecting(network) == {2}


def test_shunts_are_at_binit_and_may_be_idle(tmp_path):
    fixed = ["1,'1',1,0,0", "2,'1',1,2,-10", "2,'2',0,5,5"]
    switched = ["2,2,0,1,1.03,1.03,0,100,'',28,1,60", "3,1,0,0,1.03,1.03,0,100,'',9,1,9"]
    network = load(tmp_path, raw(shunt=fixed, switched=switched))
    assert_allclose(100 * network.shunt, [0, 2 + 18j, 0])


def test_switching_devices_are_branches_with_a_ratio_of_1(tmp_path):
    devices = [f"1,2,'@1',0.0002{RATES},1", f"1,2,'*2',{RATES},0", f"2,3,'3 ',0{RATES},2"]
    network = load(tmp_path, raw(35, switch=devices))
    assert in_service(network) == {"S-1-2-@1": True, "S-1-2-*2": False, "S-2-3-3": True}
    assert network.x.tolist() == [0.0002, 0.0001, 0] and network.tap.tolist() == [1, 1, 1]


def test_a_bus_of_type_4_has_nothing_in_service(tmp_path):
    buses = [*BUSES[:2], "3,'LOW',20,4"]
    case = raw(bus=buses, line=["1,2,1,0,0.1", "2,3,1,0,0.1"], load=["3,1,1,1,1,5"], gen=["3,1,5"])
    network = load(tmp_path, case)
    assert network.in_service.tolist() == [True, False] and network.n_buses == 3
    assert not injecting(network) and not len(network.generation)


def test_which_generators_hold_a_voltage(tmp_path):
    types = 3, 2, 2, 2, 2, 1
    buses = [f"{k},'',110,{ide},1,1,1,1.0{k},0" for k, ide in enumerate(types, 1)]
    machines = [
        "1,1,50,0,0,0,0.95",  # A swing bus needs no reactive range
        "2,1,10,0,9,-9,0.96,2",
        "3,1,10,0,9,-9,0.97,1",  # It regulates another bus
        "4,1,10,3,3,3,0.98",
        "5,1,10,0,9,-9,0.99,0,100,0,1,0,0,1,0",
        "6,1,10,2,9,-9,0.99,0,100,0,1,0,0,1,1,100,0,5",  # PT is below PB
    ]
    network = load(tmp_path, raw(bus=buses, gen=machines))
    assert network.topology.bus_type.tolist() == [SLACK, PV, PV, PQ, PQ, PQ]
    assert network.topology.generator_bus.tolist() == [0, 1, 2, 3, 5]
    assert_allclose(network.setpoint[:3], [0.95, 0.96, 1.03])
    assert_allclose(100 * network.generation, [50, 10, 10, 10 + 3j, 10 + 2j])


def test_two_loads_with_one_identifier_both_count_with_a_warning(tmp_path):
    with pytest.warns(JaxcseWarning, match="line 9: ID is '1', but bus 2 already has one"):
        network = load(tmp_path, raw(load=["2,1,1,1,1,5", "2,'1 ',1,1,1,7"]))
    assert_allclose(network.load[1], 0.12)


MULTI_TERMINAL = ["2,2,20,5", "3,2,20,5", "1,2,1,1,'A'", "2,3,1,1,'B'", "1,2,'1',1,5"]


@pytest.mark.parametrize(
    ("sections", "buses"),
    [
        ({"machine": ['2,"1 ",1,1,2', "3,'1',0,1,2"]}, {2}),
        ({"facts": ['"UPFC",1,3,1,10', "'OFF',2,0,0"]}, {1, 3}),
        ({"facts": ['"STATCOM 1",2,0,1,0,0,1.02']}, {2}),
        ({"mdc": ["'MT',2,2,1,1,2", *MULTI_TERMINAL]}, {2, 3}),
        ({"mdc": ["'MT',2,2,1,0,2", *MULTI_TERMINAL]}, set()),
        ({"dc": ["'DC',0,1,80,400", "1,1", "2,1"]}, set()),
    ],
)
def test_equipment_that_we_do_not_model_is_an_injection(sections, buses, tmp_path):
    assert injecting(load(tmp_path, raw(**sections))) == buses


def test_dc_lines_carry_their_schedules(tmp_path):
    """The rectifier's bridges would give 500 kV, so its power factor is 0.8."""
    bridges = f"1,2,20,5,0,10,230,{500 / 230 / 2 / 1.3504745},1"
    network = load(tmp_path, raw(dc=["'DC',2,1,200,400", bridges, "2,1"]))
    assert_allclose(100 * network.load[0], 80 + 60j, rtol=1e-6)
    assert network.load[1].real == -0.8 and network.load[1].imag > 0
    network = load(tmp_path, raw(vsc=["'V',1,0.7", "2,2,2,-40,0.8", "3,1,1,100,0.99"]))
    assert_allclose(100 * network.generation, [-40 - 30j, 40])
    assert network.topology.bus_type.tolist() == [SLACK, PQ, PV] and network.setpoint[1] == 0.99
