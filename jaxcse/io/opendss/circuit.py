"""Solve the engine's circuit, and copy out its nodes and its elements, in volts and amperes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcse.errors import InputError, listing, warn
from jaxcse.grid.grounding import GROUND
from jaxcse.io.opendss.controls import Controlled, read_controls
from jaxcse.io.opendss.engine import Engine, solve

BASE_MVA = 1.0  # Of one conductor
MOST_NODES = 1_000_000
# Per unit, of a last solution with the controls as they were left. Rounding or a kink in a load's
# model may keep the steps above the first. The last is OpenDSS's default.
TOLERANCES = 1e-10, 1e-8, 1e-6, 1e-4
NO_CURRENT = 1e-7  # In siemens. An opened branch with less is out of service; with more, it charges
NO_VOLTAGE = 1.0  # In volts

_RATED = "load", "generator", "pvsystem", "storage", "indmach012"  # These have a `kva`
_MISSING = -2  # A node that only a disabled element has
_KM = 1, 1.609344, 0.3048, 1, 1e-3, 0.3048e-3, 25.4e-6, 1e-5, 1e-6  # In each of the engine's units


class Branch(NamedTuple):
    name: str
    nodes: np.ndarray  # (terminals, conductors): positions, or GROUND
    admittance: np.ndarray  # Square, over those, in siemens
    in_service: bool
    length_km: float
    wiring: np.ndarray  # As `nodes`, but with each node at every conductor that it has


class Device(NamedTuple):
    """A load, a generator or a source."""

    name: str
    nodes: np.ndarray
    current: np.ndarray  # Into it, at each of those
    admittance: np.ndarray  # A source's, in siemens: square, over one terminal. Others have none.
    rated_kva: float  # Of each phase, or 0 if the device has no rating


class Solved(NamedTuple):
    path: Path
    name: str
    node_names: list[str]
    base_kv: np.ndarray
    voltage: np.ndarray
    branches: list[Branch]
    sources: list[Device]
    loads: list[Device]  # The generators, PV systems and storage are among them
    controls: Controlled

    @property
    def devices(self) -> list[Device]:
        return self.sources + self.loads


def wired(devices: list[Device]) -> list[int]:
    return [k for each in devices for k in each.nodes.ravel().tolist() if k != GROUND]


def drawn_power(devices: list[Device], volts: np.ndarray) -> np.ndarray:
    """What these devices draw at each bus, in per unit."""
    current = np.zeros(len(volts) + 1, complex)  # The last is the ground's
    for each in devices:
        np.add.at(current, each.nodes, each.current)
    return volts * current[:-1].conj() / (1e6 * BASE_MVA)


def read_circuit(dss: Engine, path: Path) -> Solved:
    if not dss.NumCircuits:
        raise InputError(f"{path}: the script defines no circuit. Load the master file.")
    circuit = dss.ActiveCircuit
    if not solve(dss):
        warn(f"{path}: the regulators or capacitors never settle, and are taken as they last were.")
    if circuit.NumNodes > MOST_NODES:
        raise InputError(f"{path}: the circuit is over the limit of {MOST_NODES:,} nodes.")
    _settle(dss, path)

    names = _all_node_names(dss, path)
    position = {name: k for k, name in enumerate(names)}
    voltage, branches = _complex(circuit.YNodeVarray), {}
    element = circuit.ActiveCktElement
    devices = [
        _device(element, n, position) for n in _each(dss, "TPCClass", path) if element.Enabled
    ]
    sources = [each for each in devices if each.admittance.size]
    loads = [each for each in devices if not each.admittance.size]

    idle = []
    for name in _each(dss, "TPDClass", path):
        branches[name] = _branch(circuit, name, position, True) if element.Enabled else None
        if (found := branches[name]) is None or abs(found.admittance).max() < NO_CURRENT:
            idle.append(name)
    base_kv, controls = _bases(dss, names), read_controls(dss, branches)
    for name in _closed(dss, idle):
        branches[name] = _branch(circuit, name, position, False)
    if idle and (is_dark := _is_dark(names, voltage)).any():
        dss.Text.Command = "calcvoltagebases"  # With no voltage, a site got any base at all
        base_kv = np.where(is_dark, _bases(dss, names), base_kv)
    kept = [each for each in branches.values() if each and (each.nodes != _MISSING).all()]
    return Solved(path, circuit.Name, names, base_kv, voltage, kept, sources, loads, controls)


def _device(element: Any, name: str, position: dict[str, int]) -> Device:
    kind, nodes = name.partition(".")[0], _nodes(element, position)
    current, count = _complex(element.Currents).reshape(nodes.shape), nodes.shape[1]
    admittance, rating = np.zeros((0, 0)), 0.0
    if kind == "vsource":
        admittance = _complex(element.Yprim).reshape(2 * count, -1).T[:count, :count]
    elif kind in _RATED:
        rating = abs(float(element.Properties("kva").Val)) / element.NumPhases
    return Device(name.lower(), nodes, current, admittance, rating)


def _is_dark(names: list[str], volts: np.ndarray) -> np.ndarray:
    """Whether each node's whole site is without a voltage."""
    sites = np.array([name.rpartition(".")[0] for name in names])
    return ~np.isin(sites, sites[abs(volts) > NO_VOLTAGE])


