"""Generalised least squares by dense algebra in NumPy, with taps, common errors and sources.

The unknowns are real: the voltages' parts, each tap's ratio, each capacitor's share, and each
common error. The admittance matrices are formed anew for each value of them.
"""

import numpy as np
import scipy.linalg

from jaxcse.measurements.kinds import Kind
from tests import support


class Balanced:
    """The currents of a balanced network whose `taps`, positions of branches, are unknown."""

    def __init__(self, case, taps=()):
        self.case, self.taps = case, list(taps)
        self.mean, self.sigma = np.asarray(case.tap)[self.taps], np.full(len(self.taps), 0.1)
        self.start, self.zeros = support.truth(case.topology.name), support.zero_injections(case)
        self.arrays = type(case)(
            **{k: v if k == "topology" else np.asarray(v) for k, v in vars(case).items()}
        )

    def currents(self, u, controls):
        """The injections, and the currents at the from ends and at the to ends."""
        tap = np.array(self.case.tap)
        tap[self.taps] = controls
        case = type(self.case)(**vars(self.arrays) | {"tap": tap})
        return [y @ u for y in support.admittances(case)]

    def read(self, layout, u, currents):
        return np.array([currents[s][k] for s, k in zip(layout.side, layout.index, strict=True)])

    def angles(self, u, injection):
        """What must be 0 unless PMUs read angles."""
        topology = self.case.topology
        return (u * np.exp(-1j * topology.case_va)).imag[topology.bus_type == 3]


class ThreePhase:
    """The currents of a feeder. `taps` has each regulator's ratio on its second winding by its
    name. `source` is the impedance matrix and the three angles of the source at the site "grid"."""

    def __init__(self, feeder, source, taps=None, capacitors=()):
        self.case, self.taps, self.capacitors = feeder, taps or {}, capacitors
        self.mean = np.array([*self.taps.values(), *[1.0] * len(capacitors)])
        self.sigma = np.array([0.1] * len(self.taps) + [1.0] * len(capacitors))
        topology, self.source = feeder.topology, source
        self.start = topology.case_vm * np.exp(1j * topology.case_va)
        self.grid = [feeder.bus_ids.index(f"grid.{k}") for k in (1, 2, 3)]
        self.zeros = np.setdiff1d(np.flatnonzero(np.asarray(feeder.load) == 0), self.grid)
        self.matrices = {
            b: np.asarray(feeder.admittance)[feeder.entries(b)] for b in feeder.branch_ids
        }

    def currents(self, u, controls):
        topology, matrices = self.case.topology, dict(self.matrices)
        for name, value in zip([*self.taps, *self.capacitors], controls, strict=True):
            if name in self.taps:
                terminal = topology.conductor_terminal[
                    topology.conductor_branch == topology.branch_position[name]
                ]
                turns = np.where(terminal == 1, self.taps[name] / value, 1)
                matrices[name] = matrices[name] * np.outer(turns, turns)
            else:
                matrices[name] = matrices[name] * value
        conductors = scipy.linalg.block_diag(*matrices.values()) @ u[topology.conductor_bus]
        np.add.at(injection := np.zeros(len(u), complex), topology.conductor_bus, conductors)
        return [injection, conductors]

    def read(self, layout, u, currents):
        return np.where(
            layout.side == 0,
            currents[0][layout.bus(self.case.topology)],
            currents[1][layout.conductor],
        )

    def angles(self, u, injection):
        impedance, angles = self.source
        return ((u[self.grid] + impedance @ injection[self.grid]) * np.exp(-1j * angles)).imag


