"""power-grid-model's datasets give what its own calculations give."""

import gzip
import sys
from functools import cache

import numpy as np
import pytest
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.utils import json_serialize, msgpack_serialize

import jaxcse
from benchmarks.accuracy import pgm
from benchmarks.accuracy.pgm_grids import as_arrays, generate
from jaxcse.cli import main
from tests import support

grid = cache(generate)


def small(**changes):
    """Two nodes. A change is a component's name, and fields for its first row."""
    ends = {"from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    load = {"node": 2, "status": 1, "type": 0, "p_specified": 1e6, "q_specified": 2e5}
    power = {"measured_terminal_type": 4, "p_measured": 1e6, "q_measured": 2e5, "power_sigma": 1e4}
    rows = {
        "node": [{"id": 1, "u_rated": 1e4}, {"id": 2, "u_rated": 1e4}],
        "line": [{"id": 3, "r1": 0.3, "x1": 0.2, "c1": 1e-6, "tan1": 0, **ends}],
        "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1}],
        "sym_load": [{"id": 5, **load}, {"id": 6, **load}],
        "sym_voltage_sensor": [{"id": 7, "measured_object": 1, "u_measured": 1e4, "u_sigma": 40}],
        "sym_power_sensor": [{"id": k + 3, "measured_object": k, **power} for k in (5, 6)],
    }
    for name, fields in changes.items():
        rows[name][0] |= fields
    return as_arrays(rows)


def read(source):
    network = jaxcse.load_network(source)
    return network, jaxcse.read_measurements(source, network)


def update_of(name, shape, **fields):
    table = initialize_array("update", name, shape)
    for field, value in fields.items():
        table[field] = value
    return {name: table}


@pytest.mark.parametrize("seed", range(12))
def test_the_network_balances_at_its_power_flow(seed):
    dataset = {name: table for name, table in grid(seed).items() if "sensor" not in name}
    nodes = PowerGridModel(dataset).calculate_power_flow()["node"]
    y, n = support.admittances(jaxcse.load_network(dataset))[0], len(nodes)
    u = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
    inner = np.linalg.lstsq(y[n:, n:], -y[n:, :n] @ u)[0]
    injection = 1e6 * u * (y[:n] @ np.append(u, inner)).conj()

    # Some releases give the nodes of a link one voltage, which then tells nothing of its flow.
    is_joined = abs(u[:, None] - u) < 1e-12
    np.testing.assert_allclose(
        is_joined @ injection, is_joined @ (nodes["p"] + 1j * nodes["q"]), atol=1
    )


def test_estimates_are_those_of_its_newton_raphson_method():
    compared = 0
    for dataset in map(grid, range(7, 14)):
        try:
            expected = pgm.peer_voltages(dataset)
        except pgm.PEER_FAILURES:
            continue
        np.testing.assert_allclose(pgm.own_voltages(dataset), expected, rtol=0, atol=1e-6)
        compared += 1
    assert compared >= 3


@pytest.mark.parametrize("form", ["json", "JSON.gz", "utf-16.json", "msgpack", "pgmb", "columns"])
def test_every_form_reads_as_the_dictionary(form, tmp_path):
    dataset, source = grid(7), tmp_path / f"input.{form}"
    if form == "columns":
        source = {name: {f: t[f].copy() for f in t.dtype.names} for name, t in dataset.items()}
    elif "json" in form.lower():
        data = json_serialize(dataset).encode("utf-16" if "16" in form else "utf-8")
        source.write_bytes(gzip.compress(data) if form.endswith("gz") else data)
    else:
        source.write_bytes(msgpack_serialize(dataset))
    (network, scan), (expected_network, expected) = read(source), read(dataset)
    assert network.bus_ids[: len(dataset["node"])] == tuple(dataset["node"]["id"])
    np.testing.assert_allclose(network.x, expected_network.x, rtol=1e-14)
    np.testing.assert_allclose(scan.value, expected.value, rtol=1e-12)


def test_a_scan_can_be_written_as_a_table(tmp_path):
    network, scan = read(grid(7))
    jaxcse.write_measurements(tmp_path / "scan.csv", scan, network)
    again = jaxcse.read_measurements(tmp_path / "scan.csv", network)
    np.testing.assert_allclose(again.value, scan.value, rtol=1e-12)
    assert (again.layout.index == scan.layout.index).all() and (again.layout.partner < 0).all()


def test_a_batch_gives_the_estimates_of_its_own():
    dataset = small()
    watts, sigmas = [[1e6, 2e6], [1e6, np.nan], [1e6, -1e6]], np.full((3, 2), np.nan)
    sigmas[1, 0] = 1e6  # Noise can then explain the reading of the load that is off.
    update = update_of("sym_power_sensor", (3, 2), id=[8, 9], p_measured=watts, power_sigma=sigmas)
    update |= update_of("sym_load", (3, 2), status=[[1, 1], [0, 1], [1, 1]], p_specified=5)
    volts = update_of("sym_voltage_sensor", 2, id=7, u_measured=[1.02e4, 0.97e4])
    update["sym_voltage_sensor"] = {
        "indptr": np.array([0, 1, 1, 2]),
        "data": volts["sym_voltage_sensor"],
    }
    network, first = read(dataset)
    times, scans = jaxcse.read_series(update, network, tags=dataset)
    assert times == ("0", "1", "2")
    estimator = jaxcse.Estimator(network, first)
    for k, expected in enumerate(pgm.peer_voltages(dataset, update)):
        scan = first.replace(value=scans.value[k], sigma=scans.sigma[k])
        np.testing.assert_allclose(estimator(scan).voltage, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"line": {"x1": np.nan}}, "line 3: x1 is missing"),
        ({"line": {"to_node": 77}}, "77"),
        ({"line": {"id": 2}}, "Conflicting id"),
        ({"sym_power_sensor": {"power_sigma": 0}}, "sensor 8: power_sigma must be positive"),
        ({"sym_power_sensor": {"p_sigma": 1}}, "sensor 8: a sigma is missing"),
        ({"sym_power_sensor": {"q_measured": np.nan}}, "sensor 8: a part of the reading"),
        ({"sym_power_sensor": {"measured_terminal_type": 0}}, "5"),
        ({"sym_voltage_sensor": {"u_measured": np.nan, "u_angle_measured": 0}}, "7: a part of"),
        ({"sym_voltage_sensor": {"u_sigma": np.nan}}, "sensor 7: a sigma is missing"),
    ],
)
def test_a_bad_component_is_named(changes, message):
    with pytest.raises(jaxcse.InputError, match=message):
        read(small(**changes))


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (update_of("line", (2, 1), id=3, to_status=[[1], [0]]), "line 3: .* changes to_status"),
        (update_of("sym_load", (1, 2), status=0), "node 2: .* the last one off"),
        (update_of("sym_load", (1, 1), status=0), "leave out its identifiers"),
        (update_of("sym_power_sensor", (1, 1), id=70), "no sym_power_sensor 70"),
    ],
)
def test_an_update_that_is_no_series_is_refused(update, message):
    with pytest.raises(jaxcse.InputError, match=message):
        jaxcse.read_series(update, jaxcse.load_network(small()), tags=small())


