"""What can be asked of a balanced network's estimate can be asked of a feeder's, or is refused."""

import csv

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.cli import main
from tests import support
from tests.feeders.opendss import scan_of


@pytest.fixture(scope="module")
def study(small):
    """It has a floating delta, and a third winding."""
    feeder, solution, _ = small("three windings")
    exact = jaxcse.simulate(feeder, None, "injections", voltage=solution.voltage(feeder))
    return feeder, exact, jaxcse.Estimator(feeder, exact, tolerance=1e-10)


def test_the_usual_layout_meters_a_share_of_the_loads(small):
    feeder, solution, _ = small("laterals")
    scan = jaxcse.simulate(feeder, None, voltage=solution.voltage(feeder))
    sites = {}
    for device, bus in zip(scan.layout.device, scan.layout.index, strict=True):
        sites.setdefault(device, set()).add(feeder.bus_ids[bus].partition(".")[0])
    assert sites["substation"] == {"grid"} and len(sites["smart meter"]) == 1
    assert sites["pseudo"] == {"mid", "fork", "hut"} - sites["smart meter"]


def test_the_error_bars_are_those_that_the_readings_carry_through(study):
    _, exact, estimator = study
    value, sigma = np.asarray(exact.value), np.asarray(exact.sigma)

    def quantities(value):
        found = estimator(exact.replace(value=value))
        flows = np.concatenate([found.flow_from, found.flow_to, found.conductor_flow])
        return np.concatenate([abs(found.voltage), flows.real, flows.imag])

    slopes = [(quantities(value + d) - quantities(value - d)) / 0.02 for d in np.diag(sigma / 100)]
    found = estimator.diagnose(exact)
    flows = np.concatenate([found.flow_from_sigma, found.flow_to_sigma, found.conductor_flow_sigma])
    expected = np.concatenate([found.vm_sigma, flows.real, flows.imag])
    np.testing.assert_allclose(np.linalg.norm(slopes, axis=0), expected, rtol=1e-3, atol=1e-7)


def test_a_batch_is_its_scans_one_by_one(study):
    _, exact, estimator = study
    values = exact.value + exact.sigma * np.random.default_rng(0).normal(size=(3, len(exact)))
    batch = jax.vmap(lambda z: estimator(exact.replace(value=z)))(values)
    last = estimator(exact.replace(value=values[2]))
    np.testing.assert_allclose(batch.voltage[2], last.voltage, atol=1e-9)
    np.testing.assert_allclose(batch.unbalance[2], last.unbalance, atol=1e-9)


def test_gradients_match_finite_differences(small):
    feeder, solution, _ = small("regulators")
    scan = jaxcse.simulate(feeder, 0, voltage=solution.voltage(feeder))
    estimator = jaxcse.Estimator(feeder, scan, tolerance=1e-11)
    assert len(estimator._setup.circuit.couplers) == 3
    y, rng = np.asarray(feeder.admittance), np.random.default_rng(0)

    def far_voltage(value, sigma, admittance):
        changed = scan.replace(value=value, sigma=sigma), feeder.replace(admittance=admittance)
        return abs(estimator(changed[0], network=changed[1]).voltage[-1])

    point = np.asarray(scan.value), np.asarray(scan.sigma), y
    gradient = jax.grad(far_voltage, (0, 1, 2))(*point)
    line, tap = np.zeros((2, len(y)), complex)
    line[feeder.entries("line.on")] = 1 + 1j
    tap[feeder.entries("transformer.r3")] = [[0, 1], [1, 2]]
    changes = [(0, rng.normal(size=len(scan)) * point[1]), (1, rng.random(len(scan)) * point[1])]
    for k, change in [*changes, (2, line * y), (2, tap * y)]:
        up, down = ([*point[:k], point[k] + h * change, *point[k + 1 :]] for h in (1e-4, -1e-4))
        difference = (far_voltage(*up) - far_voltage(*down)) / 2e-4
        assert abs(difference) > 1e-6
        np.testing.assert_allclose(np.sum(gradient[k] * change).real, difference, rtol=1e-3)


def test_a_bad_reading_is_removed(study):
    feeder, exact, estimator = study
    row = int(np.flatnonzero(exact.layout.index == feeder.bus_ids.index("end.2"))[2])
    value = np.array(exact.value)
    value[row] *= 1.05
    cleaning = jaxcse.remove_bad_data(estimator, exact.replace(value=value))
    assert cleaning.removed == (row,) and "vm at bus end.2" in str(cleaning)


def test_a_wrong_sign_is_named(study):
    feeder, exact, _ = study
    flipped = np.where(np.isin(exact.layout.unit, ["MW", "Mvar"]), -exact.value, exact.value)
    with pytest.warns(jaxcse.JaxcseWarning, match="signs of all the injections are reversed"):
        jaxcse.estimate(feeder, exact.replace(value=flipped))


