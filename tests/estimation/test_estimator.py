"""The estimator's contract, against a dense estimator and against a peer."""

import dataclasses
import io

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcse
from benchmarks.peer import Peer
from jaxcse.measurements.kinds import Kind
from tests import support

CASE, TRUTH = support.network("case14"), support.truth("case14")
ZERO = support.zero_injections(CASE)
ABSOLUTE = Kind.VA, Kind.IA, Kind.V_RE, Kind.V_IM, Kind.I_RE, Kind.I_IM


@pytest.fixture(scope="module")
def scan():
    return support.every_kind()


@pytest.fixture(scope="module")
def estimator(scan):
    return jaxcse.Estimator(CASE, scan, tolerance=1e-10)


def dense(scan, rows=slice(None), **constraints):
    residuals = support.dense_residuals(CASE, scan)
    return support.dense_optimum(CASE, lambda u: residuals(u)[rows], TRUTH, **constraints)


def test_every_kind_of_reading(estimator, scan):
    found, expected = estimator(scan), dense(scan, zero=ZERO)
    residuals = support.dense_residuals(CASE, scan)(expected)
    np.testing.assert_allclose(found.voltage, expected, atol=1e-9)
    np.testing.assert_allclose(found.residual, residuals, atol=1e-6)
    assert found.objective == pytest.approx(residuals @ residuals)
    assert found.degrees_of_freedom == len(scan) + 2 - 28
    assert found.plausible and found.used.all()


def test_flows_injections_and_fitted_readings(estimator, scan):
    found = estimator(scan)
    u, (y, y_from, y_to) = np.asarray(found.voltage), support.admittances(CASE)
    np.testing.assert_allclose(found.injection, u * (y @ u).conj(), atol=1e-12)
    np.testing.assert_allclose(found.flow_from, u[CASE.from_bus] * (y_from @ u).conj(), atol=1e-12)
    np.testing.assert_allclose(found.flow_to, u[CASE.to_bus] * (y_to @ u).conj(), atol=1e-12)
    np.testing.assert_allclose(found.current_to, y_to @ u, atol=1e-12)
    refitted = support.dense_residuals(CASE, scan.replace(value=found.fitted))(u)
    np.testing.assert_allclose(refitted, 0, atol=1e-9)


@pytest.mark.parametrize("how", ["value", "sigma"])
def test_an_absent_reading_is_as_if_deleted(estimator, scan, how):
    angle = np.flatnonzero((scan.layout.kind == Kind.IA) & (scan.layout.partner >= 0))[0]
    marked = np.isin(np.arange(len(scan)), [0, 5, 44, angle])
    gone = marked | (np.arange(len(scan)) == scan.layout.partner[angle])
    blank = np.nan if how == "value" else np.inf
    found = estimator(scan.replace(**{how: np.where(marked, blank, getattr(scan, how))}))
    np.testing.assert_allclose(found.voltage, dense(scan, ~gone, zero=ZERO), atol=1e-9)
    np.testing.assert_array_equal(found.used, ~gone)
    assert not found.residual[gone].any()
    assert found.degrees_of_freedom == len(scan) + 2 - 28 - 5


def test_the_slack_holds_the_angle_once_no_reading_does(estimator, scan):
    relative = ~np.isin(scan.layout.kind, ABSOLUTE) & (scan.layout.partner < 0)
    found = estimator(scan.replace(value=np.where(relative, scan.value, np.nan)))
    np.testing.assert_allclose(found.voltage, dense(scan, relative, zero=ZERO, held=[0]), atol=1e-9)


@pytest.mark.parametrize("only_currents", [False, True])
@pytest.mark.parametrize("frame", [2.0, -3.1])
def test_a_frame_far_from_the_slack(estimator, scan, frame, only_currents):
    turned = jaxcse.simulate(CASE, None, scan, voltage=TRUTH * np.exp(1j * frame))
    drop = only_currents & np.isin(scan.layout.kind, [Kind.VA, Kind.V_RE, Kind.V_IM])
    found = estimator(turned.replace(value=np.where(drop, np.nan, turned.value)))
    np.testing.assert_allclose(found.voltage, TRUTH * np.exp(1j * frame), atol=1e-9)
    assert found.iterations <= 8


def test_the_options_for_the_reference_and_the_zero_injections(scan):
    with pytest.warns(jaxcse.JaxcseWarning, match="a load at bus 11"):
        estimator = jaxcse.Estimator(
            CASE, scan, reference="slack", zero_injection=[7, 11], tolerance=1e-10
        )
    found = estimator(scan)
    np.testing.assert_allclose(found.voltage, dense(scan, zero=[6, 10], held=[0]), atol=1e-9)


