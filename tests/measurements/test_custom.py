"""Users' own measurement functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from tests import support

CASE, TRUTH, SCAN = (
    support.network("case14"),
    support.truth("case14"),
    support.scan("case14", "scada"),
)
_, Y_FROM, Y_TO = support.admittances(CASE)
TIES = [8, 9, 10]


def angle_difference(u, offset):
    return jnp.angle(u[0] * u[1].conj()) + offset


def interchange(u, i):
    return jnp.sum(u * i.conj())


def closed_forms(u, offset):
    ties = np.array(TIES) - 1
    total = np.sum(u[CASE.from_bus[ties]] * (Y_FROM[ties] @ u).conj())
    return np.array([*(np.angle(u[[0, 2]] / u[[13, 11]]) + offset), total.real, total.imag])


@pytest.fixture(scope="module")
def scan():
    offset = np.array([0.01, -0.02])
    z = closed_forms(TRUTH, offset) + np.array([0.003, -0.002, 0.01, -0.01])
    return SCAN.with_function(
        CASE,
        angle_difference,
        buses=[[1, 14], [3, 12]],
        parameters=offset,
        value=z[:2],
        sigma=0.002,
    ).with_function(
        CASE,
        interchange,
        buses=[4, 4, 5],
        ends=[(k, "from") for k in TIES],
        value=z[2] + 1j * z[3],
        sigma=0.01,
    )


@pytest.fixture(scope="module")
def estimator(scan):
    return jaxcse.Estimator(CASE, scan, tolerance=1e-11)


@pytest.mark.parametrize("absent", [[], [-3], [-2]])
def test_reaches_the_dense_optimum(estimator, scan, absent):
    usual, present = support.dense_residuals(CASE, SCAN), np.ones(len(scan), bool)
    present[absent] = False
    z, sigma, offset = map(np.asarray, (scan.value[-4:], scan.sigma[-4:], scan.parameters[0]))

    def residuals(u):
        return np.append(usual(u), (z - closed_forms(u, offset)) / sigma)[present]

    expected = support.dense_optimum(CASE, residuals, TRUTH, support.zero_injections(CASE), [0])
    found = estimator(scan.replace(value=np.where(present, scan.value, np.nan)))
    np.testing.assert_allclose(found.voltage, expected, atol=1e-9)
    np.testing.assert_allclose(found.fitted[-4:], closed_forms(expected, offset), atol=1e-8)
    assert estimator.kernel != "jax"


def test_parameters_can_be_batched_and_differentiated(estimator, scan):
    def objective(offset):
        return estimator(scan.replace(parameters=(offset, None))).objective

    offsets, moves = np.array([[0.01, -0.02], [0.0, 0.0]]), 1e-5 * np.eye(2)
    expected = [[(objective(p + d) - objective(p - d)) / 2e-5 for d in moves] for p in offsets]
    np.testing.assert_allclose(jax.vmap(jax.grad(objective))(offsets), expected, rtol=1e-6)


AREAS = [[4, 5, 9], [14], [10, 11], [12, 13, 6]]


def area_load(u, i, share):
    """The mean tells whether a site gets exactly its own buses."""
    return share * jnp.mean(u * i.conj())


def area_loads(u, share):
    power = u * (support.admittances(CASE)[0] @ u).conj()
    return (share * np.array([power[np.array(area) - 1].mean() for area in AREAS])).view(float)


def with_areas(share):
    z = area_loads(TRUTH, share).view(complex) + 0.01
    places = {"buses": AREAS, "injections": AREAS}
    return SCAN.with_function(CASE, area_load, **places, value=z, sigma=0.003, parameters=share)


def test_sites_of_unlike_sizes_read_their_injections():
    scan = with_areas(share := np.array([1, 2, 3, 4.0]))
    expected = area_loads(TRUTH, share)
    np.testing.assert_allclose(
        jaxcse.simulate(CASE, None, scan, voltage=TRUTH).value[-8:], expected
    )
    some = jaxcse.simulate(CASE, None, scan.select([-6, -3]), voltage=TRUTH)
    np.testing.assert_allclose(some.value, expected[[-6, -3]])


@pytest.mark.slow
def test_sites_of_unlike_sizes_reach_the_dense_optimum():
    scan, usual = with_areas(share := np.array([1, 2, 3, 4.0])), support.dense_residuals(CASE, SCAN)

    def residuals(u):
        return np.append(usual(u), (scan.value[-8:] - area_loads(u, share)) / 0.003)

    expected = support.dense_optimum(CASE, residuals, TRUTH, support.zero_injections(CASE), [0])
    linear = jaxcse.Estimator(CASE, scan, tolerance=1e-11).linearize(scan)
    np.testing.assert_allclose(linear.estimate.voltage, expected, atol=1e-9)
    slopes = -np.asarray(scan.sigma)[:, None] * support.dense_jacobian(residuals, expected)
    np.testing.assert_allclose(linear.jacobian.toarray(), slopes, atol=1e-8)


def test_a_function_releases_the_slack_while_it_tells_the_angle():
    def angle(u, other):
        return jnp.angle(u[0]) - other * jnp.angle(u[1])

    scan = SCAN.with_function(CASE, angle, buses=[1, 2], value=0.3, sigma=10.0, parameters=1.0)
    estimator, plain = jaxcse.Estimator(CASE, scan), support.estimator("case14", "scada")(SCAN)
    np.testing.assert_allclose(estimator(scan).voltage, plain.voltage, atol=1e-6)
    absolute = estimator(scan.replace(parameters=[0.0], sigma=scan.sigma.at[-1].set(0.01)))
    np.testing.assert_allclose(absolute.voltage, plain.voltage * np.exp(0.3j), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"buses": [[1, 99]]}, "no bus 99"),
        ({"buses": [[1, 2], []]}, "each site needs a voltage"),
        ({"buses": [[1], [2]], "injections": [[3]]}, "a list for each site"),
        ({"buses": [1], "injections": [99]}, "no bus 99"),
        ({"buses": [1], "ends": [1, "to", 2]}, "`ends` needs a list of"),
        ({"buses": [1] * 60, "injections": [2] * 5}, "65 voltages and currents, .* limit is 64"),
        ({"buses": [1], "ends": [(1, "up")]}, "no side 'up'"),
        ({}, "give `buses`, `ends` or `injections`"),
        ({"buses": [1, 2], "function": lambda u: u}, "must return one number"),
        ({"buses": [1, 2], "value": [1, 2]}, "one a site"),
        ({"buses": [1, 2], "value": 1j}, "must be real"),
        ({"buses": [1, 2], "parameters": np.ones(3)}, "one entry for each of the 1 sites"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(jaxcse.InputError, match=message):
        SCAN.with_function(
            CASE, **{"function": lambda u: abs(u[0]), "value": 1, "sigma": 1} | arguments
        )


@pytest.mark.slow
def test_a_python_number_can_be_a_parameter_under_any_transform():
    scan = SCAN.with_function(
        CASE, angle_difference, buses=[[1, 2]], value=[0.09], sigma=0.01, parameters=0.0
    )
    estimator = jaxcse.Estimator(CASE, scan)

    def results(scan):
        def f(z):
            return estimator(scan.replace(value=z)).objective

        return jax.grad(f)(scan.value), jax.vmap(f)(scan.value[None])

    found = results(eqx.tree_at(lambda s: s.parameters, scan, (0.01,)))
    expected = results(eqx.tree_at(lambda s: s.parameters, scan, (jnp.array(0.01),)))
    jax.tree.map(np.testing.assert_allclose, found, expected)


def test_a_complex_scalar_parameter_keeps_its_imaginary_part():
    def across(u, turn):
        return (turn * (u[0] - u[1])).real

    case, truth, turn = support.network("case14"), support.truth("case14"), np.exp(1j)
    scan = jaxcse.simulate(case, None, "flows", voltage=truth).with_function(
        case, across, buses=[[1, 2]], value=across(truth, turn), sigma=1e-4, parameters=turn
    )
    np.testing.assert_allclose(jaxcse.estimate(case, scan).voltage, truth, atol=1e-6)


def test_each_estimator_runs_the_numbers_that_its_function_had_when_it_was_built():
    case, numbers = support.network("case14"), {"gain": 1.0}

    def meter(u):
        return numbers["gain"] * abs(u[0])

    def with_meter():
        scan = support.scan("case14", "scada")
        return scan.with_function(case, meter, buses=[[5]], value=1.02, sigma=1e-5)

    before = jaxcse.Estimator(case, scan := with_meter())
    numbers["gain"] = 1.0 + 1e-3
    after = jaxcse.Estimator(case, scan)
    for estimator, gain in (after, numbers["gain"]), (before, 1.0):
        found = estimator(scan)
        assert float(abs(found.voltage[4])) == pytest.approx(1.02 / gain, abs=1e-6)
        assert float(found.fitted[-1]) == pytest.approx(1.02, abs=1e-6)
    with pytest.raises(jaxcse.InputError, match="rows are not those"):
        before(with_meter())
