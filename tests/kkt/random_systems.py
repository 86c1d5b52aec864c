"""Random KKT systems, and their dense counterparts."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from jaxcse._padding import padded, standard_size
from jaxcse.kkt import ordering
from jaxcse.kkt.arrays import Nodes
from jaxcse.kkt.schedule import make_schedule
from jaxcse.kkt.solver import make_solver
from jaxcse.kkt.symbolic import analyse, narrow


class Ports(NamedTuple):
    dense: int
    direct: int
    sloped: int  # A last port beyond these has a slope of 1
    curved: bool


PORTS = (
    Ports(1, 0, 1, False),  # An element for each unknown, which makes the matrix regular
    Ports(1, 1, 2, True),
    Ports(3, 0, 3, False),
    Ports(1, 2, 2, True),
    Ports(7, 2, 9, False),
    Ports(1, 1, 1, False),  # The constraints
)


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def real(z):
    return np.stack([np.real(z), np.imag(z)], -1).ravel()


def real_matrix(a):
    return np.kron(a.real, np.eye(2)) + np.kron(a.imag, [[0, -1], [1, 0]])


def columns(array):
    """From a row for each element to an array for each of its numbers."""
    return list(array.reshape(len(array), -1).T)


class RandomSystem:
    """A KKT pattern with random elements, and a multiplier for each constraint. An odd seed
    cuts it in halves."""

    def __init__(self, seed, unknowns):
        rng = np.random.default_rng(seed)
        constrained = rng.permutation(unknowns)[: unknowns // 4]

        def some(most):
            return rng.permutation(unknowns)[: rng.integers(1, most + 1)].tolist()

        groups = [
            [[k] for k in range(unknowns)],
            [some(3) for _ in range(unknowns)],
            [some(7) for _ in range(1 + unknowns // 5)],
            [some(4) for _ in range(4 + unknowns // 3)],
            [some(5) for _ in range(4)],
            [[unknowns + k, *{*some(3), bus}] for k, bus in enumerate(constrained)],
        ]
        self.size = unknowns + len(constrained)
        whole = self.incidence([e for g in groups for e in g])
        with mock.patch.object(ordering, "HALVED", 0 if seed % 2 else np.inf):
            position, cuts = ordering.elimination_order(whole, constrained)
        for group in groups:
            group.sort(key=lambda element: cuts[0] <= position[element].min() < cuts[1])
        self.multipliers = position[unknowns:]
        self.free = position[np.setdiff1d(np.arange(unknowns), constrained)]
        incidences = [self.incidence([position[e] for e in g]) for g in groups]
        direct = [
            position[[[e[0], e[-1]] for e in g]][:, : ports.direct]
            for g, ports in zip(groups, PORTS, strict=True)
        ]
        for nodes in direct[1:-1]:  # Each direct port is 0 in some elements, and both in others
            nodes[0::3, :1], nodes[0::2, 1:] = -1, -1
        self.symbolic = analyse(sparse.vstack(incidences), cuts).with_groups(
            zip(incidences, direct, strict=True)
        )

    def incidence(self, elements):
        start = np.cumsum([0, *map(len, elements)])
        shape = len(elements), self.size
        return sparse.csr_array((np.ones(start[-1]), np.concatenate(elements), start), shape)

    def solver(self, path, size=lambda count: standard_size(count + 1, 64)):
        """By default, every array has some padding."""
        sizes = [(size(g.elements), size(len(g.node))) for g in self.symbolic.groups]
        patterns = self.symbolic, narrow(self.symbolic, [g is PORTS[-1] for g in PORTS])
        solver = make_solver(patterns, size(self.size), sizes, path)
        return solver.in_jax(make_schedule(self.symbolic)) if path == "jax" else solver

    def numbers(self, seed):
        """Coefficients, nodes, slopes and curvatures, with a row for each term, node or element.
        One node is held, and one half held."""
        rng = np.random.default_rng(seed)
        coefficients, slopes, curvatures = [], [], []
        for group, ports in zip(self.symbolic.groups, PORTS, strict=True):
            coefficients.append(normal(rng, len(group.node), ports.dense) / ports.dense)
            slopes.append(normal(rng, group.elements, ports.sloped, 2))
            curved = ports.sloped * ports.curved
            half = rng.normal(size=(group.elements, curved, curved, 2, 2)) / 200
            symmetric = half + half.transpose(0, 2, 1, 4, 3)
            curvatures.append(symmetric[..., 0, :] + 1j * symmetric[..., 1, :])
        coefficients[0][:], slopes[0][:] = 1, [1, 1j]
        # A constraint's slope is dz -> a dz + b conj(dz) with |b| = |a| / 2, so far from singular.
        a = slopes[-1][..., :1]
        b = abs(a) / 2 * np.exp(1j * np.angle(slopes[-1][..., 1:]))
        slopes[-1] = a * [1, 1j] + b * [1, -1j]
        coefficients[-1][np.isin(self.symbolic.groups[-1].node, self.multipliers)] = 0

        diagonal, freedom = np.zeros((self.size, 2), complex), np.full(self.size, 2, np.int8)
        diagonal[self.multipliers] = -1, -1j
        freedom[self.free[:2]] = 0, 1
        nodes = Nodes(diagonal, freedom, np.exp(1j * rng.normal(size=self.size)))
        return coefficients, nodes, slopes, curvatures

    def port_matrix(self, coefficients, g, e):
        group, (dense, direct, *_) = self.symbolic.groups[g], PORTS[g]
        terms = slice(*group.term_start[e : e + 2])
        a = np.zeros((dense + direct, self.size), complex)
        a[:dense, group.node[terms]] = coefficients[g][terms].T
        a[dense:] = group.direct[e][:, None] == np.arange(self.size)
        return a

    def elements(self, coefficients, slopes, g):
        """A and H = S A of each element of a group, as real matrices."""
        for e, slope in enumerate(slopes[g]):
            a = self.port_matrix(coefficients, g, e)
            slope = np.vstack([slope, [1, 1j]])[: len(a)].ravel()
            a = real_matrix(a)
            yield a, np.stack([slope.real, slope.imag]) @ a

    def dense_inverse(self, coefficients, nodes, slopes, curvatures):
        matrix = scipy.linalg.block_diag(*np.stack([nodes.diagonal.real, nodes.diagonal.imag], 1))
        for g, own in enumerate(curvatures):
            for (a, h), c in zip(self.elements(coefficients, slopes, g), own, strict=True):
                a = a[: 2 * len(c)]
                matrix += h.T @ h + a.T @ np.stack([c.real, c.imag], 1).reshape(len(a), len(a)) @ a
        moves = [
            [np.zeros((2, 0)), real(t)[:, None], np.eye(2)][freedom]
            for freedom, t in zip(nodes.freedom, nodes.direction, strict=True)
        ]
        basis = scipy.linalg.block_diag(*moves)
        return basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T

    def selected(self, inverse):
        """The blocks of a dense inverse that lie in the pattern, as the kernel stores them."""
        by_block = inverse.reshape(self.size, 2, self.size, 2)
        return by_block[self.symbolic.row, :, self.symbolic.column].mT.reshape(-1, 4)

    def dense_variances(self, coefficients, slopes, inverse, g):
        """For each element, the diagonal of H Z H^T, and the size of its terms by pair of nodes."""
        h = np.array([h for _, h in self.elements(coefficients, slopes, g)])
        h, z = h.reshape(len(h), 2, -1, 2), inverse.reshape(self.size, 2, self.size, 2)
        terms = np.einsum("erai,aibj,erbj->erab", h, z, h)
        return np.array([terms, abs(terms)]).sum((3, 4)) @ [1, 1j]


def operands(solver, numbers):
    """The numbers as a solver takes them. The padding is NaN, which would spoil any result."""
    coefficients, (diagonal, freedom, direction), slopes, curvatures = numbers

    def by_element(arrays):
        each = zip(arrays, solver.groups, strict=True)
        return [columns(padded(array, len(group.direct), np.nan)) for array, group in each]

    each = zip(coefficients, solver.groups, strict=True)
    nodes = Nodes(
        columns(padded(diagonal, solver.nodes, np.nan)),
        padded(freedom, solver.nodes, 2),
        padded(direction, solver.nodes, np.nan),
    )
    coefficients = [padded(array, len(group.node), np.nan) for array, group in each]
    return coefficients, nodes, by_element(slopes), by_element(curvatures)
