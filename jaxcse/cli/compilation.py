"""Keeping compilation short, since it is most of a run."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import jax

from jaxcse._compile import CALLER, setting
from jaxcse.cli.programs import Programs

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


@contextmanager
def keeping_programs() -> Iterator[None]:
    """Spare later runs the tracing too, if JAX has a cache on this machine."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    is_local = folder and "://" not in folder and jax.default_backend() == "cpu"
    token = CALLER.set(Programs(Path(folder) / "jaxcse-programs") if is_local else None)
    try:
        yield
    finally:
        CALLER.reset(token)


def trim(folder: Path, limit: int) -> None:
    """Remove the programs that were used longest ago, down to `limit` bytes. JAX's own limit
    would need the package filelock."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.rglob("*-cache")]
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


def compiling_quickly() -> AbstractContextManager[None]:
    """Skip the optimisation of machine code, which a program that runs once does not repay. The
    kernel is not affected, and a level in XLA_FLAGS stands."""
    flag = "jax_disable_most_optimizations"
    chosen = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    return nullcontext() if chosen or flag not in jax.config.values else setting(flag, True)
