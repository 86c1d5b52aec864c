"""From a pandapower net, or its JSON, to a network and a scan."""

import gzip
import json
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.io import text
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from jaxcse.pandapower import convert, estimate
from jaxcse.pandapower.conversion.constraints import Constraints
from jaxcse.pandapower.conversion.readings import read_table
from jaxcse.pandapower.conversion.results import result_tables
from tests import support

pp = pytest.importorskip("pandapower")

from pandapower.control import ContinuousTapControl  # noqa: E402

from jaxcse.io.pandapower.model import Model  # noqa: E402
from tests.pandapower import nets  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

VOLTAGE = ("v", "bus", 40, 1.02, 0.01)


@pytest.fixture
def net():
    return nets.set_rows(nets.everything(), [VOLTAGE])


def own_rows(net, rows):
    """The network, and each row's layout, value and sigma in MW, Mvar, kA and degrees."""
    network, scan = convert(nets.set_rows(net, rows))
    layout, own = scan.layout, scan.layout.line >= 0
    value, sigma = ((np.asarray(array) * layout.scale)[own] for array in (scan.value, scan.sigma))
    return network, layout, value, sigma


def test_the_power_flow_is_pandapowers_with_the_nets_own_options(net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    pp.set_user_pf_options(
        net,
        trafo_model="pi",
        trafo3w_losses="lv",
        switch_rx_ratio=1,
        consider_line_temperature=True,
    )
    pp.create_dcline(net, 40, 14, 3, 1, 0.05, 1.02, 1.012)
    pp.create_asymmetric_load(net, 5, 0.01, 0.02, 0.03)
    pp.create_motor(net, 33, 0.5, 0.9)
    pp.create_switch(net, 12, 14, "b")  # It closes a ring of switches
    pp.create_svc(net, 25, 1, -10, 1.0, 145, in_service=False)
    expected = np.nan_to_num(nets.voltages(nets.solve(net).res_bus))
    found = jaxcse.power_flow(convert(net)[0])[: len(net.bus)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_identifiers(net):
    network, _ = convert(net)
    assert network.bus_ids[: len(net.bus)] == tuple(net.bus.index)
    assert {"trafo3w 6 star", "xward 14 source", "line 32 open to end"} < set(network.bus_ids)
    ends = {
        branch: (network.bus_ids[start], network.bus_ids[end])
        for branch, start, end in zip(
            network.branch_ids, network.from_bus, network.to_bus, strict=True
        )
    }
    assert ends["line 17"] == (13, 90) and ends["switch 8"] == (13, 14)
    assert ends["trafo3w 6 lv"] == ("trafo3w 6 star", 33)
    assert "switch 16" not in ends
    assert not network.in_service[network.branch_ids.index("line 33")]


def test_a_net_of_a_new_size_is_converted_and_reported_without_compiling(net):
    pp.create_buses(nets.exact_scan(net), 53, 20.0)
    with support.count_compilations() as compiled:
        network, _ = convert(net)
        jaxcse.load_network(net)
        flow = np.ones(network.n_branches, complex)
        state = SimpleNamespace(
            voltage=np.ones(network.n_buses, complex), flow_from=flow, flow_to=flow
        )
        model = Model(net)
        tables = result_tables(model, state, model.fused)
    assert tables["res_line_est"].p_from_mw[9] == net.sn_mva and not compiled


def test_signs_and_units(net):
    rows = [("p", "bus", 33, 4, 0.5), ("q", "line", 9, 3, 0.2, "to"), ("p", "ext_grid", 4, 7, 1)]
    rows += [("i", "trafo", 11, 0.4, 0.01, "lv"), ("va", "bus", 5, 90, 1), ("q", "load", 1, 2, 1)]
    _, scan = convert(nets.set_rows(net, rows))
    kiloamperes = 10 / (3**0.5 * 0.4)
    assert scan.layout.line[:6].tolist() == net.measurement.index.tolist()
    np.testing.assert_allclose(
        scan.value[:6], [-0.4, 0.3, 0.7, 0.4 / kiloamperes, np.pi / 2, -0.2], rtol=1e-12
    )
    np.testing.assert_allclose(
        scan.sigma[:6], [0.05, 0.02, 0.1, 0.01 / kiloamperes, np.pi / 180, 0.1], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("table", "label", "sides", "branch", "end"),
    [
        ("line", 9, ["to", "To ", 7, 7.0, "7"], "line 9", Side.TO),
        ("line", 32, ["to", 21], "line 32", Side.TO),
        ("trafo", 11, ["hv", np.int64(23)], "trafo 11", Side.FROM),
        ("trafo3w", 6, ["hv", 12], "trafo3w 6 hv", Side.FROM),
        ("trafo3w", 6, ["lv", 33], "trafo3w 6 lv", Side.TO),
    ],
)
def test_a_side_is_a_name_or_a_bus(net, table, label, sides, branch, end):
    network, layout, _, _ = own_rows(net, [("p", table, label, 1, 1, side) for side in sides])
    count = len(sides)
    assert [network.branch_ids[k] for k in layout.index[:count]] == [branch] * count
    assert (layout.side[:count] == end).all()


def test_the_elements_of_one_bus_add_up(net):
    rows = [("p", "load", 9, 3.0, 0.5, None, "town"), ("p", "sgen", 6, 1.0, 0.3, None, "solar")]
    _, layout, value, sigma = own_rows(net, [*rows, ("p", "load", 9, 4.0, 0.5)])
    np.testing.assert_allclose([*value, *sigma], [1 - 3.5, np.sqrt(0.5**2 / 2 + 0.3**2)])
    assert layout.name[0] == "town + solar + row 16"


def test_only_currents_pair_into_phasors(net):
    rows = [(kind, "line", 9, 0.1, 0.01, "from") for kind in ("i", "i", "ia")]
    rows += [("i", "line", 3, 0.1, 0.01, "to"), ("ia", "line", 3, np.nan, 0.01, "to")]
    layout = own_rows(net, [*rows, VOLTAGE, ("va", "bus", 40, 10, 0.1)])[1]
    assert layout.partner[:7].tolist() == [2, -1, 0, -1, -1, -1, -1]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("f", "bus", 40, None), "measurement_type"),
        (("p", "switch", 20, None), "element_type 'switch'"),
        (("p", "line", 99, "to"), "no such line"),
        (("p", "line", 9, "hv"), "side is not from or to"),
        (("p", "line", 9, 12), "side is not from or to"),
        (("v", "line", 9, "to"), "at a bus"),
        (("v", "bus", 70, None), "out of service"),
        (("v", "bus", 62, None), "no external grid"),
        (("p", "line", 35, "to"), "no external grid"),
        (("p", "load", 12, None), "load is out of service"),
        (("p", "load", 9, None), "another element"),
        (("i", "load", 9, None), "has several"),
        (("ia", "shunt", 7, None), "angle of a shunt's current"),
        (("p", "xward", 14, None), "another element"),
    ],
)
def test_a_row_that_cannot_be_used_is_named(net, row, cause):
    with pytest.warns(
        jaxcse.JaxcseWarning, match=rf"row 13 \('odd'\): left out.*{cause}"
    ) as caught:
        value = own_rows(net, [VOLTAGE, (*row[:3], 1.0, 0.5, row[3], "odd")])[2]
    assert len(value) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("v", "bus", 70), "a voltage is read, but the place is out of service"),
        (("v", "bus", 62), "a voltage is read, but .* no external grid"),
        (("p", "load", 12), "far from 0, but the load is out of service"),
        (("i", "load", 12), "far from 0, but the load is out of service"),
        (("q", "shunt", 7), "far from 0, but the shunt is out of service"),
    ],
)
def test_a_clear_reading_on_what_is_switched_off_is_refused(net, row, cause):
    net.shunt.loc[7, "in_service"] = False
    with pytest.raises(jaxcse.InputError, match=f"row 13: .*{cause}"):
        own_rows(net, [VOLTAGE, (*row, 1.0, 0.01)])
    with pytest.warns(jaxcse.JaxcseWarning, match="row 13: left out"):
        own_rows(net, [VOLTAGE, (*row, 0.05, 0.01)])


