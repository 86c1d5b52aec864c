"""Gross errors are put into clean scans, and must be found."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcse
from jaxcse.analysis.bad_data import remove_bad_data
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from tests import support

CASE = "case1888rte"


@pytest.fixture(scope="module")
def estimator():
    return support.estimator(CASE, "mixed")


@pytest.fixture(scope="module")
def scan():
    return support.scan(CASE, "mixed")


@pytest.fixture(scope="module")
def clean(estimator, scan):
    return jax.tree.map(np.asarray, estimator.diagnose(scan))


def spoiled(scan, rows, sigmas=20):
    value = np.array(scan.value)
    value[rows] += sigmas * np.asarray(scan.sigma)[rows]
    return scan.replace(value=value)


def well_checked(clean, count, seed=0):
    rows = np.flatnonzero((clean.redundancy > 0.4) & (clean.estimate.scan.layout.partner < 0))
    return np.random.default_rng(seed).choice(rows, count, replace=False)


@pytest.mark.parametrize("seed", range(5))
def test_ten_errors_are_found(estimator, scan, clean, seed):
    rows = well_checked(clean, 10, seed)
    bad = spoiled(scan, rows, np.resize([20, -20], 10))
    before = np.array(bad.value), np.array(bad.sigma)
    with support.count_compilations() as compilations:
        found = remove_bad_data(estimator, bad)
    assert not compilations
    assert set(rows) <= set(found.removed) and len(found.removed) <= 11
    assert found.diagnosis.passed and not found.kept and not found.zero_injections
    assert set(np.flatnonzero(np.isnan(found.measurements.value))) == set(found.removed)
    np.testing.assert_array_equal(found.estimate.voltage, estimator(found.measurements).voltage)
    np.testing.assert_array_equal((bad.value, bad.sigma), before)


@pytest.mark.slow
def test_a_clean_scan_of_9241_buses_loses_at_most_one_reading():
    case = support.network("case9241pegase")
    scan = jaxcse.simulate(case, jax.random.key(0), "scada")
    found = remove_bad_data(jaxcse.Estimator(case, scan), scan)
    assert len(found.removed) <= 1 and not found.zero_injections
    assert np.sum(abs(np.asarray(found.diagnosis.normalized_residual)) > 3) > 50
    assert 0.008 < len(scan) * 2 * stats.norm.sf(found.threshold) < 0.012


def test_a_phasor_goes_as_a_whole(estimator, scan, clean):
    angle = np.argmax(clean.redundancy * (scan.layout.kind == Kind.VA))
    found = remove_bad_data(estimator, spoiled(scan, angle, 40))
    assert sorted(found.removed) == sorted([angle, scan.layout.partner[angle]])


def test_a_phasor_with_a_critical_angle_stays(estimator, scan, clean):
    layout = scan.layout
    magnitude = np.argmax(clean.redundancy * (layout.kind == Kind.VM) * (layout.partner >= 0))
    phasor = magnitude, layout.partner[magnitude]
    others = (layout.partner >= 0) & ~np.isin(np.arange(len(scan)), phasor)
    alone = scan.replace(value=np.where(others, np.nan, scan.value))
    found = remove_bad_data(estimator, spoiled(alone, magnitude))
    assert found.removed == () and found.kept == phasor
    assert "Suspect, but kept" in str(found)


def test_twin_meters_cannot_be_told_apart_and_the_last_one_stays():
    case, u = support.network("case14"), support.truth("case14")
    tree = 1, 3, 4, 5, 8, 9, 10, 11, 12, 13, 16, 17
    rows = [(kind, (branch, "from"), 0.01) for branch in tree for kind in "pq"]
    scan = support.measure(case, u, [*rows, ("vm", 1, 0.004), rows[2]])
    estimator = jaxcse.Estimator(case, scan)

    found = remove_bad_data(estimator, spoiled(scan, 25))
    ((rivals, zero_injections),) = found.ambiguous
    assert sorted(rivals) == [2, 25] and not zero_injections and found.removed == rivals[:1]
    assert found.diagnosis.critical[rivals[1]] and "Cannot tell apart" in str(found)
    assert remove_bad_data(estimator, spoiled(scan, 4), threshold=1e-3).removed in [(2,), (25,)]


def test_a_reading_that_ties_with_a_zero_injection_goes_and_both_are_named(estimator, scan):
    case, layout = support.network(CASE), scan.layout
    at_bus = (layout.side == Side.BUS) & (layout.index == case.topology.bus_position[2026])
    (row,) = np.flatnonzero(at_bus & (layout.kind == Kind.P))
    found = remove_bad_data(estimator, spoiled(scan, row, -20))
    assert found.removed == (row,) and found.ambiguous == (((row,), (563,)),)


def test_a_hidden_load_is_reported_and_its_neighbours_stay(estimator, scan, clean):
    case = support.network(CASE)
    metered = scan.layout.index[scan.layout.side == Side.FROM]
    count = np.bincount(np.append(case.from_bus[metered], case.to_bus[metered]), None, 1888)
    zero, y = support.zero_injections(case), support.admittances(case)[0]
    degree = np.bincount(np.append(case.from_bus, case.to_bus))
    bus = next(k for k in zero if count[k] == degree[k] >= 4)
    u, load = support.truth(CASE).copy(), 1.0 + 0.3j
    u[zero] -= np.linalg.solve(y[np.ix_(zero, zero)], (zero == bus) * np.conj(load / u[bus]))
    far = well_checked(clean, 1)
    bad = spoiled(jaxcse.simulate(case, jax.random.key(0), scan, voltage=u), far, 10)

    found = remove_bad_data(estimator, bad)
    assert found.zero_injections == (case.bus_ids[bus], 301)  # They are 1e-4 pu apart
    assert found.removed == tuple(far) and not found.kept
    assert np.sum(abs(np.asarray(found.diagnosis.normalized_residual)) > found.threshold) >= 4


def test_a_removal_that_spoils_the_estimate_is_undone(estimator, scan, clean, monkeypatch):
    needed, other = well_checked(clean, 2)
    diagnose = estimator.diagnose

    def fails_without_it(trial, **options):
        lacks = np.isnan(np.asarray(trial.value)[needed])
        return diagnose(trial.replace(sigma=-np.ones(len(trial))) if lacks else trial, **options)

    monkeypatch.setattr(jaxcse.Estimator, "diagnose", staticmethod(fails_without_it))
    found = remove_bad_data(estimator, spoiled(scan, [needed, other], np.array([40, 20])))
    assert found.kept == (needed,) and found.removed == (other,) and found.estimate.converged


def test_the_limit_on_removals(estimator, scan, clean):
    rows = well_checked(clean, 3)
    found = remove_bad_data(estimator, spoiled(scan, rows), max_removals=2)
    assert len(found.removed) == 2 and set(rows) <= {*found.removed, *found.kept}


def test_bad_input(estimator, scan):
    invalid = scan.replace(sigma=-np.ones(len(scan)))
    with pytest.raises(jaxcse.InputError, match="sigma is negative"):
        remove_bad_data(estimator, invalid)
    found = remove_bad_data(estimator, invalid, throw=False)
    assert found.removed == () and not found.estimate.converged
    for option in ({"threshold": 0}, {"threshold": np.nan}, {"max_removals": -1}, {"level": 2}):
        with pytest.raises(jaxcse.InputError, match=next(iter(option))):
            remove_bad_data(estimator, scan, **option)
    with pytest.raises(jaxcse.InputError, match="transform"):
        jax.jit(lambda z: remove_bad_data(estimator, scan.replace(value=z)))(scan.value)
