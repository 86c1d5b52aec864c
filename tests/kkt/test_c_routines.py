"""The kernel alone, built with the address and undefined-behaviour sanitizers.

`CC` picks the compiler. For another processor, `JAXCSE_TEST_EMULATOR` names what runs the program.
"""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcse.kkt import native
from tests.kkt.random_systems import PORTS, RandomSystem, columns, normal, real

HERE = Path(__file__).parent
KERNEL = HERE.parents[1] / "native_cpu"
EMULATOR = os.environ.get("JAXCSE_TEST_EMULATOR", "").split()

# The address sanitizer needs more of the system than an emulator gives.
CHECKS = "-O3 -static -fsanitize=undefined" if EMULATOR else "-O0 -fsanitize=address,undefined"


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    program = tmp_path_factory.mktemp("kernel") / "driver"
    flags = f"{CHECKS} -g -Wall -Wextra -Werror -fno-sanitize-recover=all"
    sources = [HERE / "driver.c", *KERNEL.glob("*.c")]
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, *flags.split(), "-I", KERNEL, *sources, "-o", program], check=True)
    return program


def encode(symbolic, coefficients, nodes, slopes, curvatures, right):
    arrays = [symbolic.column_start, symbolic.row, symbolic.panel_start, symbolic.update_slot()]
    arrays += [nodes.diagonal.T, *nodes[1:], right, np.int32(len(symbolic.groups))]
    for group, a, *derivatives in zip(
        symbolic.groups, coefficients, slopes, curvatures, strict=True
    ):
        arrays += [group.term_start, group.node, group.slot, group.own_term, a]
        arrays += [np.array(columns(each)) for each in derivatives]
    return b"".join(np.int64(array.nbytes).tobytes() + array.tobytes() for array in arrays)


@pytest.mark.parametrize("path", ["portable"] if EMULATOR else native.paths())
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), unknowns=st.integers(4, 60))
def test_clean_and_equal_to_dense(driver, path, seed, unknowns):
    kkt = RandomSystem(seed, unknowns)
    numbers, right = kkt.numbers(seed), normal(np.random.default_rng(seed), kkt.size)
    run = subprocess.run(
        [*EMULATOR, driver, path],
        input=encode(kkt.symbolic, *numbers, right),
        capture_output=True,
        check=False,
    )
    assert (run.returncode, run.stderr) == (0, b"")

    ends = np.cumsum([2 * kkt.size, 2 * kkt.size, 4 * kkt.symbolic.blocks])
    x, back, selected, variances = np.split(np.frombuffer(run.stdout), ends)
    inverse = kkt.dense_inverse(*numbers)
    close = {"atol": 1e-9 * abs(inverse).max(), "rtol": 0}
    np.testing.assert_allclose(x, inverse @ real(right), **close)
    np.testing.assert_allclose(selected, kkt.selected(inverse).ravel(), **close)
    expected = [kkt.dense_variances(numbers[0], numbers[2], inverse, g) for g in range(len(PORTS))]
    np.testing.assert_allclose(variances, np.concatenate(list(map(real, expected))), **close)
    groups = enumerate(kkt.symbolic.groups)
    a = np.vstack([kkt.port_matrix(numbers[0], g, e) for g, n in groups for e in range(n.elements)])
    expected = real(a.conj().T @ a @ right)
    np.testing.assert_allclose(back, expected, atol=1e-10)
