"""What an accelerator needs for its work: the estimator's cache in the array back end's form, a
known batch in chunks that fit its memory, and rare work for only the scenarios that need it."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from itertools import compress
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxcse._arrays import take
from jaxcse._compile import compiled, eagerly
from jaxcse._devices import Device, run_on, scenarios_that_fit
from jaxcse._loops import choose, while_any
from jaxcse._padding import standard_size
from jaxcse._threads import Threads
from jaxcse.kkt.solver import Solver
from jaxcse.planning.setup import Setup
from jaxcse.problem.cache import Cache

Result = TypeVar("Result")

# No program takes more memory for a scenario than so many of the kernel's factors would.
# `make compile-gpu` shows what each takes.
FACTORS_EACH = 8
LARGEST_CHUNK = 4096  # Even a small network fills a GPU with so many scenarios.
LEAST_SHARE = 256  # Each device compiles for itself, which fewer scenarios would not repay.

SHARES = 4  # Work that few scenarios need takes one in so many of a batch at a time,
LEAST_GATHERED = 64  # or else so many. Fewer would take a GPU just as long.


@compiled
def converted(solver: Solver, cache: Cache) -> Cache:
    """The kernel's cache, for this `solver` on the array back end, which has the whole pattern."""
    factor = solver.from_kernel(cache.factor, cache.is_narrow)
    return cache._replace(factor=factor, is_narrow=jnp.array(False))


def largest_chunk(setup: Setup, device: Device) -> int:
    bytes_each = FACTORS_EACH * 32 * setup.plan.solver.capacity
    return min(scenarios_that_fit(device, bytes_each), LARGEST_CHUNK)


def in_chunks(
    function: Callable[..., list[Array]],
    setup: Setup,
    arrays: Sequence[Array],
    shape: tuple[int, ...],
    axes: Mapping[int, Sequence[bool]],
    devices: Sequence[Device],
) -> list[Array]:
    """The results of a function of one scenario for a batch of this `shape`. For the place of each
    batched array, `axes` says which of the batch's axes it has. The devices take chunks in turn."""
    count = math.prod(shape)
    devices = devices[: max(count // LEAST_SHARE, 1)]
    size = standard_size(-(-count // len(devices)))
    size = min(size, *(largest_chunk(setup, device) for device in devices))
    firsts = range(0, count, size)
    batched = jax.vmap(function, [0 if k in axes else None for k in range(len(arrays))])
    chunks: dict[int, list[Array]] = {}

    def work(turn: int) -> None:
        """A short chunk repeats the last scenario."""
        for first in firsts[turn :: len(devices)]:
            places = np.unravel_index(np.minimum(first + np.arange(size), count - 1), shape)
            rows = {k: arrays[k][(*compress(places, has_axis),)] for k, has_axis in axes.items()}
            own = (rows.get(k, array) for k, array in enumerate(arrays))
            found = jax.block_until_ready(run_on(devices[turn], batched, *own))
            chunks[first] = found if first + size <= count else [x[: count - first] for x in found]

    def work_on_a_thread(turn: int) -> None:
        with eagerly():
            work(turn)

    with Threads(len(devices)) as threads:
        others = threads.map(work_on_a_thread, range(1, len(devices)))
        work(0)
        list(others)

    # The parts of each result are let go as soon as they are joined.
    joined = (jnp.concatenate([chunks[k].pop(0) for k in firsts]) for _ in range(len(chunks[0])))
    return [x.reshape(shape + x.shape[1:]) for x in joined]


def only_where_needed(
    select: Callable[..., tuple[Array, Result]],
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator for costly work that few scenarios need. From the work's arguments, `select`
    gives a flag for whether it is needed, and the work's result where it is not.

    Under `vmap`, the scenarios that need it are gathered, a share of the batch at a time. One hard
    scan then costs only that share its steps, and the work takes only that share of the memory.
    """

    def decorate(work: Callable[..., Result]) -> Callable[..., Result]:
        def over_batch(size: int, is_batched: Sequence[Any], *arguments: Any) -> tuple[Result, Any]:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            batched, shared = eqx.partition(arguments, tuple(is_batched))
            share = max(size // SHARES, LEAST_GATHERED)

            def take_turn(carry: tuple[Array, Result]) -> tuple[Array, Result]:
                waits, found = carry
                (rows,), place = jnp.nonzero(waits, size=share), jnp.cumsum(waits) - 1
                own = eqx.combine(jax.tree.map(lambda x: take(x, rows), batched), shared)
                new = jax.tree.map(lambda x: take(x, place), jax.vmap(work, axes)(*own))
                return waits & (place >= share), jax.vmap(choose)(
                    waits & (place < share), new, found
                )

            if size <= share:
                found = jax.vmap(work, axes)(*arguments)
            else:
                first = jax.vmap(select, axes)(*arguments)
                found = while_any(lambda carry: carry[0].any(), take_turn, first)[1]
            return found, jax.tree.map(lambda _: True, found)

        (gathering := custom_vmap(work)).def_vmap(over_batch)
        return wraps(work)(lambda *arguments: gathering(*arguments))

    return decorate
