"""Read a case from MATLAB's binary format, as `save -v6` and `save -v7` write it.

The file is a header and a run of elements, each a type, a length and that many bytes. An array is
an element made of elements: its class, shape, name and data. SciPy's reader trusts the sizes that
a file declares and inflates without limit, so the few classes that a case needs are read here.
"""

import itertools
import math
import zlib
from collections.abc import Iterator

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io import text
from jaxcse.io.matpower.case import MAX_NUMBERS, TOO_MANY_NUMBERS, Case, Value

MAX_ELEMENTS = 100_000  # The insides of cells and of inner structs are not read, and do not count.

_HEADER = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}

# Types of element
_ARRAY, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}

# Classes of array, and a flag that shares their word.
_STRUCT, _CHAR, _NUMERIC, _COMPLEX = 2, 4, range(6, 16), 0x800

_Element = tuple[int, memoryview]


def unpack(data: bytes, path: str) -> Case:
    """The struct `mpc`, or else the only struct with buses, or else the separate variables."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: jaxcse does not read v7.3 (HDF5) files. Save it with -v7.")
    order = _BYTE_ORDERS.get(data[_HEADER - 4 : _HEADER])
    if not order:
        raise InputError(f"{path}: the file is empty, or was not saved by MATLAB's -v6 or -v7.")
    try:
        variables = dict(_Reader(path, order).variables(memoryview(data)[_HEADER:]))
    except InputError:
        raise
    except (ValueError, zlib.error) as error:
        raise InputError(f"{path}: the MAT-file is cut off or damaged ({error}).") from None

    cases = {name: v for name, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: {' and '.join(cases)} are all cases. Name one of them mpc.")
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    return Case(path, fields, lambda field, row: path)


class _Reader:
    """Any fault of the format raises `ValueError`."""

    def __init__(self, path: str, order: str) -> None:
        self.path, self.order = path, order
        self.n_bytes = self.n_numbers = self.n_elements = 0

    def variables(self, data: memoryview) -> Iterator[tuple[str, Value]]:
        for element in self.elements(data):
            if element[0] == _COMPRESSED:
                (element,) = self.elements(self.inflate(element[1]))
            yield self.array(element, is_field=False)

    def inflate(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        inflated = stream.decompress(data, text.MAX_BYTES - self.n_bytes + 1)
        self.n_bytes += len(inflated)
        text.check_size(self.path, self.n_bytes)
        if not stream.eof:
            raise ValueError("compressed data end early")
        return memoryview(inflated)

    def elements(self, data: memoryview) -> Iterator[_Element]:
        while data:
            self.n_elements += 1
            if self.n_elements > MAX_ELEMENTS:
                raise InputError(f"{self.path}: over the limit of {MAX_ELEMENTS:,} elements.")
            kind, length = np.frombuffer(data, self.order + "u4", count=2).tolist()
            start = 8
            if kind >> 16:  # Up to four bytes can share eight with their type and length.
                kind, length, start = kind & 0xFFFF, kind >> 16, 4
            end = start + length
            if end > len(data):
                raise ValueError("an element ends early")
            yield kind, data[start:end]
            data = data[end if kind == _COMPRESSED else end + -end % 8 :]

    def numbers(self, element: _Element) -> np.ndarray:
        kind, data = element
        if kind not in _NUMBERS:
            raise ValueError(f"type {kind} is not a type of number")
        numbers = np.frombuffer(data, self.order + _NUMBERS[kind])
        self.n_numbers += len(numbers)
        if self.n_numbers > MAX_NUMBERS:
            raise InputError(f"{self.path}: {TOO_MANY_NUMBERS}.")
        return numbers

    def integers(self, element: _Element) -> list[int]:
        numbers = self.numbers(element)
        if numbers.dtype.kind == "f" or len(numbers) > 64:
            raise ValueError("an array has a faulty heading")
        return numbers.tolist()

    def array(self, element: _Element, is_field: bool) -> tuple[str, Value]:
        kind, data = element
        if kind != _ARRAY:
            raise ValueError(f"type {kind} is not an array")
        if not data:
            return "", np.empty((0, 0))
        parts = self.elements(data)
        (heading,) = itertools.islice(parts, 1)
        flags, _ = self.integers(heading)
        array_class = flags & 0xFF
        if array_class > _NUMERIC[-1]:  # An object, which has a layout of its own.
            return "", None
        size, label = itertools.islice(parts, 2)
        shape, name = self.integers(size), _name(label[1])

        if math.prod(shape) == 0:
            return name, np.empty((0, 0))
        if array_class == _STRUCT and shape == [1, 1] and not is_field:
            return name, self.fields(parts)
        if array_class == _CHAR:
            (codes,) = parts  # The only text that we use is the version, which is ASCII.
            return name, str(codes[1], "latin-1").replace("\0", "")
        if array_class in _NUMERIC and len(shape) == 2 and min(shape) > 0 and not flags & _COMPLEX:
            (real,) = parts
            return name, self.numbers(real).reshape(shape, order="F")
        return name, None

    def fields(self, parts: Iterator[_Element]) -> dict[str, Value]:
        """A struct gives the width of its names, then the names, then an array for each."""
        size, (_, names) = itertools.islice(parts, 2)
        (width,) = self.integers(size)
        starts = range(0, len(names), max(width, 1))
        return {
            _name(names[start : start + width]): self.array(part, is_field=True)[1]
            for start, part in zip(starts, parts, strict=True)
        }


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
