"""Warnings of what a solved circuit has that an estimate cannot do justice to."""

import numpy as np
import scipy.sparse as sparse

from jaxcse.errors import listing, warn
from jaxcse.grid.grounding import NO_LEVEL, Elements, Grounding, section_levels
from jaxcse.io.opendss.circuit import Solved, drawn_power

UNBALANCED = 1e-3  # Of the largest power. The loosest tolerance that we accept leaves less
LOW_LEVEL = 0.5  # Per unit. A section that stays below this has a wrong base voltage


def warn_of_doubts(
    solved: Solved, elements: Elements, grounding: Grounding, site: np.ndarray
) -> None:
    voltage = solved.voltage / (1e3 * solved.base_kv)
    is_reached = grounding.no_load != 0
    doubts = {
        "OpenDSS's solution leaves power unbalanced at bus {}.": (
            _is_unbalanced(solved, elements.closed, voltage)
        ),
        "bus {} is far below its base voltage. Check `set voltagebases`, or use `setkvbase`.": (
            is_reached & (section_levels(elements.ties, voltage, site) < LOW_LEVEL)
        ),
        "no line or transformer leads from a source to bus {}. It has a voltage in OpenDSS, but "
        "counts as de-energised here.": (
            ~is_reached & ~grounding.is_neutral & (abs(voltage) > NO_LEVEL)
        ),
    }
    for doubt, where in doubts.items():
        if where.any():
            names = listing(solved.node_names[k] for k in np.flatnonzero(where))
            warn(f"{solved.path}: {doubt.format(names)}")


def _is_unbalanced(solved: Solved, admittance: sparse.csr_array, voltage: np.ndarray) -> np.ndarray:
    """The matrices that we took must give the engine's solution back."""
    drawn = drawn_power(solved.devices, solved.voltage)
    mismatch = abs(voltage * (admittance @ voltage).conj() + drawn)
    return mismatch > UNBALANCED * abs(drawn).max() + 1e-6 + 1e-13 * abs(admittance.diagonal())