def test_an_update_that_switches_a_source_is_refused():
    dataset = small()
    dataset["sym_load"]["node"][0], dataset["sym_load"]["status"][0] = (
        dataset["source"]["node"][0],
        1,
    )
    update = update_of("source", (1, len(dataset["source"])), status=0)
    with pytest.raises(jaxcse.InputError, match="the update switches it"):
        jaxcse.read_series(update, jaxcse.load_network(dataset), tags=dataset)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("tap", lambda tap: 1.02 * tap, "its taps"),
        ("in_service", lambda on: ~on, "in service"),
        ("shunt", lambda shunt: shunt + 0.01j, "its shunts"),
    ],
)
def test_a_dataset_is_refused_on_a_network_in_another_state(name, change, words):
    network = jaxcse.load_network(small())
    other = network.replace(**{name: change(np.asarray(getattr(network, name)))})
    with pytest.raises(jaxcse.InputError, match=words):
        jaxcse.read_measurements(small(), other)


def test_a_dataset_in_the_wrong_place_is_refused(tmp_path):
    network, update = jaxcse.load_network(small()), update_of("sym_load", (1, 2), status=1)
    results = tmp_path / "output.msgpack"
    results.write_bytes(msgpack_serialize(PowerGridModel(small()).calculate_power_flow()))
    (cut := tmp_path / "cut.json").write_text(json_serialize(small())[:300])
    for call, message in [
        (lambda: jaxcse.load_network(update), "this is an update"),
        (lambda: jaxcse.load_network(results), "holds results"),
        (lambda: jaxcse.load_network(cut), "power-grid-model refuses"),
        (lambda: jaxcse.read_series(update, network), "as tags"),
        (lambda: jaxcse.read_series("scan.csv", network, tags=small()), "tags must be"),
        (lambda: jaxcse.read_measurements(grid(7), network), "not those of the network"),
        (lambda: jaxcse.read_measurements(small(), network, sheet="a"), "do not apply"),
    ]:
        with pytest.raises(jaxcse.InputError, match=message):
            call()


