"""PMU placement, against known counts, and against trying every smaller placement densely."""

from itertools import combinations

import numpy as np
import pytest
import scipy.linalg

import jaxcse
from jaxcse import Measurements
from tests import support

CASE = support.network("case14")


def judge(case, zeros, existing=None):
    """Whether PMUs at some positions make the case observable, by the rank of a dense matrix."""
    y, at_from, at_to = support.admittances(case)
    n, rng = case.n_buses, np.random.default_rng(0)

    def real(rows):
        return np.kron(rows.real, np.eye(2)) + np.kron(rows.imag, [[0, -1], [1, 0]])

    known = [real(y[zeros])]
    if existing is not None:
        u = 1 + 0.1 * rng.normal(size=2 * n).view(complex)
        u[zeros] -= np.linalg.solve(y[np.ix_(zeros, zeros)], y[zeros] @ u)
        residuals = support.dense_residuals(case, existing.replace(sigma=np.ones(len(existing))))
        steps = 1e-3 * np.eye(2 * n).view(complex)  # Central differences are exact for powers
        known.append(np.transpose([(residuals(u + h) - residuals(u - h)) / 2e-3 for h in steps]))
    pmus = [
        real(np.vstack([np.eye(n)[k], at_from[case.from_bus == k], at_to[case.to_bus == k]]))
        for k in range(n)
    ]
    return lambda at: (
        np.linalg.matrix_rank(np.vstack(known + [pmus[k] for k in at]), tol=1e-8) == 2 * n
    )


def survives(is_observable):
    return lambda at: all(map(is_observable, combinations(at, len(at) - 1)))


def assert_fewest(case, found, works, forbidden=()):
    allowed = [k for k, bus in enumerate(case.bus_ids) if bus not in forbidden]
    assert found.optimal and not set(found.buses) & set(forbidden)
    assert works([case.bus_ids.index(bus) for bus in found.buses])
    assert not any(map(works, combinations(allowed, len(found.buses) - 1)))


@pytest.mark.parametrize(
    ("name", "counts"), [("case14", (4, 3)), ("case57", (17, 11)), ("case118", (32, 28))]
)
def test_the_known_counts(name, counts):
    case = support.network(name)
    for zero_injection, count in zip(("none", "auto"), counts, strict=True):
        found = jaxcse.place_pmus(case, zero_injection=zero_injection, max_sigma=np.inf)
        assert (len(found.buses), found.optimal) == (count, True)


def test_the_layout_gives_back_the_state():
    found, truth = jaxcse.place_pmus(CASE), support.truth("case14")
    assert repr(found) == "Placement(3 PMUs, optimal: bus 2, 6, 9)"
    assert len(found.measurements) == 2 * (3 + 12)  # Each of the three buses has four branches
    scan = jaxcse.simulate(CASE, None, found.measurements, voltage=truth)
    np.testing.assert_allclose(jaxcse.estimate(CASE, scan).voltage, truth, atol=1e-7)


@pytest.mark.parametrize("survive_loss", [False, True])
def test_no_fewer_do_with_forbidden_buses(survive_loss):
    zeros, forbidden = [4, 7, 10, 13], (2, 9)
    with pytest.warns(jaxcse.JaxcseWarning, match="has a load at bus 4, 10, 13"):
        found = jaxcse.place_pmus(
            CASE, zero_injection=iter(zeros), forbidden=forbidden, survive_loss=survive_loss
        )
    works = judge(CASE, np.array(zeros) - 1)
    assert_fewest(CASE, found, survives(works) if survive_loss else works, forbidden)


@pytest.mark.parametrize("seed", range(6))
def test_no_fewer_do_beside_existing_meters(seed):
    """Lone P and Q, repeats and loops: counting the equations would credit too many."""
    rng = np.random.default_rng(seed)
    rows = [(kind, (branch, "from"), 1) for branch in rng.integers(1, 21, 4) for kind in "pqp"]
    rows += [(kind, bus, 1) for bus in rng.choice([2, 4, 6, 9, 13], 2) for kind in "pq"[seed % 2 :]]
    existing = support.measure(CASE, support.truth("case14"), rows)
    found = jaxcse.place_pmus(CASE, existing=existing, survive_loss=seed > 3, max_sigma=np.inf)
    works = judge(CASE, np.array([6]), existing)
    assert_fewest(CASE, found, survives(works) if seed > 3 else works)


def test_equations_that_match_their_buses_but_are_dependent_do_not_count():
    """Buses 2 and 3 hang on the zero injections 4 and 5 by equal lines, so a PMU at bus 1 would see
    only their sum. Unequal lines tell them apart."""
    ends = {"from_bus": [1, 1, 4, 4, 5, 5], "to_bus": [4, 5, 2, 3, 2, 3]}
    for last, count in (0.1, 2), (0.2, 1):
        case = jaxcse.Network.from_arrays(
            bus_ids=range(1, 6), **ends, r=0, x=[0.1] * 5 + [last], load=[0, 1, 1, 0, 0]
        )
        found = jaxcse.place_pmus(case, forbidden=[4, 5])
        assert (len(found.buses), found.optimal) == (count, True)


def test_an_observable_scan_needs_none_and_absent_rows_do_not_count():
    scan = support.scan("case14", "scada")
    found = jaxcse.place_pmus(CASE, existing=scan, survive_loss=True)
    assert repr(found) == "Placement(0 PMUs, optimal)" and len(found.measurements) == 0
    absent = scan.replace(value=np.full(len(scan), np.nan))
    assert jaxcse.place_pmus(CASE, existing=absent).buses == (2, 6, 9)


