"""What the RDF files of a CGMES model say that pypowsybl's grid does not."""

import io
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from pathlib import Path, PurePosixPath
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from jaxcse.errors import InputError, listing

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_OBJECT = re.compile(rb"""<([\w:]+)\s[^>]*?:(?:ID|about)=["']([^"']*)[^>]*(?<!/)>.*?</\1>""", re.S)

NODES = "Terminal.ConnectivityNode", "Terminal.TopologicalNode"
_CONNECTED = "ACDCTerminal.connected", "Terminal.connected"  # Older models have the second, in TP
_KEPT = {
    "IdentifiedObject.name", "Equipment.inService", "Terminal.ConductingEquipment", *NODES,
    *_CONNECTED, "ACDCTerminal.sequenceNumber", "TransformerEnd.Terminal",
    "TransformerEnd.endNumber", "PowerTransformerEnd.PowerTransformer",
    "PowerTransformerEnd.phaseAngleClock", "EquivalentBranch.r21", "EquivalentBranch.x21",
}  # fmt: skip


class Inventory:
    """Some properties of a model's objects, gathered in one pass over each file. An object goes by
    its `key`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.class_of: dict[str, str] = {}
        self.values: dict[str, dict[str, str]] = defaultdict(dict)  # By property, then by object
        self._states: dict[str, set[str]] = defaultdict(set)  # The files that switch each terminal

    def read(self, place: str, content: bytes) -> bool:
        """Whether it is an RDF file."""
        try:
            events = ElementTree.iterparse(io.BytesIO(content), ("start", "end"))
            root = next(events)[1]
            if root.tag != f"{_RDF}RDF":
                return False
            depth = 0
            for event, element in events:
                depth += 1 if event == "start" else -1
                if event == "end" and depth == 0:
                    self._note(place, element)
                    root.clear()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(f"{place}: the XML is cut off or damaged: {error}.") from None
        return True

    def _note(self, place: str, element: ElementTree.Element) -> None:
        subject = key(element.get(f"{_RDF}ID") or element.get(f"{_RDF}about", ""))
        if f"{_RDF}ID" in element.attrib or subject not in self.class_of:
            self.class_of[subject] = _local(element.tag)
        for child in element:
            if (name := _local(child.tag)) in _KEPT:
                self.values[name][subject] = child.get(f"{_RDF}resource", child.text or "").strip()
            if name in _CONNECTED:
                self._states[subject].add(place)

    def links(self, name: str) -> dict[str, str]:
        """For each object with a property that refers to another object, that object."""
        return {subject: key(reference) for subject, reference in self.values[name].items()}

    def numbers(self, name: str) -> dict[str, float]:
        numbers = {}
        for subject, text in self.values[name].items():
            try:
                numbers[subject] = float(text)
            except ValueError:
                numbers[subject] = math.nan
            if not math.isfinite(numbers[subject]):
                where = f"{self.path}: {name} of {self.title(subject)}"
                raise InputError(f"{where} is {text[:40]!r}, but must be a number.")
        return numbers

    def title(self, subject: str) -> str:
        name = self.values["IdentifiedObject.name"].get(subject, "")
        return f"{self.class_of.get(subject, 'equipment')} {name!r} ({subject})"

    def out_of_service(self) -> set[str]:
        return self._denied("Equipment.inService")

    def open_terminals(self) -> set[str]:
        """Those that are not connected, and those of equipment that is out of service."""
        off, owners = self.out_of_service(), self.links("Terminal.ConductingEquipment")
        return {terminal for terminal in owners if owners[terminal] in off} | self._denied(
            *_CONNECTED
        )

    def _denied(self, *flags: str) -> set[str]:
        pairs = (pair for flag in flags for pair in self.values[flag].items())
        return {subject for subject, text in pairs if text.lower() in ("false", "0")}

    def check_profiles(self) -> None:
        """pypowsybl would take everything for connected, or mix the states of several hours."""
        if self.values["Terminal.ConductingEquipment"] and not self._states:
            raise InputError(
                f"{self.path}: there is no SSH file, which has the switching and the taps."
            )
        for places in self._states.values():
            if len(places) > 1:
                names = listing(sorted(PurePosixPath(place).name for place in places), 4)
                raise InputError(
                    f"{self.path}: {names} are SSH files of one network. Keep one of them."
                )


def key(reference: str) -> str:
    """The same for `_a1`, `#_a1` and `urn:uuid:a1`, whose escapes pypowsybl decodes."""
    return plain(unquote_plus(reference.rpartition("#")[2]))


def plain(identifier: str) -> str:
    """The key of an object that has this identifier in a grid."""
    return identifier.removeprefix("urn:uuid:").lstrip("_")


def rewritten(
    files: Mapping[str, bytes], subjects: Collection[str], edit: Callable[[str, bytes], bytes]
) -> dict[str, bytes]:
    """The files, with each element that describes one of the subjects passed through `edit`. All
    else stays to the byte, since pypowsybl tells a model's version by its namespaces."""

    def replace(element: re.Match[bytes]) -> bytes:
        subject = key(element[2].decode(errors="replace"))
        return edit(subject, element[0]) if subject in subjects else element[0]

    return {name: _OBJECT.sub(replace, content) for name, content in files.items()}


def _local(tag: str) -> str:
    return tag.rpartition("}")[2]
