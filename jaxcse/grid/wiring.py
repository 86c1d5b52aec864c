"""What planning needs of a network of either kind: its circuit, its islands and its start."""

from typing import Any

import numpy as np

from jaxcse.grid.circuit import Circuit, build_circuit
from jaxcse.grid.conductors import feeder_circuit
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.islands import Islands, find_islands


def wire(network: Any) -> tuple[Circuit, Islands]:
    """Of a network of NumPy arrays."""
    if isinstance(network, Feeder):
        return feeder_circuit(network, np.asarray(network.admittance)), islands_of(network)
    impedance = network.r + 1j * network.x
    return build_circuit(network.topology, impedance, network.series_asymmetry), islands_of(network)


def islands_of(network: Any) -> Islands:
    topology = network.topology
    if isinstance(network, Feeder):
        in_service = np.asarray(network.in_service)[topology.conductor_branch]
        return find_islands(topology, in_service, *np.zeros((2, len(in_service))))
    return find_islands(topology, network.in_service, network.r + 1j * network.x, network.shift)


def flat_start(network: Any, islands: Islands) -> tuple[np.ndarray, np.ndarray]:
    """The voltages if no load drew a current, and the buses that keep their angles."""
    topology, reference = network.topology, islands.reference
    if isinstance(network, Feeder):
        return feeder_start(topology.start, topology.source_site, reference)
    angle = islands.no_load_angle(network.shift)
    flat = np.exp(1j * (angle + (topology.case_va - angle)[reference]))
    return flat, reference == np.arange(len(reference))


def feeder_start(start: Any, source_site: Any, reference: Any) -> tuple[Any, Any]:
    """`flat_start`, on arrays of any library. Every node of an island's first source keeps its
    angle. In an island with no source, the reference alone does, and is scaled to size 1."""
    size, is_source = abs(start[reference]), source_site >= 0
    is_reference = reference == np.arange(len(reference))
    anchor = is_reference | (is_source & (source_site == source_site[reference]))
    return start / (size + (size == 0)), anchor & (start != 0)


def branch_impedance(network: Any) -> np.ndarray:
    """The size of each branch's series impedance; on a feeder, by its largest admittance."""
    if isinstance(network, Feeder):
        starts = network.topology.first_entry[:-1]
        return 1 / np.maximum.reduceat(abs(np.asarray(network.admittance)), starts).clip(1e-30)
    return np.hypot(np.asarray(network.r), np.asarray(network.x))
