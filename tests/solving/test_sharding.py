"""A batch spread over devices in JAX's own ways. The devices must exist before JAX starts."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import jax, numpy as np, jaxcse
from jax.sharding import NamedSharding, PartitionSpec as P

case = jaxcse.load_network("case9")
scan = jaxcse.simulate(case, 0)
estimator = jaxcse.Estimator(case, scan)
values = np.random.default_rng(0).normal(scan.value, scan.sigma, (6, len(scan)))
expected = [estimator(scan.replace(value=z)).voltage for z in values]

batch = jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False).voltage)
mesh = jax.make_mesh((2,), ("scans",))
spread = jax.device_put(values, NamedSharding(mesh, P("scans")))
np.testing.assert_allclose(np.asarray(batch(spread)), expected, atol=1e-12)
with jax.set_mesh(mesh):
    alone = estimator(scan.replace(value=values[0]))
    np.testing.assert_allclose(np.asarray(alone.voltage), expected[0], atol=1e-12)
    assert alone.plausible
    np.testing.assert_allclose(np.asarray(batch(spread)), expected, atol=1e-12)
    for function in batch, jax.shard_map(batch, in_specs=P("scans"), out_specs=P("scans")):
        program = jax.jit(function).lower(spread).compile()
        assert "all-gather" not in program.as_text()
        found = program(spread)
        assert [shard.data.shape for shard in found.addressable_shards] == [(3, 9)] * 2
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-12)
"""


@pytest.mark.slow
def test_each_device_estimates_its_own_share():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment
    )
    assert run.returncode == 0, run.stderr
