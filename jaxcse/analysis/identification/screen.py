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

from jaxcse.analysis.identification.causes import FITTED, Cause, Family
from jaxcse.analysis.identification.linear import AT_ONCE, Linearisation, Noise

DRAWS = 24  # A rough drop is then below half of the exact one once in 400 times
ROUGH_SHARE = 0.6  # Of the leader's. The rough drops of rivals err alike, so this is ample
MOST_LEADS = 200
RESOLUTION = 1e7  # Rounding hides a sigma that is so many times below the largest of its branch
HEAD_START = 1.05  # For a cause with nothing to fit, whose trial is one estimate


class Lead(NamedTuple):
    cause: Cause
    family: Family  # Of this cause alone
    rough: float


class Queue:
    """The leads that wait for a trial. Each one's exact drop is worked out when it is needed."""

    def __init__(self, linear: Linearisation, leads: list[Lead], but: Collection[Cause]) -> None:
        self.highest = leads[0].rough if leads else 0.0
        self._linear, self._rough = linear, [lead for lead in leads if lead.cause not in but]
        self.bars: dict[str, float] = {}  # Higher ones, for some kinds
        self._exact: list[tuple[float, Lead]] = []

    def best(self, threshold: float) -> list[tuple[float, Lead]]:
        """Take the likeliest, if any is significant."""
        while not self._exact and self._rough and self._rough[0].rough > threshold:
            self._refine(threshold, max(threshold, ROUGH_SHARE * self._rough[0].rough))
        self._exact.sort(key=lambda e: -e[0] * (1 if e[1].cause.kind in FITTED else HEAD_START))
        return [self._exact.pop(0)] if self._exact else []

    def above(self, bar: float, rough_bar: float) -> list[tuple[float, Lead]]:
        """Take a batch of those that clear a bar. Those with factors to fit come last, since the
        bar may have risen by then."""
        self._refine(bar, rough_bar)
        self._exact.sort(key=lambda entry: -entry[0])
        quick = [entry for entry in self._exact if entry[1].cause.kind not in FITTED]
        if quick and quick[0][0] * HEAD_START < self._exact[0][0]:
            quick = []
        batch = (quick or self._exact)[:AT_ONCE]
        self._exact = [entry for entry in self._exact if not any(entry is e for e in batch)]
        return batch

    def _refine(self, bar: float, rough_bar: float) -> None:
        while self._rough and self._rough[0].rough >= rough_bar:
            lead = self._rough.pop(0)
            self._exact.append((exact_drop(self._linear, lead.family), lead))
        self._exact = [
            e for e in self._exact if e[0] > max(bar, self.bars.get(e[1].cause.kind, bar))
        ]


@np.errstate(all="ignore")
def strained_branches(linear: Linearisation, noise: Noise, least: float) -> np.ndarray:
    """Whether any currents at all, at each branch's ends, would bring a rough drop above `least`.
    If none would, then nor does its state, its tap or its impedance."""
    size = np.sqrt(np.einsum("nii->n", noise.by_branch)) + np.finfo(float).tiny ** 0.25
    scale = RESOLUTION / size[:, None]
    pull = scale * linear.force[linear.places.parts :].reshape(-1, 4)
    return ~(_quadratic(pull, noise.by_branch * scale[:, None] ** 2) <= least)


@np.errstate(all="ignore")
def rough_leads(
    linear: Linearisation, noise: Noise, families: list[Family], least: float
) -> list[Lead]:
    """The causes whose rough drops exceed `least`, largest first."""
    leads = []
    for family in families:
        variance = family.directions @ noise.covariance(family.entries) @ family.directions.mT
        drops = _drops(linear, family, variance)
        chosen = np.flatnonzero((drops > least) & (drops < np.inf))
        for k in chosen[np.argsort(-drops[chosen])[:MOST_LEADS]].tolist():
            cause = Cause(family.kind, int(family.positions[k]))
            leads.append(Lead(cause, family.member(k), drops[k]))
    return sorted(leads, key=lambda lead: -lead.rough)[:MOST_LEADS]


def exact_drop(linear: Linearisation, alone: Family) -> float:
    signatures = linear.signatures(alone.entries[0], alone.directions[0])
    with np.errstate(all="ignore"):
        return float(_drops(linear, alone, (signatures @ signatures.T)[None])[0])


@np.errstate(all="ignore")  # What overflows is no lead
def _drops(linear: Linearisation, family: Family, variance: np.ndarray) -> np.ndarray:
    pull = np.einsum("nkw,nw->nk", family.directions, linear.force[family.entries])
    return family.relief + _quadratic(pull, variance)


@np.errstate(all="ignore")
def _quadratic(pull: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """g (V + 1)^-1 g for many small V, by Gaussian elimination. The 1 is the errors' prior."""
    pull, variance, total = pull.copy(), variance + np.eye(pull.shape[1]), np.zeros(len(pull))
    for k in range(pull.shape[1]):
        pivot = np.maximum(variance[:, k, k], 1)
        total += pull[:, k] ** 2 / pivot
        column = variance[:, k + 1 :, k] / pivot[:, None]
        pull[:, k + 1 :] -= column * pull[:, k, None]
        variance[:, k + 1 :] -= column[:, :, None] * variance[:, None, k]
    return total
