"""The sparse routines of every back end, against dense linear algebra."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse._compile import compiled
from jaxcse._padding import padded
from jaxcse.kkt import native, pure, schedule
from tests.kkt.random_systems import PORTS, RandomSystem, normal, operands, real

every_path = pytest.mark.parametrize("path", [*native.paths(), "jax"])


@pytest.fixture(autouse=True)
def device(request):
    """Beside a GPU, a test that calls the kernel under its own `jit` needs the CPU as its default.
    The other tests have "jax" in their names."""
    with jax.default_device(None if "jax" in request.node.name else "cpu"):
        yield


@cache
def system(seed=0, unknowns=12):
    return RandomSystem(seed, unknowns)


@compiled
def every_routine(solver, given, right):
    factor, (coefficients, _, slopes, _) = solver.factor(*given), given
    inverse = solver.invert(factor)
    each = enumerate(zip(coefficients, slopes, strict=True))
    variances = [solver.propagate(inverse, g, *own) for g, own in each]
    return factor, solver.solve(factor, right), inverse, solver.diagonal(inverse), variances


def run(solver, numbers, right):
    given = operands(solver, numbers), padded(right, solver.nodes, 7)
    return jax.device_get(every_routine(solver, *given))


def assert_padded(found, expected, **close):
    """Equal as far as `expected` goes along the last axis, and 0 from there on."""
    found, count = np.asarray(found), np.shape(expected)[-1]
    np.testing.assert_allclose(found[..., :count], expected, **close)
    assert not found[..., count:].any()


def check_against_dense(solver, kkt, seed):
    numbers, right = kkt.numbers(seed), normal(np.random.default_rng(seed), kkt.size)
    factor, x, selected, diagonal, variances = run(solver, numbers, right)
    inverse = kkt.dense_inverse(*numbers)
    close = {"atol": 1e-9 * abs(inverse).max(), "rtol": 0}

    assert factor.report.tolist() == [-1, 0, 2 * len(kkt.multipliers), 0]
    assert_padded(real(x), inverse @ real(right), **close)
    np.testing.assert_allclose(selected[: kkt.symbolic.blocks], kkt.selected(inverse), **close)
    own = np.diag(inverse)[::2], np.diag(inverse, -1)[::2], np.diag(inverse)[1::2]
    assert_padded(diagonal, own, **close)
    for g, found in enumerate(variances):
        assert_padded(found, kkt.dense_variances(numbers[0], numbers[2], inverse, g), **close)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), unknowns=st.integers(4, 60))
def test_kernel_paths_agree_with_dense(seed, unknowns):
    kkt = system(seed, unknowns)
    for path in native.paths():
        check_against_dense(kkt.solver(path), kkt, seed)


@pytest.mark.parametrize("path", native.paths())
@pytest.mark.parametrize("seed", [0, 1])
def test_the_narrow_pattern_changes_only_the_multipliers(path, seed):
    kkt = system(seed, 60)
    numbers, right = kkt.numbers(seed), normal(np.random.default_rng(0), kkt.size)
    solver = kkt.solver(path).narrowed(True)
    assert solver.pattern.narrow_pivot[kkt.size - 1] < solver.pattern.pivot[kkt.size - 1]
    assert (0 < kkt.symbolic.cuts[0] < kkt.symbolic.cuts[1]) == seed

    solve = jax.jit(lambda solver, given, right: solver.solve(solver.factor(*given), right))
    x = np.array(solve(solver, operands(solver, numbers), padded(right, solver.nodes)))
    x[kkt.multipliers] -= right[kkt.multipliers]
    assert_padded(real(x), kkt.dense_inverse(*numbers) @ real(right), atol=1e-9)


@pytest.mark.parametrize("unknowns", [4, 50])
def test_jax_backend_agrees_with_dense(unknowns):
    kkt = system(1, unknowns)
    for seed in range(5):
        check_against_dense(kkt.solver("jax"), kkt, seed)


@pytest.mark.parametrize("stages", ["columns", pytest.param("panels", marks=pytest.mark.slow)])
def test_jax_backend_factors_a_tall_tree_as_either_platform_would(stages, monkeypatch):
    """The limits are lowered, so that this small system takes every stage that a large one does."""
    monkeypatch.setattr(schedule, "LOW_TREE", 0)
    monkeypatch.setattr(schedule, "PANELS", ((1, 1), (3,)))
    monkeypatch.setattr(pure, "FEW_PAIRS", 0)
    kkt = system(2, 90)
    solver = kkt.solver("jax")
    planned = solver.schedule
    assert [stage.node.shape[-1] for stage in planned.panels] == [1, 4]
    assert (
        len(planned.sweeps) == 2 and np.count_nonzero(planned.signs) > 10
    )  # Some phases take two waves.
    if stages == "panels":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda x, cpu, default: default(x))
    else:
        solver = solver.in_jax(planned._replace(panels=()))
    for seed in range(3):
        check_against_dense(solver, kkt, seed)

    numbers, blind = with_a_blind_node(kkt, -1)
    factor, x, *_ = run(solver, numbers, numbers[1].direction)
    assert (factor.first_failed, factor.failed, x[blind]) == (blind, 2, 0)


@pytest.mark.parametrize("is_narrow", [False, True])
def test_jax_backend_takes_over_a_factor_of_the_kernel(is_narrow):
    kkt = system(1, 60)
    numbers, right = kkt.numbers(0), normal(np.random.default_rng(0), kkt.size)
    kernel = kkt.solver(native.paths()[0]).narrowed(is_narrow)
    stored = compiled(lambda solver, given: solver.factor(*given))(
        kernel, operands(kernel, numbers)
    )

    @jax.jit
    def solve(solver, stored, right):
        solver = replace(solver, cached=solver.from_kernel(stored, is_narrow))
        return solver.solve(solver.reserve(), right)

    x = np.array(solve(kkt.solver("jax"), stored.blocks, padded(right, kernel.nodes)))
    x[kkt.multipliers] -= is_narrow * right[kkt.multipliers]
    assert_padded(real(x), kkt.dense_inverse(*numbers) @ real(right), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("wanted", [[False, False], [True, False]])
def test_jax_backend_keeps_the_cached_factor_until_a_scenario_wants_its_own(wanted):
    kkt = system()
    solver, numbers = kkt.solver("jax"), [kkt.numbers(seed) for seed in (0, 1)]
    right = normal(np.random.default_rng(0), kkt.size)
    solver = replace(solver, cached=run(solver, numbers[0], right)[0].blocks)
    found = solve_if_wanted(
        solver, operands(solver, numbers[1]), np.array(wanted), padded(right, solver.nodes)
    )
    for x, is_own in zip(found, wanted, strict=True):
        assert_padded(real(x), kkt.dense_inverse(*numbers[is_own]) @ real(right), atol=1e-9)


@jax.jit
def solve_if_wanted(solver, given, wanted, right):
    return jax.vmap(lambda flag: solver.solve(solver.factor(*given, wanted=flag), right))(wanted)


@every_path
def test_arrays_may_be_full_to_their_ends(path):
    check_against_dense(system().solver(path, size=int), system(), 0)


@every_path
def test_sample_is_the_product_and_spread_its_adjoint(path):
    kkt, rng = system(), np.random.default_rng(0)
    solver, numbers = kkt.solver(path), kkt.numbers(0)
    coefficients, x = operands(solver, numbers)[0], normal(rng, solver.nodes)
    ports = jax.jit(solver.sample)(coefficients, x)
    y = [normal(rng, *np.shape(own)) for own in ports]
    back = np.zeros(kkt.size, complex)
    for g, group in enumerate(kkt.symbolic.groups):
        a = np.array([kkt.port_matrix(numbers[0], g, e) for e in range(group.elements)])
        assert_padded(ports[g], (a @ x[: kkt.size]).T)
        back += np.einsum("epn,pe->n", a.conj(), y[g][:, : group.elements])
    for form in y, [list(own) for own in y]:
        assert_padded(jax.jit(solver.spread)(coefficients, form), back)


def with_a_blind_node(kkt, place):
    """Numbers in which no element sees one node. `place` picks it from those that may be blind."""
    numbers = coefficients, _, slopes, curvatures = kkt.numbers(0)
    unsloped = kkt.symbolic.groups[3].direct[:, -1]
    blind = np.setdiff1d(kkt.free[2:], unsloped)[place]
    for g, group in enumerate(kkt.symbolic.groups):
        coefficients[g][group.node == blind] = 0
        element, port = np.nonzero(group.direct == blind)
        slopes[g][element, PORTS[g].dense + port], curvatures[g][element] = 0, 0
    return numbers, blind


@every_path
def test_a_failed_pivot_is_reported_with_its_position(path):
    numbers, blind = with_a_blind_node(system(), 0)
    factor, x, *_ = run(system().solver(path), numbers, numbers[1].direction)
    assert (factor.first_failed, factor.failed) == (blind, 2)
    assert x[blind] == 0


@every_path
def test_nested_batches_with_shared_operands(path):
    kkt = system()
    solver, numbers = kkt.solver(path), [kkt.numbers(seed) for seed in range(3)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *(operands(solver, one) for one in numbers))
    right = normal(np.random.default_rng(1), 5, solver.nodes)

    def solve(given, right):
        return solver.solve(solver.factor(*given), right)

    found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(stacked, right)
    for one, solutions in zip(numbers, found, strict=True):
        expected = real(right[:, : kkt.size]).reshape(5, -1) @ kkt.dense_inverse(*one)
        assert_padded(real(solutions).reshape(5, -1), expected, atol=1e-9)


@every_path
def test_a_factor_that_is_not_wanted_leaves_the_old_one_alone(path):
    kkt = system()
    solver, count = kkt.solver(path), kkt.symbolic.blocks
    old, new = (run(solver, kkt.numbers(k), np.zeros(kkt.size, complex))[0] for k in (0, 1))
    given = operands(solver, kkt.numbers(1))
    again = jax.vmap(lambda into, wanted: solver.factor(*given, into=into, wanted=wanted))
    twice = jax.tree.map(lambda x: np.stack([x, x]), old)
    found = jax.jit(again)(twice, np.array([False, True])).blocks
    np.testing.assert_array_equal(found[0, :count], old.blocks[:count])
    np.testing.assert_allclose(found[1, :count], new.blocks[:count], atol=1e-10)


def test_threads_do_not_disturb_each_other():
    kkt = system(3, 60)
    solver = kkt.solver(native.paths()[0])
    right = normal(np.random.default_rng(0), 8, solver.nodes)
    solve = jax.jit(jax.vmap(lambda given, b: every_routine(solver, given, b)[1], (None, 0)))
    inputs = [operands(solver, kkt.numbers(seed)) for seed in range(8)]
    alone = [np.asarray(solve(given, right)) for given in inputs]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda given: np.asarray(solve(given, right)), inputs * 20))
    assert np.isfinite(alone).all()
    np.testing.assert_array_equal(together, alone * 20)


def with_blocks(factor, change):
    return factor._replace(blocks=change(factor.blocks))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, n, f, x: s.solve(f, x[:-1]), "wrong shape"),
        (lambda s, n, f, x: s.solve(with_blocks(f, lambda b: b[:-1]), x), "wrong shape"),
        (lambda s, n, f, x: s.solve(with_blocks(f, jnp.ravel), x), "wrong rank"),
        (lambda s, n, f, x: s.solve(f, x.real), "wrong type"),
        (lambda s, n, f, x: s.sample(n[0], x[:-1]), "made for more nodes"),
        (lambda s, n, f, x: s.sample([n[0][0][:-1]], x), "wrong shape"),
        (lambda s, n, f, x: s.spread(n[0], [[x, x]]), "wrong shape"),
        (lambda s, n, f, x: s.propagate(f.blocks[:-1], 2, n[0][2], n[2][2]), "wrong shape"),
        (lambda s, n, f, x: s.propagate(f.blocks, 2, n[0][2], n[2][2][:-2]), "wrong shape"),
        (lambda s, n, f, x: s.factor(*n[:2], [[c[:-1] for c in n[2][0]]]), "wrong shape"),
    ],
)
def test_the_kernel_checks_its_operands(call, message):
    kkt = system()
    solver = kkt.solver("portable", size=int)
    given = operands(solver, kkt.numbers(0))
    factor = with_blocks(solver.factor(*given), lambda blocks: blocks[: kkt.symbolic.blocks])
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        jax.block_until_ready(call(solver, given, factor, jnp.ones(kkt.size, complex)))
