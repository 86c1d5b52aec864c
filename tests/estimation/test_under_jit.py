"""Under a user's `jit`, an estimate is part of the user's program, and needs nothing else."""

import gc
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.serialize_executable import serialize

import jaxcse
from jaxcse.kkt import native
from tests import support

CASE, SCAN = support.network("case14"), support.scan("case14", "scada")
DRAWS = np.random.default_rng(0).normal(SCAN.value, SCAN.sigma, (6, len(SCAN)))


@pytest.fixture(scope="module")
def estimator():
    return support.estimator("case14", "scada")


@pytest.fixture(scope="module")
def expected(estimator):
    return np.array([estimator(SCAN.replace(value=z)).voltage for z in DRAWS])


def voltage_of(estimator):
    return lambda z: estimator(SCAN.replace(value=z), throw=False).voltage


def test_a_users_jit_holds_no_callback_and_compiles_nothing_while_it_runs():
    case, scan, optimum = support.small("small-vector-group")  # Plain steps end in a false root
    collapsed = np.array([1.0, 0.5, 0.05, 0.05]) * np.exp(1j * (np.angle(optimum) - [0, 0, 1, 1]))
    estimator = jaxcse.Estimator(case, scan)
    lowered = jax.jit(lambda u: estimator(scan, start=u, throw=False).voltage).lower(optimum)
    assert "callback" not in lowered.as_text() and "jaxcse_factor" in lowered.as_text()
    program = lowered.compile()
    with support.count_compilations() as names:
        found = [np.asarray(program(start)) for start in (optimum, collapsed)]
    assert names == []
    np.testing.assert_allclose(found, [optimum] * 2, atol=1e-6)


def test_a_call_with_known_arguments_is_worked_out_while_it_is_traced(estimator, expected):
    def scaled(factor):
        found = estimator(SCAN.replace(value=known))
        assert found.converged and float(found.objective) > 0
        return factor * found.voltage

    known = jax.device_put(DRAWS[0])
    np.testing.assert_array_equal(jax.jit(scaled)(2.0), 2 * expected[0])


@pytest.mark.slow
def test_many_calls_in_flight_from_many_threads(estimator, expected):
    """More than JAX has threads for, each waiting for the one before."""
    one = jax.jit(lambda z, before: voltage_of(estimator)(z + 0 * before.real.sum()))

    def chain(first):
        found = [expected[0]]
        for k in range(first, first + 100):
            found.append(one(DRAWS[k % 6], found[-1]))
        return found[1:]

    with ThreadPoolExecutor(4) as pool:
        for first, found in enumerate(pool.map(chain, range(4))):
            np.testing.assert_allclose(
                found, expected[np.arange(first, first + 100) % 6], atol=1e-13
            )


@pytest.mark.slow
def test_in_a_loop_a_branch_and_with_jit_disabled(estimator, expected):
    one = voltage_of(estimator)
    np.testing.assert_array_equal(jax.lax.map(one, DRAWS), expected)
    branches = jax.jit(lambda k: jax.lax.cond(k, lambda: one(DRAWS[1]), lambda: one(DRAWS[2])))
    np.testing.assert_array_equal([branches(True), branches(False)], expected[1:3])
    with jax.disable_jit():
        np.testing.assert_allclose(jax.jit(one)(DRAWS[3]), expected[3], atol=1e-10)
        np.testing.assert_allclose(jax.vmap(one)(DRAWS[:2]), expected[:2], atol=1e-10)


@pytest.mark.slow
def test_a_compiled_function_outlives_its_estimator(expected):
    compiled = jax.jit(voltage_of(jaxcse.Estimator(CASE, SCAN))).lower(DRAWS[0]).compile()
    gc.collect()
    np.testing.assert_allclose(compiled(DRAWS[4]), expected[4], atol=1e-12)


def test_an_earlier_result_is_not_overwritten(estimator, expected):
    functions = voltage_of(estimator), jax.jit(voltage_of(estimator))
    found = [[function(z) for z in DRAWS] for function in functions]
    np.testing.assert_array_equal(found, [expected, expected])
    doubled = jax.jit(lambda u: 2 * u, donate_argnums=0)
    estimate = estimator(SCAN.replace(value=DRAWS[0]))
    np.testing.assert_array_equal(doubled(estimate.voltage), 2 * expected[0])
    np.testing.assert_allclose(estimate.last_iterate, expected[0], atol=1e-12)


def test_results_are_not_committed_to_a_device(estimator):
    def by_reactance(x):
        found = estimator.diagnose(SCAN, network=CASE.replace(x=x))
        return found.estimate.objective, (found.estimate.residual, found.estimate.used)

    def by_value(z):
        found = estimator(SCAN.replace(value=z))
        return found.objective, (found.residual, found.used, found.flow_from)

    for function, at in (by_reactance, CASE.x), (by_value, SCAN.value):
        found = function(at), jax.value_and_grad(function, has_aux=True)(at)
        found += (jax.vmap(function)(np.array([at, at])),)
        arrays = jax.tree.leaves(found)
        assert all(x.devices() == {jax.devices()[0]} and not x.committed for x in arrays)


