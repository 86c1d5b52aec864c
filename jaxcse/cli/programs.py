"""Compiled programs, kept for later runs under a name that is known before any tracing.

JAX's own cache names a program by its text, so it spares the compiler but not the tracing and the
lowering, which take longer. The name here covers all that those depend on: the static arguments,
the shapes of the others, our source, JAX's settings and the machine.
"""

import math
import os
import pickle
import platform
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxcse._compile import quick_options, setting
from jaxcse._structure import digest
from jaxcse.errors import InputError
from jaxcse.io.tables import write_bytes

Function = Callable[..., Any]

# As it is imported: an edit during the run must not lend its name to this code's programs.
SOURCE = digest(*(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


class Programs:
    """A folder of programs. One that cannot be read or written is merely compiled again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, Any] = {}

    def __call__(self, function: Function, static: Sequence[Any], arguments: Sequence[Any]) -> Any:
        leaves, tree = jax.tree.flatten(arguments)  # Equinox's trees do not come back from a file
        types = tuple(repr(jax.typeof(leaf)) for leaf in leaves)
        call = function.__module__, function.__name__, tuple(static), tree, types

        def kept_by_jaxcse(*leaves: Any) -> Any:
            return function(*static, *jax.tree.unflatten(tree, leaves))

        if call not in self._loaded:
            path = self._folder / f"{_name(call)}-cache"
            self._loaded[call] = _load(path) or _save(_compile(kept_by_jaxcse, leaves), path)
        return self._loaded[call](*leaves)


def _name(call: tuple[Any, ...]) -> str:
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    versions = SOURCE, jax.__version__, jaxlib.__version__, np.__version__
    machine = platform.node(), np.show_config(mode="dicts")["SIMD Extensions"]
    return digest(pickle.dumps(call), settings, versions, machine).hex()


def _compile(function: Function, leaves: Sequence[Any]) -> Any:
    """A program that JAX loads from its own cache lacks its machine code if it is saved again. So
    the function has a name that no other program has, and is kept out of that cache."""
    lowered = jax.jit(function, compiler_options=quick_options()).lower(*leaves)
    with setting("jax_persistent_cache_min_compile_time_secs", math.inf):
        return lowered.compile()


def _load(path: Path) -> Any:
    """The program, or None if its file is missing or damaged."""
    with suppress(OSError, jax.errors.JaxRuntimeError):
        check, _, content = path.read_bytes().partition(b"\n")
        if check == digest(content).hex().encode():
            code, takes, gives = pickle.loads(content)
            return deserialize_and_load(code, takes, gives, execution_devices=jax.devices()[:1])
    return None


def _save(program: Any, path: Path) -> Any:
    """Whole or not at all, since another run may be reading. Under some settings JAX refuses."""
    with suppress(OSError, InputError, ValueError, NotImplementedError):
        content = pickle.dumps(serialize(program))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_bytes(path, digest(content).hex().encode() + b"\n" + content)
    return program
