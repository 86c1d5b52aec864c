"""`covariance` of any quantity, against dense algebra and against `diagnose`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from tests.inference import dense


@jax.jit
def _numbers(u, s):
    return jnp.stack([abs(u[4]), jnp.angle(u[11] / u[2]), s[6].real, s[9].imag])


def quantity(estimate):
    """A magnitude, an angle across the network, and the flows into two branches."""
    return _numbers(estimate.voltage, estimate.flow_from)


def reference(case, scan, dead):
    model = dense.Model(case, scan, dead).solved()

    def numbers(u):
        s = u[:, case.from_bus] * (u @ model.currents[1].T).conj()
        return np.stack([abs(u[:, 4]), np.angle(u[:, 11] / u[:, 2]), s[:, 6].real, s[:, 9].imag], 1)

    return model.covariance(numbers)


def assert_same(found, expected):
    size = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    np.testing.assert_allclose(np.asarray(found) / size, expected / size, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", dense.LAYOUTS)
def test_it_is_that_of_dense_algebra(name):
    case, scan, dead = dense.problem(name)
    assert_same(dense.estimator(name).covariance(scan, quantity), reference(case, scan, dead))


def test_it_follows_another_network():
    case, scan, dead = dense.problem("exact")
    other = case.replace(x=1.1 * np.asarray(case.x))
    found = dense.estimator("exact").covariance(scan, quantity, network=other)
    assert_same(found, reference(other, scan, dead))


@pytest.mark.parametrize("options", [{}, {"method": "cne"}, {"weights": "paper"}])
def test_a_quantity_of_the_readings_has_their_noise_too(options):
    """A residual's variance is its row's redundancy. The state alone would give the leverage."""
    scan, estimator = dense.problem("absent")[1], dense.estimator("absent", **options)
    found = estimator.covariance(scan, lambda estimate: estimate.residual[1:5])
    expected = np.asarray(estimator.diagnose(scan).redundancy)[1:5]
    np.testing.assert_allclose(np.diag(found), expected, rtol=1e-6)


def test_a_failed_scan_gives_nan():
    scan = dense.problem("plain")[1]
    blind = scan.replace(value=dense.changed(scan.value, slice(45), np.nan))
    assert np.isnan(dense.estimator("plain").covariance(blind, quantity, throw=False)).all()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ("voltage", "must be a function of an Estimate, not a str"),
        (lambda estimate: estimate.voltage, "not complex128. Give the real and the imaginary"),
        (lambda estimate: [estimate.iterations], "must give real numbers, not int32"),
        (lambda estimate: {"a": 1.0}, "an array of real numbers, or a list"),
        (lambda estimate: [], "gives no numbers"),
    ],
)
def test_a_wrong_quantity_is_refused(wrong, message):
    with pytest.raises(jaxcse.InputError, match=message):
        dense.estimator("plain").covariance(dense.problem("plain")[1], wrong)


def test_an_undetermined_flow_spoils_only_its_own_row_and_column():
    case = dense.problem("plain")[0]
    case = case.replace(r=dense.changed(case.r, 6, 0), x=dense.changed(case.x, 6, 0))
    scan = jaxcse.simulate(case, 0)
    scan = scan.replace(value=dense.changed(scan.value, [12, 13], np.nan))
    found = jaxcse.Estimator(case, scan).covariance(scan, lambda e: abs(e.current_from)[4:8])
    is_free = np.arange(4) == 2
    np.testing.assert_array_equal(np.isnan(found), is_free | is_free[:, None])
