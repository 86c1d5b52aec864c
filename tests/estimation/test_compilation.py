"""What compiles, and what stays in memory. A compilation here is a lowering, whatever the cache."""

import gc
import weakref
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from jaxcse.solving.accelerators import in_chunks
from tests import support

CASE, SCAN = support.network("case14"), support.scan("case14", "scada")


def use(case, layout, seed, **options):
    scan = jaxcse.simulate(case, jax.random.key(seed), layout, seed=seed)
    estimator = jaxcse.Estimator(case, scan, **options)
    diagnosis = estimator.diagnose(scan)
    return diagnosis.to_frames(), repr(diagnosis), repr(estimator), jaxcse.estimate(case, scan)


def test_other_layouts_options_and_small_networks_share_their_programs():
    use(CASE, "scada", 0)
    for name in "case30", "case9":  # Trimming the voltages is a tiny program for each size.
        jaxcse.power_flow(support.network(name))
    with support.count_compilations() as names:
        for seed in range(3):
            use(support.network("case30"), "mixed", seed)
        use(support.network("case9"), "A", 0, method="cne", tolerance=1e-9, max_iterations=70)
        use(CASE, "flows", 1, reference="slack", zero_injection="none", initial="flat")
    assert names == []


def test_a_new_size_compiles_the_loop_once():
    with support.count_compilations() as names:
        jaxcse.Estimator(CASE, SCAN, max_iterations=777)(SCAN)
    assert [name for name in names if name != "jit(<lambda>)"] == [
        "jit(attempt_plain)",
        "jit(weights_for)",
    ]


def test_the_loop_is_compiled_once():
    estimator, jax_programs = support.estimator("case14", "scada"), jax.jit(lambda: 0)
    first, draws = estimator(SCAN), np.tile(SCAN.value, (7, 1))
    case, scan, optimum = support.small("small-vector-group")  # Plain steps end in a false root
    collapsed = np.array([1.0, 0.5, 0.05, 0.05]) * np.exp(1j * (np.angle(optimum) - [0, 0, 1, 1]))
    jaxcse.Estimator(case, scan)(scan, start=collapsed)  # The first such scan compiles damped steps
    with support.count_compilations() as names:
        estimator(SCAN, start=first, network=CASE.replace(x=1.01 * np.asarray(CASE.x)))
        assert jaxcse.Estimator(case, scan)(scan, start=0.9 * collapsed).plausible
        for size in 7, 3:
            jax.vmap(lambda z: estimator(SCAN.replace(value=z)))(draws[:size])
        jax.grad(lambda z: estimator(SCAN.replace(value=z)).objective)(SCAN.value)
        jaxcse.power_flow(CASE)
        jax_programs()
    assert "jit(<lambda>)" in names and not any("attempt" in name for name in names)


def test_rebuilt_estimators_share_a_users_program():
    voltage = eqx.filter_jit(lambda estimator, scan: estimator(scan).voltage)
    first = voltage(jaxcse.Estimator(CASE, SCAN), SCAN)
    rebuilt = jaxcse.Estimator(CASE, SCAN)
    with support.count_compilations() as names:
        again = voltage(rebuilt, SCAN)
    assert names == [] and len(jax.tree.leaves(rebuilt)) > 10
    np.testing.assert_array_equal(again, first)
    np.testing.assert_allclose(again, rebuilt(SCAN).voltage, atol=1e-12)


def test_nothing_outlives_its_estimator():
    estimator = jaxcse.Estimator(CASE, SCAN)
    arrays = [weakref.ref(leaf) for leaf in jax.tree.leaves(estimator) if leaf.ndim]
    setup = weakref.ref(estimator._setup)

    def objective(z, estimator=estimator):
        return estimator.diagnose(SCAN.replace(value=z)).chi_square

    objective(SCAN.value), jax.vmap(objective)(SCAN.value[None])
    jax.grad(lambda z, e: e(SCAN.replace(value=z)).objective)(SCAN.value, estimator)
    del estimator, objective
    gc.collect()
    assert setup() is None and not any(array() is not None for array in arrays)


def compiled_whole(function):
    """A plain `vmap`, as it runs on an accelerator."""

    def by_chunks(call, shape, arrays):
        return in_chunks(call, call.setup, arrays, shape, call.batched(), jax.devices())

    def run(values):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jaxcse.solving.routes._on_threads", by_chunks)
            return jax.vmap(function)(values[None])

    return run


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.grad, lambda f: jax.jit(jax.grad(f)), compiled_whole],
    ids=["jit", "grad", "jit of grad", "batch"],
)
@pytest.mark.slow
def test_jax_keeps_none_of_an_estimators_arrays(transform):
    def use():
        estimator = jaxcse.Estimator(CASE, SCAN)
        level = transform(lambda z: estimator(SCAN.replace(value=z)).voltage.real[3])
        level(SCAN.value).block_until_ready()
        return [weakref.ref(leaf) for leaf in jax.tree.leaves(estimator) if leaf.ndim]

    arrays = use()
    while gc.collect():
        pass
    assert arrays and sum(array() is not None for array in arrays) == 0


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["plain", "grad"])
def test_debugging_modes_and_strict_promotion(transform):
    def flow(x):
        scan = support.scan("case14", "mixed")
        found = jaxcse.Estimator(CASE, scan)(scan, network=CASE.replace(x=x))
        return found.flow_from[2].real + found.objective

    expected = transform(flow)(CASE.x)
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        np.testing.assert_allclose(transform(flow)(CASE.x), expected, rtol=1e-12)


@contextmanager
def guard_of_the_process(level):
    jax.config.update("jax_transfer_guard", level)
    try:
        yield
    finally:
        jax.config.update("jax_transfer_guard", None)


@pytest.mark.parametrize("guard", [jax.transfer_guard, guard_of_the_process])
@pytest.mark.slow
def test_a_transfer_guard_lets_our_own_arrays_pass(guard):
    estimator, values = support.estimator("case14", "scada"), jnp.stack([SCAN.value] * 2)
    expected = np.asarray(estimator(SCAN).voltage)

    def voltage(z):
        return estimator(SCAN.replace(value=z), throw=False).voltage

    with guard("disallow"):
        found = [estimator(SCAN, network=CASE).voltage, estimator.diagnose(SCAN).estimate.voltage]
        found += [jax.jit(voltage)(SCAN.value), *np.asarray(jax.jit(jax.vmap(voltage))(values))]
        status = jax.vmap(lambda z: estimator(SCAN.replace(value=z), throw=False).status)(values)
    np.testing.assert_allclose(found, [expected] * 5, atol=1e-9)
    assert status.tolist() == [0, 0]


def test_a_field_that_is_first_read_in_another_trace_does_not_leak():
    estimate = support.estimator("case14", "scada")(SCAN)
    inside = jax.jit(lambda one: one * estimate.objective)(1.0)
    assert inside == estimate.objective == pytest.approx(float(jnp.sum(estimate.residual**2)))
