"""Work on other threads."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax


def in_double() -> AbstractContextManager[Any]:
    """A user's `jax.enable_x64` context does not reach another thread."""
    return nullcontext() if jax.enable_x64.value else jax.enable_x64(True)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads(ThreadPoolExecutor):
    """They work in double precision. Python refuses them work once the main thread has ended, and
    the caller then does it."""

    def submit(self, job: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        def work() -> Any:
            with in_double():
                return job(*arguments, **named)

        with suppress(RuntimeError):
            return super().submit(work)
        done = Future[Any]()
        done.set_result(work())
        return done


def together(work: Callable[[], None], threads: int) -> None:
    """Do it on this thread, and on enough others to make so many."""
    with Threads(max(threads, 1)) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()
