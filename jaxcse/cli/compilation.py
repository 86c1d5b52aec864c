"""JAX's cache of compiled programs, in a folder that the command looks after."""

import glob
import importlib
import os
import stat
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

from jaxcse.errors import warn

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
        folder = platformdirs.user_cache_path("jaxcse", appauthor=False, opinion=False)
        if not folder.is_absolute():  # There is no home
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        if not (danger := _danger(folder.stat())):
            _add_missing_stamps(folder)
    except (OSError, RuntimeError):
        return None
    if danger:
        warn(
            f"Going on without the cache {folder}, since it holds code to run and {danger}. "
            "Remove the folder, or name one of your own in JAX_COMPILATION_CACHE_DIR."
        )
        return None
    if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    return folder


def _danger(folder: os.stat_result) -> str | None:
    """Why someone else could have put code into a folder. Windows does not tell in this way."""
    if sys.platform == "win32":
        return None
    if folder.st_uid != os.geteuid():
        return "another user owns it"
    return "others may write there" if folder.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def _add_missing_stamps(folder: Path) -> None:
    """JAX 0.10 stores nothing more while any entry lacks the file with its time of last use. A run
    that was killed leaves such an entry, and so does one with no limit. Empty means long ago."""
    names = set(os.listdir(folder))
    for name in names:
        if name.endswith("-cache") and (stamp := f"{name.removesuffix('cache')}atime") not in names:
            (folder / stamp).touch()


def remove_damaged(folder: Path, program: str) -> None:
    """JAX never replaces an entry that was cut short. It names only the program that it could not
    read, and many entries share that name, so try each of those."""
    for path in folder.glob(f"{glob.escape(program)}*-cache"):
        with suppress(OSError):
            if not _is_whole(path.read_bytes()):
                path.unlink()


def _is_whole(entry: bytes) -> bool:
    """JAX compresses an entry with Zstandard where Python has it, and otherwise with zlib."""
    for name in "compression.zstd", "zstandard":
        with suppress(Exception):  # Each has an error of its own, if it is there at all
            return bool(importlib.import_module(name).decompress(entry))
    try:
        return bool(zlib.decompress(entry))
    except zlib.error:
        return False
