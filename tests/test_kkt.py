"""The sparse routines of every back end, against dense linear algebra."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.kkt import blocks, native
from jaxcse.kkt.ordering import elimination_order
from jaxcse.kkt.solver import Factor, Nodes, Solver
from jaxcse.kkt.symbolic import analyse

BACKENDS = [*(("native", path) for path in native.paths()), ("jax", "")]
PORTS = 1, 2, 3, 2  # Of each group. The last group holds the constraints.
every_backend = pytest.mark.parametrize("backend", BACKENDS, ids="-".join)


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


@cache
def system(seed=0, unknowns=12):
    return RandomSystem(seed, unknowns)


@partial(jax.jit, static_argnums=0)
def factor_solve_invert(solver, numbers, right):
    factor = solver.factor(*numbers)
    return factor, solver.solve(factor, right), blocks.unpack(solver.invert(factor))


def check_against_dense(backend, kkt, seed):
    numbers, right = kkt.numbers(seed), normal(np.random.default_rng(seed), kkt.size)
    factor, x, selected = factor_solve_invert(Solver(kkt.symbolic, *backend), numbers, right)
    inverse = kkt.dense_inverse(*numbers)
    tolerance = 1e-9 * abs(inverse).max()

    assert factor.report.tolist() == [-1, 0, 2 * len(kkt.multipliers)]
    np.testing.assert_allclose(real(x), inverse @ real(right), atol=tolerance, rtol=0)
    by_block = inverse.reshape(kkt.size, 2, kkt.size, 2)[kkt.symbolic.row, :, kkt.symbolic.column]
    np.testing.assert_allclose(selected, by_block, atol=tolerance, rtol=0)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), unknowns=st.integers(4, 60))
def test_kernel_paths_agree_with_dense(seed, unknowns):
    for path in native.paths():
        check_against_dense(("native", path), system(seed, unknowns), seed)


@pytest.mark.parametrize("unknowns", [4, 50])
def test_jax_backend_agrees_with_dense(unknowns):
    for seed in range(5):
        check_against_dense(("jax", ""), system(1, unknowns), seed)


@every_backend
def test_sample_is_the_product_and_spread_its_adjoint(backend):
    kkt, rng = system(), np.random.default_rng(0)
    solver, coefficients = Solver(kkt.symbolic, *backend), kkt.numbers(0)[0]
    x = normal(rng, kkt.size)
    ports = solver.sample(coefficients, x)
    for g, group in enumerate(kkt.symbolic.groups):
        expected = [kkt.port_matrix(coefficients, g, e) @ x for e in range(group.elements)]
        np.testing.assert_allclose(ports[g], expected)
    y = {g: normal(rng, *port.shape) for g, port in ports.items()}
    inner = sum(np.vdot(y[g], ports[g]) for g in y)
    np.testing.assert_allclose(np.vdot(solver.spread(coefficients, y), x), inner)


@every_backend
def test_a_failed_pivot_is_reported_with_its_position(backend):
    kkt = system()
    coefficients, nodes, slopes, curvatures = kkt.numbers(0)
    blind = kkt.free[3]
    for g, group in enumerate(kkt.symbolic.groups):
        coefficients[g][group.node == blind] = 0
    slopes[1][kkt.direct[1] == blind, -1], curvatures[1][:] = 0, 0
    numbers = coefficients, nodes, slopes, curvatures
    factor, x, _ = factor_solve_invert(Solver(kkt.symbolic, *backend), numbers, nodes.direction)
    assert (factor.first_failed, factor.failed) == (blind, 2)
    assert x[blind] == 0


@every_backend
def test_nested_batches_with_shared_operands(backend):
    kkt = system()
    solver = Solver(kkt.symbolic, *backend)
    numbers = [kkt.numbers(seed) for seed in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *numbers)
    right = normal(np.random.default_rng(1), 5, kkt.size)

    def solve(numbers, right):
        return solver.solve(solver.factor(*numbers), right)

    found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(stacked, right)
    for one, solutions in zip(numbers, found, strict=True):
        expected = real(right).reshape(5, -1) @ kkt.dense_inverse(*one)
        np.testing.assert_allclose(real(solutions), expected.ravel(), atol=1e-9)


@every_backend
def test_a_kept_factor_is_left_alone(backend):
    kkt = system()
    solver = Solver(kkt.symbolic, *backend)
    old, new = (
        factor_solve_invert(solver, kkt.numbers(k), np.zeros(kkt.size, complex))[0] for k in (0, 1)
    )
    again = jax.vmap(lambda keep: solver.factor(*kkt.numbers(1), unless=(keep, old)))
    found = jax.jit(again)(jnp.array([True, False])).blocks
    np.testing.assert_array_equal(found[0], old.blocks)
    np.testing.assert_allclose(found[1], new.blocks, atol=1e-10)


def test_threads_do_not_disturb_each_other():
    kkt = system(3, 60)
    solver = Solver(kkt.symbolic, "native", native.paths()[0])
    right = normal(np.random.default_rng(0), 8, kkt.size)
    run = jax.jit(jax.vmap(lambda n, b: factor_solve_invert(solver, n, b)[1], (None, 0)))
    inputs = [kkt.numbers(seed) for seed in range(8)]
    alone = [np.asarray(run(numbers, right)) for numbers in inputs]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda numbers: np.asarray(run(numbers, right)), inputs * 20))
    np.testing.assert_array_equal(together, alone * 20)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda factor, x: (factor, x[:-1]), "wrong shape"),
        (lambda factor, x: (Factor(factor.blocks[1:], factor.report), x), "wrong shape"),
        (lambda factor, x: (Factor(factor.blocks.ravel(), factor.report), x), "wrong rank"),
        (lambda factor, x: (factor, x.real), "wrong type"),
    ],
)
def test_the_kernel_checks_its_operands(wrong, message):
    kkt = system()
    solver = Solver(kkt.symbolic, "native", "portable")
    operands = wrong(solver.factor(*kkt.numbers(0)), jnp.ones(kkt.size, complex))
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        solver.solve(*operands).block_until_ready()
