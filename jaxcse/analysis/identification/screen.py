"""Ranking every hypothesis by how far it would lower the chi-square, to second order.

Let e be the directions of a hypothesis, f half the gradient of the objective (`force` in the
linearisation), and S the covariance of f when nothing is wrong. With g = f . e and V = e . S e,
the *drop* is g V^-1 g: the square of a normalised residual, or of a normalised Lagrange multiplier.

The g of all hypotheses come from the one vector f. Each V takes a substitution, since a branch's e
joins buses that are too far apart for the selected inverse. But V is the variance of g. So a few
scans of pure noise give every *rough* drop, and only the leaders' *exact* drops are worked out.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.branches import conductors_of
from jaxcse.analysis.hypotheses.kinds import Hypothesis
from jaxcse.analysis.identification.directions import Family
from jaxcse.analysis.identification.linear import AT_ONCE, ErrorResponse, Noise

DRAWS = 24  # With so many scans of noise, a rough drop is below half the exact one once in 400
ROUGH_SHARE = 0.6  # A rival keeps this share of the leader's rough drop, since the two err alike
MOST_LEADS = 200  # At most so many hypotheses get an exact drop in one round
RESOLUTION = 1e7  # Rounding hides a sigma that is so many times below the largest of its branch
HEAD_START = 1.05  # This factor favours a hypothesis with nothing to fit, whose trial is cheap


class Lead(NamedTuple):
    """A hypothesis that the screen finds promising, with the drops that it predicts."""

    hypothesis: Hypothesis
    family: Family  # The family of this hypothesis alone
    rough: float
    exact: float = np.inf  # The exact drop is infinite until it has been worked out


class Queue:
    """The leads that wait for a trial. A lead's exact drop is worked out when it is needed.

    Attributes:
        highest: The largest rough drop of any lead, the `known` hypotheses included.
        least_by_kind: For some kinds, an exact drop that their leads must exceed as well.
    """

    def __init__(
        self, linear: ErrorResponse, leads: list[Lead], known: Collection[Hypothesis]
    ) -> None:
        self.highest = leads[0].rough if leads else 0.0
        self.least_by_kind: dict[str, float] = {}
        self._linear = linear
        self._rough = [lead for lead in leads if lead.hypothesis not in known]
        self._exact: list[Lead] = []

    def take_best(self, threshold: float) -> list[Lead]:
        """Take the likeliest lead whose drop exceeds a threshold, or none."""
        while not self._exact and self._rough and self._rough[0].rough > threshold:
            self._refine(threshold, max(threshold, ROUGH_SHARE * self._rough[0].rough))
        self._exact.sort(key=lambda x: -x.exact * (1 if x.hypothesis.is_fitted else HEAD_START))
        return [self._exact.pop(0)] if self._exact else []

    def take_above(self, least: float, least_rough: float) -> list[Lead]:
        """Take a batch of the leads whose exact and rough drops are large enough. Leads with
        factors to fit come last, since a better leader may have ruled them out by then."""
        self._refine(least, least_rough)
        self._exact.sort(key=lambda lead: -lead.exact)
        cheap = [lead for lead in self._exact if not lead.hypothesis.is_fitted]
        if cheap and cheap[0].exact * HEAD_START < self._exact[0].exact:
            cheap = []
        batch = (cheap or self._exact)[:AT_ONCE]
        taken = {lead.hypothesis for lead in batch}
        self._exact = [lead for lead in self._exact if lead.hypothesis not in taken]
        return batch

    def _refine(self, least: float, least_rough: float) -> None:
        """Work out the exact drops down to a rough drop, and discard the leads that fall short."""
        while self._rough and self._rough[0].rough >= least_rough:
            lead = self._rough.pop(0)
            self._exact.append(lead._replace(exact=exact_drop(self._linear, lead.family)))
        self._exact = [
            lead
            for lead in self._exact
            if lead.exact > max(least, self.least_by_kind.get(lead.hypothesis.kind, least))
        ]


@np.errstate(all="ignore")
def suspect_branches(linear: ErrorResponse, noise: Noise, least: float) -> np.ndarray:
    """Whether any currents in a branch's conductors bring a rough drop above `least`: (branches,).
    If none do, then no change of the branch's status, tap or impedance does."""
    topology = linear.places.circuit.topology
    found = np.zeros(len(topology.branch_ids), bool)
    for k, conductors in conductors_of(topology, np.arange(len(found))):
        covariance = noise.covariance(entries := linear.places.of_conductors(conductors))
        size = np.sqrt(np.einsum("nii->n", covariance)) + np.finfo(float).tiny ** 0.25
        scale = RESOLUTION / size[:, None]
        drop = _quadratic_form(scale * linear.gradient[entries], covariance * scale[:, None] ** 2)
        found[k] = ~(drop <= least)
    return found


@np.errstate(all="ignore")
def rough_leads(
    linear: ErrorResponse, noise: Noise, families: list[Family], least: float
) -> list[Lead]:
    """The hypotheses whose rough drops exceed `least`, the largest first."""
    leads = []
    for family in families:
        variance = family.directions @ noise.covariance(family.entries) @ family.directions.mT
        drops = _drops(linear, family, variance)
        chosen = np.flatnonzero((drops > least) & (drops < np.inf))
        for k in chosen[np.argsort(-drops[chosen])[:MOST_LEADS]].tolist():
            leads.append(Lead(family.hypothesis(k), family.member(k), drops[k]))
    return sorted(leads, key=lambda lead: -lead.rough)[:MOST_LEADS]


def exact_drop(linear: ErrorResponse, alone: Family) -> float:
    """The drop of a family's only member, at the cost of one substitution for each direction."""
    responses = linear.signatures(alone.entries[0], alone.directions[0])
    with np.errstate(all="ignore"):
        return float(_drops(linear, alone, (responses @ responses.T)[None])[0])


@np.errstate(all="ignore")  # A drop that overflows does not become a lead
def _drops(linear: ErrorResponse, family: Family, variance: np.ndarray) -> np.ndarray:
    """The drop of each member, given its V, which is shaped (members, directions, directions)."""
    gradient = np.einsum("nkw,nw->nk", family.directions, linear.gradient[family.entries])
    return family.ignored_drop + _quadratic_form(gradient, variance)


@np.errstate(all="ignore")
def _quadratic_form(gradient: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """g (V + 1)^-1 g for each g, (n, k), and V, (n, k, k), by Gaussian elimination. The 1 is the
    prior of the error, since each direction is one sigma long."""
    gradient, variance = gradient.copy(), variance + np.eye(gradient.shape[1])
    total = np.zeros(len(gradient))
    for k in range(gradient.shape[1]):
        pivot = np.maximum(variance[:, k, k], 1)
        total += gradient[:, k] ** 2 / pivot
        column = variance[:, k + 1 :, k] / pivot[:, None]
        gradient[:, k + 1 :] -= column * gradient[:, k, None]
        variance[:, k + 1 :] -= column[:, :, None] * variance[:, None, k]
    return total
