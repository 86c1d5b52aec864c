"""Scans whose objective has several minima: the best one is found, and a tie is told."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxcse
from benchmarks.accuracy import optima
from jaxcse.cli import main
from tests import support

CASE, TRUTH = support.network("case14"), support.truth("case14")


@pytest.mark.filterwarnings("ignore:Left out the readings")
@pytest.mark.parametrize("name", ["case12da", "case28da", "case33bw", "case39", "case59"])
def test_hard_layouts_reach_the_objective_of_a_start_from_the_truth(name):
    found = optima.outcomes(name, support.network(name), draws=3)
    found = [each for each in found if np.isfinite(each.from_truth)]
    assert len(found) >= 24
    assert [each for each in found if not each.reached] == []


def test_the_search_is_what_finds_those_minima():
    """From a given start there is no search, and a flat one often ends at a mirror image."""
    case, layout = support.network("case28da"), {"": optima.LAYOUTS["P and ammeters"]}
    gains = [
        estimator(scan, start=np.ones(28), throw=False).objective - estimator(scan).objective
        for _, estimator, scan, _ in optima.scans(case, layout, 4, 0)
    ]
    assert np.nanmax(gains) > 100


def injections(name, multiple, voltmeters, sigma):
    """An exact scan of every injection and of some voltages at a heavy load, and the truth."""
    case = support.network(name)
    case = case.replace(load=multiple * case.load, generation=multiple * case.generation)
    truth, ids = np.asarray(jaxcse.power_flow(case)), np.array(case.bus_ids)
    buses = np.delete(ids, support.zero_injections(case)).tolist()
    rows = [(kind, bus, sigma) for bus in buses for kind in "pq"]
    layout = support.measure(case, truth, rows + [("vm", bus, sigma) for bus in voltmeters])
    return case, jaxcse.simulate(case, None, layout, voltage=truth), truth


@pytest.mark.parametrize(
    "scenario",
    [("case59", 1.0, [1], 0.02), ("case59", 1.2, [2, 5], 0.02), ("case89pegase", 1.4, [913], 0.02)],
)
def test_injections_alone_do_not_end_at_collapsed_voltages(scenario):
    case, scan, truth = injections(*scenario)
    np.testing.assert_allclose(jaxcse.Estimator(case, scan)(scan).voltage, truth, atol=1e-5)


def test_the_twin_of_a_heavily_loaded_state_is_tried_and_told():
    """The twin's objective is about 1, so the readings cannot tell it from the truth."""
    case, scan, truth = injections("case39", 2.0, [30], 0.04)
    with pytest.warns(jaxcse.JaxcseWarning, match="Another state, which differs at bus"):
        found = jaxcse.estimate(case, scan)
    np.testing.assert_allclose(found.voltage, truth, atol=1e-5)
    assert found.ambiguous.any() and not found.plausible


def spur(kind, more=()):
    """Bus 3 hangs on a short line that has P and a reading of `kind`."""
    case = jaxcse.Network.from_arrays(
        bus_ids=[1, 2, 3], from_bus=[1, 2], to_bus=[2, 3], r=[0.01, 0.001], x=[0.05, 0.002],
        load=[0, 0.2 + 0.1j, 0.3 + 0.2j], slack=1,
    )  # fmt: skip
    rows = [("vm", bus, 0.005) for bus in (1, 2, 3)] + [(k, (1, "from"), 0.002) for k in "pq"]
    rows += [(k, (2, "from"), 0.002) for k in ("p", kind, *more)]
    return case, support.measure(case, jaxcse.power_flow(case), rows)


@pytest.mark.parametrize("kind", ["im", pytest.param("s", marks=pytest.mark.slow), "pf"])
def test_a_flow_of_either_sign_is_ambiguous_until_it_is_read(kind):
    case, scan = spur(kind)
    found = jaxcse.Estimator(case, scan)(scan)
    assert abs(found.flow_from[1].imag) == pytest.approx(0.2, abs=0.01)
    assert found.ambiguous.tolist() == [False, True, True] and not found.plausible
    assert "another state fits as well at bus 2" in repr(found)

    case, scan = spur(kind, ["q"])
    found = jaxcse.Estimator(case, scan)(scan)
    assert found.flow_from[1].imag == pytest.approx(0.2, abs=0.01) and found.plausible


def test_a_bus_whose_angle_only_one_q_tells_is_ambiguous():
    case, scan = spur("q")
    estimator, is_last_p = jaxcse.Estimator(case, scan), np.arange(len(scan)) == len(scan) - 2
    assert estimator(scan).plausible
    scan = scan.replace(value=np.where(is_last_p, np.nan, scan.value))
    found = estimator(scan)
    assert found.ambiguous.tolist() == [False, False, True] and not found.plausible

    # The line's Q is the same at the opposite angle, counted from the line's own.
    near, far = found.voltage[1:]
    turn = -2 * (np.angle(far / near) + np.arctan2(0.001, 0.002))
    twin = np.asarray(found.voltage) * np.exp([0, 0, 1j * turn])
    assert abs(twin[2] - far) > 0.5
    fitted = jaxcse.simulate(case, None, scan, voltage=twin).value
    np.testing.assert_allclose(fitted[~is_last_p], found.fitted[~is_last_p], atol=1e-9)


