"""Monte Carlo on four CPU devices, and on two processes that talk over 127.0.0.1.

JAX fixes its devices as it starts, so each test runs this file as a script in new processes.
"""

import os
import runpy
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jaxlib import _jax

import jaxcse
from jaxcse.studies.draws import check_agreement
from jaxcse.studies.monte_carlo import monte_carlo
from tests import support

ROOT = Path(__file__).parents[2]
TIMEOUT = 600  # Seconds. Only a process that hangs comes near it
HOST_DRAWS = 600  # More than one chunk on each of two devices


def run_together(commands, devices):
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    start = partial(
        subprocess.Popen, cwd=ROOT, env=settings, text=True, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )  # fmt: skip
    processes = [start([sys.executable, "-m", __name__, *map(str, words)]) for words in commands]
    try:
        outputs = [process.communicate(timeout=TIMEOUT)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert not any(process.returncode for process in processes), "\n".join(outputs)
    return outputs


def small_study(count, **options):
    """Some of its draws need a fifth step, and so fail."""
    hasty = support.estimator("case14", "scada", steps="full", max_iterations=4)
    scan = support.scan("case14", "scada")
    return monte_carlo(hasty, scan, jax.random.key(3), count, keep_draws=True, **options)


def assert_same(path, study, *names):
    with np.load(path) as saved:
        for name in names:
            np.testing.assert_allclose(saved[name], getattr(study, name), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_four_devices_give_the_result_of_one(tmp_path):
    run_together([["on_four_devices", tmp_path / "study.npz"]], devices=4)
    with pytest.warns(jaxcse.JaxcseWarning, match="draws failed"):
        study = small_study(29, chunk_size=8)
    assert 2 < study.failed < 27
    assert_same(tmp_path / "study.npz", study, "draws", "mean", "std", "status")


def on_four_devices():
    # Of the last round, one device has a full chunk, one a part, and two have nothing.
    options = {"mesh": jax.make_mesh((2, 2), ("rows", "columns")), "chunk_size": 3}
    small_study(12, **options)
    with support.count_compilations() as compilations:
        study = small_study(29, **options)
    assert not compilations
    np.savez(sys.argv[1], **vars(study))


@pytest.mark.slow
def test_the_example_on_two_processes_gives_the_result_of_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shared = ["as_one_of_two_hosts", "--coordinator", address, "--processes", 2]
    shared += ["--case", "case14", "--count", HOST_DRAWS]
    files = [tmp_path / f"{rank}.npz" for rank in range(2)]
    first, second = run_together(
        [[*shared, "--rank", rank, "--out", file] for rank, file in enumerate(files)], devices=1
    )
    assert f"{HOST_DRAWS} draws on 2 devices, 0 failed" in first
    assert "Monte Carlo:" in first
    assert "Monte Carlo:" not in second

    estimator, case = support.estimator("case14", "scada"), support.network("case14")
    study = monte_carlo(
        estimator, jaxcse.simulate(case, None), jax.random.key(0), HOST_DRAWS,
        statistic=lambda estimate: abs(estimate.voltage),
    )  # fmt: skip
    for file in files:
        assert_same(file, study, "mean", "std", "status")


def as_one_of_two_hosts():
    # JAX has no setting for this, and would listen at the address of the machine's name.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    runpy.run_path(str(ROOT / "examples/monte_carlo_hosts.py"), run_name="__main__")

    mesh = jax.sharding.Mesh(jax.devices(), "draws")
    with pytest.raises(jaxcse.InputError, match="Every process must give the same"):
        check_agreement(mesh, jax.random.key(jax.process_index()), 10, 256, False)


if __name__ == "__main__":
    globals()[sys.argv.pop(1)]()
