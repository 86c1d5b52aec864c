"""The further unknowns of an estimator, and the meters that they and the sources bring.

grid/unknowns/states.py explains unknowns and products. Each unknown gets a meter for its prior, and
each product a constrained meter for its law. A meter whose rows have common errors reads those as
further ports. With none of these, the functions here add nothing to a plan.
"""

import dataclasses

import numpy as np

from jaxcse._arrays import constant
from jaxcse._padding import padded
from jaxcse.errors import InputError, listing
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.topology import Topology
from jaxcse.grid.unknowns.states import Unknowns
from jaxcse.measurements import functions
from jaxcse.measurements.common import CommonErrors
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.kinds import CUSTOM_CODE, RECTANGULAR
from jaxcse.planning.grounding import rule_sigmas
from jaxcse.planning.groups import Arrangement, Group, group_of
from jaxcse.planning.meters import Meters, Source, new_meters
from jaxcse.planning.options import Taps
from jaxcse.planning.plan import Plan, Priors

TAP_SIGMA = 0.1  # A tap changer's usual range, either way, for a network that gives none
CAPACITOR_SIGMA = 1.0  # Switching changes a capacitor by its admittance, or by its open steps.

# A law's multiplier holds it exactly, so its term in the gain matrix need only keep the pivots from
# vanishing. At the full stiffness of a constraint, that term would bend the weak direction of a tap
# so much that no factor could be reused. This multiplies the constraint scale.
LAW_SLACK = 100.0

PRIOR = Signature(functions.first_port, 1, 0, False, b"prior")
PRODUCT_LAW = Signature(functions.product_law, 4, 0, False, b"product law")


def with_unknowns(circuit: Circuit, taps: Taps, common: CommonErrors) -> Circuit:
    """The circuit with the states and the ports of these taps and these common errors."""
    topology, controls = circuit.topology, circuit.topology.controls
    tapped, sigma = _chosen_taps(topology, taps)
    capacitors = np.flatnonzero(controls.is_switched & (taps != "none"))
    n_drifts = topology.sources.spread.shape[1]
    if not len(branch := np.append(tapped, capacitors)) + len(common) + n_drifts:
        return circuit

    control = np.full(len(topology.branch_ids), -1)
    control[branch] = np.arange(len(branch))
    own = control[topology.conductor_branch]
    conductor = np.flatnonzero((own >= 0) & (controls.leader == np.arange(len(own))))
    conductor = conductor[np.argsort(own[conductor], kind="stable")]
    unknowns = Unknowns(
        first_state=circuit.n_states,
        first_port=len(circuit.port_bus),
        branch=branch,
        sigma=np.append(sigma, np.maximum(CAPACITOR_SIGMA, controls.highest[capacitors] - 1)),
        n_taps=len(tapped),
        conductor=conductor,
        control=own[conductor],
        n_errors=len(common),
        error=common.error,
        slot=2 * common.row + common.is_gain[common.error],
        n_drifts=n_drifts,
    )
    return dataclasses.replace(circuit, unknowns=unknowns)


def _chosen_taps(topology: Topology, taps: Taps) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the branches, and the sigmas of their priors, each (taps,)."""
    controls, position = topology.controls, topology.branch_position
    if isinstance(taps, str):
        branches = np.flatnonzero(controls.is_regulator & (taps == "auto"))
        given = np.full(len(branches), np.nan)
    else:
        if missing := [repr(name) for name, _ in taps if name not in position]:
            raise InputError(f"taps: the network has no branch {listing(missing)}.")
        branches = np.array([position[name] for name, _ in taps], int)
        given = np.array([sigma for _, sigma in taps], float)
    if len(fixed := branches[~controls.has_tap[branches]]):
        names = listing(topology.branch_ids[k] for k in fixed)
        if not controls.is_regulator[fixed].any():
            raise InputError(f"taps: {names} is no transformer with a tap that can be estimated.")
        raise InputError(
            f"The tap of {names} cannot be estimated: its regulators move two windings, or its "
            "windings close a loop. To keep it as the script leaves it, give its RegControl "
            "maxtapchange=0, or leave it out of `taps`."
        )
    reach = (controls.highest - controls.lowest)[branches] / 2
    return branches, np.where(np.isnan(given), np.where(reach > 0, reach, TAP_SIGMA), given)


def source_meters(circuit: Circuit, scales: np.ndarray) -> Meters:
    """A meter for each phase of each source. `scales` has each port's constraint scale."""
    bus = circuit.topology.sources.of_voltages.heads
    meters = new_meters(RECTANGULAR.code, Source.BEHIND_SOURCE, -1, circuit.source_ports, bus, -1)
    return _constrained(meters, scales)


