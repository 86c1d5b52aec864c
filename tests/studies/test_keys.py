"""Seeds in place of keys, and what is neither."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from tests import support

CASE, SCAN, VOLTAGE = support.small("small-dead-bus")


def simulated(key):
    return jaxcse.simulate(CASE, key, SCAN, voltage=VOLTAGE).value


def studied(key):
    return jaxcse.monte_carlo(jaxcse.Estimator(CASE, SCAN), SCAN, key, 3, chunk_size=4).mean


@pytest.mark.parametrize("draw", [simulated, studied])
def test_a_seed_or_a_raw_key_draws_what_its_key_does(draw):
    expected, raw = draw(jax.random.key(7)), jax.random.PRNGKey(7)
    for given in 7, np.int32(7), np.uint64(7), np.array(7), jnp.array(7), raw, np.asarray(raw):
        np.testing.assert_array_equal(draw(given), expected)
    for seed in 0, -1, 2**40:
        np.testing.assert_array_equal(draw(seed), draw(jax.random.key(seed)))
        assert (draw(seed) != expected).any()


def test_seeds_can_be_traced():
    batch = jax.jit(jax.vmap(simulated))(jnp.arange(3))
    np.testing.assert_allclose(batch, [simulated(seed) for seed in range(3)], atol=1e-12)


NO_KEYS = {
    "float": 1.0,
    "flag": True,
    "layout": "mixed",
    "scan": SCAN,
    "list": [0, 1],
    "too large": 2**64,
    "seeds": np.arange(2),
    "floats": jnp.zeros(2),
    "keys": jax.random.split(jax.random.key(0)),
    "raw keys": jax.random.split(jax.random.PRNGKey(0)),
    "short": np.zeros(1, np.uint32),
    "generator": np.random.default_rng(0),
}


@pytest.mark.parametrize("draw", [simulated, studied])
@pytest.mark.parametrize("name", NO_KEYS)
def test_anything_else_is_refused(draw, name):
    with pytest.raises(jaxcse.InputError, match=r"^key must be one JAX key"):
        draw(NO_KEYS[name])


@pytest.mark.parametrize("seed", [-1, 0.5, "1", jax.random.key(0)], ids=repr)
def test_a_bad_seed_of_a_layout_is_refused(seed):
    with pytest.raises(jaxcse.InputError, match=r"^seed must be a whole number"):
        jaxcse.simulate(CASE, None, "mixed", voltage=VOLTAGE, seed=seed)
