"""Exact readings that follow from other constraints change nothing, and those that contradict them
are a conflict. The reference is a dense null-space solve that is given each constraint once."""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.grid.network import SLACK, build_network
from tests import support

SIGMAS = 0, 1e-12, 1e-9, 1e-8
SEEDS = range(24)


class Feeder(NamedTuple):
    case: Any
    scan: Any  # Ordinary rows, then independent exact ones, then redundant ones
    options: dict
    redundant: np.ndarray
    optimum: np.ndarray
    objective: float
    degrees_of_freedom: int


def implications(rng, parent, idle):
    """Pairs of lists of readings. The second list follows from the first and the zero injections.
    Buses and branches count from 1, and branch k ends at bus k + 1."""
    size, bus = len(parent) + 1, int(rng.choice(idle)) + 1
    branch = int(rng.choice([k for k in range(1, size) if k not in idle]))
    start, end = (branch, "from"), (branch, "to")
    known = [("p", end), ("q", end), ("vm", branch + 1)]
    out = [(int(k) + 1, "from") for k in np.flatnonzero(parent == bus - 1)]
    at_idle = [
        ([], [(kind, bus) for kind in kinds])
        for kinds in (["p"], ["q"], ["p", "q"], ["i_re", "i_im"], ["p", "q", "i_re", "p"])
    ]
    elsewhere = [
        ([("p", end)], [("p", end)]),
        ([("vm", branch + 1)], [("vm", branch + 1)] * 2),
        (known, [("im", end)]),
        (known, [("vm", int(parent[branch - 1]) + 1)]),
        (known, [("p", start), ("q", start)]),
        ([("p", at) for at in out], [("p", (bus - 1, "to"))]),
    ]
    return at_idle[rng.integers(len(at_idle))], elsewhere[rng.integers(len(elsewhere))]


