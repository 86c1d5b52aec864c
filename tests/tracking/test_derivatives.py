"""The derivatives of a track agree with finite differences.

Those of the filter and of the error bars take minutes to compile, so they are checked by
`python -m benchmarks.accuracy.tracking derivatives`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from tests.inference.dense import slope
from tests.tracking.series import CASE, RELATIVE, track, walked

pytestmark = pytest.mark.slow


def moved(t):
    """The track after the readings, their sigmas and the drift have each moved by their own t."""
    scans = walked().scans
    wave = np.cos(np.arange(scans.value.size)).reshape(scans.value.shape)
    scans = scans.replace(
        value=scans.value + 0.01 * t[0] * wave, sigma=scans.sigma * (1 + t[1] * wave[0])
    )
    return track(scans, drift=jaxcse.load_drift(CASE, relative=RELATIVE * jnp.exp(t[2])))


def weighed(array):
    return jnp.sum((array * np.exp(1j * np.arange(array.size).reshape(array.shape))).real)


def assert_gradient(function):
    expected = [slope(lambda h, e=e: function(h * e), 0.01) for e in np.eye(3)]
    assert np.all(np.abs(expected) > 1e-5)
    np.testing.assert_allclose(jax.grad(function)(np.zeros(3)), expected, rtol=1e-4)


def test_of_the_smoother():
    assert_gradient(lambda t: weighed(moved(t).voltage))
    assert_gradient(lambda t: moved(t).objective)


def test_what_takes_no_traced_track_names_it():
    for use in jaxcse.plot.bands, jaxcse.Track.to_frames, lambda found: found.verdict:
        with pytest.raises(jaxcse.InputError, match=r"track\.voltage"):
            jax.grad(lambda t, use=use: use(moved(t)))(np.zeros(3))
