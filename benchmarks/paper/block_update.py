"""Builds and runs block_update.c."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from jaxcse.kkt import native

SOURCE = Path(__file__).with_suffix(".c")
KERNEL = Path(__file__).parents[2] / "native_cpu"

# The scalar code may fuse a multiplication with an addition, but must stay scalar.
FLAGS = "-std=c11 -O3 -mavx2 -mfma -ffp-contract=fast -fno-tree-vectorize -fno-tree-slp-vectorize"


class Update(NamedTuple):
    ns: float
    difference: float  # The largest, from the other arithmetics


def time_block_update(sweeps: int) -> dict[str, Update]:
    """By arithmetic: "scalar", "complex" and "real". Empty without AVX2 or a C compiler."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if native.chosen_path() != "avx2" or not shutil.which(compiler[0]):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / SOURCE.stem
        subprocess.run([*compiler, *FLAGS.split(), "-I", KERNEL, SOURCE, "-o", program], check=True)
        output = subprocess.check_output([program, str(sweeps)], text=True)
    rows = map(str.split, output.splitlines())
    return {name: Update(float(ns), float(difference)) for name, ns, difference in rows}
