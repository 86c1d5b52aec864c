"""The sparse routines of every back end, against dense linear algebra."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.kkt import blocks, native
from jaxcse.kkt.solver import Factor, Solver
from tests.random_systems import RandomSystem, normal, real

BACKENDS = [*(("native", path) for path in native.paths()), ("jax", "")]
every_backend = pytest.mark.parametrize("backend", BACKENDS, ids="-".join)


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


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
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
