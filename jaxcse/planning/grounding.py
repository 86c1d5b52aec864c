"""The equations and the exceptions that come from a network's neutrals and floating voltages.

grid/grounding.py explains modes, rules and returns. A balanced network has none of them, and no
neutrals, so there these functions add no meter and change nothing.
"""

import numpy as np

from jaxcse.grid.circuit import Circuit
from jaxcse.grid.grounding import Forms, Grounding
from jaxcse.grid.topology import Topology
from jaxcse.measurements.kinds import (
    ANGLE,
    MAGNITUDE,
    RECTANGULAR,
    VOLTAGE_KINDS,
    WITH_VOLTAGE,
    Kind,
)
from jaxcse.measurements.layout import Layout, Span
from jaxcse.planning.meters import Meters, Source, new_meters

# Readings see a mode along one line only, if their directions agree this well. 1 is perfectly.
PARALLEL = 0.9

# These give the sigma of a mode's rule, in per unit.
LOADED_SIGMA = 0.3  # A load to ground that moved a mode much further would ground a phase.
UNBALANCE = 0.02  # The loads change the voltages' balance by about this, which asymmetry passes on.
REGULATED_SIGMA = 0.02  # A regulator between two phases moves the mode by a third of its tap.
LEAST_SIGMA = 1e-5  # A rule with a smaller sigma is exact.


def is_blind_to_current(grounding: Grounding, meters: Meters) -> np.ndarray:
    """(meters,) Whether each meter reads a power at a neutral. That is about 0 whatever the
    current, so it cancels no zero injection."""
    return meters.has(*WITH_VOLTAGE) & grounding.is_neutral[meters.bus[:, 0]]


def needs_neutral(grounding: Grounding, meters: Meters) -> np.ndarray:
    """(meters,) Whether each meter must wait, as an ammeter does, for the voltage of a neutral.

    A neutral starts at 0, where a lone magnitude or angle has no useful derivative. A voltmeter
    from a riding phase to the ground also fits the mirror image of its neutral's voltage.
    """
    bus, riders = meters.bus[:, 0], [phase for phase, _ in grounding.riders]
    at_neutral = meters.has(MAGNITUDE, ANGLE) & grounding.is_neutral[bus]
    is_to_ground = meters.has(MAGNITUDE) & (meters.ports[:, 0] == bus)
    return at_neutral | (is_to_ground & np.isin(bus, riders))


def independent_zeros(grounding: Grounding, zeros: np.ndarray) -> np.ndarray:
    """The buses of the zero injections, without those that the others imply.

    No current drives a mode, so the injections along it add up to 0 whatever the state. If zero
    injections and returns already hold each of those, one zero injection is too many.
    """
    modes, returns, bus = grounding.modes, grounding.returns, np.arange(len(grounding.is_neutral))
    is_idle = np.isin(bus, zeros)
    is_held = is_idle | np.isin(bus, returns.bus)
    for moved, _ in map(modes.__getitem__, range(len(modes))):
        if is_held[moved].all() and is_idle[moved].any() and _returns_follow(returns, moved):
            spare = moved[is_idle[moved].argmax()]
            is_idle[spare] = is_held[spare] = False
    return np.flatnonzero(is_idle)


def _returns_follow(returns: Forms, moved: np.ndarray) -> bool:
    """Whether a mode that moves these buses moves all the buses of each return that it touches."""
    touched = np.unique(returns.form[np.isin(returns.bus, moved)])
    return bool(np.isin(returns.bus[np.isin(returns.form, touched)], moved).all())


def grounding_meters(
    circuit: Circuit, layout: Layout, present: np.ndarray
) -> tuple[Meters, np.ndarray]:
    """A meter for each return, and for the rule of each mode that the `present` rows leave open.
    If such a mode can move, its rule is only a prior, and the second result lists the mode."""
    grounding = circuit.topology.grounding
    is_open = ~_is_read(circuit.topology, layout, present)
    is_moved = rule_sigmas(circuit.topology) > LEAST_SIGMA
    is_needed = np.append(is_open & ~is_moved, np.ones(len(grounding.returns), bool))
    bus = np.append(grounding.modes.heads, grounding.returns.heads)[is_needed]
    ports = circuit.grounding_ports[is_needed]
    meters = new_meters(RECTANGULAR.code, Source.OHMS_LAW, -1, ports, bus, -1)
    return meters, np.flatnonzero(is_open & is_moved)


def rule_sigmas(topology: Topology) -> np.ndarray:
    """(modes,) How far each mode may lie from its rule, as a standard deviation."""
    grounding, modes = topology.grounding, topology.grounding.modes
    sigma = UNBALANCE * np.array(grounding.asymmetry)
    for branch in np.flatnonzero(topology.controls.is_regulator) if len(modes) else ():
        buses = np.unique(topology.conductor_bus[topology.conductor_branch == branch])
        is_inside = np.bincount(modes.form, np.isin(modes.bus, buses)) == len(buses)
        sigma = np.maximum(sigma, REGULATED_SIGMA * is_inside)
    sigma[list(grounding.moved_modes)] = LOADED_SIGMA
    return np.minimum(sigma, LOADED_SIGMA)


def _is_read(topology: Topology, layout: Layout, present: np.ndarray) -> np.ndarray:
    """(modes,) Whether readings of voltages to ground see each mode in two directions.

    A reading sees a mode's complex size along some unit phasor d. The sum of d^2 over the readings
    is as large as their number only if all the d lie on one line.
    """
    n = len(topology.bus_ids)
    rows = present & np.isin(layout.kind, VOLTAGE_KINDS) & (layout.span == Span.ONE)
    bus, kind = layout.index[rows], layout.kind[rows]
    squared = np.where(
        np.isin(kind, (Kind.VM, Kind.VM_SQUARED, Kind.VA)), np.sign(topology.start[bus]) ** 2, 1
    )
    squared *= np.where(np.isin(kind, (Kind.VA, Kind.V_IM)), -1, 1)
    np.add.at(by_bus := np.zeros(n, complex), bus, squared)
    rotation = topology.grounding.modes.matrix(n)
    rotation.data = np.sign(rotation.data.conj()) ** 2
    return abs(rotation @ by_bus) < PARALLEL * (abs(rotation) @ np.bincount(bus, abs(squared), n))
