"""The numeric factorisation alone: AVX2, portable C without vectorisation, and QDLDL."""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse as sparse

import jaxcse
from benchmarks.speed.timing import Row, ms, scan_of, seconds
from jaxcse.kkt import blocks, pure
from jaxcse.kkt.arrays import Nodes
from jaxcse.kkt.symbolic import Symbolic
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.terms import build_problem
from jaxcse.solving.lagrangian import Lagrangian, Summand

HERE = Path(__file__).parent
KERNEL = HERE.parents[1] / "native_cpu"
SCALAR = ["-fno-tree-vectorize", "-fno-tree-slp-vectorize"]


def factorisation(case: str = "case9241pegase") -> Iterator[Row]:
    symbolic, nodes, matrix = _kkt_matrix(case)
    upper = _upper_triangle(symbolic, nodes, matrix)
    reference, stored = qdldl.Solver(upper, upper=True), np.array(blocks.pack(matrix))
    pattern = symbolic.column_start, symbolic.row, symbolic.panel_start, symbolic.update_slot()
    sizes = map(ctypes.c_int32, (symbolic.nodes, len(symbolic.panel_start) - 1))
    work, factor = np.zeros(symbolic.nodes), np.empty(stored.size + 8)
    factor = factor[-factor.ctypes.data % 64 // 8 :][: stored.size]  # Aligned, as XLA's buffers are
    arguments = (
        *sizes,
        *(ctypes.c_void_p(array.ctypes.data) for array in (*pattern, *nodes, factor, work)),
    )

    times: dict[str, list[float]] = {"avx2": [], "portable": [], "qdldl": []}
    with tempfile.TemporaryDirectory() as folder:
        libraries = {
            "avx2": _build(folder, "avx2", []),
            "portable": _build(folder, "portable", SCALAR),
        }
        for _ in range(200):
            for path, library in libraries.items():
                factor[:] = stored.ravel()
                start = time.perf_counter()
                failed = library.factor_once(*arguments)
                times[path].append(time.perf_counter() - start)
                if failed:
                    raise AssertionError(f"The {path} path has failed pivots.")
            times["qdldl"].append(seconds(lambda: reference.update(upper, upper=True)))

    ours, portable, theirs = (float(np.median(found)) for found in times.values())
    yield Row(
        "Factorisation, against scalar C",
        f"{ms(ours)}; scalar {ms(portable)}",
        portable / ours,
        2.5,
    )
    yield Row("Factorisation, against QDLDL", f"{ms(ours)}; QDLDL {ms(theirs)}", theirs / ours, 8)


def _kkt_matrix(case: str) -> tuple[Symbolic, Nodes, np.ndarray]:
    """That of set A, at the optimum, and without padding."""
    network, _, scan = scan_of(case, "A")
    solved = jaxcse.Estimator(network, scan)(scan)._solved
    symbolic = solved.setup.symbolic

    @jax.jit
    def assemble(plan: Plan, pairs: Any, inputs: Inputs, x: jax.Array) -> tuple[Nodes, jax.Array]:
        lagrangian = Lagrangian(plan, problem := build_problem(plan, inputs))
        slopes = lagrangian.each(Summand.slopes, lagrangian.ports(x))
        matrix = jnp.zeros((symbolic.blocks, 2, 2))
        for group in zip(plan.solver.groups, pairs, problem.coefficients, slopes, strict=False):
            matrix = pure.assemble(*group, [], matrix)
        return lagrangian.nodes(), matrix

    pairs = solved.setup.schedule.pairs
    nodes, matrix = assemble(solved.plan, pairs, solved.inputs, solved.solution.x)
    trimmed = (np.asarray(array)[..., : symbolic.nodes].copy() for array in nodes)
    return symbolic, Nodes(*trimmed), np.asarray(matrix)


def _upper_triangle(symbolic: Symbolic, nodes: Nodes, matrix: np.ndarray) -> sparse.csc_matrix:
    """Without the fill. QDLDL finds its own order, so it needs a multiplier's diagonal below 0."""
    shape = 2 * symbolic.nodes, 2 * symbolic.nodes
    upper = sparse.bsr_array((matrix.mT, symbolic.row, symbolic.column_start), shape)
    added = np.stack([nodes.diagonal[0].real, nodes.diagonal[1].imag], 1).ravel()
    upper = sparse.csc_matrix(sparse.triu(upper + sparse.diags_array(added * (1 + 1e-9))))
    upper.eliminate_zeros()
    return upper


def _build(folder: str, path: str, flags: list[str]) -> ctypes.CDLL:
    library, sources = f"{folder}/{path}.so", [HERE / "factor_once.c", KERNEL / f"{path}.c"]
    options = ["-O3", "-shared", "-fPIC", f"-DKERNEL=kkt_{path}", "-I", KERNEL, *flags]
    subprocess.run([os.environ.get("CC", "cc"), *options, *sources, "-o", library], check=True)
    return ctypes.CDLL(library)
