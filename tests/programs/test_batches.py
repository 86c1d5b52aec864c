"""How the host goes through a batch."""

import threading
from functools import partial

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.planning.plan import Plan
from jaxcse.programs import batches, program
from tests import support


@pytest.fixture(scope="module")
def estimator():
    return support.estimator("case14", "scada")


@pytest.mark.parametrize("chunk", [None, 1, 4, 100])
def test_chunks_change_nothing(estimator, monkeypatch, chunk):
    """Without `jit` there are no chunks. Of the 30 scenarios, the last 4 overlap the 4 before."""

    def f(plan, a, b, c):
        return {"sum": a * b + c.sum(), "shared": c}, None

    def nested(f):
        return jax.vmap(jax.vmap(jax.vmap(f, (0, None, None)), (None, 1, None)), (0, None, 0))

    arguments = [
        np.random.default_rng(0).normal(size=shape) for shape in [(2, 3, 7), (7, 5), (2, 4)]
    ]
    setup = estimator._setup
    batched = nested(partial(program.Program(f), setup, setup.plan))
    if chunk:
        monkeypatch.setattr(batches, "CHUNK", chunk)
        batched = jax.jit(batched)
    expected = nested(partial(f, None))(*arguments)[0]
    with support.count_compilations() as names:
        jax.tree.map(np.testing.assert_allclose, batched(*arguments), expected)
    assert ("jit(chunk)" in names) == (chunk in (1, 4))


def test_long_rows_of_a_batch_keep_every_bit(estimator):
    """Those that are all 0 are not copied."""
    rows = np.zeros((4, batches.LONG_ROW))
    rows[1, -1], rows[2, 0], rows[3, 100] = 1e-300, np.nan, -0.0
    same = program.Program(lambda plan, row: (row, None))
    found = jax.vmap(partial(same, estimator._setup, estimator._plan))(rows)
    assert np.asarray(found).tobytes() == rows.tobytes()


def test_two_threads_give_small_scans_the_bits_of_single_calls(estimator, monkeypatch):
    scan, asked, share = support.scan("case14", "scada"), [], batches._share
    monkeypatch.setattr(batches, "cores", lambda: 8)
    monkeypatch.setattr(batches, "_share", lambda *given: asked.append(given[-1]) or share(*given))
    noise = np.random.default_rng(0).normal(size=(3 * batches.CHUNK, len(scan)))
    values = np.asarray(scan.value) + np.asarray(scan.sigma) * noise
    values[::5, 3], values[7, 2:], values[8, 0] = np.nan, np.nan, np.inf

    def answer(value):
        found = estimator(scan.replace(value=value), throw=False)
        return found.voltage, found.status

    voltage, status = jax.vmap(answer)(values)
    assert asked == [2] and len(set(status.tolist())) == 3
    for value, *own in zip(values, np.asarray(voltage), np.asarray(status), strict=True):
        jax.tree.map(np.testing.assert_array_equal, tuple(own), answer(value))


def test_the_hard_scans_of_a_chunk_are_solved_again():
    case, scan, optimum = support.small("small-vector-group")  # Plain steps end in a false root
    collapsed = np.array([1.0, 0.5, 0.05, 0.05]) * np.exp(1j * (np.angle(optimum) - [0, 0, 1, 1]))
    starts = np.tile(optimum, (batches.CHUNK + 3, 1))
    starts[[2, -4, -1]] = collapsed  # In the first chunk, in both, and in the last
    estimator = jaxcse.Estimator(case, scan)
    found = jax.jit(jax.vmap(lambda start: estimator(scan, start=start)))(starts)
    np.testing.assert_allclose(found.voltage, np.tile(optimum, (len(starts), 1)), atol=1e-6)
    assert found.iterations.tolist() == [estimator(scan, start=u).iterations for u in starts]
    assert found.iterations[2] > found.iterations[0]


def test_batches_of_any_size_share_one_chunk(estimator):
    scan = support.scan("case14", "scada")
    draws = np.random.default_rng(0).normal(scan.value, scan.sigma, (40, len(scan)))
    batched = jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False).voltage)
    expected = np.asarray(batched(draws))
    jax.jit(batched)(draws[:17]).block_until_ready()
    with support.count_compilations() as names:
        np.testing.assert_allclose(jax.jit(batched)(draws), expected, atol=1e-12)
    assert names == ["jit(<lambda>)"]


def test_a_long_study_goes_by_chunks_and_gives_the_same_draws(estimator, monkeypatch):
    scan, used, chunk = support.scan("case14", "scada"), [], batches._chunk
    monkeypatch.setattr(batches, "MANY", 100)
    monkeypatch.setattr(batches, "_chunk", lambda *key: used.append(key) or chunk(*key))
    study = partial(jaxcse.monte_carlo, estimator, scan, 0, chunk_size=32, keep_draws=True)
    short = study(99).draws
    assert not used
    np.testing.assert_allclose(study(100).draws[:99], short, atol=1e-12)
    assert len(used) == 8


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_in_one_thread_stops_the_others(error):
    done, failed = [], threading.Event()

    def job(place):
        if place == 1:
            failed.set()
            raise error
        failed.wait()
        done.append(place)

    with pytest.raises(error):
        batches._share(job, range(10**7), 2)
    assert len(done) < 10**7 - 1


def test_a_large_network_goes_by_chunks_only_if_its_survey_is_not_kept(estimator, monkeypatch):
    case, scan = support.network("case14"), support.scan("case14", "scada")
    used, chunk = [], batches._chunk
    monkeypatch.setattr(Plan, "is_large", True)
    monkeypatch.setattr(batches, "cores", lambda: 1)
    monkeypatch.setattr(batches, "_chunk", lambda *key: used.append(key) or chunk(*key))

    def voltage(z=scan.value, network=None):
        return estimator(scan.replace(value=z), network=network, throw=False).voltage

    outages = jax.vmap(lambda on: voltage(network=case.replace(in_service=on)))
    on = ~np.eye(case.n_branches, dtype=bool)
    jax.jit(jax.vmap(voltage))(np.tile(scan.value, (20, 1))).block_until_ready()
    expected = np.asarray(outages(on))
    assert not used
    np.testing.assert_allclose(jax.jit(outages)(on), expected, atol=1e-10)
    assert used
