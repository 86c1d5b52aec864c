"""A batch on the host. A small plan's program takes many scenarios at a time, and shares them
among the cores. A large plan's takes one, so each core calls it for scenario after scenario."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcse._compile import compiles
from jaxcse._host import Rows
from jaxcse._threads import cores, together
from jaxcse.programs.call import Call, filled

CHUNK = 2**18  # The readings of all its scenarios. Nothing can interrupt it, and it takes memory

LONG_ROW = 2**14  # Bytes


def run_batch(
    call: Call, operands: Sequence[Any], results: Sequence[np.ndarray], are_zero: bool
) -> None:
    """Fill in the `results`, which may begin as 0."""
    each, size = zip(operands, call.mapped, strict=True), call.size(operands) or 0
    given = filled(call.known, (np.asarray(x).view(Rows) if mapped else x for x, mapped in each))
    plan, *_ = arguments = call.program.for_batch(*call.tree.unflatten(given))
    leaves = jax.tree.leaves(arguments)
    rows = [np.asarray(x) for x in leaves if type(x) is Rows]
    run = call.program.bound(call.tree, [None if type(x) is Rows else x for x in leaves])

    def solve(place: Any, own: Sequence[np.ndarray]) -> None:
        for whole, part in zip(results, call.chosen(run(own)), strict=True):
            if not (are_zero and _is_long_and_zero(part := np.asarray(part))):
                whole[place] = part

    def work() -> None:
        try:
            for k in rest:
                solve(k, [x[k, ...] for x in rows])
        finally:
            deque(rest, 0)  # So that an error or an interrupt stops the other threads too

    if plan.is_large or not compiles():
        rest = iter(range(size))
        return together(work, min(cores(), size) if compiles() else 1)
    step = max(CHUNK // plan.row_place.shape[-1], cores())
    for chunk in (slice(first, first + step) for first in range(0, size, step)):
        solve(chunk, [x[chunk].view(Rows) for x in rows])


def _is_long_and_zero(part: np.ndarray) -> bool:
    """Such rows need not be copied, and memory that is never written is free."""
    if part.nbytes < LONG_ROW or not part.flags.c_contiguous:
        return False
    octets = part.view(np.uint8)
    return not (octets[..., :64].any() or octets.max())