def test_double_precision_by_a_context_reaches_every_thread(estimator, expected):
    batched = jax.jit(jax.vmap(voltage_of(estimator)))
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = np.asarray(batched(np.tile(DRAWS, (11, 1))))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(found, np.tile(expected, (11, 1)), atol=1e-12)


def test_single_precision_is_refused(estimator):
    calls = [estimator, estimator.diagnose, lambda scan: jaxcse.estimate(CASE, scan)]
    for call in [*calls, lambda _: jaxcse.power_flow(CASE)]:
        with jax.enable_x64(False), pytest.raises(jaxcse.InputError, match="double precision"):
            call(SCAN)


@pytest.mark.parametrize("name", ["flow_from", "residual", "objective", "fitted"])
def test_a_field_is_worked_out_in_double_precision_wherever_it_is_read(estimator, name):
    found, expected = estimator(SCAN), getattr(estimator(SCAN), name)
    with jax.enable_x64(False):
        found = getattr(found, name)
    np.testing.assert_array_equal(found, expected, strict=True)


AFTER_THE_MAIN_THREAD = """
import threading, jax, numpy as np, jaxcse

def work():
    threading.main_thread().join()
    case = jaxcse.load_network("case14")
    estimator = jaxcse.Estimator(case, scan := jaxcse.simulate(case, 0))
    status = jax.jit(jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False).status))
    print(status(np.tile(scan.value, (32, 1))).tolist())

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.stdout.strip() == str([0] * 32), run.stderr


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_program_is_whole_and_its_platform_chooses_the_back_end(estimator, platform):
    run = jax.vmap(voltage_of(estimator))
    checks = [jax.export.DisabledSafetyCheck.custom_call(f"jaxcse_{r}") for r in native.ROUTINES]
    exported = jax.export.export(jax.jit(run), platforms=[platform], disabled_checks=checks)(DRAWS)
    text = exported.mlir_module()
    if platform == "cpu":
        assert "custom_call @jaxcse_factor" in text
        np.testing.assert_allclose(exported.call(DRAWS), run(DRAWS), atol=1e-12)
    else:
        assert "custom_call @jaxcse" not in text
    assert not re.search(r"custom_call @\w*callback", text)


LOADS = """
import pickle, sys, jax, numpy as np, jaxcse
from jax.experimental.serialize_executable import deserialize_and_load
jaxcse.power_flow(jaxcse.load_network("case9"))
stored, draws = pickle.loads(open(sys.argv[1], "rb").read())
device = jax.devices()[:1]
found = [deserialize_and_load(*each, execution_devices=device)(draws) for each in stored]
np.save(sys.argv[2], np.array(found))
"""


@pytest.fixture
def no_persistent_cache():
    """JAX cannot store a program again that it took from there, whatever the program."""
    before = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_enable_compilation_cache", before)
    compilation_cache.reset_cache()


@pytest.mark.slow
@pytest.mark.usefixtures("no_persistent_cache")
def test_a_compiled_function_can_be_stored_and_run_in_another_process(
    estimator, expected, tmp_path
):
    scan = SCAN.with_function(CASE, lambda u: abs(u[0]), buses=[[1]], value=[1.0], sigma=[1e9])
    custom = jaxcse.Estimator(CASE, scan)

    def plain(z):
        return estimator(SCAN.replace(value=z), throw=False).voltage

    def with_a_function(z):
        return custom(scan.replace(value=jax.numpy.append(z, 1.0)), throw=False).voltage

    functions = jax.vmap(plain), jax.vmap(with_a_function)
    stored = [serialize(jax.jit(each).lower(DRAWS).compile()) for each in functions]
    (tmp_path / "stored").write_bytes(pickle.dumps((stored, np.asarray(DRAWS))))
    command = [sys.executable, "-c", LOADS, tmp_path / "stored", tmp_path / "found.npy"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), [expected] * 2, atol=1e-8)


INTERRUPTED = """
import os, signal, threading, jax, numpy as np, jaxcse

signal.signal(signal.SIGINT, signal.default_int_handler)
case = jaxcse.load_network("case14")
estimator = jaxcse.Estimator(case, scan := jaxcse.simulate(case, 0))
batched = jax.jit(jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage))
batched(values := np.tile(scan.value, (2000, 1))).block_until_ready()
threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    while True:
        batched(values).block_until_ready()
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
def test_ctrl_c_arrives_as_itself():
    command = [sys.executable, "-c", INTERRUPTED]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.stdout.strip() == "interrupted", run.stderr
