"""Work follows its arrays to the right device, and a batch fits there.

JAX fixes its devices as it starts, so the checks of devices run this file as a script. Without a
GPU, two of three CPU devices pose as accelerators. The C kernel could run on those, so the checks
also see that it does not.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from jaxcse import _devices
from jaxcse.solving import accelerators, routes
from tests import support


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(("needed", "turns"), [([], 0), ([9], 1), ([0, 2, 3, 7, 9], 3)])
def test_rare_work_takes_only_the_scenarios_that_need_it(needed, turns, nested, monkeypatch):
    monkeypatch.setattr(accelerators, "LEAST_GATHERED", 2)
    done = []

    @accelerators.only_where_needed(lambda flag, x, shift: (flag, {"y": x}))
    def work(flag, x, shift):
        jax.debug.callback(done.append, x)
        return {"y": jnp.where(flag, x + shift, x)}

    flags, x = np.isin(np.arange(10), needed), np.arange(10.0)
    batch = jax.vmap(work, (0, 0, None))
    if nested:
        flags, batch = np.stack([flags, np.zeros(10, bool)]), jax.vmap(batch, (0, None, None))
    np.testing.assert_array_equal(jax.jit(batch)(flags, x, 100.0)["y"], x + 100 * flags)
    jax.effects_barrier()
    assert len(done) == 2 * turns * (1 + nested)


@pytest.mark.slow
def test_hard_scans_in_a_batch_on_the_array_back_end_are_damped_a_share_at_a_time(monkeypatch):
    monkeypatch.setattr(accelerators, "LEAST_GATHERED", 2)
    case, scan, optimum = support.small("small-vector-group")  # Plain steps end in a false root
    collapsed = np.array([1.0, 0.5, 0.05, 0.05]) * np.exp(1j * (np.angle(optimum) - [0, 0, 1, 1]))
    starts = np.tile(optimum, (9, 1))
    starts[[2, 5, 8]] = collapsed
    ours, kernel = (jaxcse.Estimator(case, scan, backend=name) for name in ("jax", "native"))
    found = jax.jit(jax.vmap(lambda start: ours(scan, start=start)))(starts)
    np.testing.assert_allclose(found.voltage, np.tile(optimum, (9, 1)), atol=1e-6)
    assert found.iterations.tolist() == [kernel(scan, start=u).iterations for u in starts]


@pytest.mark.parametrize(("memory", "count"), [(2**20, 512), (2**20 - 2, 256), (10, 1)])
def test_a_chunk_takes_at_most_half_of_the_memory(memory, count):
    device = mock.Mock(memory_stats=lambda: {"bytes_limit": memory})
    assert _devices.scenarios_that_fit(device, 1024) == count


@pytest.mark.slow
def test_work_follows_the_arrays():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    run = subprocess.run(
        [sys.executable, "-m", __name__],
        cwd=Path(__file__).parents[2], env=settings, capture_output=True, text=True, timeout=900,
    )  # fmt: skip
    assert run.returncode == 0, run.stderr


@contextmanager
def back_ends():
    """The back ends that the programs were run with, each with the default device of the time."""
    seen, call = set(), routes._Call.__call__

    def noting(self, *arrays):
        seen.add((self.arguments(arrays)[0].solver.path == "jax", _devices.default_device()))
        return call(self, *arrays)

    with mock.patch.object(routes._Call, "__call__", noting):
        yield seen


def check_devices():
    if jax.default_backend() == "cpu":
        _devices.is_cpu = lambda device: device.id == 2
        _devices.has_accelerator.cache_clear()
    cpu, gpus = _devices.host(), _devices.accelerators_for(())
    case, scan = support.network("case14"), support.scan("case14", "scada")
    auto, native = (jaxcse.Estimator(case, scan, backend=name) for name in ("auto", "native"))
    assert auto.kernel == native.kernel != "jax"
    values = np.random.default_rng(0).normal(scan.value, scan.sigma, (11, len(scan)))
    expected = np.array([native(scan.replace(value=z)).voltage for z in values])
    close = partial(np.testing.assert_allclose, atol=1e-9, rtol=0)

    def voltage(estimator, value):
        return estimator(scan.replace(value=value)).voltage

    slopes, sigmas = [], []
    for estimator, home, worker in (
        (auto, cpu, cpu),
        (auto, gpus[0], gpus[0]),
        (native, gpus[0], cpu),
    ):
        there = jax.device_put(values, home)
        with back_ends() as seen:
            one, batch = voltage(estimator, there[0]), jax.vmap(partial(voltage, estimator))(there)
            found = estimator.diagnose(scan.replace(value=there[0]))
            results = one, batch, found.vm_sigma, found.estimate.flow_from, found.estimate.converged
        assert seen == {(worker != cpu, worker)}
        assert all(x.devices() == {home} for x in results)
        close(one, expected[0]), close(batch, expected)
        slopes.append(jax.grad(lambda z, own=estimator: abs(voltage(own, z)[5]))(there[0]))
        assert slopes[-1].devices() == {home}
        sigmas.append(found.vm_sigma)
    for each in slopes, sigmas:
        close(each[1], each[0]), close(each[2], each[0])
    assert auto(scan).factorizations == native(scan).factorizations  # The cached factor serves.

    with jax.default_device(cpu), back_ends() as seen:
        assert voltage(auto, values[0]).devices() == {cpu}
    assert seen == {(False, cpu)}

    # An estimator's arrays are copied to the CPU once.
    with mock.patch.object(_devices.weakref, "finalize") as copies:
        native(scan)
    assert not copies.called

    # Chunks of 4 go to all the accelerators, from a batch that is committed to none.
    with mock.patch.multiple(accelerators, LARGEST_CHUNK=4, LEAST_SHARE=4):
        with back_ends() as seen:
            close(jax.vmap(partial(voltage, auto))(values), expected)
        assert seen == {(True, gpu) for gpu in gpus[:2]}
        nested = jax.vmap(jax.vmap(partial(voltage, auto)))(values[:10].reshape(2, 5, -1))
        close(nested, expected[:10].reshape(2, 5, -1))

        study = partial(jaxcse.monte_carlo, scan=scan, key=0, count=11, keep_draws=True)
        with back_ends() as seen:
            ours = study(auto, progress=False)
        assert seen == {(True, gpu) for gpu in gpus[:3]}
    theirs = study(native)
    close(ours.draws, theirs.draws), close(ours.std, theirs.std)

    # This analysis calls the kernel by itself, and not through a program.
    wrong = scan.replace(value=scan.value.at[3].add(0.5))
    assert jaxcse.identify_errors(auto, wrong).suspects[0].element == 3


if __name__ == "__main__":
    check_devices()
