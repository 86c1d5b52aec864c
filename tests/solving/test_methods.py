"""CEC, CNE and REC in the paper's formulation, against each other and against dense models."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from benchmarks.paper.experiments import SMALL
from benchmarks.paper.instances import make_instance
from benchmarks.paper.pattern import nonzeros
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import Kind
from tests import support

PLAIN = {"initial": "flat", "steps": "full"}


@cache
def instance(name="118_C"):
    """With as many draws as the small run has, so that the two share their programs."""
    return make_instance(name, SMALL.draws)


@cache
def estimate(method, name="118_C", **options):
    return instance(name).estimator(method, **options)(instance(name).scans(1)[0])


def distance(a, b):
    return abs(np.asarray(a) - np.asarray(b)).max()


class Dense:
    """The paper's equations, on an instance's first draw, with u and conj(u) as the unknowns."""

    def __init__(self, case):
        self.network, scan = case.network, case.scans(1)[0]
        self.y, at_from, at_to = support.admittances(self.network)
        self.zeros = support.zero_injections(self.network)
        (self.slack,) = np.flatnonzero(self.network.topology.bus_type == SLACK)
        self.frame = np.exp(1j * self.network.topology.case_va[self.slack])

        # A meter's second row follows its first.
        kind, index, value = scan.layout.kind, scan.layout.index, np.asarray(scan.value)
        p, vm, im = (np.flatnonzero(kind == k) for k in (Kind.P, Kind.VM, Kind.IM))
        self.flow_bus, self.flow_current = self.network.from_bus[index[p]], at_from[index[p]]
        self.pmu = np.vstack([np.eye(len(self.y))[index[vm]], at_to[index[im]]])
        self.flows = value[p] + 1j * value[p + 1]
        self.magnitudes, self.angles = value[np.r_[vm, im]], value[np.r_[vm, im] + 1]
        self.phasors = self.magnitudes * np.exp(1j * self.angles)

    def injections(self, u, v):
        return (u * (self.y.conj() @ v))[self.zeros], (v * (self.y @ u))[self.zeros]

    def misfits(self, u, v, method):
        """h - z and its conjugate, times the roots of the weights 1, 5 and 25."""
        rows = [
            u[self.flow_bus] * (self.flow_current.conj() @ v) - self.flows,
            v[self.flow_bus] * (self.flow_current @ u) - self.flows.conj(),
            5**0.5 * (self.pmu @ u - self.phasors),
            5**0.5 * (self.pmu.conj() @ v - self.phasors.conj()),
        ]
        return np.hstack(rows + [5 * s for s in self.injections(u, v) if method == "cne"])

    def constraints(self, u, v, method):
        angle = 0.5j * (v[self.slack] * self.frame - u[self.slack] / self.frame)
        return np.hstack([*(self.injections(u, v) if method == "cec" else ()), angle])

    def system(self, u, method):
        """Theorem 1's matrix and right side. The functions are linear in each unknown alone, so
        a difference is an exact derivative."""
        x = np.r_[u, u.conj()]

        def linearise(function):
            at = function(*np.split(x, 2), method)
            moved = [function(*np.split(x + move, 2), method) for move in np.eye(len(x))]
            return at, (np.array(moved) - at).T

        (misfit, h), (s, j) = linearise(self.misfits), linearise(self.constraints)
        matrix = np.block([[h.conj().T @ h, j.conj().T], [j, np.zeros((len(j), len(j)))]])
        return matrix, -np.r_[h.conj().T @ misfit, s]


@pytest.mark.parametrize("method", ["cec", "cne"])
def test_every_step_is_that_of_the_papers_dense_equations(method):
    dense, found = Dense(instance()), estimate(method)
    u = np.full(118, dense.frame)
    for size in np.asarray(found.steps)[: int(found.iterations)]:
        step, conjugate = np.linalg.solve(*dense.system(u, method))[:236].reshape(2, 118)
        assert distance(conjugate, step.conj()) < 1e-9
        assert abs(abs(step).max() - size) < 1e-9
        u += step
    assert distance(found.voltage, u) < 1e-10


@pytest.mark.parametrize("name", ["118_C", "118_D"])
def test_the_counted_nonzeros_are_those_of_the_dense_matrix(name):
    case, anywhere = instance(name), np.random.default_rng(0).normal(size=(118, 2)) @ [1, 1j]
    for method, rows in [("cec", 257), ("cne", 236)]:
        matrix, _ = Dense(case).system(anywhere, method)
        counted = nonzeros(case.network, case.true, method, with_zeros=True)
        assert counted == np.count_nonzero(np.triu(matrix[:rows, :rows]))


def test_rec_is_the_optimum_of_magnitudes_and_angles_as_real_rows():
    dense, u = Dense(instance()), np.asarray(estimate("rec").voltage)
    large = dense.magnitudes > 10 * 0.005
    assert large.any() and not large.all()

    def misfits(u):
        flow = u[dense.flow_bus] * (dense.flow_current @ u).conj() - dense.flows
        turned = dense.pmu @ u * np.exp(-1j * dense.angles)
        along = np.where(large, abs(turned), turned.real) - dense.magnitudes
        across = np.where(large, np.angle(turned), turned.imag)
        return np.r_[flow.real, flow.imag, 5**0.5 * along, 5**0.5 * across]

    def constraints(u):
        s = dense.injections(u, u.conj())[0]
        return np.r_[s.real, s.imag, (u[dense.slack] / dense.frame).imag]

    h, j = (support.dense_jacobian(f, u, step=1e-6) for f in (misfits, constraints))
    matrix = np.block([[h.T @ h, j.T], [j, np.zeros((len(j), len(j)))]])
    step = np.linalg.solve(matrix, -np.r_[h.T @ misfits(u), constraints(u)])[:236]
    assert abs(step).max() < 1e-7
    assert distance(u, estimate("cec").voltage) > 1e-4


def test_cne_approaches_cec_as_the_pseudo_weight_grows():
    """A penalty's error falls as one over its weight."""
    cne = [estimate("cne"), *(estimate("cne", pseudo_weight=w) for w in (25e2, 25e4))]
    errors = np.array([distance(found.voltage, estimate("cec").voltage) for found in cne])
    assert errors[0] > 1e-6
    np.testing.assert_allclose(errors[:-1] / errors[1:], 100, rtol=0.1)


