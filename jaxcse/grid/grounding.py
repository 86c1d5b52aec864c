"""How a feeder stands to ground: its no-load voltages, its neutrals, and the voltages that float.

A *mode* is a pattern of voltages that drives no current, such as an equal rise of all the nodes
behind a delta winding. No power or current can tell its size, so a *rule* fixes it: at the site
nearest the source, the mode keeps the share of the voltages that it has in the solved case. For a
symmetrical delta that share is 0, so the three voltages to ground add up to 0. A load to
ground moves a mode, and so do phases that differ in their admittance to ground. The mode's rule is
then only a prior.

A *return* is the equation that a neutral carries back the currents of its loads, where those have
no path to ground. A *tie* joins two buses, or a bus and the ground, without a transformer, and a
*section* is a set of sites that ties hold together.

A service's neutral may be bonded to that of a higher voltage, whose few dozen volts to ground are
then a large share of the service's own. The service's phases *ride* on that neutral.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from jaxcse._structure import Structure
from jaxcse.grid.graph import components

GROUND = -1  # This stands for the ground in an array of buses.

# A live bus with less than this share of its section's voltage lies near the ground.
NEAR_GROUND = 0.25
NO_LEVEL = 1e-4  # Per unit. A section with less voltage than this is taken to be at 1 pu.

# A mode drives less than this share of a transformer's short-circuit current. The magnetising
# current is some 1e-4 of that current, and OpenDSS's shunts against a singular matrix draw 1e-8.
FLOATS = 1e-3
IN_MODE = 0.01  # A bus takes part in a mode if it moves by this share of the largest move.
HIGHER_BASE = 2.0  # Sections that share a neutral differ if their bases differ by this factor.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forms(Structure):
    """Sparse linear forms of an array that goes by bus. The fields are (entries,), by form."""

    form: np.ndarray  # The form that the entry belongs to
    bus: np.ndarray
    weight: np.ndarray  # Complex

    @classmethod
    def of(cls, each: list[tuple[np.ndarray, np.ndarray]]) -> "Forms":
        """The forms that have these buses and weights."""
        form = np.repeat(np.arange(len(each)), [len(bus) for bus, _ in each])
        bus = np.concatenate([np.zeros(0, int), *(bus for bus, _ in each)])
        return cls(form, bus, np.concatenate([np.zeros(0, complex), *(w for _, w in each)]))

    def __len__(self) -> int:
        return int(self.form.max(initial=-1)) + 1

    def __getitem__(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        own = slice(*np.searchsorted(self.form, [k, k + 1]))
        return self.bus[own], self.weight[own]

    @property
    def heads(self) -> np.ndarray:
        """(forms,) The first bus of each form."""
        return self.bus[np.unique(self.form, return_index=True)[1]]

    def matrix(self, n_buses: int) -> sparse.csr_array:
        return sparse.csr_array((self.weight, (self.form, self.bus)), (len(self), n_buses))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grounding(Structure):
    """A network's neutrals and grounding equations. A balanced network has none of either."""

    no_load: np.ndarray  # (buses,) The complex voltages with no load, and the sources at 1 pu
    is_neutral: np.ndarray  # (buses,)
    modes: Forms  # How far each mode moves its buses. No other mode moves a mode's first bus.
    rules: Forms  # For each mode, a form of the voltages that must be 0
    returns: Forms  # Forms of the injections that must be 0. The first bus of each is a neutral.
    moved_modes: tuple[int, ...] = ()  # The modes that have a load to ground
    asymmetry: tuple[float, ...] = ()  # For each mode, as `_asymmetry` gives it
    riders: tuple[tuple[int, int], ...] = ()  # Each phase that rides on a neutral, and that neutral


class Elements(NamedTuple):
    """What `find_grounding` needs of the branches and the loads."""

    closed: sparse.csr_array  # (buses, buses) The admittance matrix of the branches in service
    every: sparse.csr_array  # (buses, buses) The admittance matrix of all the branches
    windings: sparse.csr_array  # (any, buses) The transformers' matrices, each scaled to size 1
    ties: np.ndarray  # (ties, 2) The two buses of each tie, of which one may be GROUND
    wires: np.ndarray  # (any, 2) Those of the ties that are conductors of lines
    loops: np.ndarray  # (any, 2) The buses, or GROUND, between which a load or a source lies
    coils: np.ndarray  # (any, 2) The buses, or GROUND, that one winding joins
    stars: np.ndarray  # (any, 2) A star point that only its devices join to the rest, and a phase