@pytest.mark.filterwarnings("ignore:Left out the readings")
@pytest.mark.parametrize("table", ["shunt", "load", "sgen"])
def test_any_element_that_is_read_on_a_dead_bus_counts_against_the_verdict(table):
    net = pp.create_empty_network()
    live, end, dead = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, live)
    pp.create_line(net, live, end, 1, "NAYY 4x50 SE")
    pp.create_shunt(net, dead, 1)
    pp.create_load(net, dead, 1)
    pp.create_sgen(net, dead, 1)
    rows = [("v", "bus", live, 1, 0.01), *((kind, "bus", end, 0.1, 0.01) for kind in "pq")]
    assert estimate(nets.set_rows(net, rows))["estimate"].plausible
    assert not estimate(nets.set_rows(net, [*rows, ("q", table, 0, 1, 0.01)]))["estimate"].plausible


def test_a_row_on_a_line_out_of_service_is_named(net):
    nets.set_rows(net, [VOLTAGE, ("p", "line", 33, 0, 0.1, "from", "spare")])
    with pytest.warns(jaxcse.JaxcseWarning, match=r"out of service.*row 13 \('spare'"):
        jaxcse.Estimator(*convert(net))


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (None, {13}),
        ("aux_bus", {13, "trafo3w 6 star"}),
        ([21], {13, 21, "trafo3w 6 star"}),
        ("auto", {13, 21, "trafo3w 6 star"}),
        ("no_inj_bus", {13, 21, 5, "trafo3w 6 star"}),
        ("zero_pwr_bus", {13, 21, 5, 33, "trafo3w 6 star"}),
    ],
)
def test_zero_injections(net, rule, expected):
    net.load.loc[7, ["p_mw", "q_mvar"]] = 0  # At bus 33
    net.load.loc[1, "in_service"] = False  # At bus 5
    pp.create_sgen(net, 5, 1, in_service=False)
    network, _ = convert(net, zero_injection=rule)
    zero = {network.bus_ids[k] for k in np.flatnonzero(~network.topology.may_inject)}
    open_ends = {"line 32 open to end", "line 34 open to end", "trafo 2 open to end"}
    assert zero - {62, 70} == expected | open_ends