def _settle(dss: Engine, path: Path) -> None:
    solution = dss.ActiveCircuit.Solution
    for tolerance in TOLERANCES if solution.Converged else ():
        dss.Text.Command = f"set controlmode=off tolerance={tolerance}"
        solve(dss)
        if solution.Converged and np.isfinite(dss.ActiveCircuit.YNodeVarray).all():
            return
    raise InputError(f"{path}: OpenDSS finds no power flow for the circuit.")


def _each(dss: Engine, family: str, path: Path) -> Iterator[str]:
    """Make each element of a family of classes the active one, disabled or not. Yields its name
    as the engine spells it, whose lower case is not always Python's."""
    for kind in dss.Classes:
        dss.SetActiveClass(kind)
        if dss.ActiveClass.ActiveClassParent == family and dss.ActiveClass.Count:
            names = dss.ActiveClass.AllNames
            if twice := _repeated(f"{kind}.{name.lower()}" for name in names):
                raise InputError(f"{path}: more than one element is called {listing(twice)}.")
            for name in names:
                dss.ActiveCircuit.SetActiveElement(whole := f"{kind.lower()}.{name}")
                yield whole


def _complex(pairs: Any) -> np.ndarray:
    return np.array(pairs, float).view(complex)


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _node_names(element: Any) -> dict[int, str]:
    """The names of an element's nodes, by the engine's numbers for them. The ground is 0.

    A node that two terminals share lies at the later one's bus. See `_at_last_terminals`.
    """
    sites, conductors = element.BusNames, element.NumConductors
    nodes = enumerate(zip(element.NodeRef.tolist(), element.NodeOrder.tolist(), strict=True))
    return {
        number: f"{sites[k // conductors].partition('.')[0].lower()}.{node}"
        for k, (number, node) in nodes
        if number
    }


def _all_node_names(dss: Engine, path: Path) -> list[str]:
    """In the engine's order. Its own list is in upper case, which loses letters such as µ."""
    circuit, element = dss.ActiveCircuit, dss.ActiveCircuit.ActiveCktElement
    names = dict(enumerate(map(str.lower, circuit.YNodeOrder), 1))
    for family in "TPCClass", "TPDClass":
        for _ in _each(dss, family, path):
            if element.Enabled:
                names |= _node_names(element)
    if twice := _repeated(names.values()):
        raise InputError(f"{path}: bus {listing(twice)} is spelled in two letter cases. Use one.")
    return list(names.values())


