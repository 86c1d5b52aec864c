"""Batches, and mixtures of transforms, against plain calls."""

import gc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from jaxcse import Status
from jaxcse.grid.network import build_network
from tests import support

CASE, SCAN = support.network("case14"), support.scan("case14", "scada")
DRAWS = np.asarray(SCAN.value + SCAN.sigma * np.random.default_rng(0).normal(size=(6, len(SCAN))))


@pytest.fixture(scope="module")
def estimator():
    return support.estimator("case14", "scada")


@pytest.mark.slow
def test_a_linearised_estimate_is_a_linear_map_like_any_other():
    """Outside `jit` it has a rule of its own. It must also outlive its estimator."""

    def magnitudes(estimator, z):
        return abs(estimator(SCAN.replace(value=z)).voltage)

    jacobian = jax.jit(jax.jacfwd(magnitudes, 1))(jaxcse.Estimator(CASE, SCAN), SCAN.value)
    at, linear = jax.linearize(partial(magnitudes, jaxcse.Estimator(CASE, SCAN)), SCAN.value)
    gc.collect()

    def transposed(w):
        return jax.linear_transpose(linear, SCAN.value)(w)[0]

    for found in (
        jax.jacfwd(linear)(SCAN.value),
        jax.jacrev(linear)(SCAN.value),
        jax.jacfwd(transposed)(at).T,
        jax.jacrev(transposed)(at).T,
        jax.jit(jax.vmap(transposed))(np.eye(len(at))),
    ):
        np.testing.assert_allclose(found, jacobian, atol=1e-9)


def test_each_scenario_has_its_own_outcome(estimator):
    values, sigmas = DRAWS.copy(), np.tile(SCAN.sigma, (6, 1))
    values[1, 26:28] = np.nan  # Bus 8 is now seen only through the zero injection at bus 7
    values[2, [32, 33, 38, 39]] = np.nan  # Nothing sees bus 14
    sigmas[3, 0] = -1
    starts = np.ones((6, 14), complex)
    starts[4] = estimator(SCAN.replace(value=values[4])).voltage

    def run(value, sigma, start):
        return estimator(SCAN.replace(value=value, sigma=sigma), start=start, throw=False)

    arguments = [array.reshape(2, 3, -1) for array in (values, sigmas, starts)]
    batch = jax.jit(jax.vmap(jax.vmap(run)))(*arguments)
    assert batch.status.ravel().tolist() == [0, 0, Status.UNOBSERVABLE, Status.INVALID, 0, 0]
    assert batch.iterations[1, 1] == 1
    for k in 0, 1, 4, 5:
        alone, at = run(values[k], sigmas[k], starts[k]), divmod(k, 3)
        assert batch.iterations[at] == alone.iterations
        np.testing.assert_allclose(batch.voltage[at], alone.voltage, atol=1e-12)
        np.testing.assert_allclose(batch.flow_from[at], alone.flow_from, atol=1e-11)


def test_an_outage_equals_the_network_without_that_branch():
    rows = [(kind, (branch, "from"), 0.02) for branch in range(1, 21) for kind in ("p", "q")]
    rows += [("vm", 1, 0.01), ("vm", 8, 0.01)]
    scan = support.measure(CASE, support.truth("case14"), rows)
    estimator = jaxcse.Estimator(CASE, scan)

    # A line; the one to bus 8, whose generator keeps it alive; both to bus 14, which dies.
    outages = [[5], [14], [17, 20]]
    in_service = np.array([~np.isin(CASE.branch_ids, outage) for outage in outages])
    batch = jax.vmap(lambda on: estimator(scan, network=CASE.replace(in_service=on)))(in_service)
    assert batch.voltage[2, 13] == 0
    assert np.angle(batch.voltage[1, 7]) == pytest.approx(CASE.topology.case_va[7])

    topology = CASE.topology
    for on, voltage, objective in zip(in_service, batch.voltage, batch.objective, strict=True):
        branches = {
            name: getattr(CASE, name)[on] for name in ("from_bus", "to_bus", "r", "x", "b", "tap")
        }
        rest = {name: getattr(topology, name) for name in ("bus_type", "case_va", "generator_bus")}
        ids = np.array(CASE.branch_ids)[on]
        without = build_network(
            "without", 100, CASE.bus_ids, ids, load=CASE.load, shunt=CASE.shunt, **branches, **rest
        )
        kept = np.append(on.repeat(2), [True, True])
        layout = support.measure(without, np.ones(14), [rows[k] for k in np.flatnonzero(kept)])
        alone = jaxcse.estimate(without, layout.replace(value=scan.value[kept]))
        np.testing.assert_allclose(voltage, alone.voltage, atol=1e-6)
        assert objective == pytest.approx(alone.objective)


@pytest.mark.slow
def test_transforms_in_any_order(estimator):
    def angles(z):
        return jnp.angle(estimator(SCAN.replace(value=z)).voltage[5:8])

    step, moves = 1e-3, np.eye(len(SCAN))
    expected = np.array(
        [[angles(z + step * d) - angles(z - step * d) for d in moves] for z in DRAWS[:2]]
    )
    expected = expected.mT / (2 * step)
    close = {"atol": 1e-5, "rtol": 0}  # The differences are of estimates at the default tolerance
    with jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(jax.vmap(jax.jacfwd(angles))(DRAWS[:2]), expected, **close)
    of_batch = jax.jacrev(jax.vmap(angles))(DRAWS[:2])
    np.testing.assert_allclose(of_batch[[0, 1], :, [0, 1]], expected, **close)
    assert not of_batch[0, :, 1].any()

    def in_a_scan(draws):
        return jax.lax.scan(lambda total, z: (total + angles(z)[0], None), 0.0, draws)[0]

    np.testing.assert_allclose(jax.jit(jax.grad(in_a_scan))(DRAWS[:2]), expected[:, 0], **close)


def test_a_failed_scenario_has_nan_derivatives_and_harms_no_other(estimator):
    values = DRAWS[:3].copy()
    values[1, 0] = np.inf

    def objectives(values, sigma):
        return jax.vmap(
            lambda z: estimator(SCAN.replace(value=z, sigma=sigma), throw=False).voltage.real[3]
        )(values)

    _, pull_back = jax.vjp(objectives, values, SCAN.sigma)
    by_value, by_sigma = pull_back(np.ones(3))
    assert np.isfinite(by_value).all(axis=1).tolist() == [True, False, True]
    assert np.isnan(by_sigma[1:]).all()  # The invalid row itself is not read

    masked, first, last = (
        pull_back(np.array(w, float))[1] for w in ([1, 0, 1], [1, 0, 0], [0, 0, 1])
    )
    assert np.isfinite(masked).all()
    np.testing.assert_allclose(masked, first + last, atol=1e-12)
