"""Find the properties that make the engine read a file or load a program."""

import re
from collections.abc import Iterator
from contextlib import suppress

from jaxcse.errors import InputError
from jaxcse.io.opendss.engine import Engine
from jaxcse.io.opendss.parameters import Parameter, full_names

_DATA_FILES = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
_PROGRAMS = {"usermodel", "shaftmodel", "dynadll"}
_CLASSES = (  # All that have one of those properties
    *("loadshape", "tshape", "priceshape", "xycurve", "growthshape", "spectrum"),
    *("generator", "pvsystem", "storage", "capcontrol"),
)
_LEAVES_FOLDER = re.compile(r"\.\.[\\/]")


class Properties:
    """Knows the properties of `_CLASSES` in the engine's order, which abbreviations depend on."""

    def __init__(self, dss: Engine) -> None:
        from dss import DSSException

        self._dss, self._names = dss, {}
        dss.Text.Command = "new circuit.example"
        for kind in _CLASSES:  # The engine lists the properties only of an object
            with suppress(DSSException):  # A control complains that it has nothing to control
                dss.Text.Command = f"new {kind}.example"
            names = dss.ActiveCircuit.ActiveDSSElement.AllPropertyNames
            self._names[kind] = [name.lower() for name in names]
        dss.Text.Command = "clear"

    def data_files(self, target: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Those of an object's parameters that name a data file. A program is refused.

        `target` is the object, as `class.name`. Without a class, it is of the last one used.
        """
        if _LEAVES_FOLDER.search(target):  # The engine names its files after objects
            raise InputError("a name may not hold '../' or '..\\'.")
        for kind in self._classes(target) & self._names.keys():
            names = full_names(parameters, self._names[kind])
            for name, parameter in zip(names, parameters, strict=True):
                if name in _PROGRAMS and parameter.value.lower() != "none":
                    raise InputError(
                        "a user-written model is a program, which jaxcse does not load."
                    )
                if name in _DATA_FILES:
                    yield parameter

    def _classes(self, target: str) -> set[str]:
        kind, point, _ = target.lower().partition(".")
        if (kind and point) or not self._dss.NumCircuits:
            return {kind.strip()}
        active = self._dss.ActiveCircuit.ActiveDSSElement.Name.partition(".")[0]
        return {active.lower(), self._dss.ActiveClass.ActiveClassName.lower()}
