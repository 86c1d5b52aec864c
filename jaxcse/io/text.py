"""The bytes and the text of a user's file, however it was compressed and encoded."""

import codecs
import gzip
import os
import zlib

from jaxcse.errors import InputError

FilePath = str | os.PathLike[str]

MAX_BYTES = 512 * 2**20  # Of one file, after decompression
FALLBACK = "cp1252"  # The Windows code page of Western Europe and the Americas

_GZIP = b"\x1f\x8b"
_CHUNK = 2**22

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_bytes(path: FilePath) -> bytes:
    """The content of a file, decompressed if it is gzipped, and at most `MAX_BYTES` long."""
    chunks, size = [], 0
    try:
        with open(os.fspath(path), "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                size += len(chunk)
                check_size(path, size)
    except EOFError:
        raise InputError(f"{path}: the gzip archive is cut off.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip archive is damaged ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror or error}.") from None
    return b"".join(chunks)


def check_size(path: FilePath, size: int) -> None:
    """Refuse a file that holds more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        limit = f"{MAX_BYTES / 2**20:g} MiB"
        raise InputError(f"{path}: the file is over the limit of {limit} after decompression.")


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """The text of a file, with every line ending as a line feed. See `decode`."""
    return decode(read_bytes(path), path, encoding)[0]


def decode(data: bytes, path: FilePath, encoding: str | None = None) -> tuple[str, bool]:
    """Decode as `encoding`, or else as UTF-16 or UTF-8, or else as `FALLBACK`, which is a guess.

    Returns the text, and whether it rests on that guess.
    """
    known, guessed = encoding or _evident_encoding(data), False
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not a known text encoding.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path}: the file is cut off or is not {known}: {error}.") from None
        text, guessed = data.decode(FALLBACK, errors="backslashreplace"), True
    if "\0" in text:
        raise InputError(f"{path}: the file holds zero bytes, so it is damaged or is not text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each digit and Latin letter.
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