class Model:
    """`errors` has the rows, the kind and the sigma of each common error."""

    def __init__(self, network, scan, errors=()):
        self.network, self.layout, self.errors = network, scan.layout, errors
        self.z, self.sigma = np.asarray(scan.value), np.asarray(scan.sigma)
        self.mean = np.append(network.mean, np.zeros(len(errors)))
        self.prior = np.append(network.sigma, [sigma for _, _, sigma in errors])
        self.x = np.concatenate([network.start.real, network.start.imag, self.mean])
        for _ in range(40):
            h, j = self.jacobian(self.residuals), self.jacobian(self.equations)
            step, self.free = (
                -np.linalg.pinv(j) @ self.equations(self.x),
                scipy.linalg.null_space(j),
            )
            self.h = h @ self.free
            step += self.free @ np.linalg.lstsq(self.h, -self.residuals(self.x) - h @ step)[0]
            self.x = self.x + step
            if abs(step).max() < 1e-9:
                return
        raise AssertionError("The dense estimator did not converge.")

    def voltage(self, x):
        real, imaginary = x[: len(x) - len(self.mean)].reshape(2, -1)
        return real + 1j * imaginary

    def controls(self, x):
        return x[len(x) - len(self.mean) :][: len(self.network.mean)]

    def common_errors(self, x):
        return x[len(x) - len(self.errors) :]

    def currents(self, x):
        return self.network.currents(self.voltage(x), self.controls(x))

    def residuals(self, x):
        """Those of the rows, and then those of the priors. A phasor's are along it and across."""
        layout, z, kind, other = self.layout, self.z, self.layout.kind, self.layout.partner
        shared = {"bias": np.zeros(len(z)), "gain": np.ones(len(z))}
        for (rows, which, _), value in zip(self.errors, self.common_errors(x), strict=True):
            shared[which][rows] += value
        bias, gain = shared.values()
        u = self.voltage(x)[layout.bus(self.network.case.topology)]
        i = self.network.read(layout, self.voltage(x), self.currents(x))
        y, s = np.where(kind <= Kind.V_IM, u, i), u * i.conj()
        is_angle = np.isin(kind, (Kind.VA, Kind.IA))
        turned = y * np.exp(1j * np.where(is_angle, bias - z, (bias - z)[other]))
        parts = kind == Kind.P, kind == Kind.Q, np.isin(kind, (Kind.V_RE, Kind.I_RE))
        h = np.select([other >= 0, *parts], [turned.real, s.real, s.imag, y.real], abs(y))
        across = gain[other] * turned.imag / np.hypot(z[other], self.sigma[other])
        angle = np.where(other >= 0, across, np.angle(turned))
        rows = np.where(is_angle, -angle, z - gain * h - bias) / self.sigma
        return np.append(rows, (x[len(x) - len(self.mean) :] - self.mean) / self.prior)

    def equations(self, x):
        injection = self.currents(x)[0]
        zeros, held = injection[self.network.zeros], self.network.angles(self.voltage(x), injection)
        has_pmus = np.isin(self.layout.kind, (Kind.VA, Kind.IA, Kind.V_RE, Kind.I_RE)).any()
        return np.concatenate([zeros.real, zeros.imag, held[: 0 if has_pmus else None]])

    def jacobian(self, function, step=1e-4):
        """By differences of the fourth order."""
        columns = []
        for move in step * np.eye(len(self.x)):
            near, far = (function(self.x + k * move) - function(self.x - k * move) for k in (1, 2))
            columns.append((8 * near - far) / (12 * step))
        return np.array(columns).T

    def sigma_of(self, function):
        slopes = self.jacobian(function) @ self.free
        return np.linalg.norm(slopes @ np.linalg.pinv(self.h), axis=1)

    @property
    def log_likelihood(self):
        """By Laplace's method. This leaves out the constant of any zero injections."""
        residuals, sigmas = self.residuals(self.x), np.append(self.sigma, self.prior)
        determinant = np.linalg.slogdet(self.h.T @ self.h)[1]
        return -residuals @ residuals / 2 - np.log(sigmas).sum() - determinant / 2

    @property
    def normalized_residual(self):
        leverage = np.sum(np.linalg.qr(self.h)[0] ** 2, axis=1)
        return (self.residuals(self.x) / np.sqrt(abs(1 - leverage)))[: len(self.z)]


def assert_agrees(diagnosis, model):
    """The estimate to 1e-8, and its error bars to a millionth of their size."""
    found, taps = diagnosis.estimate, len(model.network.taps)
    quantities = [
        (abs(found.voltage), diagnosis.vm_sigma, lambda x: abs(model.voltage(x))),
        (np.angle(found.voltage), diagnosis.va_sigma, lambda x: np.angle(model.voltage(x))),
        (found.tap, diagnosis.tap_sigma, lambda x: model.controls(x)[:taps]),
        (found.common_errors, diagnosis.common_error_sigma, model.common_errors),
    ]
    for value, sigma, function in quantities:
        assert value.shape == sigma.shape == function(model.x).shape
        if len(value):
            np.testing.assert_allclose(value, function(model.x), rtol=0, atol=1e-8)
            np.testing.assert_allclose(sigma, model.sigma_of(function), rtol=1e-6, atol=1e-11)
    residuals = model.residuals(model.x)
    np.testing.assert_allclose(found.objective, residuals @ residuals, rtol=1e-6)
    assert found.degrees_of_freedom == np.subtract(*model.h.shape)
    tested = np.asarray(diagnosis.redundancy) > 1e-3
    scores = np.asarray(diagnosis.normalized_residual)[tested]
    np.testing.assert_allclose(scores, model.normalized_residual[tested], atol=1e-4)
