"""The kernel alone, built with the address and undefined-behaviour sanitizers."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.kkt import native
from tests.random_systems import RandomSystem, normal, real

TESTS = Path(__file__).parent
KERNEL = TESTS.parent / "native_cpu"


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    program = tmp_path_factory.mktemp("kernel") / "driver"
    flags = "-O1 -g -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all"
    sources = [TESTS / "native/driver.c", *KERNEL.glob("*.c")]
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, *flags.split(), "-I", KERNEL, *sources, "-o", program], check=True)
    return program


def encode(symbolic, coefficients, nodes, slopes, curvatures, right):
    arrays = [symbolic.column_start, symbolic.row, symbolic.panel_start, symbolic.update_slot]
    arrays += [*nodes, right, np.int32(len(symbolic.groups))]
    for g, group in enumerate(symbolic.groups):
        arrays += [group.term_start, group.node, group.slot, group.direct]
        arrays += [np.int32(coefficients[g].shape[1]), coefficients[g], slopes[g]]
        arrays.append(curvatures.get(g, np.zeros(0)))
    return b"".join(np.int64(array.nbytes).tobytes() + array.tobytes() for array in arrays)


@pytest.mark.parametrize("path", native.paths())
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), unknowns=st.integers(4, 60))
def test_clean_and_equal_to_dense(driver, path, seed, unknowns):
    kkt = RandomSystem(seed, unknowns)
    numbers, right = kkt.numbers(seed), normal(np.random.default_rng(seed), kkt.size)
    run = subprocess.run(
        [driver, path],
        input=encode(kkt.symbolic, *numbers, right),
        capture_output=True,
        check=False,
    )
    assert (run.returncode, run.stderr) == (0, b"")

    x, back, selected = np.split(np.frombuffer(run.stdout), [2 * kkt.size, 4 * kkt.size])
    inverse = kkt.dense_inverse(*numbers)
    close = {"atol": 1e-9 * abs(inverse).max(), "rtol": 0}
    np.testing.assert_allclose(x, inverse @ real(right), **close)
    by_block = inverse.reshape(kkt.size, 2, kkt.size, 2)[kkt.symbolic.row, :, kkt.symbolic.column]
    np.testing.assert_allclose(selected.reshape(-1, 2, 2).mT, by_block, **close)
    groups = enumerate(kkt.symbolic.groups)
    a = np.vstack([kkt.port_matrix(numbers[0], g, e) for g, n in groups for e in range(n.elements)])
    np.testing.assert_allclose(back, real(a.conj().T @ a @ right), atol=1e-10)
