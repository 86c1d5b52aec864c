"""Work on other threads."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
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


_HELPERS = Threads(os.cpu_count(), "jaxcse")  # Starting a thread takes as long as a few scenarios


def together(work: Callable[[], None], threads: int) -> None:
    """Share work that ends when none is left among this thread and others, up to so many in all.
    Nobody waits for a helper that is still busy with another caller's."""
    helpers = [_HELPERS.submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        wait(begun := [helper for helper in helpers if not helper.cancel()])
    for helper in begun:
        helper.result()
