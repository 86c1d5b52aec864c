"""Monte Carlo on one device, against a loop over the draws and NumPy's moments."""

import gc
from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import InputError, JaxcseWarning, Status
from jaxcse.studies.monte_carlo import _default_chunk, monte_carlo
from tests import support

KEY, COUNT, CHUNK = jax.random.key(7), 21, 8
CASE, SCAN = support.network("case14"), support.scan("case14", "scada")


def estimator():
    return support.estimator("case14", "scada")


def run(scan=SCAN, count=COUNT, key=KEY, **options):
    options = {"chunk_size": CHUNK, "keep_draws": True, "progress": False} | options
    return monte_carlo(estimator(), scan, key, count, **options)


def readings(number, scan=SCAN):
    noise = jax.random.normal(jax.random.fold_in(KEY, number), (len(scan),))
    return scan.replace(value=np.asarray(scan.value) + np.asarray(scan.sigma) * np.asarray(noise))


@cache
def one_by_one():
    return np.array([estimator()(readings(k)).voltage for k in range(COUNT)])


def assert_moments(mean, std, draws):
    np.testing.assert_allclose(mean, draws.mean(0), rtol=1e-12, atol=1e-14)
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(std), part(draws).std(0, ddof=1), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("chunk_size", [CHUNK, None])
def test_the_draws_are_those_of_a_loop_whatever_the_chunks(chunk_size):
    study = run(chunk_size=chunk_size)
    assert repr(study) == "MonteCarlo(21 draws, 0 failed)"
    np.testing.assert_allclose(study.draws, one_by_one(), rtol=0, atol=1e-12)
    assert_moments(study.mean, study.std, one_by_one())


def test_the_moments_need_no_draws_to_be_kept():
    study = run(keep_draws=False)
    assert study.draws is None
    assert_moments(study.mean, study.std, one_by_one())


def test_a_statistic_is_any_pytree_of_any_type():
    def statistic(estimate):
        vm = abs(estimate.voltage)
        return {"vm": vm, "counts": (estimate.iterations, vm[0] > 1.06), "nothing": None}

    study = run(statistic=statistic)
    np.testing.assert_allclose(study.draws["vm"], abs(one_by_one()), rtol=1e-12)
    assert 0 < study.mean["counts"][1] < 1
    assert study.draws["counts"][1].dtype == bool
    jax.tree.map(assert_moments, study.mean, study.std, study.draws)


def test_a_small_spread_about_a_large_mean_keeps_its_digits():
    study = run(statistic=lambda estimate: 1e6 + abs(estimate.voltage))
    np.testing.assert_allclose(study.std, abs(one_by_one()).std(0, ddof=1), rtol=1e-7)


def test_absent_rows_stay_absent():
    scan = SCAN.replace(value=SCAN.value.at[0].set(np.nan), sigma=SCAN.sigma.at[3].set(np.inf))
    study = run(scan, statistic=lambda estimate: estimate.used)
    assert np.flatnonzero(study.mean != 1).tolist() == [0, 3]


def test_another_network_is_the_one_estimated_on():
    longer = CASE.replace(x=1.05 * CASE.x)
    expected = jaxcse.Estimator(longer, SCAN)(readings(2)).voltage
    assert abs(expected - one_by_one()[2]).max() > 1e-3
    np.testing.assert_allclose(run(network=longer).draws[2], expected, rtol=0, atol=1e-6)


def test_new_numbers_counts_and_ragged_chunks_compile_nothing():
    run(count=CHUNK, statistic=lambda estimate: abs(estimate.voltage))
    scan, key = SCAN.replace(sigma=SCAN.sigma / 2), jax.random.key(1)
    with support.count_compilations() as compilations:
        run(scan, 3 * CHUNK + 1, key, statistic=lambda estimate: abs(estimate.voltage))
    assert not compilations


def test_failed_draws_are_counted_and_left_out_of_the_moments():
    hasty = support.estimator("case14", "scada", steps="full", max_iterations=4)
    seen = []
    with pytest.warns(JaxcseWarning, match=r"\d+ of 21 draws failed.*did not converge"):
        study = monte_carlo(
            hasty, SCAN, KEY, COUNT, statistic=lambda e: (e.voltage, e.last_iterate),
            keep_draws=True, chunk_size=CHUNK, progress=lambda *counts: seen.append(counts),
        )  # fmt: skip
    failed = np.isnan(study.draws[0]).all(axis=1)
    assert 2 < failed.sum() == study.failed < COUNT - 2
    assert study.status.tolist() == np.where(failed, Status.NOT_CONVERGED, 0).tolist()
    assert seen == [(done, failed[:done].sum()) for done in (8, 16, 21)]
    assert np.isfinite(study.draws[1]).all()  # So it is the status that leaves a draw out
    for mean, std, draws in zip(study.mean, study.std, study.draws, strict=True):
        assert_moments(mean, std, draws[~failed])

    blind = SCAN.replace(value=SCAN.value.at[10:].set(np.nan))
    with pytest.warns(JaxcseWarning, match="21 of 21 draws failed"):
        study = monte_carlo(hasty, blind, KEY, COUNT, chunk_size=CHUNK, progress=False)
    assert np.isnan([study.mean.real, study.mean.imag, study.std.real, study.std.imag]).all()


def test_no_chunk_outlives_its_turn():
    alive = []

    def count_arrays(done, failed):
        gc.collect()
        alive.append(len(jax.live_arrays()))

    run(count=4 * CHUNK, keep_draws=False, progress=count_arrays)
    assert alive[-1] <= alive[0]


def test_one_draw_has_no_spread():
    study = run(count=1)
    np.testing.assert_allclose(study.mean, one_by_one()[0], rtol=1e-12)
    assert np.isnan(study.std).all()


def test_progress_is_shown_if_there_are_several_chunks(capsys):
    run(count=CHUNK, progress=True)
    run(progress=False)
    assert capsys.readouterr().err == ""
    run(progress=True)
    lines = [f"\rMonte Carlo: {done} of 21 draws, 0 failed" for done in (8, 16, 21)]
    assert capsys.readouterr().err == "".join(lines) + "\n"


def test_the_default_chunk_shrinks_as_the_scan_grows():
    sizes = [_default_chunk(CASE, range(rows)) for rows in (45, 43_000, 10**8)]
    assert sizes == [256, 64, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count must be a whole number"),
        ({"count": 1e3}, "count must be a whole number"),
        ({"chunk_size": 0}, "chunk_size must be a whole number"),
        ({"key": 0.5}, "one JAX key"),
        ({"key": jax.random.split(KEY)}, "one JAX key"),
        ({"statistic": "voltage"}, "statistic must be a function"),
        ({"mesh": jax.devices()}, "mesh must be"),
        ({"network": "case14"}, "must be a Network"),
        ({"scan": SCAN.replace(sigma=-1.0)}, "row 1 .*sigma is negative"),
        ({"scan": SCAN.replace(value=np.zeros((2, len(SCAN))))}, "one scenario"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_it_refuses_to_be_traced():
    with pytest.raises(InputError, match="cannot run under jit"):
        jax.jit(lambda: run().mean)()
