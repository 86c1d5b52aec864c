"""Random KKT systems, and their dense counterparts."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from jaxcse.kkt.ordering import elimination_order
from jaxcse.kkt.solver import Nodes
from jaxcse.kkt.symbolic import analyse

PORTS = 1, 2, 3, 2  # Of each group. The last group holds the constraints.


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def real(z):
    return np.stack([np.real(z), np.imag(z)], -1).ravel()


class RandomSystem:
    """A KKT pattern with random elements, and a multiplier for each constraint."""

    def __init__(self, seed, unknowns):
        rng = np.random.default_rng(seed)
        constrained = rng.permutation(unknowns)[: unknowns // 4]

        def some(most):
            return rng.permutation(unknowns)[: rng.integers(1, most + 1)].tolist()

        groups = [
            [[k] for k in range(unknowns)],
            [some(3) for _ in range(unknowns)],
            [some(7) for _ in range(1 + unknowns // 5)],
            [[*{*some(3), bus}, unknowns + k] for k, bus in enumerate(constrained)],
        ]
        self.size = unknowns + len(constrained)
        position = elimination_order(self.incidence([e for g in groups for e in g]), constrained)
        self.multipliers = position[unknowns:]
        self.unknowns = position[:unknowns]
        self.free = position[np.setdiff1d(np.arange(unknowns), constrained)]
        incidences = [self.incidence([position[e] for e in g]) for g in groups]
        self.direct = [[], position[[e[0] for e in groups[1]]], [], self.multipliers]
        self.symbolic = analyse(sparse.vstack(incidences)).with_groups(
            zip(incidences, self.direct, strict=True)
        )

    def incidence(self, elements):
        start = np.cumsum([0, *map(len, elements)])
        shape = len(elements), self.size
        return sparse.csr_array((np.ones(start[-1]), np.concatenate(elements), start), shape)

    def numbers(self, seed):
        """Coefficients, nodes, slopes and curvatures. One node is held, and one half held."""
        rng = np.random.default_rng(seed)
        coefficients, slopes = {}, {}
        for g, (group, ports) in enumerate(zip(self.symbolic.groups, PORTS, strict=True)):
            coefficients[g] = normal(rng, len(group.node), ports - (len(self.direct[g]) > 0))
            slopes[g] = normal(rng, group.elements, ports, 2)
        coefficients[0][:], slopes[0][:] = 1, [1, 1j]
        coefficients[3][np.isin(self.symbolic.groups[3].node, self.multipliers)] = 0
        slopes[3][:, 1] = [1, 1j]

        half = rng.normal(size=(self.symbolic.groups[1].elements, 2, 2, 2, 2)) / 100
        symmetric = half + half.transpose(0, 2, 1, 4, 3)
        curvatures = {1: symmetric[..., 0, :] + 1j * symmetric[..., 1, :]}

        diagonal, freedom = np.zeros(self.size, complex), np.full(self.size, 2, np.int8)
        diagonal[self.multipliers] = -1 - 1j
        freedom[self.free[:2]] = 0, 1
        nodes = Nodes(diagonal, freedom, np.exp(1j * rng.normal(size=self.size)))
        return coefficients, nodes, slopes, curvatures

    def port_matrix(self, coefficients, g, e):
        group = self.symbolic.groups[g]
        terms = slice(*group.term_start[e : e + 2])
        a = np.zeros((PORTS[g], self.size), complex)
        a[: coefficients[g].shape[1], group.node[terms]] = coefficients[g][terms].T
        if len(self.direct[g]):
            a[-1, self.direct[g][e]] = 1
        return a

    def dense_inverse(self, coefficients, nodes, slopes, curvatures):
        matrix = np.diag(real(nodes.diagonal))
        for g, group in enumerate(self.symbolic.groups):
            for e in range(group.elements):
                a = self.port_matrix(coefficients, g, e)
                a = np.kron(a.real, np.eye(2)) + np.kron(a.imag, [[0, -1], [1, 0]])
                h = np.stack([slopes[g][e].real.ravel(), slopes[g][e].imag.ravel()]) @ a
                matrix += h.T @ h
                if g in curvatures:
                    c = np.stack([curvatures[g][e].real, curvatures[g][e].imag], 1)
                    matrix += a.T @ c.reshape(len(a), len(a)) @ a
        moves = [
            [np.zeros((2, 0)), real(t)[:, None], np.eye(2)][freedom]
            for freedom, t in zip(nodes.freedom, nodes.direction, strict=True)
        ]
        basis = scipy.linalg.block_diag(*moves)
        return basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T
