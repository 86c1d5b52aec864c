"""Padding and trimming, against JAX's own operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcse._padding import pad, trim

X = np.random.default_rng(0).normal(size=(3, 5))


def _late_transpose(f):
    """Linearised outside `jit`, and transposed inside."""
    return lambda x: jax.jit(jax.vjp(f, x)[1])(f(x))[0]


TRANSFORMS = {
    "vmap": lambda f: jax.vmap(f, 1)(X.T),
    "forward": lambda f: jax.jacfwd(f)(X[0]),
    "reverse": lambda f: jax.jacrev(f)(X[0]),
    "hessian": lambda f: jax.hessian(f)(X[0]),
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f))(X[0]),
    "reverse of vmap": lambda f: jax.jacrev(jax.vmap(f))(X),
    "jit": lambda f: jax.jit(jax.vmap(jax.jacrev(f)))(X),
    "late transpose": lambda f: _late_transpose(f)(X[0]),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_padding_and_trimming_change_no_result(transform):
    def ours(x):
        return trim(jnp.cumprod(pad(x, 8, 2.0)), 4, 3)

    def plain(x):
        return jnp.cumprod(jnp.pad(x, (0, 3), constant_values=2.0))[3:7]

    np.testing.assert_allclose(transform(ours), transform(plain), atol=1e-13)
