"""Which meters each parameter acts on, and colours such that no meter has two of one colour."""

from collections import defaultdict
from typing import Any

import jax
import numpy as np
import scipy.sparse as sparse

from jaxcse._padding import NOWHERE, padded, standard_size
from jaxcse.analysis.calibration.unknowns import Unknowns
from jaxcse.inference.information import Adjustable, Sparsity
from jaxcse.planning.meters import Source
from jaxcse.planning.setup import Setup

LEAST_PARAMETERS, LEAST_ENTRIES = 128, 1024  # Padding to these costs little, and shares programs


def find_sparsity(setup: Setup, unknowns: Unknowns) -> Sparsity:
    """A branch acts on the meters that read its currents, and on the injections at its ends. A
    shunt acts on its bus's injection, and a gain or a bias on its row's meter."""
    network, groups, kind = setup.network, jax.device_get(setup.plan.groups), unknowns.kind
    size = max(setup.circuit.capacity, len(setup.layout))
    position = unknowns.position

    def incidence(index: Any, applies: Any = True) -> sparse.csr_array:
        """From each item to the elements in its row of `index`, of which -1 is none."""
        index = np.where(applies, np.transpose(index), -1).T.reshape(len(index), -1)
        item, place = np.nonzero(index >= 0)
        at = item, index[item, place]
        return sparse.csr_array((np.ones(len(item)), at), (len(index), size))

    of_branch, of_row = kind <= Adjustable.B, kind >= Adjustable.GAIN
    ends = np.stack([network.from_bus, network.to_bus], 1)[position[of_branch]]
    buses = np.stack([position, position], 1)
    buses[of_branch] = ends
    acts_on = incidence(position, of_branch), incidence(buses, ~of_row), incidence(position, of_row)

    blocks, first_custom = [], len(groups) - len(setup.layout.custom)
    for g, group in enumerate(groups):
        branches, real = group.branch, group.source != Source.PADDING
        if g >= first_custom:
            branches = setup.layout.custom[g - first_custom].branches[group.site]
        injects = group.reads_injection | (group.source == Source.ZERO_INJECTION)
        reads = (
            incidence(branches, real),
            incidence(group.bus[:, 0], injects),
            incidence(np.stack(group.rows, 1)),
        )
        blocks.append(sum(a @ b.T for a, b in zip(reads, acts_on, strict=True)))

    count = standard_size(len(kind), LEAST_PARAMETERS)
    colour = _colours(sparse.vstack(blocks, format="csc"))
    by_parameter = (padded(array, count, -1) for array in (kind, position, colour))
    return jax.device_put(Sparsity._make([*by_parameter, tuple(map(_entries, blocks))]))


def _entries(block: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    meter, parameter = np.array(block.nonzero(), np.int32)
    size = standard_size(len(meter), LEAST_ENTRIES)
    return padded(meter, size, NOWHERE), padded(parameter, size, NOWHERE)


def _colours(pattern: sparse.csc_array) -> np.ndarray:
    """Each parameter in turn takes the first colour that none of its meters has."""
    taken: defaultdict[int, set[int]] = defaultdict(set)
    colours = []
    for meters in np.split(pattern.indices, pattern.indptr[1:-1]):
        near = set().union(*(taken[meter] for meter in meters))
        colours.append(min(set(range(len(near) + 1)) - near))
        for meter in meters:
            taken[meter].add(colours[-1])
    return np.array(colours, np.int32)
