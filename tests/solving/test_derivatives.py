"""Derivatives of the estimate, against central differences, on noisy scans."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from tests import support

OF_SCAN, OF_NETWORK = ("value", "sigma"), ("r", "x", "b", "tap", "shift", "shunt")


class Study:
    """Results as a function of every input that can be differentiated."""

    def __init__(self, network, scan, **options):
        self.network, self.scan = network, scan
        self.estimator = jaxcse.Estimator(network, scan, tolerance=1e-12, **options)
        self.inputs = {name: np.asarray(getattr(scan, name)) for name in OF_SCAN}
        self.inputs |= {name: np.asarray(getattr(network, name)) for name in OF_NETWORK}

    def __call__(self, inputs):
        scan = self.scan.replace(**{name: inputs[name] for name in OF_SCAN})
        network = self.network.replace(**{name: inputs[name] for name in OF_NETWORK})
        found = self.estimator(scan, network=network)
        return found.voltage, found.flow_to, found.residual, found.objective

    def direction(self, name):
        """A random change of one input, which moves the residuals by about 1."""
        rng, sigma = np.random.default_rng(0), np.nan_to_num(self.inputs["sigma"], posinf=0)
        impedance = np.hypot(self.inputs["r"], self.inputs["x"]) / 100
        size = {"value": sigma, "sigma": sigma / 10, "b": 0.01, "shunt": 0.01 + 0.01j}
        change = {key: np.zeros_like(array) for key, array in self.inputs.items()}
        change[name] = size.get(name, impedance) * rng.normal(size=change[name].shape)
        return change

    def difference(self, change, step=0.01):
        def at(t):
            return self({key: array + t * change[key] for key, array in self.inputs.items()})

        points = (map(np.asarray, at(t * step)) for t in (-2, -1, 1, 2))
        return [(a - 8 * b + 8 * c - d) / (12 * step) for a, b, c, d in zip(*points, strict=True)]


@cache
def study(name):
    if name == "1888":
        return Study(support.network("case1888rte"), support.scan("case1888rte", "A"))
    case, scan = support.network("case14"), support.scan("case14", "scada")
    if name == "huber":
        sigma = scan.sigma.at[40].set(0)
        return Study(case, scan.replace(value=scan.value.at[8].add(1.0), sigma=sigma), loss="huber")
    if name == "jax":
        return Study(case, scan, backend="jax")
    scan = support.every_kind()
    return Study(
        case, scan.replace(value=scan.value.at[4].set(np.nan), sigma=scan.sigma.at[7].set(np.inf))
    )


def assert_close(found, expected):
    assert abs(np.asarray(found) - expected).max() <= 1e-6 * abs(expected).max()


@pytest.mark.parametrize("name", OF_SCAN + OF_NETWORK)
@pytest.mark.parametrize("case", ["every kind", "huber"])
def test_forward(case, name):
    f = study(case)
    change = f.direction(name)
    found = jax.jvp(f, [f.inputs], [change])[1]
    for tangent, expected in zip(found, f.difference(change), strict=True):
        assert_close(tangent, expected)


@pytest.mark.parametrize(
    "case", ["every kind", "jax", pytest.param("1888", marks=pytest.mark.slow)]
)
def test_reverse(case):
    f, rng = study(case), np.random.default_rng(1)
    results, pull_back = jax.vjp(f, f.inputs)
    differences = {name: f.difference(f.direction(name)) for name in f.inputs}
    for k, result in enumerate(results):
        for name, expected in differences.items():
            weights = [np.zeros_like(r) for r in results]
            weights[k] = np.asarray(expected[k].conj() * rng.uniform(0.5, 1.5, result.shape))
            gradient = np.asarray(pull_back(tuple(weights))[0][name])
            assert_close(
                np.sum(gradient * f.direction(name)[name]).real,
                np.sum(weights[k] * expected[k]).real,
            )


def test_second_derivatives():
    case, scan, _ = support.small("small-dead-bus")
    estimator = jaxcse.Estimator(case, scan, tolerance=1e-12)

    def angle(z):
        return jnp.angle(estimator(scan.replace(value=z)).voltage[2])

    z, step = np.asarray(scan.value), 1e-4
    gradient = jax.grad(angle)
    expected = [(gradient(z + d) - gradient(z - d)) / (2 * step) for d in step * np.eye(len(z))]
    assert_close(jax.hessian(angle)(z), np.array(expected))


def test_dead_buses_and_zero_currents_have_finite_derivatives():
    case, _, voltage = support.small("small-dead-bus")
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 6) for kind in ("p", "q")]
    rows += [
        ("vm", 1, 0.01),
        ("im", (5, "to"), 0.01),
        ("im", 5, 0.01),
        ("im", 2, 0.01, "pmu"),
        ("ia", 2, 0.01, "pmu"),
    ]
    scan = support.measure(case, voltage, rows)
    scan = scan.replace(value=scan.value.at[-2:].set(0))
    with pytest.warns(jaxcse.JaxcseWarning):
        f = Study(case, scan, reference="slack")

    def total(inputs):
        return sum(jnp.sum(result.real) for result in f(inputs))

    gradient = jax.grad(total)(f.inputs)
    assert all(np.isfinite(array).all() and array.any() for array in gradient.values())