def test_the_missing_extra_is_named(monkeypatch):
    dataset = small()
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    with pytest.raises(jaxcse.InputError, match="`pgm` extra"):
        jaxcse.load_network(dataset)


@pytest.mark.parametrize(("scan", "rows"), [("input.json", 2), ("update.json", 6)])
def test_the_command_takes_the_files(scan, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    update = update_of("sym_power_sensor", (3, 1), id=9, p_measured=2e6)
    (tmp_path / "input.json").write_text(json_serialize(small()))
    (tmp_path / "update.json").write_text(json_serialize(update, "update"))
    assert main(["estimate", "input.json", scan, "--out", "results"]) == 0
    assert len((tmp_path / "results/buses.csv").read_text().splitlines()) == 1 + rows


@pytest.mark.filterwarnings("ignore:Left out the readings")
@pytest.mark.parametrize("watts", [1e3, 1e6])
def test_a_load_that_is_read_behind_an_open_line_is_not_plausible(watts):
    dataset = small(line={"from_status": 0, "to_status": 0})
    dataset["sym_power_sensor"]["p_measured"] = dataset["sym_power_sensor"]["q_measured"] = watts
    estimate = jaxcse.estimate(*read(dataset))
    np.testing.assert_allclose(estimate.voltage, [1, 0])
    assert estimate.plausible == (watts < 1e4)


def test_sensors_on_appliances_that_are_off_leave_a_zero_injection():
    dataset = small()
    dataset["sym_load"]["status"] = 0
    dataset["sym_power_sensor"]["p_measured"] = dataset["sym_power_sensor"]["q_measured"] = 2e4
    assert abs(jaxcse.estimate(*read(dataset)).injection[1]) < 1e-9


@pytest.mark.filterwarnings("ignore:Left out the readings")
@pytest.mark.parametrize("other", [-1, np.nan])
def test_a_dead_load_counts_though_its_neighbour_cancels_it_or_is_unread(other):
    dataset = small(line={"from_status": 0, "to_status": 0})
    for field in "p_measured", "q_measured":
        dataset["sym_power_sensor"][field][1] *= other
    assert not jaxcse.estimate(*read(dataset)).plausible


OPEN = {"from_status": 0, "to_status": 0}
ON_LINE = {"measured_object": 3, "measured_terminal_type": 0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sym_load": {"status": 0}}, "sensor 8: a power is read on a sym_load that is off"),
        ({"line": OPEN, "sym_voltage_sensor": {"measured_object": 2}}, "sensor 7: a voltage is"),
        (
            {"line": {"to_status": 0}, "sym_power_sensor": ON_LINE},
            "sensor 8: .* beyond the charging",
        ),
    ],
)
def test_a_clear_reading_on_what_is_switched_off_is_refused(changes, message):
    with pytest.raises(jaxcse.InputError, match=message):
        read(small(**changes))


def test_the_charging_of_a_line_that_is_open_at_one_end_may_be_read():
    charging = {"p_measured": 0, "q_measured": -1e8 * 2 * np.pi * 50e-6, "power_sigma": 100}
    _, scan = read(small(line={"to_status": 0}, sym_power_sensor=ON_LINE | charging))
    assert np.isnan(scan.value[scan.layout.name == "sensor 8"]).all()


@pytest.mark.parametrize(("status", "line"), [(0, {}), (1, OPEN)])
def test_a_clear_reading_on_an_idle_shunt_is_refused(status, line):
    dataset = small(
        line=line, sym_power_sensor={"measured_object": 20, "measured_terminal_type": 3}
    )
    dataset |= as_arrays({"shunt": [{"id": 20, "node": 2, "status": status, "g1": 0, "b1": -2e-3}]})
    with pytest.raises(jaxcse.InputError, match="sensor 8: a power is read on a shunt"):
        read(dataset)


def test_the_scenario_that_reads_an_idle_load_is_named():
    update = update_of("sym_load", (3, 2), status=[[1, 1], [1, 1], [1, 0]])
    with pytest.raises(jaxcse.InputError, match="sensor 9 in scenario 2: "):
        jaxcse.read_series(update, jaxcse.load_network(small()), tags=small())
