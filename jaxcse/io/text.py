"""The bytes and the text of a user's file, however it was compressed and encoded."""

import gzip
import io
import os
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager

import chardet

from jaxcse.errors import InputError

FilePath = str | os.PathLike[str]

MAX_BYTES = 512 * 2**20  # Of one file, after decompression
FALLBACK = "cp1252"  # The Windows code page of Western Europe and the Americas

# These files hold too few words to tell one code page from another, so only one is a candidate.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", FALLBACK

_GZIP = b"\x1f\x8b"
_CHUNK = 2**22


@contextmanager
def open_bytes(path: FilePath) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """A file to read, decompressed if it is gzipped. A failure to read it is an `InputError`."""
    try:
        with open(os.fspath(path), "rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
    except EOFError:
        raise InputError(f"{path}: the gzip archive is cut off.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip archive is damaged ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror or error}.") from None


def read_bytes(path: FilePath) -> bytes:
    """The content of a file, decompressed if it is gzipped, and at most `MAX_BYTES` long."""
    chunks, size = [], 0
    with open_bytes(path) as stream:
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            size += len(chunk)
            check_size(path, size)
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
    """As `decode_with_zeros`, but refuse zero bytes, which a failed write leaves in a file."""
    text, guessed = decode_with_zeros(data, path, encoding)
    refuse_zeros(text, path)
    return text, guessed


def refuse_zeros(text: str, path: FilePath) -> None:
    if "\0" in text:
        raise InputError(f"{path}: the file holds zero bytes, so it is damaged or is not text.")


def decode_with_zeros(data: bytes, path: FilePath, encoding: str | None = None) -> tuple[str, bool]:
    """Decode as `encoding`, or else as whichever of Unicode and `FALLBACK` chardet finds.

    Returns the text, with line feeds, and whether it was read as `FALLBACK`, which is a guess.
    """
    name = encoding or _detected_encoding(data)
    guessed = not encoding and name == FALLBACK
    with _decoding(path, name):
        text = data.decode(name, "backslashreplace" if guessed else "strict")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), guessed


def stream_text(path: FilePath, encoding: str | None = None) -> Generator[str]:
    """The text of a file of any size, in pieces, with line feeds. The start shows its encoding."""
    with open_bytes(path) as stream:
        start = stream.read(_CHUNK) + stream.readline(_CHUNK)  # So that no character is cut
        name = encoding or _detected_encoding(start).replace("ascii", "utf-8")
        errors = "backslashreplace" if not encoding and name == FALLBACK else "strict"
        stream.seek(0)
        with _decoding(path, name), io.TextIOWrapper(stream, name, errors) as file:
            while text := file.read(_CHUNK):
                refuse_zeros(text, path)
                yield text


@contextmanager
def _decoding(path: FilePath, name: str) -> Iterator[None]:
    try:
        yield
    except LookupError:
        raise InputError(f"{path}: {name!r} is not a known text encoding.") from None
    except UnicodeError as error:
        raise InputError(f"{path}: the file is cut off or is not {name}: {error}.") from None


def _detected_encoding(data: bytes) -> str:
    """chardet names none for a file with many control codes, such as a short one from DOS."""
    found = chardet.detect(
        data, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS, compat_names=False
    )
    return found["encoding"] or "utf-8"
