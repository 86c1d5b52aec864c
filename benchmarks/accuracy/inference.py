"""How right `covariance`, `log_likelihood` and `calibrate` are, in seeded trials at real size."""

import argparse
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import scipy.optimize

import jaxcse
from benchmarks.markdown import table
from jaxcse.grid.graph import components
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from tests.inference import dense

TAP_STEP = 0.00625
NORMAL_95 = 1.96

Rows = Iterator[tuple[str, str]]


def dense_algebra() -> Rows:
    """On case14 with a zero injection and two exact readings, under `jit` and `vmap`."""
    case, scan, _ = dense.problem("exact")
    rng, sigma = np.random.default_rng(0), np.asarray(scan.sigma)
    values = np.asarray(scan.value) + sigma * rng.normal(size=(2, len(scan)))
    by_value, by_sigma = sigma * rng.normal(size=(2, len(scan)))

    def model(value: np.ndarray, step: float = 0) -> dense.Model:
        moved = scan.replace(value=value + step * by_value, sigma=sigma + step * by_sigma)
        return dense.Model(case, moved).solved()

    def along(value: np.ndarray, step: float) -> float:
        return model(value, step).log_likelihood()

    likelihoods = np.array([along(z, 0) for z in values])
    slopes = np.array([dense.slope(partial(along, z), 0.002) for z in values])
    covariances = np.array([model(z).covariance(lambda u: abs(u[:, 2:6])) for z in values])
    for backend in "native", "jax":

        def study(z: jax.Array, backend: str = backend) -> tuple[jax.Array, ...]:
            estimator, given = dense.estimator("exact", backend=backend), scan.replace(value=z)
            value, gradient = jax.value_and_grad(estimator.log_likelihood)(given)
            covariance = estimator.covariance(given, lambda e: abs(e.voltage[2:6]))
            return value, gradient.value @ by_value + gradient.sigma @ by_sigma, covariance

        found = jax.jit(jax.vmap(study))(values)
        names = "`log_likelihood`", "its gradient", "`covariance`"
        for name, own, right in zip(names, found, (likelihoods, slopes, covariances), strict=True):
            error = np.max(abs(np.asarray(own) / right - 1))
            yield f'Relative error of {name}, `backend="{backend}"`', f"{error:.0e}"


def scans_at_varied_loads(
    network: jaxcse.Network, layout: jaxcse.Measurements, count: int
) -> np.ndarray:
    """Readings without noise, with each load within 5% of the case's."""
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (count, network.n_buses))
    loads = np.asarray(network.load) * factors
    return np.array([jaxcse.simulate(network.replace(load=s), None, layout).value for s in loads])


def sigmas() -> Rows:
    network = jaxcse.load_network("case118")
    layout = jaxcse.simulate(network, None, "mixed")
    kind, at_bus = layout.layout.kind, layout.layout.side == Side.BUS
    is_power = np.isin(kind, (Kind.P, Kind.Q))
    groups = {
        "flows": is_power & ~at_bus,
        "injections": is_power & at_bus,
        "voltages": (kind == Kind.VM) & (layout.layout.partner < 0),
    }
    members, true = np.array(list(groups.values()), float), np.array([0.01, 0.03, 0.004])

    def scaled(log_sigmas: np.ndarray) -> jax.Array:
        return jax.numpy.where(members.any(0), jax.numpy.exp(log_sigmas @ members), layout.sigma)

    noise = np.random.default_rng(0).normal(size=(200, len(layout)))
    values = scans_at_varied_loads(network, layout, 200) + np.asarray(scaled(np.log(true))) * noise
    estimator = jaxcse.Estimator(network, layout)

    def loss(log_sigmas: np.ndarray) -> jax.Array:
        scan = layout.replace(sigma=scaled(log_sigmas))
        each = jax.vmap(lambda z: estimator.log_likelihood(scan.replace(value=z)))(values)
        return -each.mean() / len(layout)

    found = scipy.optimize.minimize(jax.value_and_grad(loss), np.log([0.02] * 3), jac=True)
    for name, error in zip(groups, np.exp(found.x) / true - 1, strict=True):
        yield f"Error of the sigma of the {name}, from 200 scans of `case118`", f"{error:+.1%}"


def in_loops(network: jaxcse.Network, branches: np.ndarray, count: int) -> np.ndarray:
    """The first of these branches that close a loop. Flows at one end say nothing of the others."""
    found, ends = [], np.stack([network.from_bus, network.to_bus])
    for k in branches:
        island = components(network.n_buses, *np.delete(ends, k, axis=1))
        if island[ends[0, k]] == island[ends[1, k]]:
            found.append(k)
        if len(found) == count:
            break
    return np.array(found)


def _coverage(case: str, name: str, scans: int, trials: int) -> str:
    network = jaxcse.load_network(case)
    layout, true = jaxcse.simulate(network, None), np.asarray(getattr(network, name))
    clean, errors = scans_at_varied_loads(network, layout, scans), []
    for rng in map(np.random.default_rng, range(trials)):
        wrong = true.copy()
        if name == "tap":
            at = np.flatnonzero(true != 1)
            wrong[at] += TAP_STEP * rng.integers(-4, 5, len(at))
        else:
            at = in_loops(network, rng.permutation(network.n_branches), 20)
            wrong[at] *= rng.choice([0.9, 1.1], len(at))
        noisy = layout.replace(
            value=clean + np.asarray(layout.sigma) * rng.normal(size=clean.shape)
        )
        estimator = jaxcse.Estimator(network.replace(**{name: wrong}), layout)
        try:
            found = jaxcse.calibrate(estimator, noisy, **{name: np.array(network.branch_ids)[at]})
        except jaxcse.EstimationError as error:
            print(error)
            continue
        errors.append((np.asarray(found.value[name]) - true[at]) / np.asarray(found.sigma[name]))
    covered = np.abs(errors) < NORMAL_95
    return (
        f"{covered.mean():.1%} of {covered.size}; {trials - len(errors)} of {trials} trials refused"
    )


def taps() -> Rows:
    trial = "95% intervals that cover: every tap of `case57` off by up to 4 steps, one scan"
    yield trial, _coverage("case57", "tap", 1, 100)


def reactances() -> Rows:
    trial = "95% intervals that cover: 20 reactances of `case1888rte` off by 10%, 50 scans"
    yield trial, _coverage("case1888rte", "x", 50, 10)


PARTS = {part.__name__: part for part in (dense_algebra, sigmas, taps, reactances)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy.inference", None, __doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    rows = [row for name in parser.parse_args().only for row in PARTS[name]()]
    print(table(["Trial", "Result"], rows))


if __name__ == "__main__":
    main()
