"""What `Network` and `Measurements` share: a frozen structure, and numbers that can be replaced."""

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse.errors import InputError

Module = TypeVar("Module")


def digest(*parts: Any) -> bytes:
    """A fingerprint of structures, NumPy arrays and plain values."""
    state = hashlib.blake2b(digest_size=16)
    for part in parts:
        if isinstance(part, Structure):
            state.update(part._content)
        elif isinstance(part, bytes):
            state.update(f"{len(part)} bytes".encode() + part)
        elif isinstance(part, np.ndarray) and part.dtype != object:
            state.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            state.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return state.digest()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """Read-only NumPy arrays that compare by content, so that JAX can hold them as static data."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value = value.copy()
                value.flags.writeable = False
                object.__setattr__(self, field.name, value)

    @cached_property
    def _content(self) -> bytes:
        return digest(*(getattr(self, field.name) for field in dataclasses.fields(self)))

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and other._content == self._content)

    def __getstate__(self) -> dict[str, Any]:
        """Without what was cached: a digest may hold the identity of a function."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __hash__(self) -> int:
        return hash(self._content)


def _to_array(numbers: Any) -> jax.Array:
    # `jnp.asarray` compiles a copy for each new size, which takes far longer than the copy.
    is_plain = isinstance(numbers, np.ndarray) and numbers.dtype.kind in "biufc"
    return jax.device_put(numbers.copy()) if is_plain else jnp.asarray(numbers)


def like(name: str, new: Any, old: jax.Array | jax.ShapeDtypeStruct) -> jax.Array:
    """`new` with the type of `old`. A scalar fills the array; leading batch axes are allowed."""
    try:
        array = new if isinstance(new, jax.Array) else _to_array(new)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype != old.dtype:
        if jnp.iscomplexobj(array) and not jnp.iscomplexobj(old):
            raise InputError(f"{name} must be real, not complex.")
        array = array.astype(old.dtype)
    if array.ndim == 0:
        return jnp.broadcast_to(array, old.shape[-1:])
    if array.shape[-1] != old.shape[-1]:
        raise InputError(f"{name} needs {old.shape[-1]} entries, but has shape {array.shape}.")
    return array


def replaced(module: Module, arrays: Mapping[str, Any], names: tuple[str, ...]) -> Module:
    """A copy of `module` with some of the array fields in `names` replaced."""
    result = object.__new__(type(module))  # Equinox would keep a `copy.copy` alive for ever
    vars(result).update(vars(module))
    for name, new in arrays.items():
        if name not in names:
            raise InputError(f"Cannot replace {name!r}: choose from {', '.join(names)}.")
        object.__setattr__(result, name, like(name, new, getattr(module, name)))
    return result