@cache
def feeder(seed):
    """A random tree, whose idle buses each feed a load. For odd seeds, one bus has a second bar
    behind a coupler, and the dense model knows only the merged bus."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(5, 13))
    parent = np.array([rng.integers(max(0, k - 3), k) for k in range(1, size)])
    parent[1] = 1
    inner = np.unique(parent[parent > 0])
    idle = rng.choice(inner, rng.integers(1, min(3, len(inner)) + 1), replace=False)
    load = rng.uniform(0.02, 0.1, size) * (1 + 0.3j) * ~np.isin(np.arange(size), [0, *idle])
    r, x = rng.uniform(0.2, 3, (2, size - 1)) * 10 ** rng.uniform(-3.5, -1.7)

    def build(start, r, x, load):
        count = len(load)
        return build_network(
            "feeder", 10, range(1, count + 1), range(1, count), load=load, generator_bus=[0],
            bus_type=[SLACK, *[1] * (count - 1)], from_bus=start, to_bus=range(1, count), r=r, x=x,
        )  # fmt: skip

    case = merged = build(parent, r, x, load)
    y, u = support.admittances(merged)[0], np.full(size, 1.02 + 0j)
    u[1:] += np.linalg.solve(y[1:, 1:], -load[1:].conj())

    rows = [(kind, int(k) + 1, 0.003) for k in range(size) if k not in idle for kind in "pq"]
    rows += [("vm", 1, 0.004), ("vm", size, 0.004), ("p", (1, "from"), 0.003)]
    ordinary, pairs = len(rows), implications(rng, parent, idle)
    pairs = [pairs[:1], pairs[1:], pairs][rng.integers(3)]
    first, second = ([(*row, 1) for pair in pairs for row in pair[k]] for k in (0, 1))
    split = int(rng.choice(inner))
    if seed % 2 and not any(row[0] == "vm" for row in first):
        first.append(("vm", split + 1, 1))
    independent, rows = ordinary + len(first), rows + first + second

    def layout(case, rows, u):
        rows = [(*row, str(k)) for k, row in enumerate(rows)]
        return jaxcse.simulate(case, None, support.measure(case, u, rows), voltage=u)

    scan = layout(merged, rows, u)
    value = np.array(scan.value)
    value[:ordinary] = rng.normal(value, scan.sigma)[:ordinary]
    value[abs(value) < 1e-10] = 0
    every, zero = support.dense_residuals(merged, scan.replace(value=value)), list(idle)
    optimum = support.dense_optimum(
        merged,
        lambda u: every(u)[:ordinary],
        u,
        zero,
        [0],
        lambda u: every(u)[ordinary:independent],
    )
    objective = np.sum(every(optimum)[:ordinary] ** 2)

    if seed % 2:
        bars = np.append(np.where(parent == split, size, parent), split)
        case, more = (build(bars, [*r, z], [*x, z], [*load, 0]) for z in (0, 1))
        again = [("vm", size + 1, 1)] * (("vm", split + 1, 1) in first) + [("q", size + 1, 1)]
        value = np.append(value, [abs(u[split]), 0][-len(again) :])
        scan, zero = layout(more, rows + again, np.append(u, 1)), [*zero, size]
        optimum = np.append(optimum, optimum[split])
    options = {
        "zero_injection": [int(k) + 1 for k in zero],
        "constraint": str(rng.choice(["current", "power"])),
        "reference": "slack",
    }
    row, spare = np.arange(len(value)), independent + 2 * len(idle) - (2 * size - 1)
    scan = scan.replace(value=value, sigma=np.where(row < ordinary, scan.sigma, 0))
    return Feeder(case, scan, options, row >= independent, optimum, objective, spare)


def with_sigma(given, sigma):
    scan = given.scan.replace(sigma=np.where(given.scan.sigma == 0, sigma, given.scan.sigma))
    return jaxcse.Estimator(given.case, scan, **given.options), scan


@pytest.mark.parametrize("seed", SEEDS)
def test_readings_that_follow_from_other_constraints_change_nothing(seed):
    given = feeder(seed)
    for sigma in SIGMAS:
        estimator, scan = with_sigma(given, sigma)
        found = estimator(scan)
        np.testing.assert_allclose(found.voltage, given.optimum, rtol=0, atol=1e-6)
        assert found.objective == pytest.approx(given.objective, rel=1e-3)
        assert found.degrees_of_freedom == given.degrees_of_freedom


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reading_that_contradicts_them_is_a_conflict(seed):
    given = feeder(seed)
    row = np.random.default_rng(seed).choice(np.flatnonzero(given.redundant))
    for sigma in SIGMAS:
        estimator, scan = with_sigma(given, sigma)
        for error in 1e-4, 1e-2:
            value = np.asarray(scan.value) + error * (np.arange(len(scan)) == row)
            found = estimator(scan.replace(value=value), throw=False)
            assert found.status == jaxcse.Status.CONFLICT


@pytest.mark.parametrize("seed", [0, 4, 8])
def test_gradients_and_error_bars_are_those_without_the_redundant_readings(seed):
    given = feeder(seed)
    estimator, twice = with_sigma(given, 0)
    once = twice.replace(value=np.where(given.redundant, np.nan, twice.value))
    ordinary = np.asarray(twice.sigma) > 0

    def gradient(scan):
        def far(value):
            return abs(estimator(scan.replace(value=value)).voltage[-1])

        return np.asarray(jax.grad(far)(scan.value))[ordinary]

    expected = gradient(once)
    assert abs(expected).max() > 1e-4
    np.testing.assert_allclose(gradient(twice), expected, rtol=1e-4, atol=1e-7)

    found, expected = estimator.diagnose(twice), estimator.diagnose(once)
    np.testing.assert_allclose(found.vm_sigma, expected.vm_sigma, rtol=1e-4, atol=1e-8)
    scores = (np.asarray(each.normalized_residual)[ordinary] for each in (found, expected))
    np.testing.assert_allclose(*scores, atol=1e-3, equal_nan=False)


@pytest.mark.slow
def test_a_precise_reading_that_nearly_repeats_a_constraint_leaves_a_gradient():
    network = jaxcse.load_network("case1354pegase")
    layout, rng = jaxcse.simulate(network, 0, "mixed"), np.random.default_rng(5)
    sigma = layout.sigma * rng.lognormal(0, 1, len(layout))
    scan = jaxcse.simulate(network, 5, layout.replace(sigma=sigma))
    estimator = jaxcse.Estimator(network, scan, tolerance=1e-10)
    weight, change = rng.normal(size=network.n_buses), rng.normal(0, sigma)

    def total(t):
        return weight @ abs(estimator(scan.replace(value=scan.value + t * change)).voltage)

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(1e-3) - total(-1e-3)) / 2e-3, 1e-4)