def test_fused_buses_without_elements_still_inject(net):
    net.load = net.load.iloc[:0]
    for rows, free in [
        ([], [12]),
        ([("p", "bus", 14, np.nan, 1)], [14]),
        ([("p", "bus", 13, 1, 1), ("p", "bus", 14, 1, 1)], [13, 14]),
    ]:
        topology = convert(nets.set_rows(net, [VOLTAGE, *rows]))[0].topology
        assert [b for b in (12, 13, 14) if topology.may_inject[topology.bus_position[b]]] == free


def test_several_slacks_hold_their_angles_unless_an_angle_is_read(net):
    def held(rows):
        scan = convert(nets.set_rows(net, rows))[1]
        return np.degrees(scan.value[(scan.layout.kind == Kind.VA) & (scan.layout.line < 0)])

    np.testing.assert_allclose(held([VOLTAGE, ("va", "bus", 7, np.nan, 1)]), [10, 9])
    assert not len(held([VOLTAGE, ("va", "bus", 7, 3, 1)]))

    # With reference="slack" the estimator holds bus 40, whatever is read.
    model = Model(net)
    added = Constraints(model, read_table(net, model)).slack_angles("slack")
    assert [(row.bus, row.value, row.sigma) for row in added] == [(90, pytest.approx(9), 0)]


def put(table, label, column, value):
    def change(net):
        net[table].loc[label, column] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (put("line", 9, "to_bus", 8), "line 9: there is no bus 8"),
        (put("switch", 20, "element", 8), "switch 20: there is no bus 8"),
        (put("line", 9, "x_ohm_per_km", np.nan), "branch line 9: . cannot be nan"),
        (put("ext_grid", [2, 4], "in_service", False), "No reference bus"),
        (put("measurement", 10, "std_dev", -1), "row 10: std_dev is negative"),
        (put("measurement", 10, "value", np.inf), "row 10: the value is infinite"),
        (lambda net: net.update(f_hz=None), "f_hz must be a finite number from 0, not None"),
        (lambda net: net.update(sn_mva="10"), "sn_mva must be a finite number from 0, not '10'"),
        (lambda net: nets.set_rows(net, []), "has no rows"),
        (lambda net: net.load.rename({5: 2}, inplace=True), "index of load"),
        (lambda net: pp.create_bus(net, 20, index=10**9), "over the limit"),
        (lambda net: pp.create_tcsc(net, 21, 25, 0, -10, 1, 145, controllable=False), "tcsc 0"),
    ],
)
def test_a_faulty_net_is_refused(net, change, message):
    change(net)
    with pytest.raises(jaxcse.InputError, match=message):
        convert(net)


def test_other_wrong_input(net):
    with pytest.raises(jaxcse.InputError, match="pandapowerNet, not a str"):
        estimate("net.json")
    with pytest.raises(jaxcse.InputError, match="bus 33 has a load"):
        convert(net, zero_injection=[33])


