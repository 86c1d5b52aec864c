"""The ratios of a feeder's taps, read off its admittances, which a calibration may have changed.

A ratio that is divided by s turns a transformer's matrix Y into T' Y T, where T = I + (s - 1) B and
B is from `coil_matrices`. For a column b of B and a column v of I - B, b' Y b then grows by s^2
and b' Y v by s. Their quotient tells s, whatever has become of the impedance.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcse._padding import padded

if TYPE_CHECKING:
    from jaxcse.grid.feeder_topology import FeederTopology


class RatioForms(NamedTuple):
    """b' Y v and b' Y b of each transformer, as weighted sums of a feeder's admittances."""

    entries: np.ndarray  # (transformers, 2, terms) Positions in `Feeder.admittance`
    weights: np.ndarray  # (transformers, 2, terms)

    @classmethod
    def of(cls, topology: "FeederTopology", branches: np.ndarray) -> "RatioForms":
        forms = [form for branch in branches.tolist() for form in _forms(topology, branch)]
        terms = max((len(entries) for entries, _ in forms), default=1)
        entries, weights = ([padded(form[k], terms) for form in forms] for k in (0, 1))
        shape = len(branches), 2, terms
        return cls(np.array(entries, int).reshape(shape), np.array(weights).reshape(shape))

    def sizes(self, admittance: Any) -> Any:
        """(..., transformers) A number in proportion to each ratio, or 1 if a matrix is 0. The
        admittances may be JAX's."""
        sums = (admittance[..., self.entries] * self.weights).sum(axis=-1)
        is_empty = sums[..., 1] == 0
        return abs((sums[..., 0] + is_empty) / (sums[..., 1] + is_empty))


def _forms(topology: "FeederTopology", branch: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The entries and the weights of both forms, for the b and the v that make b' Y v largest."""
    conductors = np.arange(*topology.first_conductor[branch : branch + 2])
    (coils,) = topology.coil_matrices(conductors[None])
    entries = np.arange(*topology.first_entry[branch : branch + 2]).reshape(coils.shape)
    others = np.eye(len(coils)) - coils
    leaders = np.flatnonzero(coils.diagonal())
    mutual = abs(coils[:, leaders].T @ topology.case_admittance[entries] @ others)
    row, column = np.unravel_index(mutual.argmax(), mutual.shape)
    b, v = coils[:, leaders[row]], others[:, column]
    return [(entries[own != 0], own[own != 0]) for own in (np.outer(b, v), np.outer(b, b))]