def busbar_meters(circuit: Circuit, scales: np.ndarray) -> Meters:
    """A meter for the law of each sum of grid/unknowns/busbars.py."""
    ports, bus = circuit.busbars.law_ports, circuit.busbars.bus
    return _constrained(
        new_meters(RECTANGULAR.code, Source.PRODUCT_LAW, -1, ports, bus, -1), scales
    )


def further_groups(circuit: Circuit, modes: np.ndarray, scales: np.ndarray) -> list[Group]:
    """The group of the products' laws and that of the priors, unless they are empty. The priors
    are those of the unknowns, and then those of the common `modes` that can move."""
    unknowns, topology = circuit.unknowns, circuit.topology
    port = np.append(unknowns.state_port(unknowns.states), circuit.grounding_ports[modes])
    bus = np.append(np.zeros(len(unknowns), int), topology.grounding.modes.heads[modes])
    priors = new_meters(CUSTOM_CODE, Source.PRIOR, -1, port, bus, -1)

    conductor, link = product_places(circuit)
    control = np.append(unknowns.control, unknowns.control[: len(unknowns.tapped)])
    share = unknowns.share_ports[control]
    ports = [
        unknowns.state_port(unknowns.products),
        unknowns.total_ports,
        share,
        np.where(control < unknowns.n_taps, share, unknowns.zero_port),
    ]
    at = topology.conductor_bus[conductor]
    laws = new_meters(CUSTOM_CODE, Source.PRODUCT_LAW, -1, np.stack(ports, 1), at, link)
    groups = group_of(_constrained(laws, LAW_SLACK * scales), PRODUCT_LAW), group_of(priors, PRIOR)
    return [group for group in groups if len(group.meters)]


def product_places(circuit: Circuit) -> tuple[np.ndarray, np.ndarray]:
    """Each product's conductor, and the link that must be in service for it, or -1: a capacitor
    may be on although the network has it off. A tapped conductor has the number of its link."""
    unknowns = circuit.unknowns
    link = np.where(unknowns.control < unknowns.n_taps, unknowns.conductor, -1)
    return np.append(unknowns.conductor, unknowns.tapped), np.append(link, unknowns.tapped)


def _constrained(meters: Meters, scales: np.ndarray) -> Meters:
    scale = scales[meters.ports].max(axis=1, keepdims=True)
    return dataclasses.replace(meters, scale=scale.repeat(2, axis=1))


def with_error_ports(group: Group, unknowns: Unknowns) -> Group:
    """The group with a port for each kind of common error that a part of its meters has."""
    if not unknowns.n_errors:
        return group
    meters, slots = group.meters, [(is_gain, part) for is_gain in (False, True) for part in (0, 1)]
    every = {slot: unknowns.error_port(meters.rows[:, slot[1]], slot[0]) for slot in slots}
    needed = {slot: port for slot, port in every.items() if (port != unknowns.zero_port).any()}
    ports = np.column_stack([meters.ports, *needed.values()]).astype(np.int32)
    return group._replace(meters=dataclasses.replace(meters, ports=ports), errors=tuple(needed))


def completed(plan: Plan, circuit: Circuit, found: Arrangement, holds_every_source: bool) -> Plan:
    """The padded plan, with the common errors, the priors and the sources filled in."""
    groups = tuple(
        dataclasses.replace(
            table,
            errors=group.errors,
            priors=_priors(circuit, group, len(table.site)) if group.function is PRIOR else None,
        )
        for table, group in zip(plan.groups, found.groups, strict=False)
    )
    holds = constant(holds_every_source) if len(circuit.topology.sources) else None
    return dataclasses.replace(plan, groups=groups, holds_every_source=holds)


def _priors(circuit: Circuit, group: Group, size: int) -> Priors:
    unknowns, topology = circuit.unknowns, circuit.topology
    site, controls = group.meters.site, len(unknowns.branch)
    own = padded(unknowns.sigma, len(unknowns), 1)  # A drift is standard normal.
    by_bus, is_unknown = np.ones(circuit.n_buses), site < len(unknowns)
    by_bus[topology.grounding.modes.heads] = rule_sigmas(topology)
    sigma = np.where(is_unknown, padded(own, len(site))[site], by_bus[group.meters.bus[:, 0]])
    is_error = (site >= controls) & (site < controls + unknowns.n_errors)
    error = np.where(is_error, site - controls, -1).astype(np.int32)
    return Priors(padded(sigma, size, 1), padded(error, size, -1), padded(is_unknown, size))