def find_grounding(
    elements: Elements, sources: np.ndarray, voltage: np.ndarray, kv: np.ndarray, site: np.ndarray
) -> Grounding:
    """`sources` lists the sources' buses. The solved case's `voltage`, the base voltage `kv` and
    the `site` are each (buses,)."""
    hops = _hops(elements.closed, elements.stars, sources)
    live = np.isfinite(hops)
    level = section_levels(elements.ties, voltage, site)
    modes = _modes(elements, sources, hops, kv)
    rules = Forms.of(
        [_rule(*modes[k], voltage, level, site, sources[0]) for k in range(len(modes))]
    )

    phasors = voltage[sources] / abs(voltage[sources])
    no_load = _no_load(elements.closed, rules, sources, phasors, live)
    is_neutral = live & _is_neutral(elements.wires, no_load / level)
    riders = _riders(elements.ties, is_neutral, kv, site)

    # A phase that is cut off counts as a neutral, if its loads pull it down in the solved case.
    is_low = live & (abs(voltage / level) < NEAR_GROUND)
    is_neutral |= is_low & ~np.isin(np.arange(len(kv)), [bus for bus, _ in riders])
    if not live.all():  # A later call may close a switch, so dead buses need voltages too.
        reached = np.isfinite(_hops(elements.every, elements.stars, sources))
        no_load[~live] = _no_load(elements.every, rules, sources, phasors, reached)[~live]
        is_neutral |= reached & ~live & (abs(no_load) < NEAR_GROUND)
    label, ground = _classes(elements.loops, len(kv))
    moved = tuple(np.unique(modes.form[label[modes.bus] == ground]).tolist())
    returns = _returns(elements.loops, is_neutral)
    asymmetry = _asymmetry(elements.closed, rules, sources, phasors, live)
    return Grounding(no_load, is_neutral, modes, rules, returns, moved, asymmetry, riders)


def is_grounded(elements: Elements) -> np.ndarray:
    """(buses,) Whether ties, loads and windings lead from each bus to the ground."""
    pairs = np.vstack([elements.ties, elements.loops, elements.coils])
    label, ground = _classes(pairs, elements.closed.shape[0])
    return label == ground


def _is_neutral(wires: np.ndarray, no_load: np.ndarray) -> np.ndarray:
    """(buses,) Whether the wiring puts each bus at the ground, however far the loads raise it: a
    line joins the bus to the ground, or to a bus that has next to no voltage with no load. The
    voltages are shares of their section's."""
    label, ground = _classes(wires, len(no_load))
    return np.isin(label, np.append(label[abs(no_load) < NEAR_GROUND], ground))


def _riders(
    ties: np.ndarray, is_neutral: np.ndarray, kv: np.ndarray, site: np.ndarray
) -> tuple[tuple[int, int], ...]:
    """Each phase that rides, with its own site's neutral, or else with one along its wire."""
    ties = ties[(ties != GROUND).all(axis=1)]
    label = components(len(kv), *ties[is_neutral[ties[:, 0]] == is_neutral[ties[:, 1]]].T)
    np.maximum.at(highest := np.zeros(len(kv)), label, kv)
    bonded = np.flatnonzero(is_neutral & (highest[label] > HIGHER_BASE * kv))
    of_site, of_wire = np.full((2, len(kv)), -1)
    of_site[site[bonded]] = bonded
    np.maximum.at(of_wire, label, own := of_site[site])
    neutral = np.where(own >= 0, own, of_wire[label])
    return tuple(
        (k, int(neutral[k])) for k in np.flatnonzero(~is_neutral & (neutral >= 0)).tolist()
    )


def section_levels(ties: np.ndarray, voltage: np.ndarray, site: np.ndarray) -> np.ndarray:
    """(buses,) The highest voltage in each bus's section, up to 1 pu. That is far less than 1 pu
    only where the base voltage is wrong."""
    section = components(site.max() + 1, *site[ties[(ties != GROUND).all(axis=1)]].T)[site]
    np.maximum.at(highest := np.zeros(section.max() + 1), section, abs(voltage))
    return np.where(highest > NO_LEVEL, np.minimum(highest, 1), 1)[section]


