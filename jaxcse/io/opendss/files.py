"""The files that a script names, found as Windows would find them."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from jaxcse.errors import InputError
from jaxcse.io.text import check_size

# The engine passes over one zero byte at the end of a line, and over the end-of-file mark of DOS.
_STRAY = re.compile(r"\0[ \t]*$|\x1a", re.MULTILINE)


class Files:
    """Looks for files in `folder`, and copies data files to the engine's own folder."""

    def __init__(self, engine_folder: Path) -> None:
        self.folder = Path()
        self._engine_folder = engine_folder
        self._copies: dict[Path, str] = {}

    def find(self, name: str) -> Path | None:
        """With either slash, and in any letter case unless the exact one exists."""
        path = self.folder
        for part in Path(name.strip().replace("\\", "/")).parts:
            if not os.path.exists(path / part):
                try:
                    alike = [n for n in os.listdir(path) if n.casefold() == part.casefold()]
                except (OSError, ValueError):
                    return None
                if len(alike) > 1:
                    raise InputError(f"{name!r} could be {' or '.join(sorted(alike))}.")
                if not alike:
                    return None
                part = alike[0]
            path /= part
        return path

    def file(self, *names: str) -> Path:
        """The first of `names` that is a file."""
        for path in map(self.find, names):
            if path and path.is_file():
                return path
        raise InputError(f"there is no file {names[0]!r} in {self.folder}.")

    def copy(self, name: str) -> str:
        """The name of a copy of a data file. Unlike the file's own path, it needs no quotes."""
        if (path := self.file(name)) not in self._copies:
            check_size(path, path.stat().st_size)
            self._copies[path] = f"data-{len(self._copies)}"
            try:
                shutil.copyfile(path, self._engine_folder / self._copies[path])
            except OSError as error:
                raise InputError(f"cannot copy {path}: {error.strerror or error}.") from None
        return self._copies[path]


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines of a script's file, without its block comments, which take whole lines."""
    in_comment = False
    for number, line in enumerate(_STRAY.sub("", text).split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line
