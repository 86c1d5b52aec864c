"""Hand a script to the engine line by line, keeping back what is no part of the circuit.

The engine reads every definition. We look only at each line's command, and at the files and the
options that it names: to follow a `Redirect` as Windows would, and to skip reports and plots.
"""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxcse.errors import InputError, warn
from jaxcse.io.opendss.engine import complaint
from jaxcse.io.text import read_text

MOST_NESTING = 50  # Of files that redirect to others
MOST_LINES = 5_000_000  # Over all the files, each as often as it is run
LEAST_ITERATIONS = 200  # Of the power flow and of its controls. OpenDSS's own 15 are often too few

_CONTROLS_HUNT = 485  # The engine's number for that error
_DEFINITIONS = {"new", "edit", "more", "m", "~", "batchedit"}
_OTHER_CHANGES = {
    *("select", "enable", "disable", "open", "close", "remove", "reset", "init", "var"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "buildy", "makebuslist"),
    *("reprocessbuses", "allocateloads", "reconductor", "reduce", "makeposseq"),
}
_SOLUTIONS = {"solve", "solveall"}

# Options that write files, start threads, or ask for more than a snapshot.
_SKIPPED_OPTIONS = {
    *("mode", "number", "editor", "tracecontrol", "demandinterval", "diverbose", "casename", "log"),
    *("recorder", "overloadreport", "voltexceptionreport", "showexport", "querylog"),
    *("registryupdate", "dssvisualizationtool", "showreports", "activeactor", "cpu", "parallel"),
    *("actorprogress", "concatenatereports"),
}

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+"""
_TOKEN = re.compile(rf"[\s,]*({_VALUE})(?:\s*(=)\s*({_VALUE})?)?")
_VARIABLE = re.compile(r"(?<![^\s,=\"'(\[{])@\w+")
_DATA_FILE = re.compile(
    r"""(?i)((?:[(\[{"']\s*file|[\s,.(\[{"'](?:csv|sng|dbl|pqcsv)[a-z]*)\s*=\s*)"""
    r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^\s,)\]}"']+)"""
)
_LIBRARY = re.compile(
    r"""(?i)[\s,.](?:userm|shaftm|dynadl)\w*\s*=\s*(?!""|''|none\b)\S|\.(?:dll|so|dylib)\b"""
)
_HAS_LIBRARY = re.compile(r"(?i)(?:generator|pvsystem|storage|capcontrol)\.")
_ENDS_VALUE = re.compile(r"""[)\]}"']""")  # The engine would cut a path short there
_LEAVES_FOLDER = re.compile(r"\.\.[\\/]")


def run_script(dss: Any, path: Path) -> None:
    _Script(dss).run(path, is_compiled=True)


def solve(dss: Any) -> bool:
    """One snapshot, with the controls at work unless the script has turned them off. Tells whether
    they came to rest."""
    from dss import DSSException

    solution = dss.ActiveCircuit.Solution
    solution.MaxIterations = max(solution.MaxIterations, LEAST_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, LEAST_ITERATIONS)
    try:
        dss.Text.Command = "solve"
    except DSSException as error:
        if error.args[0] != _CONTROLS_HUNT:
            raise
        return False
    return True


class _Script:
    def __init__(self, dss: Any) -> None:
        self.dss, executive = dss, dss.Executive
        self.commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands)]
        self.options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions)]
        self.folder = Path()  # Against which names of files are taken
        self.open_files: list[Path] = []
        self.lines = self.copies = 0

    def run(self, path: Path, is_compiled: bool) -> None:
        """`Compile` moves to the file's folder for good, and `Redirect` only while it runs."""
        from dss import DSSException

        text, before = read_text(path), self.folder
        self.folder = path.parent
        self.open_files.append(path)
        for number, line in _lines(text):
            place = f"{path}, line {number}"
            try:
                nested = self._line(line, place)
            except DSSException as error:
                raise InputError(f"{place}: {complaint(error)}") from None
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            if nested:
                self.run(*nested)
        self.open_files.pop()
        self.folder = path.parent if is_compiled else before

    def _line(self, line: str, place: str) -> tuple[Path, bool] | None:
        """Run a line. If it calls for another file, return that, and whether it is compiled."""
        self.lines += 1
        if self.lines > MOST_LINES:
            raise InputError(f"the script is over the limit of {MOST_LINES:,} lines.")
        if not (first := _TOKEN.match(line)):
            return None
        if first[2]:  # Such as `Line.a.length=2`
            self._define(line)
            return None
        command, rest = _full_name(_bare(first[1]), self.commands), line[first.end() :]
        if command is None:
            raise InputError(f"{first[1][:40]!r} is not a command of OpenDSS.")
        if command in ("redirect", "compile"):
            return self._nested(self._argument(rest)), command == "compile"
        if command in _DEFINITIONS:
            self._define(f"{command} {rest}")
        elif command in _OTHER_CHANGES:
            self.dss.Text.Command = f"{command} {rest}"
        elif command in ("clear", "clearall"):
            self.dss.Text.Command = "clear"
        elif command == "cd":
            self._move(self._argument(rest), place)
        elif command == "set" or command in _SOLUTIONS:
            self._set(rest, place)
            if command in _SOLUTIONS:
                solve(self.dss)
        elif command == "doscmd":
            warn(f"{place}: the shell command was not run.")
        return None

    def _define(self, line: str) -> None:
        line = self._expanded(" ".join(token[0] for token in _tokens(line)))
        bare = _DATA_FILE.sub(" ", line)
        if _LEAVES_FOLDER.search(bare):  # The engine names its files after objects
            raise InputError("a name may not hold '../' or '..\\'.")
        if _LIBRARY.search(bare) and _HAS_LIBRARY.search(f"{bare} {self._active()}"):
            raise InputError("a user-written model is a program, which jaxcse does not load.")
        self.dss.Text.Command = _DATA_FILE.sub(self._data_file, line)

    def _active(self) -> str:
        return self.dss.ActiveCircuit.ActiveDSSElement.Name if self.dss.NumCircuits else ""

    def _data_file(self, found: re.Match[str]) -> str:
        path = _find(self.folder, _bare(found[2]))
        if path is None or not path.is_file():
            raise InputError(f"there is no file {_bare(found[2])!r} in {self.folder}.")
        if _ENDS_VALUE.search(str(path := path.absolute())):
            self.copies += 1
            path = shutil.copyfile(path, Path(self.dss.DataPath, f"data-{self.copies}"))
        quote = "'" if '"' in found[1] else '"'
        return f"{found[1]}{quote}{path}{quote}"

    def _set(self, rest: str, place: str) -> None:
        option = None
        for token in _tokens(self._expanded(rest)):
            value = (token[3] or "") if token[2] else token[1]
            if token[2]:
                option = _full_name(_bare(token[1]), self.options)
            else:  # It is for the option after the last
                later = self.options[self.options.index(option) + 1 :] if option else self.options
                option = later[0] if later else None
            if option is None:
                raise InputError(f"{token[1][:40]!r} is not an option of OpenDSS.")
            if option == "datapath":
                self._move(_bare(value), place)
            elif option not in _SKIPPED_OPTIONS:
                self.dss.Text.Command = f"set {option}={value}"

    def _move(self, name: str, place: str) -> None:
        if (folder := _find(self.folder, name)) and folder.is_dir():
            self.folder = folder
        else:  # Often one on the author's computer
            warn(f"{place}: there is no folder {name!r}, so files are sought in {self.folder}.")

    def _nested(self, name: str) -> Path:
        found = (_find(self.folder, each) for each in (name, f"{name}.dss"))
        if (path := next((each for each in found if each and each.is_file()), None)) is None:
            raise InputError(f"there is no file {name!r} in {self.folder}.")
        if any(path.samefile(each) for each in self.open_files):
            raise InputError(f"{name} is already being read, so the files would never end.")
        if len(self.open_files) >= MOST_NESTING:
            raise InputError(f"files are nested over the limit of {MOST_NESTING} deep.")
        return path

    def _argument(self, rest: str) -> str:
        token = _TOKEN.match(self._expanded(rest))
        return _bare((token[3] or "") if token[2] else token[1]) if token else ""

    def _expanded(self, text: str) -> str:
        """With the values of the script's variables, so that we see what the engine will."""

        def value(found: re.Match[str]) -> str:
            self.dss.Text.Command = f"var {found[0]}"
            given = _bare(self.dss.Text.Result)
            is_alone = text[found.start() - 1 : found.start()] not in "\"'([{"
            return f"({given})" if is_alone and re.search(r"[\s,]", given) else given

        return _VARIABLE.sub(value, text) if "@" in text else text


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered, without block comments, which take whole lines, or the end-of-file mark of DOS."""
    in_comment = False
    for number, line in enumerate(text.replace("\x1a", "").split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line


def _tokens(text: str) -> Iterator[re.Match[str]]:
    """Each `value` or `name=value`, up to a comment."""
    position = 0
    while token := _TOKEN.match(text, position):
        position = token.end()
        yield token


def _bare(value: str) -> str:
    return value[1:].rstrip("\"')]}").strip() if value[:1] in tuple("\"'([{") else value


def _full_name(given: str, names: Sequence[str]) -> str | None:
    """OpenDSS takes a beginning for the first name that has it."""
    given = given.lower()
    return given if given in names else next((n for n in names if n.startswith(given)), None)


def _find(folder: Path, name: str) -> Path | None:
    """As on Windows: with either slash, and in any letter case unless the exact one exists."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if not os.path.exists(path / part):
            try:
                alike = [each for each in os.listdir(path) if each.casefold() == part.casefold()]
            except (OSError, ValueError):
                return None
            if len(alike) > 1:
                raise InputError(f"{name!r} could be {' or '.join(sorted(alike))}.")
            if not alike:
                return None
            part = alike[0]
        path /= part
    return path
