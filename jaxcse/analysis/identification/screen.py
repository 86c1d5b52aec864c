"""Ranking every cause by how far it would lower the objective, to second order.

With g = f . e and V = e . S e for a cause's directions e, that drop is g V^-1 g: the square of a
normalised residual, or of a normalised Lagrange multiplier. The g of all causes come from one
vector of forces, but each V takes a substitution, since a branch's e joins buses that are too far
apart for the selected inverse. V is the variance of g, however. So a few scans of pure noise give
all of them roughly, and only the leaders' are then worked out exactly.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.identification.causes import Cause, Family
from jaxcse.analysis.identification.linear import Linearisation

DRAWS = 24  # A rough drop is then below half of the exact one once in 400 times
ROUGH_SHARE = 0.6  # Of the leader's. The rough drops of rivals err alike, so this is ample
MOST_LEADS = 200


class Lead(NamedTuple):
    rough: float
    cause: Cause
    family: Family
    member: int


class Screen:
    """The `leads` are the causes whose rough drops exceed `least`, largest first."""

    def __init__(
        self, linear: Linearisation, families: list[Family], least: float, but: Collection[Cause]
    ) -> None:
        self.linear, leads = linear, []
        chance = linear.chance_forces(DRAWS) / np.sqrt(DRAWS)
        for family in families:
            noise = family.directions @ chance[family.index]
            drops = _drop(self._pull(family, slice(None)), noise @ noise.mT) + family.relief
            chosen = np.flatnonzero(drops > least)
            for k in chosen[np.argsort(-drops[chosen])[:MOST_LEADS]].tolist():
                if (cause := Cause(family.kind, int(family.positions[k]))) not in but:
                    leads.append(Lead(drops[k], cause, family, k))
        self.leads = sorted(leads, key=lambda lead: -lead.rough)[:MOST_LEADS]

    def drop(self, lead: Lead) -> float:
        family, k = lead.family, lead.member
        signatures = self.linear.signatures(family.index[k], family.directions[k])
        found = _drop(self._pull(family, slice(k, k + 1)), (signatures @ signatures.T)[None])
        return float(found[0] + family.relief[k])

    def _pull(self, family: Family, which: slice) -> np.ndarray:
        forces = self.linear.force[family.index[which]]
        return np.einsum("nkw,nw->nk", family.directions[which], forces)


@np.errstate(all="ignore")  # What overflows is a drop of NaN, and no lead
def _drop(pull: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """g (V + 1)^-1 g for many small V, by Gaussian elimination. The 1 is the errors' prior."""
    pull, variance, total = pull.copy(), variance + np.eye(pull.shape[1]), np.zeros(len(pull))
    for k in range(pull.shape[1]):
        pivot = np.maximum(variance[:, k, k], 1)
        total += pull[:, k] ** 2 / pivot
        column = variance[:, k + 1 :, k] / pivot[:, None]
        pull[:, k + 1 :] -= column * pull[:, k, None]
        variance[:, k + 1 :] -= column[:, :, None] * variance[:, None, k]
    return total
