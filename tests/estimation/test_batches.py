"""Batches, known and traced, against single calls."""

import threading
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.solving import routes
from tests import support

SCAN = support.scan("case14", "scada")


@pytest.fixture(scope="module")
def estimator():
    return support.estimator("case14", "scada")


def as_program(function, estimator):
    return partial(routes.Program(function), estimator._setup, estimator._plan)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_nested_batches_over_any_axes(estimator, transform):
    def f(plan, a, b, c):
        return {"sum": a * b + c.sum(), "shared": c}

    def nested(f):
        return jax.vmap(jax.vmap(jax.vmap(f, (0, None, None)), (None, 1, None)), (0, None, 0))

    arguments = [
        np.random.default_rng(0).normal(size=shape) for shape in [(2, 3, 7), (7, 5), (2, 4)]
    ]
    found = transform(nested(as_program(f, estimator)))(*arguments)
    jax.tree.map(np.testing.assert_allclose, found, nested(partial(f, None))(*arguments))


@pytest.mark.parametrize("size", [0, 1, 3, 50])
def test_arrays_of_any_type_and_order_pass_through_whole(estimator, size):
    numbers = np.random.default_rng(0).normal(size=(2 * size, 3, 5)) * 100
    rows = [
        numbers[::2].astype(np.int8),
        numbers[:size, 0, 0] > 0,
        np.asfortranarray(numbers[size:] * (1 + 2j)),
        numbers[:size, ::-1].astype(np.float32),
        numbers[:size, :0],
        np.broadcast_to(np.arange(7), (size, 7)),
    ]
    shared = np.arange(12.0).reshape(3, 4).T
    same = as_program(lambda plan, shared, *own: (own[::-1], shared), estimator)
    found, repeated = jax.vmap(partial(same, shared))(*rows)
    for a, b in zip(found[::-1], rows, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
    np.testing.assert_array_equal(repeated, np.tile(shared, (size, 1, 1)))


def test_long_rows_that_are_nearly_all_zero_are_kept(estimator):
    """Rows that are all 0 are not copied."""
    rows = np.zeros((4, 4096))
    rows[1, -1], rows[2, 0], rows[3, 100] = 1e-300, np.nan, -1.0
    same = jax.vmap(as_program(lambda plan, row: row, estimator))
    for chosen in [0, 1, 2, 3], [0], [1], [3]:
        assert np.asarray(same(rows[chosen])).tobytes() == rows[chosen].tobytes()


def test_many_threads_give_small_scans_the_bits_of_single_calls(estimator, monkeypatch):
    scan = SCAN
    monkeypatch.setattr(routes, "cores", lambda: 8)
    noise = np.random.default_rng(0).normal(size=(48, len(scan)))
    values = np.asarray(scan.value) + np.asarray(scan.sigma) * noise
    values[::5, 3], values[7, 2:], values[8, 0] = np.nan, np.nan, np.inf

    def answer(value):
        found = estimator(scan.replace(value=value), throw=False)
        return found.voltage, found.status

    voltage, status = jax.vmap(answer)(values)
    assert len(set(status.tolist())) == 3
    for value, *own in zip(values, np.asarray(voltage), np.asarray(status), strict=True):
        jax.tree.map(np.testing.assert_array_equal, tuple(own), answer(value))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_only_the_scans_that_need_it_are_damped(transform):
    case, scan, optimum = support.small("small-vector-group")  # Plain steps end in a false root
    collapsed = np.array([1.0, 0.5, 0.05, 0.05]) * np.exp(1j * (np.angle(optimum) - [0, 0, 1, 1]))
    starts = np.tile(optimum, (19, 1))
    starts[[2, -4, -1]] = collapsed
    estimator = jaxcse.Estimator(case, scan)
    found = transform(jax.vmap(lambda start: estimator(scan, start=start)))(starts)
    np.testing.assert_allclose(found.voltage, np.tile(optimum, (len(starts), 1)), atol=1e-6)
    assert found.iterations.tolist() == [estimator(scan, start=u).iterations for u in starts]
    assert found.iterations[2] > found.iterations[0]


def test_a_known_batch_of_any_size_compiles_nothing(estimator):
    draws = np.random.default_rng(0).normal(SCAN.value, SCAN.sigma, (501, len(SCAN)))
    batched = jax.vmap(lambda z: estimator(SCAN.replace(value=z), throw=False).voltage)
    expected = [estimator(SCAN.replace(value=z)).voltage for z in draws[::100]]
    with support.count_compilations() as names:
        np.testing.assert_array_equal(np.asarray(batched(draws))[::100], expected)
    assert names == []


def test_a_batch_over_a_numpy_array_inside_jit(estimator):
    draws = np.random.default_rng(0).normal(SCAN.value, SCAN.sigma, (3, len(SCAN)))

    def level(scale):
        def one(z):
            scan = SCAN.replace(value=z, sigma=SCAN.sigma * scale ** (np.arange(len(SCAN)) % 2))
            return estimator(scan, throw=False).voltage.real[3]

        return jax.vmap(one)(draws).sum()

    assert jax.jit(level)(2.0) == pytest.approx(float(level(2.0)), abs=1e-12)
    assert jax.jit(jax.grad(level)).trace(2.0).out_info.shape == ()


@pytest.mark.parametrize("invalid", [False, True])
def test_a_batch_of_networks_gives_the_answers_of_single_calls(estimator, invalid):
    """They take the estimator's weighting, unless one of them is invalid."""
    case = support.network("case14")
    reactances = np.asarray(case.x) * np.linspace(0.99, 1.01, 9)[:, None]
    reactances[4, 0] *= np.nan if invalid else 1

    def answer(x):
        found = estimator(SCAN, network=case.replace(x=x), throw=False)
        return found.status, found.iterations, found.voltage

    found, expected = jax.vmap(answer)(reactances), [*zip(*map(answer, reactances), strict=True)]
    assert found[0].tolist() == [0] * 4 + [jaxcse.Status.INVALID * invalid] + [0] * 4
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_a_batch_of_estimators(estimator, transform):
    """Every array of the plan then has a row for each scenario."""
    three = jax.tree.map(lambda x: np.stack([x] * 3), estimator)
    found = transform(jax.vmap(lambda own: own(SCAN).voltage))(three)
    np.testing.assert_allclose(found, [estimator(SCAN).voltage] * 3, atol=1e-12)


def test_readings_of_another_type_are_converted_and_not_copied_as_they_lie(estimator):
    rounded = np.asarray(SCAN.value, np.float32)
    expected = estimator(SCAN.replace(value=rounded.astype(float))).voltage

    def voltage(z):
        return estimator(eqx.tree_at(lambda scan: scan.value, SCAN, z)).voltage

    found = [voltage(rounded), *jax.vmap(voltage)(np.stack([rounded] * 2))]
    np.testing.assert_array_equal(found, [expected] * 3)
    single = jax.tree.map(lambda x: x.astype(np.float32), SCAN)
    found = jaxcse.Estimator(estimator.network, single).diagnose(single).estimate
    np.testing.assert_allclose(found.voltage, expected, atol=1e-7)
    slopes = [jax.grad(lambda z: voltage(z)[3].real)(z) for z in (rounded, rounded.astype(float))]
    np.testing.assert_allclose(*slopes, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_in_one_thread_stops_the_others(estimator, monkeypatch, error):
    done, failed = [], threading.Event()

    def work(plan, k):
        if k == 2:
            failed.set()
            raise error
        failed.wait(60 * (k > 0))
        done.append(k)
        return k

    monkeypatch.setattr(routes, "cores", lambda: 2)
    with pytest.raises(error):
        jax.vmap(as_program(work, estimator))(np.arange(10**5))
    assert failed.is_set() and len(done) < 10**5 - 1
