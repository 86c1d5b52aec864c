"""Hand a script's own lines to the engine, keeping back those that are not safe to run.

The engine's parser tells what a line says. A line that describes the circuit then goes to the
engine as it was written, with a copy's name for each data file's. Reports and plots are skipped,
`Set` goes option by option, and `Redirect` is followed here, so that no line escapes the checks.
"""

from contextlib import suppress
from pathlib import Path

from jaxcse.errors import InputError, warn
from jaxcse.io.opendss.engine import Engine, complaint, solve
from jaxcse.io.opendss.files import Files, numbered_lines
from jaxcse.io.opendss.parameters import Parameter, Parser, full_name, full_names, with_value
from jaxcse.io.opendss.properties import Properties
from jaxcse.io.text import decode_with_zeros, read_bytes

MOST_NESTING = 50  # Of files that redirect to others
MOST_LINES = 5_000_000  # Over all the files, each as often as it is run

_DEFINITIONS = {"new", "edit", "batchedit"}
_CONTINUATIONS = {"more", "m", "~"}
_OTHER_CHANGES = {
    *("select", "enable", "disable", "open", "close", "remove", "reset", "init"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "buildy", "makebuslist"),
    *("reprocessbuses", "allocateloads", "estimate", "reconductor", "reduce", "makeposseq"),
    *("_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"),
    *("_solvedirect", "_solvepflow"),
}
_SOLUTIONS = {"solve", "solveall"}

# Options that write files, start threads, or ask for more than a snapshot.
_SKIPPED_OPTIONS = {
    *("mode", "number", "editor", "tracecontrol", "demandinterval", "diverbose", "casename", "log"),
    *("recorder", "overloadreport", "voltexceptionreport", "showexport", "querylog"),
    *("registryupdate", "dssvisualizationtool", "showreports", "activeactor", "cpu", "parallel"),
    *("actorprogress", "concatenatereports"),
}
_ARRAY_FILES = "file", "dbl", "sng"  # As in `mult=(file=day.csv)`


def run_script(dss: Engine, path: Path) -> list[Path]:
    """Run a script. Returns those of its files whose code page had to be guessed."""
    script = _Script(dss)
    script.run(path, is_compiled=True)
    return script.guessed


class _Script:
    def __init__(self, dss: Engine) -> None:
        self.dss, executive = dss, dss.Executive
        self.commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands)]
        self.options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions)]
        self.parser, self.properties = Parser(dss), Properties(dss)
        self.files = Files(Path(dss.DataPath))
        self.open_files: list[Path] = []
        self.guessed: list[Path] = []
        self.lines = 0

    def run(self, path: Path, is_compiled: bool) -> None:
        """`Compile` moves to the file's folder for good, and `Redirect` only while it runs."""
        from dss import DSSException

        text, guessed = decode_with_zeros(read_bytes(path), path)
        if guessed:
            self.guessed.append(path)
        before, self.files.folder = self.files.folder, path.parent
        self.open_files.append(path)
        for number, line in numbered_lines(text):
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
        self.files.folder = path.parent if is_compiled else before

    def _line(self, line: str, place: str) -> tuple[Path, bool] | None:
        """Run a line. If it calls for another file, return that, and whether it is compiled."""
        from dss import DSSException

        self.lines += 1
        if self.lines > MOST_LINES:
            raise InputError(f"the script is over the limit of {MOST_LINES:,} lines.")
        if "\0" in line:
            raise InputError("the line holds zero bytes, so the file is damaged or is not text.")
        if not (parameters := self.parser.split(line)):
            return None
        first, *rest = parameters
        if first.name:  # Such as `Line.a.length=2`
            target, _, name = first.name.rpartition(".")
            self._define(line, target, [first._replace(name=name), *rest])
            return None

        command, argument = full_name(first.value, self.commands), rest[0].value if rest else ""
        if command is None:
            raise InputError(f"{first.value[:40]!r} is not a command of OpenDSS.")
        if command in ("redirect", "compile"):
            return self._nested(argument), command == "compile"
        if command in _DEFINITIONS:
            self._define(line, argument, rest[1:])
        elif command in _CONTINUATIONS:
            self._define(line, "", rest)
        elif command in _OTHER_CHANGES:
            self.dss.Text.Command = line
        elif command == "?":  # A query selects its object, which a later `~` then edits
            with suppress(DSSException):
                self.dss.Text.Command = line
        elif command == "var":
            self._note_variables(line)
            self.dss.Text.Command = line
        elif command in ("clear", "clearall"):
            self.parser.variables.clear()
            self.dss.Text.Command = "clear"
        elif command == "cd":
            self._move(argument, place)
        elif command == "set" or command in _SOLUTIONS:
            self._set(line, rest, place)
            if command in _SOLUTIONS:
                solve(self.dss)
        elif command == "doscmd":
            warn(f"{place}: the shell command was not run.")
        return None

    def _define(self, line: str, target: str, parameters: list[Parameter]) -> None:
        kind, point, name = target.partition(".")
        target = f"{kind}{point}{self.parser.expanded(name)}"
        data_files = set(self.properties.data_files(target, parameters))
        for parameter in reversed(parameters):  # A change moves only what follows it
            if parameter in data_files:
                line = with_value(line, parameter, self.files.copy(parameter.value))
            else:
                line = self._with_array_file(line, parameter)
        self.dss.Text.Command = line

    def _with_array_file(self, line: str, parameter: Parameter) -> str:
        """The line with a copy's name in it, if the parameter takes an array from a file."""
        inner = self.parser.split(parameter.value)[:1] if "=" in parameter.value else []
        if not (inner and inner[0].name.lower().startswith(_ARRAY_FILES)):
            return line
        value = with_value(parameter.value, inner[0], self.files.copy(inner[0].value))
        return with_value(line, parameter, value)

    def _set(self, line: str, parameters: list[Parameter], place: str) -> None:
        for option, parameter in zip(full_names(parameters, self.options), parameters, strict=True):
            if option is None:
                given = parameter.name or parameter.value
                raise InputError(f"{given[:40]!r} is not an option of OpenDSS.")
            if option == "datapath":
                self._move(parameter.value, place)
            elif option not in _SKIPPED_OPTIONS:
                value = self._with_array_file(line[: parameter.end], parameter)[parameter.start :]
                self.dss.Text.Command = f"set {option}={value}"

    def _note_variables(self, line: str) -> None:
        """One variable may be given the value of another that the same line has just set."""
        for position in range(1, len(self.parser.split(line))):
            name, value, *_ = self.parser.split(line)[position]
            self.parser.variables[name.lower()] = value

    def _move(self, name: str, place: str) -> None:
        if (folder := self.files.find(name)) and folder.is_dir():
            self.files.folder = folder
        else:  # Often one on the author's computer
            kept = self.files.folder
            warn(f"{place}: there is no folder {name!r}, so files are sought in {kept}.")

    def _nested(self, name: str) -> Path:
        path = self.files.file(name, f"{name}.dss")
        if any(path.samefile(each) for each in self.open_files):
            raise InputError(f"{name} is already being read, so the files would never end.")
        if len(self.open_files) >= MOST_NESTING:
            raise InputError(f"files are nested over the limit of {MOST_NESTING} deep.")
        return path
