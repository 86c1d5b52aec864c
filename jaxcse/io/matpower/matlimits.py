"""Check the sizes and types that a MAT-file declares, before SciPy reads it.

SciPy inflates without limit, allocates whatever a shape asks for, and crashes the process at a
wrong type. The file is a header and a run of elements, each a type, a length and that many bytes.
An array is an element made of elements: its class, shape, name and data, and any arrays inside it.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io import text
from jaxcse.io.matpower.case import MAX_NUMBERS, TOO_MANY_NUMBERS

MAX_ELEMENTS = 10_000_000

_HEADER = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}

# Types of element. The plain ones hold numbers or text.
_PLAIN, _ARRAY, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15

# Classes of array, and the plain elements that each has. A complex array has one more.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC, _COMPLEX = range(6, 16), 0x800
_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _SPARSE: 6, _FUNCTION: 3, _OPAQUE: 4}
_PARTS |= dict.fromkeys(_NUMERIC, 4)


def checked(data: bytes, path: str) -> bytes:
    """The file without compression, and with ASCII for its text, which SciPy can always read.

    Raises `InputError` for a file over a limit, and other errors for one that is damaged.
    """
    if not (order := _BYTE_ORDERS.get(data[_HEADER - 4 : _HEADER])):
        raise InputError(f"{path}: the file is empty, or was not saved by MATLAB's -v6 or -v7.")
    check, inflated = _Check(path, order), 0
    pieces: list[bytes | memoryview] = [b"MATLAB".ljust(_HEADER - 4), data[_HEADER - 4 : _HEADER]]
    for kind, body in check.elements(memoryview(bytearray(data))[_HEADER:], alignment=1):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            whole = bytearray(stream.decompress(body, text.MAX_BYTES - inflated + 1))
            text.check_size(path, inflated := inflated + len(whole))
            if not stream.eof:
                raise ValueError("compressed data end early")
            ((kind, body),) = check.elements(memoryview(whole))
        check.array(kind, body)
        pieces += struct.pack(f"{order}II", kind, len(body)), body
    return b"".join(pieces)


class _Check:
    def __init__(self, path: str, order: str) -> None:
        self.path, self.order = path, order
        self.n_numbers = self.n_elements = 0

    def count(self, elements: int = 0, numbers: int = 0) -> None:
        self.n_elements += elements
        self.n_numbers += numbers
        if self.n_elements > MAX_ELEMENTS:
            raise InputError(f"{self.path}: over the limit of {MAX_ELEMENTS:,} elements.")
        if self.n_numbers > MAX_NUMBERS:
            raise InputError(f"{self.path}: {TOO_MANY_NUMBERS}.")

    def elements(self, data: memoryview, alignment: int = 8) -> Iterator[tuple[int, memoryview]]:
        while data:
            self.count(elements=1)
            (kind, length), start = struct.unpack_from(f"{self.order}II", data), 8
            if kind >> 16:  # Up to four bytes can share eight with their type and length.
                kind, length, start = kind & 0xFFFF, kind >> 16, 4
            if (end := start + length) > (len(data) if start == 8 else 8):
                raise ValueError("an element ends early")
            yield kind, data[start:end]
            data = data[end + -end % alignment :]

    def array(self, kind: int, data: memoryview) -> None:
        if kind != _ARRAY:
            raise ValueError(f"type {kind} is not an array")
        if not data:
            return
        parts = self.elements(data)
        flags, _ = struct.unpack(f"{self.order}II", next(parts)[1])
        array_class = flags & 0xFF
        if array_class not in _PARTS:
            raise ValueError(f"{array_class} is not a class of array")
        is_complex = bool(flags & _COMPLEX) and array_class in (_SPARSE, *_NUMERIC)
        plain = [next(parts, (0, data)) for _ in range(_PARTS[array_class] - 1 + is_complex)]
        if not _PLAIN.issuperset(kind for kind, _ in plain):
            raise ValueError("an array lacks its data")
        if array_class not in (_SPARSE, _OPAQUE):
            size = abs(math.prod(np.frombuffer(plain[0][1], f"{self.order}i4")[:64].tolist()))
            if array_class in (_STRUCT, _OBJECT):  # The width of a field's name, then the names
                (width,) = struct.unpack(f"{self.order}I", plain[-2][1])
                size *= max(len(plain[-1][1]) // max(width, 1), 1)
            if array_class in (_CELL, _STRUCT, _OBJECT):
                self.count(elements=size)
            else:
                self.count(numbers=size)
        if array_class == _CHAR:  # The only text that we use is the version
            codes = np.frombuffer(plain[-1][1], np.uint8)
            codes[codes > 127] = ord("?")
        for part in parts:
            self.array(*part)
