"""The XML files of a CGMES model: in an archive or a folder, each perhaps zipped on its own."""

import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from jaxcse.errors import InputError
from jaxcse.io.text import check_size, read_bytes

MAX_NESTING = 3  # Of archives: a merged model holds each operator's, which holds each profile's


def documents(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each XML file, with its name for a message. A folder's own folders are not searched."""
    if not path.is_dir():
        yield from _unzipped(str(path), read_bytes(path), 1)
        return
    try:
        files = sorted(file for file in path.iterdir() if _is_wanted(file.name) and file.is_file())
    except OSError as error:
        raise InputError(f"{path}: cannot read the folder: {error.strerror or error}.") from None
    yield from _opened(((str(file), read_bytes(file)) for file in files), 1)


def _is_wanted(name: str) -> bool:
    """A Mac leaves a hidden namesake of each file."""
    file = PurePosixPath(name.lower())
    return file.suffix in (".xml", ".zip") and not file.name.startswith(".")


def _opened(files: Iterable[tuple[str, bytes]], depth: int) -> Iterator[tuple[str, bytes]]:
    for place, content in files:
        is_archive = place.lower().endswith(".zip")
        yield from _unzipped(place, content, depth) if is_archive else [(place, content)]


def _unzipped(place: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
    if depth > MAX_NESTING:
        raise InputError(f"{place}: the archives are nested more than {MAX_NESTING} deep.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if _is_wanted(member.filename)]
            check_size(place, sum(member.file_size for member in members))
            files = [(f"{place}/{member.filename}", archive.read(member)) for member in members]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{place}: cannot open the archive: {error}.") from None
    yield from _opened(files, depth + 1)
