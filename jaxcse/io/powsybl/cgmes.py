"""A CGMES model: several RDF files, in an archive or a folder, each perhaps zipped on its own."""

import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from jaxcse.errors import InputError, listing
from jaxcse.grid.network import Network
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.convert import to_network
from jaxcse.io.powsybl.library import Iidm, load_grid
from jaxcse.io.text import check_size, read_bytes

MAX_NESTING = 3  # Of archives: a merged model holds each operator's, which holds each profile's

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"

# Equipment that a grid may lack and be whole: it has no impedance in the positive sequence, and no
# power. An equivalent injection becomes part of the boundary line that ends at it.
_INERT = (
    "BusbarSection", "Junction", "Breaker", "Disconnector", "DisconnectingCircuitBreaker", "Fuse",
    "GroundDisconnector", "Jumper", "LoadBreakSwitch", "Switch", "Ground", "GroundingImpedance",
    "PetersenCoil", "EquivalentInjection",
)  # fmt: skip


def read_cgmes(path: Path, name: str) -> Network:
    """The network of the files in an archive or a folder."""
    inventory, size = _Inventory(), 0
    files: dict[str, bytes] = {}
    for place, content in _documents(path):
        check_size(path, size := size + len(content))
        if inventory.read(place, content):
            files[f"model_{len(files)}.xml"] = content
    if not files:
        what = "a folder, not a network file" if path.is_dir() else "an archive"
        raise InputError(f"{path}: this is {what}, and it holds no CGMES files.")
    inventory.check_profiles(path)
    grid = load_grid(path, "CGMES", files)
    if lost := inventory.missing_from(grid):
        raise InputError(
            f"{path}: pypowsybl leaves out {listing(lost, 6)}. Either it does not know that class, "
            "or the file with the equipment's nodes is missing: the TP file, or the boundary set."
        )
    return to_network(grid, name, Buses(grid))


def _documents(path: Path) -> Iterator[tuple[str, bytes]]:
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


class _Inventory:
    """The equipment that the files describe, gathered in one pass over each."""

    def __init__(self) -> None:
        self.title: dict[str, tuple[str, str]] = {}  # The class and the name of every object
        self.equipment_of: dict[str, str] = {}  # For each terminal
        self.off: set[str] = set()  # Terminals that are open, and equipment out of service
        self.states: dict[str, set[str]] = defaultdict(set)  # The files that open or close each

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
        key = _key(element.get(f"{_RDF}ID") or element.get(f"{_RDF}about", ""))
        fields = {_local(child.tag): child for child in element}
        if (name := fields.get("IdentifiedObject.name")) is not None or key not in self.title:
            self.title[key] = _local(element.tag), "" if name is None else name.text or ""
        if (owner := fields.get("Terminal.ConductingEquipment")) is not None:
            self.equipment_of[key] = _key(owner.get(f"{_RDF}resource", ""))
        if "ACDCTerminal.connected" in fields:
            self.states[key].add(place)
        for flag in ("ACDCTerminal.connected", "Equipment.inService"):
            if flag in fields and (fields[flag].text or "").strip() == "false":
                self.off.add(key)

    def check_profiles(self, path: Path) -> None:
        """pypowsybl would take everything for connected, or mix the states of several hours."""
        if self.equipment_of and not self.states:
            raise InputError(f"{path}: there is no SSH file, which has the switching and the taps.")
        for places in self.states.values():
            if len(places) > 1:
                names = listing(sorted(PurePosixPath(place).name for place in places), 4)
                raise InputError(f"{path}: {names} are SSH files of one network. Keep one of them.")

    def missing_from(self, grid: Iidm) -> list[str]:
        """The class, the name and the identifier of connected equipment that the grid lacks."""
        imported = [*grid.get_identifiables().index, *grid.get_aliases().alias]
        known = {identifier.lstrip("_") for identifier in imported} | self.off
        connected = (key for terminal, key in self.equipment_of.items() if terminal not in self.off)
        lost = [key for key in dict.fromkeys(connected) if not known & {key, unquote_plus(key)}]
        titles = [(*self.title.get(key, ("equipment", "")), key) for key in lost]
        return [f"{kind} {name!r} ({key})" for kind, name, key in titles if kind not in _INERT]


def _key(reference: str) -> str:
    """The same for `_a1`, `#_a1` and `urn:uuid:a1`."""
    return reference.rpartition("#")[2].removeprefix("urn:uuid:").lstrip("_")


def _local(tag: str) -> str:
    return tag.rpartition("}")[2]