@pytest.mark.parametrize("name", ["small-two-islands", "small-dead-bus", "small-bus-coupler"])
def test_islands_dead_buses_and_couplers(name):
    case = support.small(name)[0]
    found = jaxcse.place_pmus(case)
    assert found.optimal and jaxcse.observe(case, found.measurements).observable
    device = found.measurements.layout.device
    for lost in set(device) if len(found.buses) > 1 else ():
        assert not jaxcse.observe(case, found.measurements.select(device != lost)).observable


def test_with_no_time_the_answer_is_observable_but_not_called_optimal():
    case = support.network("case57")
    found = jaxcse.place_pmus(case, time_limit=0, survive_loss=True)
    assert not found.optimal and f"at least {found.lower_bound} needed" in repr(found)
    assert survives(judge(case, support.zero_injections(case)))(np.array(found.buses) - 1)


def widest_error_bar(case, pmus):
    """By dense algebra, on the null space of the zero injections."""
    scan, y = jaxcse.simulate(case, None, pmus), support.admittances(case)[0]
    y = y[support.zero_injections(case)]
    free = scipy.linalg.null_space(np.block([[y.real, -y.imag], [y.imag, y.real]]))
    h = support.dense_jacobian(support.dense_residuals(case, scan), np.ones(case.n_buses), 0.1)
    variance = np.sum((free @ np.linalg.pinv(h @ free)) ** 2, axis=1)
    return np.sqrt(variance.reshape(2, -1).sum(axis=0).max())


@pytest.mark.parametrize("max_sigma", [0.01, 0.006, 0.003])
def test_no_error_bar_exceeds_max_sigma_and_no_added_pmu_is_needless(max_sigma):
    case, forbidden = support.network("case57"), (31, 33)
    fewest = jaxcse.place_pmus(case, forbidden=forbidden, max_sigma=np.inf)
    found = jaxcse.place_pmus(case, forbidden=forbidden, max_sigma=max_sigma)
    pmus = found.measurements
    assert widest_error_bar(case, pmus) <= max_sigma < widest_error_bar(case, fewest.measurements)
    assert found.lower_bound == 11 and found.optimal == (len(found.buses) == 11)
    assert not set(found.buses) & set(forbidden)
    for bus in sorted(set(found.buses) - set(fewest.buses))[:3]:
        others = pmus.select(pmus.bus != bus)
        is_blind = not jaxcse.observe(case, others).observable
        assert is_blind or widest_error_bar(case, others) > max_sigma


def test_a_weak_chain_gets_a_pmu_by_default():
    """Bus 3 is seen only through the zero injection at bus 2, by a line a thousand times weaker."""
    lines = {"from_bus": [1, 1, 2], "to_bus": [4, 2, 3], "r": 0, "x": [0.1, 0.03, 30]}
    case = jaxcse.Network.from_arrays(bus_ids=range(1, 5), **lines, load=[0, 0, 0.05, 1])
    assert np.isnan(jaxcse.power_flow(case, throw=False)).all()  # A lighter load must stand in.
    assert jaxcse.place_pmus(case, max_sigma=np.inf).buses == (1,)
    found = jaxcse.place_pmus(case)
    assert (len(found.buses), found.optimal, found.lower_bound) == (2, False, 1)


def test_an_observable_scan_whose_error_bars_are_wide_gets_a_pmu():
    scan = support.scan("case14", "scada")
    found = jaxcse.place_pmus(CASE, existing=scan.replace(sigma=6 * np.asarray(scan.sigma)))
    assert repr(found).startswith("Placement(1 PMU, optimal")


def test_an_impossible_task_names_the_buses():
    with pytest.raises(jaxcse.UnobservableError, match=r"bus 1 would be unobservable\.") as error:
        jaxcse.place_pmus(CASE, forbidden=[1, 2, 5])
    assert error.value.buses == (1,)
    with pytest.raises(jaxcse.UnobservableError, match=r"bus 1 would .* after the loss of one"):
        jaxcse.place_pmus(CASE, forbidden=np.array([1, 2]), survive_loss=True)
    with pytest.raises(jaxcse.UnobservableError, match=r"standard deviation .* Raise max_sigma"):
        jaxcse.place_pmus(CASE, max_sigma=1e-4)


def test_wrong_arguments_are_named():
    other = Measurements.from_arrays(support.network("case30"), kind="vm", bus=1, value=1, sigma=1)
    for arguments, words in [
        ({"forbidden": [3, 99, "4", [5], True]}, r"forbidden: .* no bus 99, '4', \[5\], True"),
        ({"forbidden": 3}, "forbidden must be a list"),
        ({"zero_injection": [99]}, "zero_injection: the network has no bus 99"),
        ({"existing": [2, 6]}, "existing scan must be a Measurements"),
        ({"existing": other}, "another network"),
        ({"survive_loss": 2}, "survive_loss must be True or False"),
        ({"max_sigma": 0}, "max_sigma must be a positive number"),
        ({"time_limit": np.nan}, "time_limit must be 0 seconds or more"),
    ]:
        with pytest.raises(jaxcse.InputError, match=words):
            jaxcse.place_pmus(CASE, **arguments)
