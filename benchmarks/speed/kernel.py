"""The numeric factorisation alone: AVX2, portable C without vectorisation, and QDLDL."""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse as sparse

import jaxcse
from benchmarks.speed.timing import Row, ms, scan_of, seconds
from jaxcse.estimation.lagrangian import Lagrangian
from jaxcse.estimation.presence import Scan
from jaxcse.estimation.problem import pose
from jaxcse.kkt import blocks, pure
from jaxcse.kkt.solver import Nodes
from jaxcse.kkt.symbolic import Symbolic

HERE = Path(__file__).parent
KERNEL = HERE.parents[1] / "native_cpu"
SCALAR = ["-fno-tree-vectorize", "-fno-tree-slp-vectorize"]


def factorisation() -> Iterator[Row]:
    symbolic, nodes, matrix = _kkt_matrix()
    upper = _upper_triangle(symbolic, nodes, matrix)
    reference, stored = qdldl.Solver(upper, upper=True), np.array(blocks.pack(matrix))
    pattern = symbolic.column_start, symbolic.row, symbolic.panel_start, symbolic.update_slot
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


def _kkt_matrix() -> tuple[Symbolic, Nodes, np.ndarray]:
    """That of set A on 9241 buses, at the optimum."""
    network, _, scan = scan_of("case9241pegase", "A")
    estimator = jaxcse.Estimator(network, scan)
    plan, symbolic = estimator._plan, estimator._plan.solver.symbolic

    @jax.jit
    def assemble(grid: jax.Array, readings: Scan, x: jax.Array) -> tuple[Nodes, jax.Array]:
        problem = pose(plan, grid, readings)
        lagrangian, matrix = Lagrangian(plan, problem), jnp.zeros((symbolic.blocks, 2, 2))
        for g, ports in lagrangian.ports(x).items():
            slopes = lagrangian.parts[g].slopes(ports)
            matrix = pure.assemble(
                symbolic.groups[g], problem.coefficients[g], slopes, slopes[:0], matrix
            )
        return problem.nodes, matrix

    found = assemble(estimator._grid, Scan.of(scan), estimator(scan)._unknowns)
    return symbolic, *jax.device_get(found)


def _upper_triangle(symbolic: Symbolic, nodes: Nodes, matrix: np.ndarray) -> sparse.csc_matrix:
    """Without the fill. QDLDL finds its own order, so it needs a multiplier's diagonal below 0."""
    shape = 2 * symbolic.nodes, 2 * symbolic.nodes
    upper = sparse.bsr_array((matrix.mT, symbolic.row, symbolic.column_start), shape)
    added = np.asarray(nodes.diagonal).view(float)
    upper = sparse.csc_matrix(sparse.triu(upper + sparse.diags_array(added * (1 + 1e-9))))
    upper.eliminate_zeros()
    return upper


def _build(folder: str, path: str, flags: list[str]) -> ctypes.CDLL:
    library, sources = f"{folder}/{path}.so", [HERE / "factor_once.c", KERNEL / f"{path}.c"]
    options = ["-O3", "-shared", "-fPIC", f"-DKERNEL=kkt_{path}", "-I", KERNEL, *flags]
    subprocess.run([os.environ.get("CC", "cc"), *options, *sources, "-o", library], check=True)
    return ctypes.CDLL(library)