def test_the_buses_that_active_power_leaves_free_are_those_of_the_dc_model():
    """Every Q and every voltage is read, so each scan is observable."""
    rows = [(kind, (branch, "from"), 0.005) for kind in "pq" for branch in range(1, 21)]
    rows += [(kind, bus, 0.005) for kind in ("p", "vm") for bus in range(1, 15) if bus != 7]
    scan = support.measure(CASE, TRUTH, rows)
    estimator, rng = jaxcse.Estimator(CASE, scan), np.random.default_rng(0)
    incidence = np.eye(14)[CASE.from_bus] - np.eye(14)[CASE.to_bus]
    flows = incidence / np.asarray(CASE.x)[:, None]
    injections = incidence.T @ flows
    active, counts = np.vstack([flows, np.delete(injections, 6, axis=0)]), []
    for _ in range(30):
        is_read = rng.random(len(active)) < 0.5
        value = np.array(scan.value)
        value[np.flatnonzero(scan.kind == "p")[~is_read]] = np.nan
        found = estimator(scan.replace(value=value), start=TRUTH, throw=False)
        held = np.vstack([active[is_read], injections[6], np.eye(14)[0]])
        is_free = abs(scipy.linalg.null_space(held)).sum(axis=1) > 1e-9
        if found.converged:
            np.testing.assert_array_equal(found.ambiguous, is_free)
            counts.append(is_free.sum())
    assert counts.count(0) >= 5 and len(counts) - counts.count(0) >= 5


def test_the_command_names_the_ambiguous_buses(tmp_path):
    case, scan = spur("im")
    jaxcse.write_network(tmp_path / "case.m", case)
    jaxcse.write_measurements(tmp_path / "scan.csv", scan, case)
    files = [str(tmp_path / name) for name in ("case.m", "scan.csv")]
    main(["estimate", *files, "--out", str(tmp_path / "out")])
    assert "Another state, which differs at bus 2" in (tmp_path / "out/summary.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "transform"), [("native", jax.jit), ("jax", lambda f: f)])
def test_each_scan_of_a_batch_has_its_own_search(backend, transform):
    case, layout = support.network("case12da"), {"": optima.LAYOUTS["P and ammeters"]}
    scans = [scan for _, _, scan, _ in optima.scans(case, layout, 4, 1)]
    estimator = jaxcse.Estimator(case, scans[0].replace(value=1.0), backend=backend)

    def estimate(value):
        found = estimator(scans[0].replace(value=value), throw=False)
        return found.objective, found.ambiguous

    values = np.array([scan.value for scan in scans])
    objective, ambiguous = transform(jax.vmap(estimate))(values)
    alone = [estimate(value) for value in values]
    np.testing.assert_allclose(objective, [each[0] for each in alone], atol=1e-3)
    np.testing.assert_array_equal(ambiguous, [each[1] for each in alone])
    assert 0 < ambiguous.any(axis=1).sum() < len(scans)


def test_power_factors_reach_the_optimum_even_where_p_or_q_is_near_zero():
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    rows += [("pf", (branch, "from"), 0.005) for branch in range(1, 21) if branch != 14]
    scan = support.measure(CASE, TRUTH, rows + [("vm", bus, 0.004) for bus in range(1, 15)])
    estimator = jaxcse.Estimator(CASE, scan)
    exact = jaxcse.simulate(CASE, None, scan, voltage=TRUTH)
    rises = []
    for value in np.random.default_rng(0).normal(exact.value, scan.sigma, (150, len(scan))):
        flat, near = (estimator(scan.replace(value=value), start=u) for u in (None, TRUTH))
        rises.append(flat.objective - near.objective)
    assert np.max(rises) < 0.01


@pytest.mark.parametrize("kind", ["im", "s"])
def test_a_magnitude_that_reads_below_zero_aims_at_zero_and_keeps_its_misfit(kind):
    case = jaxcse.Network.from_arrays(bus_ids=[1, 2], from_bus=[1], to_bus=[2], r=0.01, x=0.1)
    scan = jaxcse.Measurements.from_arrays(
        case, kind=["vm", "p", "q", kind], bus=[1, None, None, None], branch=[None, 1, 1, 1],
        side=[None, *["from"] * 3], value=[1, 0.012, -0.004, -0.03], sigma=[0, 0.02, 0.02, 0.01],
        unit="pu",
    )  # fmt: skip
    found = jaxcse.Estimator(case, scan, zero_injection="none")(scan)
    # With |u| = 1, the reading is one of 0 for both P and Q, with four times the others' weight.
    flow = (0.012 - 0.004j) / 5
    assert found.flow_from[0] == pytest.approx(flow, abs=1e-6)
    assert found.fitted[3] == pytest.approx(abs(flow), abs=1e-6)
    assert found.residual[3] == pytest.approx(-np.hypot(0.03, abs(flow)) / 0.01, abs=1e-4)


def test_a_bus_that_its_case_stores_as_low_may_be_so_in_one_attempt():
    """The load is near the most that the line can carry."""
    arrays = {"bus_ids": [1, 2], "from_bus": [1], "to_bus": [2], "r": 0.01, "x": 0.5, "slack": 1}
    case = jaxcse.Network.from_arrays(**arrays, load=[0, 0.49j])
    truth = np.array([1, scipy.optimize.brentq(lambda v: v * (1 - v) / 0.5 - 0.49, 0.5, 1)])
    rows = [("vm", bus, 0.005) for bus in (1, 2)] + [(k, (1, "from"), 0.01) for k in "pq"]
    stored = dataclasses.replace(case, topology=dataclasses.replace(case.topology, case_vm=truth))
    usual, low = (
        jaxcse.Estimator(each, scan := support.measure(each, truth, rows))(scan)
        for each in (case, stored)
    )
    assert truth[1] < 0.6 and low.plausible and not usual.plausible
    assert low.iterations <= 5 < usual.iterations


@pytest.mark.slow
def test_sigmas_that_swamp_the_loads_are_named():
    case = support.network("case1197")
    with pytest.raises(jaxcse.ConvergenceError, match=r"sigmas .* swamp the loads"):
        jaxcse.Estimator(case, scan := jaxcse.simulate(case, 0))(scan)
