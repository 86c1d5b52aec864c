"""Observability against a dense null space, and the estimate of the observable part."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg

import jaxcse
from jaxcse.analysis.observability import Suggestion, observe, survey
from jaxcse.analysis.partial import PartialEstimator, estimate_observable
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from tests import support

CLOCKS = Kind.VA, Kind.IA, Kind.V_RE, Kind.V_IM, Kind.I_RE, Kind.I_IM
TRUE_SPREAD = 0.02  # case30 stores flat voltages, at which no current flows
FULL_LAYOUTS = [("case14", "auto"), ("case30", "slack")]


def state(name, spread):
    """Voltages scattered about the case's, which keep the zero injections and the slack's angle."""
    case = support.network(name)
    zero, y = support.zero_injections(case), support.admittances(case)[0]
    noise = np.random.default_rng(5).normal(size=(2, case.n_buses)) * spread
    u = support.truth(name) * np.exp(noise[0] + 1j * noise[1] * (case.topology.bus_type != 3))
    u[zero] -= np.linalg.solve(y[np.ix_(zero, zero)], y[zero] @ u)
    return u


class Dense:
    """A full layout, and the differenced Jacobian of its rows at a state of its own."""

    def __init__(self, name, scan, reference="auto", spread=0.2):
        self.case, self.scan, self.reference = support.network(name), scan, reference
        case, u = self.case, state(name, spread)
        self.slack, self.zero = case.topology.bus_type == 3, support.zero_injections(case)
        y, *at_ends = support.admittances(case)

        def rows(function):
            jacobian = support.dense_jacobian(function, u, 1e-4)
            return jacobian / np.linalg.norm(jacobian, axis=-1, keepdims=True)

        def parts(function):
            return np.stack([rows(lambda u, f=f: f(function(u))) for f in (np.real, np.imag)], 1)

        self.readings = rows(support.dense_residuals(case, scan))
        self.magnitude, self.angle = rows(abs), rows(np.angle)
        self.injection = parts(lambda u: y @ u)
        self.flows = [
            parts(lambda u, bus=bus, y=y: u[bus] * (y @ u).conj())
            for bus, y in zip((case.from_bus, case.to_bus), at_ends, strict=True)
        ]

    def matrix(self, present, suggestions=()):
        layout, topology = self.scan.layout, self.case.topology
        held = self.reference == "slack" or not np.isin(layout.kind[present], CLOCKS).any()
        added = [
            self.magnitude[topology.bus_position[bus]]
            if kind == "vm"
            else self.flows[side == "to"][topology.branch_position[branch], "pq".index(kind)]
            for kind, bus, branch, side in suggestions
        ]
        zeros = self.injection[self.zero]
        return np.vstack([self.readings[present], *zeros, self.angle[self.slack & held], *added])

    def null_space(self, present, suggestions=()):
        return scipy.linalg.null_space(self.matrix(present, suggestions), 1e-10)

    def blind(self, null):
        return np.linalg.norm(np.hstack(np.split(null, 2)), axis=1) > 1e-6

    def islands(self, null):
        case, seen = self.case, ~self.blind(null)
        moves = [np.linalg.norm(flow @ null, axis=(1, 2)) for flow in self.flows]
        known = np.minimum(*moves) < 1e-8
        joined = np.eye(case.n_buses) + np.outer(seen, seen)
        joined[case.from_bus[known], case.to_bus[known]] = 1
        reached = np.linalg.matrix_power(joined + joined.T, case.n_buses) > 0
        return {tuple(np.array(case.bus_ids)[row].tolist()) for row in reached}


def only(scan, present):
    return scan.replace(value=np.where(present, scan.value, np.nan))


@cache
def full_layout(name):
    """Noise-free power meters, voltmeters and PMUs everywhere, and a few lone angles. A zero
    injection has no power meter, which would release it."""
    case = support.network(name)
    busy = np.delete(case.bus_ids, support.zero_injections(case)).tolist()
    ends = [(branch, side) for branch in case.branch_ids for side in ("from", "to")]
    rows = [(kind, at, 0.01) for at in [*ends, *busy] for kind in "pq"]
    rows += [("vm", bus, 0.005, "rtu") for bus in case.bus_ids]
    rows += [(kind, bus, 0.005, "pmu") for bus in case.bus_ids for kind in ("vm", "va")]
    rows += [(kind, end, 0.005, "pmu") for end in ends[::2] for kind in ("im", "ia")]
    rows += [("va", bus, 0.005, "clock") for bus in case.bus_ids[::4]]
    scan = support.measure(case, support.truth(name), rows)
    return jaxcse.simulate(case, None, scan, voltage=state(name, TRUE_SPREAD))


@cache
def random_layouts(name, reference):
    """An estimator, its dense model, and 250 patterns of present rows. Every other pattern loses
    P and Q together."""
    scan, rng = full_layout(name), np.random.default_rng(0)
    layout, row, patterns = scan.layout, np.arange(len(scan)), []
    is_power = np.isin(layout.kind, (Kind.P, Kind.Q))
    for k in range(250):
        shares = [rng.uniform(0.15, 0.6), rng.uniform(0, 0.4)], rng.choice([0, 0.03, 0.15])
        share = np.select([is_power, layout.device == "rtu"], *shares)
        meter = np.where(layout.partner < 0, row, np.minimum(row, layout.partner))
        meter -= (layout.kind == Kind.Q) * (k % 2)
        patterns.append(rng.random(len(scan))[meter] < share)
    estimator = jaxcse.Estimator(support.network(name), scan, reference=reference)
    return estimator, Dense(name, scan, reference), patterns


@pytest.mark.parametrize(("name", "reference"), FULL_LAYOUTS)
def test_random_layouts_agree_with_a_dense_null_space(name, reference):
    estimator, dense, patterns = random_layouts(name, reference)
    observable = 0
    for present in patterns:
        found, null = survey(estimator, only(dense.scan, present))[0], dense.null_space(present)
        assert found.unobservable_buses == tuple(np.array(dense.case.bus_ids)[dense.blind(null)])
        assert set(found.islands) == dense.islands(null)
        assert len(found.suggestions) == null.shape[1]
        assert dense.null_space(present, found.suggestions).size == 0
        observable += found.observable
    assert 50 < observable < 200, "Both outcomes should be common"


@pytest.mark.parametrize(("name", "reference"), FULL_LAYOUTS)
def test_the_estimator_converges_if_observable_and_never_if_blind(name, reference):
    estimator, dense, patterns = random_layouts(name, reference)
    for present in patterns:
        found = estimator(only(dense.scan, present), throw=False)
        assert found.converged == (dense.null_space(present).size == 0)


def test_noisy_layouts_that_are_barely_observable_are_not_refused():
    estimator, dense, patterns = random_layouts("case14", "auto")
    value, sigma, found = np.asarray(dense.scan.value), np.asarray(dense.scan.sigma), []
    observable = [present for present in patterns if not dense.null_space(present).size]
    for seed in 1, 2, 3:
        scan = dense.scan.replace(value=np.random.default_rng(seed).normal(value, sigma))
        found += [estimator(only(scan, present), throw=False) for present in observable]
    status = np.array([estimate.status for estimate in found])
    assert not (status == jaxcse.Status.UNOBSERVABLE).any()
    assert np.mean(status != jaxcse.Status.CONVERGED) < 0.02

    # Some optima lie on a fold, where the Jacobian is singular. They are stationary all the same.
    on_folds = [e for e in found if e.converged and e._solved.solution.to_regular_point.any()]
    assert on_folds
    for estimate in on_folds:
        used, u = np.asarray(estimate.used), np.asarray(estimate.voltage)
        residuals = support.dense_residuals(dense.case, estimate.scan)
        gradient = support.dense_jacobian(residuals, u)[used].T @ residuals(u)[used]
        y = support.admittances(dense.case)[0][support.zero_injections(dense.case)]
        constraints = np.block([[y.real, -y.imag], [y.imag, y.real], [np.eye(28)[14:15]]])
        assert abs(scipy.linalg.null_space(constraints).T @ gradient).max() < 1e-3


def test_a_lone_angle_at_the_held_reference_tells_nothing():
    _, dense, _ = random_layouts("case30", "slack")
    layout = dense.scan.layout
    scan = only(dense.scan, (layout.device == "clock") & (layout.index == 0))
    assert 1 in observe(dense.case, scan, reference="slack").unobservable_buses


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_one_large_blind_region_gets_a_minimal_set(share):
    scan = support.scan("case118", "mixed")
    present = (np.random.default_rng(0).random(len(scan)) < share) & (scan.layout.partner < 0)
    dense = Dense("case118", scan)
    found = survey(support.estimator("case118", "mixed"), only(scan, present))[0]
    assert len(found.suggestions) == dense.null_space(present).shape[1] > 48
    assert dense.null_space(present, found.suggestions).size == 0


@pytest.mark.parametrize(("value", "lacking"), [(0, 1), (np.nan, 2)])
def test_a_row_of_its_injection_releases_a_zero_injection(value, lacking):
    case, scan = support.network("case14"), full_layout("case14")
    layout = scan.layout
    scan = scan.select((layout.device == "pmu") & (layout.side == Side.BUS) & (layout.index != 7))
    assert observe(case, scan).observable
    row = jaxcse.Measurements.from_arrays(case, kind="p", bus=7, value=value, sigma=1)
    found = observe(case, jaxcse.Measurements.concatenate([scan, row]))
    assert found.unobservable_buses == (8,) and len(found.suggestions) == lacking


def test_zero_injections_count():
    case, scan, _ = support.small("small-leaf-behind-zero-bus")
    assert observe(case, scan).observable
    assert not observe(case, scan, zero_injection="none").observable


def test_dead_buses_and_other_islands_are_not_unobservable():
    case, scan, u = support.small("small-dead-bus")
    found = observe(case, scan)
    assert found.observable and found.suggestions == ()
    assert found.islands == (tuple(np.array(case.bus_ids)[u != 0]),)
    found = observe(*support.small("small-two-islands")[:2])
    assert found.observable and len(found.islands) == 2
    assert str(found) == "Every energised bus is observable."


@cache
def blind_spot():
    """Flows on case14, where buses 10 and 11 see only each other, and nothing sees bus 14."""
    scan = support.scan("case14", "scada")
    cut = (scan.layout.side != Side.BUS) & np.isin(scan.layout.index + 1, (11, 16, 17, 20))
    return support.network("case14"), only(scan, ~cut), np.isin(np.arange(1, 15), (10, 11, 14))


def test_the_report_names_buses_islands_and_readings():
    found = observe(*blind_spot()[:2])
    assert found.islands == ((1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13), (10, 11), (14,))
    assert "3 buses unobservable: bus 10, 11, 14" in str(found) and "10, 11, 14" in repr(found)
    assert str(Suggestion("q", None, 20, "from")) == "q at the from end of branch 20"
    assert all(str(suggestion) in str(found) for suggestion in found.suggestions)


def test_the_observable_part_is_the_optimum_of_its_own_readings():
    case, scan, blind = blind_spot()
    estimate, present = estimate_observable(case, scan), ~np.isnan(np.asarray(scan.value))
    every = support.dense_residuals(case, scan)
    own = present & ~((scan.layout.side != Side.BUS) & (scan.layout.index + 1 == 18))
    truth = support.truth("case14")

    def residuals(u):  # The blind buses are tied down, and no reading joins them to the rest
        return np.concatenate([every(u)[own], (u - truth)[blind].view(float)])

    u = support.dense_optimum(case, residuals, truth, zero=[6], held=[0])
    np.testing.assert_allclose(estimate.voltage, np.where(blind, np.nan, u), atol=1e-6)
    np.testing.assert_allclose(estimate.residual, np.where(own, every(u), 0), atol=1e-4)
    assert float(estimate.objective) == pytest.approx(np.sum(every(u)[own] ** 2))
    assert estimate.degrees_of_freedom == own.sum() + 2 + 1 - 2 * 11
    assert estimate.scan is scan and np.array_equal(estimate.used, present)

    diagnosis = PartialEstimator(case, scan).diagnose(scan)
    touches = blind[case.from_bus] | blind[case.to_bus]
    assert np.array_equal(np.isnan(np.asarray(estimate.flow_to)), touches)
    assert np.array_equal(np.isnan(np.asarray(diagnosis.flow_to_sigma).imag), touches)
    assert np.array_equal(diagnosis.critical, present & ~own)
    y, turn = support.admittances(case)[0][[6]], np.eye(14)[0]
    free = scipy.linalg.null_space(
        support.dense_jacobian(lambda u: np.append((y @ u).view(float), turn @ u.imag), u)
    )
    spread = free @ np.linalg.pinv(support.dense_jacobian(residuals, u) @ free)
    expected = np.linalg.norm(support.dense_jacobian(abs, u) @ spread, axis=1)
    np.testing.assert_allclose(diagnosis.vm_sigma, np.where(blind, np.nan, expected), rtol=1e-5)


def test_a_partial_estimator_refuses_what_it_cannot_answer():
    case, scan, _ = blind_spot()
    with pytest.raises(jaxcse.InputError, match="readings that the analysed one lacks"):
        PartialEstimator(case, scan)(support.scan("case14", "scada"))
    no_slack = only(scan, (scan.layout.bus(case.topology) != 0) & ~np.isnan(scan.value))
    with pytest.raises(jaxcse.UnobservableError, match="No bus is observable"):
        estimate_observable(case, no_slack)


def test_a_partial_estimator_reads_its_buses_once_and_warns_once():
    case = support.network("case14")
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 14) for kind in ("p", "q")]
    scan = support.measure(case, support.truth("case14"), [*rows, ("vm", 1, 0.01)])
    found = []
    for buses in [7, 11], iter([7, 11]):
        with pytest.warns(jaxcse.JaxcseWarning, match="a load at bus 11") as caught:
            estimator = jaxcse.PartialEstimator(case, scan, zero_injection=buses)
        assert len(caught) == 1 and estimator.observability.unobservable_buses == (14,)
        found.append(estimator(scan).voltage)
    np.testing.assert_array_equal(*found)
