"""PSS/E's substation data, whose switches decide what each numbered bus joins."""

import pytest
from numpy.testing import assert_allclose

from jaxcse import InputError, JaxcseWarning
from jaxcse.grid.network import PQ, SLACK
from tests.io.psse.cases import BUSES, RATES, edited, in_service, injecting, load, raw

STATION = """7,'S'
1,'bar A',2,1
2,'bar B',2,1
3,'line 1',2,1
4,'line 2',2,1
5,'load',2,1
6,'winding',2,1
7,'tertiary',3,1
8,'shunt',2,1
0
1,2,'1','coupler',2,1
1,3,'1','to line 1',2,1
2,4,'1','to line 2',2,1
2,5,'1','to load',2,1
1,6,'1','to winding',2,1
1,8,'1','to shunt',2,1
1,7,'1','across',2,0
0
2,3,'B',1,'1'
2,4,'B',1,'2 '
2,5,'L','1'
2,6,'3',1,3,'1'
3,7,'3',2,1,'1'
2,8,'F','1'
0"""
CASE = raw(
    35,
    load=["2,'1',1,1,1,50,10"],
    shunt=["2,'1',1,0,30"],
    gen=["1,'1',50"],
    line=[f"1,2,'{circuit}',0.01,0.1,0.2,''{RATES}" for circuit in (1, 2)],
    trafo=["3,2,1,'1'", "0,0.1,,0,0.2,,0,0.25", "1", "1", "1"],
    substation=[STATION],
)
STAR = "T-3-2-1-1-Star-Bus"


def switched(name, state, case=CASE):
    return edited(case, f"'{name}',2,{int(not state)}", f"'{name}',2,{state}")


@pytest.mark.parametrize("case", [CASE, edited(CASE, "'coupler',2,1", "'coupler',2,2")])
def test_closed_and_stuck_switches_leave_the_buses_as_they_are(case, tmp_path):
    network = load(tmp_path, case)
    assert network.bus_ids == (1, 2, 3, STAR)
    assert network.topology.base_kv.tolist()[:3] == [230, 110, 20]
    assert injecting(network) == {2} and network.shunt[1] == 0.3j


def test_an_open_breaker_cuts_off_its_equipment(tmp_path):
    network = load(tmp_path, switched("to load", 0, switched("to line 2", 0)))
    assert network.bus_ids == (1, 2, 3, STAR, "L-1-2-2-Open2") and not injecting(network)
    assert network.to_bus.tolist()[:2] == [1, 4] and all(network.in_service)


def test_statuses_count_as_well_as_switches(tmp_path):
    case = edited(
        edited(CASE, "8,'shunt',2,1", "8,'shunt',2,0"), f"{RATES}\n", f"{RATES},0,0,0,0,0\n"
    )
    network = load(tmp_path, case)
    assert not any(network.shunt) and not in_service(network)["L-1-2-1"]


def test_an_open_coupler_splits_a_bus(tmp_path):
    with pytest.warns(JaxcseWarning, match="split or merge bus 2"):
        network = load(tmp_path, switched("coupler", 0))
    assert network.bus_ids == (1, 2, 3, "VL2_2", STAR) and network.to_bus.tolist()[:2] == [1, 3]
    assert_allclose([network.load[3], network.shunt[1]], [0.5 + 0.1j, 0.3j])


def test_a_swing_bus_follows_its_machine(tmp_path):
    case = edited(switched("coupler", 0), "2,5,'L','1'", "2,5,'M','1'")
    case = edited(edited(case, "1,'1',50", "2,'1',50"), BUSES[1], "2,'SOUTH',110,3")
    with pytest.warns(JaxcseWarning, match="split or merge bus 2"):
        assert load(tmp_path, case).topology.bus_type.tolist() == [SLACK, PQ, PQ, SLACK, PQ]


def test_a_closed_switch_between_two_buses_merges_them(tmp_path):
    with pytest.warns(JaxcseWarning, match="split or merge bus 2, 3"):
        network = load(tmp_path, switched("across", 1))
    assert network.bus_ids == (1, 2, STAR) and network.from_bus.tolist()[2:] == [1, 1, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,5,'L','1'", "2,5,'L','9'", "ID is '9', but bus 2 has no such equipment"),
        ("2,5,'L','1'", "2,9,'L','1'", "NI is '9', but the substation has no such node"),
        ("8,'shunt'", "7,'shunt'", "NI is '7', but the substation already has that node"),
    ],
)
def test_substation_data_that_does_not_fit_is_refused(old, new, message, tmp_path):
    with pytest.raises(InputError, match=rf"line \d+: {message}"):
        load(tmp_path, edited(switched("to load", 0), old, new))
