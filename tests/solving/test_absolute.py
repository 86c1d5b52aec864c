"""Least absolute value, against linear programs and against medians."""

import jax
import numpy as np
import pytest

import jaxcse
from benchmarks.accuracy.absolute import LinearPrograms, with_gross_errors
from tests import support


def absolute(name="case14"):
    return support.estimator(name, "scada", loss="absolute"), support.scan(name, "scada")


@pytest.mark.parametrize("name", ["case14", "case57"])
def test_the_optimum_is_that_of_successive_linear_programs(name):
    estimator, scan = absolute(name)
    found = estimator(scan := with_gross_errors(scan, 0))
    peer, value = LinearPrograms(support.network(name), scan), np.asarray(scan.value)
    expected = peer.minimise(np.asarray(support.estimator(name, "scada")(scan).voltage), value)
    assert found.objective == pytest.approx(peer.objective(expected, value), rel=2e-6)
    np.testing.assert_allclose(found.voltage, expected, rtol=0, atol=1e-5)
    residuals = support.dense_residuals(support.network(name), scan)
    np.testing.assert_allclose(found.residual, residuals(np.asarray(found.voltage)), atol=1e-8)


@pytest.mark.parametrize("error", [0, 0.5, 40.0])
def test_a_gross_error_among_exact_values_moves_nothing(error):
    estimator, scan = absolute()
    truth = support.truth("case14")
    value = np.array(jaxcse.simulate(support.network("case14"), None, scan, voltage=truth).value)
    value[20] += error
    found = estimator(scan.replace(value=value))
    np.testing.assert_allclose(found.voltage, truth, rtol=0, atol=1e-7)
    assert found.objective == pytest.approx(error / float(scan.sigma[20]), rel=1e-6, abs=1e-6)
    assert bool(found.plausible) == (error < 1) and "converged" in repr(found)


def test_the_p_value_is_no_less_than_that_of_least_squares():
    estimator, scan = absolute()
    scan = scan.replace(sigma=np.asarray(scan.sigma) / 1.7)
    assert support.estimator("case14", "scada")(scan).p_value < estimator(scan).p_value < 0.99


def test_exact_readings_hold_and_accurate_ones_can_be_outvoted():
    case, truth = support.network("case14"), support.truth("case14")
    rows = [("vm", 1, 1e-7)] * 3 + [("p", (3, "to"), 0)]
    rows += [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in "pq"]
    scan = support.measure(case, truth, rows)
    value = np.array(scan.value)
    value[:3] = 1.06, 1.0601, 1.07
    found = jaxcse.estimate(case, scan.replace(value=value), loss="absolute")
    assert abs(found.voltage[0]) == pytest.approx(1.0601, abs=1e-10)  # The median
    assert found.flow_to[2].real == pytest.approx(value[3], abs=1e-6)
    np.testing.assert_allclose(found.residual[:4], [-1e3, 0, 9.9e4, 0], atol=1e-2)


def test_each_scenario_of_a_batch_has_its_own_answer_and_status():
    estimator, scan = absolute()
    values = np.array([with_gross_errors(scan, seed).value for seed in range(4)])
    values[1, 5:], values[2, 0] = np.nan, np.inf
    batch = jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False))(values)
    assert batch.status.tolist() == [0, jaxcse.Status.UNOBSERVABLE, jaxcse.Status.INVALID, 0]
    assert np.isnan(batch.objective).tolist() == [False, True, True, False]
    for k in (0, 3):
        alone = estimator(scan.replace(value=values[k]))
        np.testing.assert_allclose(batch.voltage[k], alone.voltage, rtol=0, atol=1e-9)
        assert batch.p_value[k] == pytest.approx(alone.p_value)


def test_too_few_steps_are_a_failure():
    network, scan = support.network("case14"), support.scan("case14", "scada")
    with pytest.raises(jaxcse.ConvergenceError, match="Step 4, the last"):
        jaxcse.estimate(network, scan, loss="absolute", max_iterations=1)


@pytest.mark.parametrize(
    "use",
    [
        lambda estimator, scan: estimator.diagnose(scan),
        lambda estimator, scan: estimator.covariance(scan, lambda found: found.objective),
        lambda estimator, scan: jaxcse.remove_bad_data(estimator, scan),
        lambda estimator, scan: jaxcse.Estimator(
            estimator.network, scan, loss="absolute", method="cne"
        ),
        lambda estimator, scan: jax.eval_shape(
            jax.grad(lambda z: estimator(scan.replace(value=z)).objective), scan.value
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(use):
    with pytest.raises(jaxcse.InputError, match='"absolute"'):
        use(*absolute())
