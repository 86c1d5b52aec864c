"""Compiled programs, kept for later runs under a name that is known before any tracing.

JAX's own cache names a program by its text, so it spares the compiler but not the tracing and the
lowering, which take longer. The name here covers all that those depend on: the static arguments,
the shapes of the others, our source, JAX's settings and the machine.
"""

import math
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxcse._compile import quick_options, setting
from jaxcse._structure import digest

PACKAGE = Path(__file__).parents[1]
Function = Callable[..., Any]


class Programs:
    """A folder of programs. One that cannot be read or written is merely compiled again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Path, Any] = {}

    def __call__(self, function: Function, static: Sequence[Any], arguments: Sequence[Any]) -> Any:
        leaves, tree = jax.tree.flatten(arguments)  # Equinox's trees do not come back from a file
        path = self._folder / f"{_name(function, static, tree, leaves)}-cache"

        def kept_by_jaxcse(*leaves: Any) -> Any:
            return function(*static, *jax.tree.unflatten(tree, leaves))

        if path not in self._loaded:
            try:
                self._loaded[path] = deserialize_and_load(*pickle.loads(path.read_bytes()))
            except Exception:  # Damaged bytes can raise anything
                self._loaded[path] = _compile(kept_by_jaxcse, leaves)
                _save(self._loaded[path], path)
        return self._loaded[path](*leaves)


def _compile(function: Function, leaves: Sequence[Any]) -> Any:
    """A program that JAX loads from its own cache lacks its machine code if it is saved again. So
    the function has a name that no other program has, and is kept out of that cache."""
    lowered = jax.jit(function, compiler_options=quick_options()).lower(*leaves)
    with setting("jax_persistent_cache_min_compile_time_secs", math.inf):
        return lowered.compile()


def _name(function: Function, static: Sequence[Any], tree: Any, leaves: Sequence[Any]) -> str:
    types = [repr(jax.typeof(leaf)) for leaf in leaves]
    call = pickle.dumps((function.__module__, function.__name__, static, tree, types))
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return digest(np.frombuffer(call, np.uint8), settings, _installation()).hex()


@cache
def _installation() -> bytes:
    source = [path.read_bytes() for path in sorted(PACKAGE.rglob("*.py"))]
    machine = platform.node(), np.show_config(mode="dicts")["SIMD Extensions"]
    return digest(source, jax.__version__, jaxlib.__version__, np.__version__, machine)


def _save(program: Any, path: Path) -> None:
    """Whole or not at all, since another run may be reading."""
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            partial = Path(folder) / path.name
            partial.write_bytes(pickle.dumps(serialize(program)))
            partial.replace(path)