def _hops(admittance: sparse.csr_array, stars: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(buses,) The fewest branches between each bus and a source. `stars` are further links."""
    links = sparse.csr_array((np.ones(len(stars), bool), tuple(stars.T)), admittance.shape)
    graph = sparse.csr_matrix((admittance != 0) + links)
    return csgraph.dijkstra(graph, False, sources, unweighted=True, min_only=True)


def _classes(pairs: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """A label for each bus, equal where the pairs join them, and the label of the ground."""
    label = components(count + 1, *(pairs % (count + 1)).T)
    return label[:-1], label[-1]


def _modes(elements: Elements, sources: np.ndarray, hops: np.ndarray, kv: np.ndarray) -> Forms:
    """Find the modes. A mode has equal volts along each tie, which leaves few unknowns. In those
    unknowns it is a null vector of the windings, and shows as a vanishing pivot of their Gram
    matrix."""
    label, ground = _classes(elements.ties, len(kv))
    free = np.flatnonzero(np.isfinite(hops) & ~np.isin(label, np.append(label[sources], ground)))
    if not len(free):
        return Forms.of([])
    free = free[np.argsort(hops[free], kind="stable")]
    _, head, column = np.unique(label[free], return_index=True, return_inverse=True)
    shape = len(kv), len(head)
    spread = sparse.csr_array((kv[free[head]][column] / kv[free], (free, column)), shape)
    rows = elements.windings @ spread
    gram = sparse.csc_array(rows.conj().T @ rows + (FLOATS**2 / 1e4) * sparse.eye_array(len(head)))
    factor = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    floats = abs(factor.U.diagonal())[factor.perm_c] < FLOATS**2

    found, rest = [], np.flatnonzero(~floats)
    others = splu(gram[rest][:, rest]) if floats.any() and len(rest) else None
    for pin in np.flatnonzero(floats):
        mode = np.zeros(len(head), complex)
        mode[pin] = 1
        if others is not None:
            mode[rest] = -others.solve(gram[:, [pin]].toarray()[rest, 0])
        move = (spread @ mode)[free]
        moved = np.flatnonzero(abs(move) > IN_MODE * abs(move).max())
        moved = moved[np.argsort(moved != head[pin], kind="stable")]
        found.append((free[moved], move[moved] / abs(move).max()))
    return Forms.of(found)


def _rule(
    bus: np.ndarray,
    move: np.ndarray,
    voltage: np.ndarray,
    level: np.ndarray,
    site: np.ndarray,
    source: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The buses and the weights of the rule for a mode that moves these buses. The weights are the
    mode at its first site, less its projection on the solved case's voltages there."""
    local = np.flatnonzero(site == site[bus[0]])
    weight = np.array([move[bus == k].sum() for k in local])
    rest = voltage[local] - weight * np.vdot(weight, voltage[local]) / np.vdot(weight, weight)
    if np.linalg.norm(rest) < NEAR_GROUND * level[bus[0]]:  # The site has only the mode.
        local, weight = np.append(local, [source]), np.append(weight, 0)
    case = voltage[local]
    weight = weight - case * np.vdot(case, weight) / np.vdot(case, case)
    return local, weight.conj() / np.linalg.norm(weight)


def _no_load(
    admittance: sparse.csr_array,
    rules: Forms,
    sources: np.ndarray,
    phasors: np.ndarray,
    live: np.ndarray,
) -> np.ndarray:
    """(buses,) The no-load voltages if the `sources` have these `phasors`; 0 unless `live`."""
    voltage, forms = np.zeros(len(live), complex), rules.matrix(len(live))
    voltage[sources] = phasors
    own = sparse.diags_array(abs(admittance.diagonal()))
    # The last term settles a mode that has no rule, because its section is not yet energised.
    matrix = sparse.csr_array(admittance + own @ forms.conj().T @ forms + 1e-14 * own)
    if len(rest := np.setdiff1d(np.flatnonzero(live), sources)):
        voltage[rest] = -splu(sparse.csc_array(matrix[rest][:, rest])).solve(matrix[rest] @ voltage)
    return voltage


def _asymmetry(
    admittance: sparse.csr_array,
    rules: Forms,
    sources: np.ndarray,
    phasors: np.ndarray,
    live: np.ndarray,
) -> tuple[float, ...]:
    """How far the admittances to ground put each mode from its rule, if the sources have the
    opposite phase sequence. That is 0 for a symmetrical section, whose rule holds at any load."""
    if not len(rules):
        return ()
    voltage = _no_load(admittance, Forms.of([]), sources, phasors.conj(), live)
    return tuple(abs(rules.matrix(len(live)) @ voltage).tolist())


def _returns(loops: np.ndarray, is_neutral: np.ndarray) -> Forms:
    """One return for each set of buses that loads join to a neutral, but not to the ground."""
    label, ground = _classes(loops, len(is_neutral))
    served = np.intersect1d(np.flatnonzero(is_neutral & (label != ground)), loops)
    order = np.lexsort((~is_neutral, label))
    ends = np.searchsorted(label[order], np.unique(label[served])[:, None] + [0, 1])
    return Forms.of([(order[start:stop], np.ones(stop - start)) for start, stop in ends])