def test_rec_equals_cec_on_scada_alone():
    network, scan = support.network("case14"), support.scan("case14", "scada")
    rec, cec = (
        jaxcse.estimate(network, scan, method=m, tolerance=1e-10, **PLAIN) for m in ("rec", "cec")
    )
    assert distance(rec.voltage, cec.voltage) < 1e-10
    assert float(rec.objective) == pytest.approx(float(cec.objective), rel=1e-9)
    assert rec.steps[1] != cec.steps[1]


def test_both_forms_of_the_constraint_give_one_optimum():
    power, current = estimate("cec"), estimate("cec", constraint="current")
    assert distance(power.voltage, current.voltage) < 1e-8
    assert abs(power.steps[1] - current.steps[1]) > 1e-6


def test_one_step_solves_set_d_without_zero_injections():
    dense, found = Dense(instance("118_D")), estimate("cec", "118_D", zero_injection="none")
    assert found.iterations == 2 and found.steps[0] > 0.1 and found.steps[1] < 1e-10

    a = dense.pmu * dense.frame  # Linear least squares, in which the slack's voltage is real
    a = np.delete(np.block([[a.real, -a.imag], [a.imag, a.real]]), 118 + dense.slack, axis=1)
    x = np.linalg.lstsq(a, np.r_[dense.phasors.real, dense.phasors.imag])[0]
    re, im = np.insert(x, 118 + dense.slack, 0).reshape(2, 118)
    assert distance(found.voltage, (re + 1j * im) * dense.frame) < 1e-10


@pytest.mark.parametrize("method", ["cne", "rec"])
def test_a_batch_equals_its_scans_one_by_one(method):
    case = instance()
    estimator = case.estimator(method)
    batch = jax.vmap(lambda z: estimator(case.true.replace(value=z), throw=False))(case.draws)
    singles = [estimator(scan) for scan in case.scans(SMALL.draws)]
    assert distance(batch.voltage, [found.voltage for found in singles]) < 1e-12
    assert batch.iterations.tolist() == [found.iterations for found in singles]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cne", "rec"])
def test_a_jitted_gradient_matches_central_differences(method):
    network, scan = support.network("case14"), support.scan("case14", "C")
    estimator = jaxcse.Estimator(network, scan, method=method, tolerance=1e-12, **PLAIN)
    rng = np.random.default_rng(0)
    mix = rng.normal(size=14) + 1j * rng.normal(size=14)

    @jax.jit
    @jax.value_and_grad
    def slope(value):
        return (mix @ estimator(scan.replace(value=value), throw=False).voltage).real

    value = np.asarray(scan.value)
    moves = np.diag(1e-4 * np.asarray(scan.sigma))
    differences = np.array([float(slope(value + d)[0]) - float(slope(value - d)[0]) for d in moves])
    gradient = np.asarray(slope(value)[1])
    np.testing.assert_allclose(gradient, differences / (2 * moves.diagonal()), rtol=1e-6, atol=1e-7)
