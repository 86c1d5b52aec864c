"""Keeping compilation short, since it is most of a run."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

CACHE_BYTES = 512 * 2**20


def use_cache() -> Path | None:
    """Keep compiled programs for later runs. Returns the folder, if it is our own."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return None
    try:
        folder = _user_cache() / "jaxcse"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The latter if there is no home
        return None
    trim(folder, CACHE_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    return folder


def trim(folder: Path, limit: int) -> None:
    """Remove the programs that were used longest ago, down to `limit` bytes. JAX's own limit
    would need the package filelock."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        for status, path in entries:
            limit -= status.st_size
            if limit < 0:
                path.unlink()


def _user_cache() -> Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(given):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@contextmanager
def compiling_quickly() -> Iterator[None]:
    """Skip the optimisation of machine code, which a program that runs once does not repay. The
    kernel is not affected, and a level in XLA_FLAGS stands."""
    flag = "jax_disable_most_optimizations"
    chosen = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    if chosen or jax.config.values.get(flag, True):
        yield
        return
    jax.config.update(flag, True)
    try:
        yield
    finally:
        jax.config.update(flag, False)
