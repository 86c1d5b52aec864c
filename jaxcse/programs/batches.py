"""A batch on the host: the cores take its scenarios in turn."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcse._compile import ONE_THREAD, Threads, cores
from jaxcse._host import Hosted, on_host
from jaxcse.programs.call import Call, filled

# A small scenario takes less time than the Python around it. A second program, for a chunk of them,
# is worth compiling for a batch of `MANY`, or under `jit`, where the user has chosen to wait.
CHUNK = 16
MANY = 4096
FEW_NODES = 256  # Up to here, Python's lock is held for half of each scenario's time

LONG_ROW = 2**14  # Bytes

_total = ContextVar("total", default=0)


@contextmanager
def part_of(total: int) -> Iterator[None]:
    """Say that the batches within are parts of so many scenarios."""
    token = _total.set(total)
    try:
        yield
    finally:
        _total.reset(token)


def run_batch(
    call: Call, operands: Sequence[Any], results: Sequence[np.ndarray], in_jit: bool
) -> None:
    """Fill in the `results`. Outside `jit` they begin as 0."""
    each, size = zip(operands, call.mapped, strict=True), call.size(operands) or 0
    leaves = filled(call.known, (np.asarray(x) if mapped else on_host(x) for x, mapped in each))
    varies = filled([None if x is None else False for x in call.known], call.mapped)
    arguments = call.program.for_batch(*map(call.tree.unflatten, (varies, leaves)))
    plan, rows = arguments[0], [*compress(leaves, varies)]
    each = zip(jax.tree.leaves(arguments), varies, strict=True)
    shared = [None if own else on_host(x) for x, own in each]
    run = call.program.bound(call.tree, shared)

    def solve_one(k: int) -> None:
        found = [*map(np.asarray, jax.tree.leaves(run([x[k, ...] for x in rows])))]
        for whole, row in zip(results, call.chosen(found), strict=True):
            if in_jit or in_chunks or row.nbytes < LONG_ROW or not _is_zero(row):
                whole[k] = row

    def solve_chunk(first: int) -> None:
        first = min(first, size - CHUNK)  # The last overlaps the one before, to have its shape
        found = _chunk(call.program, call.tree)(shared, [x[first : first + CHUNK] for x in rows])
        for whole, part in zip(results, call.chosen(found), strict=True):
            whole[first : first + CHUNK] = part
        places.update(first + k for k in call.program.unfinished(found))

    is_worth = in_jit or max(size, _total.get()) >= MANY
    least = CHUNK * (cores() if plan.is_large else 1)  # Or cores would be left idle
    in_chunks = is_worth and size >= least and call.program.gains_by_chunks(*arguments)
    places = set() if in_chunks else set(range(size))
    if in_chunks:
        _share(solve_chunk, range(0, size, CHUNK), cores())
    _share(solve_one, sorted(places), _threads(plan.solver.nodes, len(places)))


def _threads(nodes: int, scenarios: int) -> int:
    """How many should solve them one at a time. A few small ones are not worth starting one."""
    if nodes > FEW_NODES:
        return cores()
    return min(cores(), 2) if scenarios > 2 * CHUNK else 1


@lru_cache(maxsize=32)
def _chunk(program: Any, tree: Any) -> Callable[..., Any]:
    def chunk(shared: Any, rows: Any) -> Any:
        return lax.map(lambda own: program.outline(*tree.unflatten(filled(shared, own))), rows)

    return Hosted(chunk, ONE_THREAD)


def _is_zero(row: np.ndarray) -> bool:
    """Such a row need not be copied, and memory that is never written is free."""
    octets = row.view(np.uint8)
    return not (octets[:64].any() or octets.max())


def _share(job: Callable[[int], None], places: Iterable[int], threads: int) -> None:
    rest = iter(places)

    def work() -> None:
        try:
            for place in rest:
                job(place)
        finally:
            deque(rest, 0)  # So that an error or an interrupt stops the other threads too

    with Threads(threads) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()
