"""How a feeder stands to ground: its no-load voltages, its neutrals, and the voltages that float.

A *mode* is a pattern of voltages that drives no current, such as an equal rise of all the nodes
behind a delta winding. No power or current can tell its size, so a *rule* fixes it: at the site
nearest the source, the mode keeps the share of the voltages that it has in the solved case. For a
symmetrical delta that share is 0, so the three voltages to ground add up to 0.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from jaxcse._structure import Structure
from jaxcse.grid.islands import components

GROUND = -1  # In place of a bus
NEAR_GROUND = 0.25  # Of its section's level. A live node with less is a neutral, or a cut-off phase
NO_LEVEL = 1e-4  # Per unit. A section with less has no voltage to go by

# A mode drives less than this share of a transformer's short-circuit current. Its magnetising
# current is some 1e-4 of that, and the shunts that OpenDSS adds against a singular matrix 1e-8.
FLOATS = 1e-3
IN_MODE = 0.01  # A node takes part in a mode if it moves by this share of the largest move


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forms(Structure):
    """Sparse linear forms of the buses, entry by entry, sorted by form."""

    form: np.ndarray
    bus: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, each: list[tuple[np.ndarray, np.ndarray]]) -> "Forms":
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
        """The first bus of each form."""
        return self.bus[np.unique(self.form, return_index=True)[1]]

    def matrix(self, n_buses: int) -> sparse.csr_array:
        return sparse.csr_array((self.weight, (self.form, self.bus)), (len(self), n_buses))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grounding(Structure):
    no_load: np.ndarray  # Complex, by bus, with the sources at 1 pu
    is_neutral: np.ndarray
    modes: Forms  # The first bus of each is its own: no other mode moves it
    rules: Forms  # Of the voltages, one for each mode. Each is 0
    returns: (
        Forms  # Of the injections: those of a neutral and of the phases that it serves sum to 0
    )


class Elements(NamedTuple):
    """What `find_grounding` needs of the branches and the loads."""

    closed: sparse.csr_array  # The bus admittance matrix, of the branches in service
    every: sparse.csr_array  # And of all
    ties: np.ndarray  # (any, 2): buses, or GROUND, that conductors join without a transformer
    windings: sparse.csr_array  # A row for each transformer's conductor; each matrix has size 1
    loops: np.ndarray  # (any, 2): buses, or GROUND, between which a load or a source lies


def find_grounding(
    elements: Elements, sources: np.ndarray, voltage: np.ndarray, kv: np.ndarray, site: np.ndarray
) -> Grounding:
    """From the buses of the `sources`, and the solved case's `voltage`."""
    hops = _hops(elements.closed, sources)
    live = np.isfinite(hops)
    level = section_levels(elements.ties, voltage, site)
    is_neutral = live & (abs(voltage) < NEAR_GROUND * level)
    modes = _modes(elements, sources, hops, kv)
    rules = Forms.of(
        [_rule(*modes[k], voltage, level, site, sources[0]) for k in range(len(modes))]
    )

    phasors = voltage[sources] / abs(voltage[sources])
    no_load = _no_load(elements.closed, rules, sources, phasors, live)
    if not live.all():  # A call may close a switch
        reached = np.isfinite(_hops(elements.every, sources))
        no_load[~live] = _no_load(elements.every, rules, sources, phasors, reached)[~live]
        is_neutral |= reached & ~live & (abs(no_load) < NEAR_GROUND)
    return Grounding(no_load, is_neutral, modes, rules, _returns(elements.loops, is_neutral))


def section_levels(ties: np.ndarray, voltage: np.ndarray, site: np.ndarray) -> np.ndarray:
    """For each bus, the highest voltage of the sites that conductors tie to its own, up to 1 pu.
    It is far less only where the base voltage is wrong."""
    section = components(site.max() + 1, *site[ties[(ties != GROUND).all(axis=1)]].T)[site]
    np.maximum.at(highest := np.zeros(section.max() + 1), section, abs(voltage))
    return np.where(highest > NO_LEVEL, np.minimum(highest, 1), 1)[section]


def _hops(admittance: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """The fewest branches between each bus and a source."""
    graph = sparse.csr_matrix(admittance != 0)
    return csgraph.dijkstra(graph, False, sources, unweighted=True, min_only=True)


def _classes(pairs: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """A label for each bus, equal where the pairs join them, and the label of the ground."""
    label = components(count + 1, *(pairs % (count + 1)).T)
    return label[:-1], label[-1]


def _modes(elements: Elements, sources: np.ndarray, hops: np.ndarray, kv: np.ndarray) -> Forms:
    """A mode has equal volts along each tie, which leaves few unknowns. Among those it is a null
    vector of the transformers' matrices, and shows as a vanishing pivot of their Gram matrix."""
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
    """The mode at its first site, less its part along the case's voltages there."""
    local = np.flatnonzero(site == site[bus[0]])
    weight = np.array([move[bus == k].sum() for k in local])
    rest = voltage[local] - weight * np.vdot(weight, voltage[local]) / np.vdot(weight, weight)
    if np.linalg.norm(rest) < NEAR_GROUND * level[bus[0]]:  # The site has no other voltage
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
    voltage, forms = np.zeros(len(live), complex), rules.matrix(len(live))
    voltage[sources] = phasors
    own = sparse.diags_array(abs(admittance.diagonal()))
    # The last term settles a mode that has no rule, because its section is not yet energised.
    matrix = sparse.csr_array(admittance + own @ forms.conj().T @ forms + 1e-14 * own)
    if len(rest := np.setdiff1d(np.flatnonzero(live), sources)):
        voltage[rest] = -splu(sparse.csc_array(matrix[rest][:, rest])).solve(matrix[rest] @ voltage)
    return voltage


def _returns(loops: np.ndarray, is_neutral: np.ndarray) -> Forms:
    """The groups of buses, each with a neutral first, whose loads have no path to ground."""
    label, ground = _classes(loops, len(is_neutral))
    served = np.intersect1d(np.flatnonzero(is_neutral & (label != ground)), loops)
    order = np.lexsort((~is_neutral, label))
    ends = np.searchsorted(label[order], np.unique(label[served])[:, None] + [0, 1])
    return Forms.of([(order[start:stop], np.ones(stop - start)) for start, stop in ends])