def test_observe_suggests_what_would_restore_a_lateral(small):
    feeder, solution, _ = small("laterals")
    rows = [row for row in solution.rows() if not row[1].startswith(("hut", "fork.3"))]
    found = jaxcse.observe(feeder, scan_of(feeder, rows))
    assert "hut.3" in found.unobservable_buses and "grid.1" not in found.unobservable_buses
    added = [(s.kind, s.bus, s.branch or "", "", 0, 1, "pu") for s in found.suggestions]
    assert len(added) == 2 and jaxcse.observe(feeder, scan_of(feeder, rows + added)).observable
    part = jaxcse.estimate_observable(feeder, scan_of(feeder, rows))
    assert np.isnan(part.voltage).sum() == len(found.unobservable_buses)


def test_pseudo_measurements_complete_a_scan(small):
    feeder, solution, _ = small("neutral")
    scan = jaxcse.pseudo_measurements(feeder, scan_of(feeder, solution.rows()[:3]))
    assert feeder.bus_ids.index("end.4") not in scan.layout.index
    found = jaxcse.estimate(feeder, scan)
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), atol=1e-6)


def test_the_command_writes_each_phase(small, tmp_path):
    feeder, solution, path = small("three windings")
    jaxcse.write_measurements(tmp_path / "scan.csv", scan_of(feeder, solution.rows()), feeder)
    assert main(["estimate", str(path), f"{tmp_path}/scan.csv", "--out", f"{tmp_path}/out"]) == 0
    buses, branches, readings = (
        list(csv.DictReader((tmp_path / f"out/{name}.csv").read_text().splitlines()))
        for name in ("buses", "branches", "measurements")
    )
    (row,) = (row for row in buses if row["bus"] == "end.2")
    a, b, c = (solution.volts[f"end.{k}"] for k in (1, 2, 3))
    turn = np.exp(2j * np.pi / 3)
    unbalance = abs(a + turn**2 * b + turn * c) / abs(a + turn * b + turn**2 * c)
    assert row["phase"] == "b" and readings[2]["phase"] == "c"
    found = [float(row[name]) for name in ("vm_kv", "vm_ll_kv", "unbalance_percent")]
    np.testing.assert_allclose(found, [abs(b) / 1e3, abs(b - c) / 1e3, 100 * unbalance], rtol=1e-4)

    rows = [row for row in branches if row["branch"] == "transformer.bank"]
    assert [(row["from_bus"], row["to_bus"]) for row in rows[:2]] == [
        ("mid.1", "low.1"),
        ("", "aux.1"),
    ]
    amperes = abs(solution.amperes["transformer.bank", "aux.1"])
    np.testing.assert_allclose(float(rows[1]["i_to_ka"]), amperes / 1e3, rtol=1e-4)
    loss = sum(kva for (name, _), kva in solution.flow.items() if name == "transformer.bank")
    np.testing.assert_allclose(
        sum(float(row["p_loss_mw"]) for row in rows), loss.real / 1e3, rtol=1e-3
    )


def test_the_profile_has_each_phase_against_distance(small):
    feeder, solution, _ = small("centre tap")
    scan = scan_of(feeder, solution.rows())
    found = jaxcse.Estimator(feeder, scan).diagnose(scan)
    drawn = {each.get_label(): each for each in jaxcse.plot.profile(found).collections}
    own = [
        feeder.bus_ids.index(bus)
        for bus in ("grid.3", "mid.3", "low.1", "low.2", "home.1", "home.2")
    ]
    expected = np.stack([[0, 2.5, 2.5, 2.5, 2.52, 2.52], abs(solution.voltage(feeder))[own]], 1)
    np.testing.assert_allclose(drawn["Phase c"].get_offsets(), expected, atol=1e-6)
    jaxcse.plot.canvas.matplotlib("pyplot").close("all")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("write_network", lambda feeder, scan, estimator: jaxcse.write_network("no.m", feeder)),
        ("place_pmus", lambda feeder, scan, estimator: jaxcse.place_pmus(feeder)),
        ("current_from", lambda feeder, scan, estimator: estimator(scan).current_from),
        ("`tap`", lambda feeder, scan, estimator: feeder.tap),
    ],
)
def test_what_does_not_apply_is_refused_by_name(study, name, call):
    with pytest.raises(jaxcse.InputError, match=f"{name}.*three-phase feeder"):
        call(*study)


def test_a_balanced_estimate_has_no_phases():
    found = support.estimator("case14", "scada")(support.scan("case14", "scada"))
    with pytest.raises(jaxcse.InputError, match="Only a three-phase feeder has unbalance"):
        _ = found.unbalance


def test_an_admittance_that_is_not_finite_is_named(study):
    feeder, exact, estimator = study
    admittance = np.array(feeder.admittance)
    admittance[feeder.entries("line.cable")[1, 2]] = np.nan
    with pytest.raises(jaxcse.InputError, match=r"At branch line.cable, admittance cannot be"):
        estimator(exact, network=feeder.replace(admittance=admittance))