def assert_same(found, expected):
    assert found.topology.structure == expected.topology.structure
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_load_network_takes_a_net(net):
    network = jaxcse.load_network(net)
    assert network.topology.name == "everything"
    expected = np.nan_to_num(nets.voltages(net.res_bus))
    np.testing.assert_allclose(jaxcse.power_flow(network)[: len(net.bus)], expected, atol=1e-8)

    net.line.loc[9, "to_bus"] = 8
    with pytest.raises(jaxcse.InputError, match="line 9: there is no bus 8"):
        jaxcse.load_network(net)
    with pytest.raises(jaxcse.InputError, match="no baseMVA"):
        jaxcse.load_network(dict(net))


def test_observe_names_the_nets_buses_and_its_suggestions_restore_them(net):
    table = nets.exact_scan(net).measurement
    network = jaxcse.load_network(net)
    assert jaxcse.observe(network, convert(net)[1]).observable

    at_the_far_end = table.element_type.eq("bus") & table.element.isin([5, 23])
    net.measurement = table[~(table.element_type.eq("trafo") | at_the_far_end)]
    found = jaxcse.observe(network, convert(net)[1])
    assert found.unobservable_buses == (5,)

    for number, (kind, bus, branch, side) in enumerate(found.suggestions):
        place = ("bus", bus, None) if branch is None else ("trafo", 11, "hv")
        assert (branch, side) in ((None, None), ("trafo 11", "from"))
        kind = {"vm": "v"}.get(kind, kind)
        pp.create_measurement(net, kind, place[0], 1.0, 0.1, *place[1:], index=number)
    assert jaxcse.observe(network, convert(net)[1]).observable


def test_a_bus_whose_injection_is_read_is_not_idle_in_a_net_without_loads():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 20.0, index=[7, 8, 9])
    pp.create_ext_grid(net, 7)
    pp.create_lines(net, buses[:2], buses[1:], 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    rows = [("v", "bus", 7, 1.0, 0.01), ("p", "bus", 9, 3.0, 0.1)]
    nets.set_rows(net, rows)
    assert not jaxcse.observe(jaxcse.load_network(net), convert(net)[1]).observable

    nets.set_rows(net, [*rows, ("q", "bus", 9, 1.0, 0.1)])
    found = jaxcse.estimate(jaxcse.load_network(net), convert(net)[1])
    np.testing.assert_allclose(found.injection[1:], [0, -3 - 1j], atol=1e-6)


def test_json(net, tmp_path):
    ContinuousTapControl(net, 11, 1.0)
    net.sn_mva = np.float64(net.sn_mva)
    pp.set_user_pf_options(net, trafo_model="pi")
    (path := tmp_path / "grid.json.gz").write_bytes(gzip.compress(pp.to_json(net).encode()))
    network = jaxcse.load_network(path)
    assert network.topology.name == "grid"
    assert_same(network, Model(net).network)


def test_a_json_file_imports_no_module(net, tmp_path, monkeypatch):
    (tmp_path / "my_controllers.py").write_text("class Own: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    saved = {"_module": "my_controllers", "_class": "Own", "_object": "{}"}
    document = json.loads(pp.to_json(net))
    content = document["_object"]
    buses = json.loads(content["bus"]["_object"])
    buses["data"][0][buses["columns"].index("name")] = saved
    content["bus"]["_object"] = json.dumps(buses)
    content["extra"] = content["user_pf_options"]["hook"] = saved
    (path := tmp_path / "grid.json").write_text(json.dumps(document))
    assert_same(jaxcse.load_network(path), Model(net).network)
    assert "my_controllers" not in sys.modules


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"bus": ', "JSONDecodeError"),
        ("[1, 2]", "not a pandapower network"),
        ('{"bus": [1]}', "bus is not a table"),
        ('{"bus": {"_class": "DataFrame", "_object": "/data/bus.json"}}', "JSONDecodeError"),
        ("[" * 5000, "RecursionError|JSONDecodeError"),
        (" " * 7000, "over the limit"),
    ],
    ids=range(6),
)
def test_a_faulty_json_file_is_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(text, "MAX_BYTES", 6000)
    (path := tmp_path / "grid.json").write_text(content)
    with pytest.raises(jaxcse.InputError, match=f"grid.json: .*({message})"):
        jaxcse.load_network(path)


def test_pandapower_is_optional(monkeypatch):
    check = "import sys, jaxcse.pandapower; assert not {'pandapower', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(jaxcse.JaxcseError, match="`pandapower` extra"):
        estimate({})