def _nodes(element: Any, position: dict[str, int]) -> np.ndarray:
    names = _node_names(element)
    nodes = [position.get(names[k], _MISSING) if k else GROUND for k in element.NodeRef.tolist()]
    return np.reshape(nodes, (element.NumTerminals, -1))


def _branch(circuit: Any, name: str, position: dict[str, int], in_service: bool) -> Branch:
    element, length = circuit.ActiveCktElement, 0.0
    nodes = wiring = _nodes(element, position)
    admittance = _complex(element.Yprim).reshape(nodes.size, nodes.size).T
    if name.startswith("autotrans."):
        nodes, admittance = _at_last_terminals(nodes, admittance)
    if name.startswith("line."):
        lines = circuit.Lines
        lines.Name = name.partition(".")[2]
        length, unit = lines.Length, lines.Units
        if not unit and lines.LineCode:
            circuit.LineCodes.Name = lines.LineCode
            unit = circuit.LineCodes.Units
        length *= _KM[unit]
    return Branch(name.lower(), nodes, admittance, in_service, length, wiring)


def _at_last_terminals(nodes: np.ndarray, admittance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same branch with each node as one conductor, the last that has it. The low side's nodes
    of an autotransformer are also the far ends of its series winding, in the first terminal."""
    flat = nodes.ravel()
    last = {node: conductor for conductor, node in enumerate(flat.tolist())}
    gather = np.eye(len(flat))[[last[node] for node in flat.tolist()]]
    kept = np.where(gather.diagonal(), flat, GROUND)
    return kept.reshape(nodes.shape), gather.T @ admittance @ gather


def _closed(dss: Engine, names: list[str]) -> Iterator[str]:
    """Put these branches in service, for their admittances, and make each the active one."""
    circuit, element = dss.ActiveCircuit, dss.ActiveCircuit.ActiveCktElement
    for name in names:
        circuit.SetActiveElement(name)
        element.Enabled = True
        for terminal in range(element.NumTerminals):
            element.Close(terminal + 1, 0)
        if name.startswith("capacitor."):
            circuit.Capacitors.Name = name.partition(".")[2]
            circuit.Capacitors.Close()
    if names:
        dss.Text.Command = "makebuslist"
        circuit.Solution.BuildYMatrix(2, True)  # The whole matrix, with room for new nodes
    for name in names:
        circuit.SetActiveElement(name)
        yield name


def _bases(dss: Engine, names: list[str]) -> np.ndarray:
    """Each node's base, line to ground. Where the script sets none, the engine chooses among the
    ratings of the sources and the windings."""
    circuit, bus = dss.ActiveCircuit, dss.ActiveCircuit.ActiveBus

    def given() -> dict[str, float]:
        found = {}
        for k in range(circuit.NumBuses):
            circuit.SetActiveBusi(k)
            found[bus.Name.lower()] = bus.kVBase
        return found

    if not all((bases := given()).values()):
        ratings = [*_ratings(dss), *(kv * 3**0.5 for kv in set(bases.values()) if kv)]
        circuit.Settings.VoltageBases = sorted(set(ratings))
        dss.Text.Command = "calcvoltagebases"
        bases = {site: bases.get(site) or kv for site, kv in given().items()}
    return np.array([bases[name.rpartition(".")[0]] for name in names])


def _ratings(dss: Engine) -> Iterator[float]:
    """In kV, line to line. A single winding may lie between two lines, or from one to ground."""
    circuit = dss.ActiveCircuit
    for source in circuit.Vsources:
        yield source.BasekV * (3**0.5 if source.Phases == 1 else 1)
    for kind in "transformer", "autotrans":
        dss.SetActiveClass(kind)
        for _ in dss.ActiveClass:
            element = circuit.ActiveCktElement
            for kv in map(float, element.Properties("kvs").Val.strip("[], ").split(",")):
                yield from (kv, kv * 3**0.5)[: 1 + (element.NumPhases == 1)]