def test_an_injection_reading_overrides_a_zero_injection_even_while_it_is_absent():
    rows = [(kind, (branch, "to"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    scan = support.measure(CASE, TRUTH, [*rows, ("vm", 1, 0.01), ("p", 7, 0.01)])
    estimator = jaxcse.Estimator(CASE, scan, tolerance=1e-10)
    np.testing.assert_allclose(estimator(scan).voltage, dense(scan, held=[0]), atol=1e-9)
    without = estimator(scan.replace(value=scan.value.at[-1].set(np.nan))).voltage
    np.testing.assert_allclose(without, dense(scan, slice(-1), held=[0]), atol=1e-9)


def test_the_start_ignores_the_voltages_in_the_case(estimator, scan):
    topology = dataclasses.replace(CASE.topology, case_vm=np.full(14, 0.1))
    found = jaxcse.estimate(dataclasses.replace(CASE, topology=topology), scan, tolerance=1e-10)
    np.testing.assert_array_equal(found.steps, estimator(scan).steps)


def test_a_warm_start_saves_steps(estimator, scan):
    first = estimator(scan)
    again = estimator(scan, start=first)
    assert again.iterations == 1
    np.testing.assert_allclose(again.voltage, first.voltage, atol=1e-10)
    from_failure = estimator(scan, start=np.full(14, np.nan))
    np.testing.assert_allclose(from_failure.voltage, first.voltage, atol=1e-9)


def test_new_numbers_need_no_compilation(estimator, scan):
    estimator(scan), estimator(scan, network=CASE.replace(in_service=np.arange(20) != 4))
    jaxcse.estimate(CASE, scan)
    value, x = np.array(scan.value), np.asarray(CASE.x)
    value[3] = np.nan
    other = scan.replace(value=value, sigma=2 * np.asarray(scan.sigma))
    outage = CASE.replace(x=1.01 * x, in_service=np.arange(20) != 5)
    with support.count_compilations() as compilations:
        estimator(other), estimator(other, network=outage)
        jaxcse.estimate(CASE, other.replace(sigma=scan.sigma), tolerance=1e-10)
        assert not compilations
        jax.jit(lambda: 0)()
    assert len(compilations) == 1


@pytest.mark.parametrize("layout", ["mixed", "pmu"])
def test_zero_injections_hold_on_1888_buses(layout):
    case = support.network("case1888rte")
    found = support.estimator("case1888rte", layout)(support.scan("case1888rte", layout))
    zero, u = support.zero_injections(case), np.asarray(found.voltage)
    assert len(zero) == 680 and found.plausible
    assert abs(u[zero] * (support.admittances(case)[0][zero] @ u).conj()).max() < 1e-9


@pytest.mark.slow
def test_the_cached_factor_changes_only_rounding():
    estimator, scan = (f("case1888rte", "mixed") for f in (support.estimator, support.scan))
    scan = scan.replace(value=scan.value + 0.5 * scan.sigma)
    with pytest.warns(jaxcse.JaxcseWarning, match="cannot all be true"):  # Each reads too high
        kept, afresh = estimator(scan), jaxcse.estimate(estimator.network, scan)
    assert kept.factorizations == afresh.factorizations - 1
    assert kept.iterations == afresh.iterations
    assert kept.steps[0] == pytest.approx(float(afresh.steps[0]), rel=1e-5)
    np.testing.assert_allclose(kept.voltage, afresh.voltage, atol=1e-8, rtol=0)


def test_a_stream_of_frames_keeps_its_factor():
    estimator, scan = support.estimator("case14", "pmu"), support.scan("case14", "pmu")
    frame = jaxcse.simulate(CASE, jax.random.key(1), scan, voltage=1.01j * TRUTH)
    found = estimator(frame)
    assert (found.iterations, found.factorizations) == (1, 0)
    np.testing.assert_allclose(found.voltage, dense(frame, zero=ZERO), atol=1e-9)

    reweighted = frame.replace(sigma=frame.sigma.at[:9].multiply(30))
    found = estimator(reweighted)
    assert found.factorizations == 1
    np.testing.assert_allclose(found.voltage, dense(reweighted, zero=ZERO), atol=1e-9)


@pytest.mark.parametrize("path", ["", "portable"])
def test_agrees_with_power_grid_model(path, monkeypatch):
    monkeypatch.setenv("JAXCSE_KERNEL", path)
    case, scan = support.network("case118"), support.scan("case118", "scada")
    estimator = jaxcse.Estimator(case, scan)
    assert estimator.kernel == (path or jaxcse.kkt.native.paths()[0])
    ours, theirs = estimator(scan).voltage, Peer(case, scan).estimate("newton_raphson", None, 1e-10)
    slack = case.bus_ids.index(69)
    assert np.angle(ours[slack], deg=True) == pytest.approx(30, abs=1e-9)
    theirs *= np.exp(1j * (np.radians(30) - np.angle(theirs[slack])))
    np.testing.assert_allclose(ours, theirs, atol=1e-7, rtol=0)


def test_an_estimate_outlives_the_arrays_of_its_scan(estimator, scan):
    value, sigma = (jax.numpy.array(column) for column in (scan.value, scan.sigma))
    found = estimator(scan.replace(value=value, sigma=sigma))
    jax.block_until_ready(jax.jit(lambda z: 2 * z, donate_argnums=0)(value))
    sigma.delete()
    np.testing.assert_array_equal(found.residual, estimator(scan).residual)


def test_saved_arrays_load_only_into_an_estimator_of_the_same_network():
    case, scan = support.network("case14"), support.scan("case14", "scada")
    other, file = case.replace(x=1.05 * np.asarray(case.x)), io.BytesIO()
    eqx.tree_serialise_leaves(file, saved := jaxcse.Estimator(other, scan))

    def loaded(network):
        file.seek(0)
        return eqx.tree_deserialise_leaves(file, jaxcse.Estimator(network, scan))

    np.testing.assert_array_equal(loaded(other)(scan).flow_from, saved(scan).flow_from)
    with pytest.raises(jaxcse.InputError, match="arrays of another"):
        loaded(case)(scan)
    batch = jax.tree.map(lambda x: np.asarray(x)[None], loaded(case))
    assert jax.vmap(lambda own: own(scan, throw=False).status)(batch) == jaxcse.Status.INVALID
