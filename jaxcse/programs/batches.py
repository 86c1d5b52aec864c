"""A batch on the host. A small plan's program takes a chunk of scenarios at a time, and shares them
among the cores. A large plan's mostly takes one, so each core calls it again and again."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcse._compile import compiles
from jaxcse._host import Rows
from jaxcse._threads import cores, together
from jaxcse.programs.call import Call, filled
from jaxcse.programs.hosted import FEW

CHUNK = 2**18  # The readings of all its scenarios. Nothing can interrupt it, and it takes memory

# Under `jit` the user has chosen to wait, so a large plan gets a loop too, if a chunk then has so
# many scenarios. If fewer fit, Python's share of their time is small.
WORTH_A_LOOP = 16

LONG_ROW = 2**14  # Bytes


def run_batch(
    call: Call, operands: Sequence[Any], results: Sequence[np.ndarray], in_jit: bool
) -> None:
    """Fill in the `results`, which begin as 0 outside `jit`."""
    each, size = zip(operands, call.mapped, strict=True), call.size(operands) or 0
    given = filled(call.known, (np.asarray(x).view(Rows) if mapped else x for x, mapped in each))
    plan, *_ = arguments = call.program.for_batch(*call.tree.unflatten(given))
    leaves = jax.tree.leaves(arguments)
    rows = [np.asarray(x) for x in leaves if type(x) is Rows]
    run = call.program.bound(call.tree, [None if type(x) is Rows else x for x in leaves])

    def solve(place: Any, own: Sequence[np.ndarray]) -> None:
        for whole, part in zip(results, call.chosen(run(own)), strict=True):
            if in_jit or not _is_long_and_zero(part := np.asarray(part)):
                whole[place] = part

    def work() -> None:
        try:
            for k in rest:
                solve(k, [x[k, ...] for x in rows])
        finally:
            deque(rest, 0)  # So that an error or an interrupt stops the other threads too

    fitting = CHUNK // plan.row_place.shape[-1]
    loops = not plan.is_large or (in_jit and min(size, fitting) >= WORTH_A_LOOP)
    if not (loops and compiles()):
        rest = iter(range(size))
        return together(work, min(cores(), size) if compiles() else 1)
    step = max(fitting, FEW * cores())
    for chunk in (slice(first, first + step) for first in range(0, size, step)):
        solve(chunk, [x[chunk].view(Rows) for x in rows])


def _is_long_and_zero(part: np.ndarray) -> bool:
    """Such rows need not be copied, and memory that is never written is free."""
    if part.nbytes < LONG_ROW or not part.flags.c_contiguous:
        return False
    octets = part.view(np.uint8)
    return not (octets[..., :64].any() or octets.max())
