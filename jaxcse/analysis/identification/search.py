"""Choosing the causes: accept the likeliest, look again, and review each in the light of the rest.

All causes are judged on one scale, Akaike's: the misfit that is left, plus 2 for each number that
was chosen to fit. A difference on that scale is twice the logarithm of the odds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxcse._threads import Threads
from jaxcse.analysis.identification import causes
from jaxcse.analysis.identification.causes import Cause
from jaxcse.analysis.identification.linear import Linearisation, Noise
from jaxcse.analysis.identification.screen import (
    DRAWS,
    ROUGH_SHARE,
    Lead,
    Queue,
    exact_drop,
    rough_leads,
    strained_branches,
)
from jaxcse.analysis.identification.trials import Trial, Trials, rows_of
from jaxcse.measurements.layout import Kind, Side
from jaxcse.solving.solution import Status

MARGIN = 2 * np.log(20)  # Two explanations whose scores differ by less have odds within 20 to 1
PER_NUMBER = 2.0
REACH = MARGIN + 2 * PER_NUMBER  # By how much a rival's misfit can exceed the leader's

# A lone voltmeter behind a transformer cannot be told from its tap. Taps move, and a failed meter
# is seldom off by just a few steps' worth, so the tap goes first. The two are rivals all the same.
VOLTMETER = 3.0

# The share by which the screen may underrate a cause, beside the leader. It is the larger while the
# leader leaves a misfit, since the linearisation may then be poor.
CURVATURE = {True: 0.05, False: 0.4}
MOST_TRIALS = 100  # In one round
MOST_FAILURES = 8  # In one round. A trial that diverges takes all its iterations
MOST_GUESSES = 5  # Causes that are accepted on the screen's word, while there is no estimate
MOST_REVIEWS = 3
NO_CURRENT = 18.0  # The drop that noise gives an open branch with four meters once in 100 times


class Candidate(NamedTuple):
    cause: Cause
    trial: Trial
    score: float
    predicted: float = np.inf  # The screen's drop, exact and rough
    rough: float = np.inf


class Finding(NamedTuple):
    leader: Candidate
    rivals: list[Candidate]


class Search:
    """`trial` has the accepted causes, and `rivals` holds those of each. Only the scan's first
    `rows` can be suspects."""

    def __init__(self, trials: Trials, rows: int, level: float) -> None:
        self.trials, self.rows, self.level = trials, rows, level
        self.first = self.trial = trials.estimate({})
        self.rivals: dict[Cause, list[Candidate]] = {}
        self._noise: Noise | None = None
        # Each branch has up to three causes, and each bus one. Bonferroni's bound shares the level.
        network = trials.network
        self.chance = level / (rows + 3 * network.n_branches + network.n_buses)

    def run(self, most: int) -> bool:
        """Accept up to so many causes, and tell whether that was enough."""
        for review in range(MOST_REVIEWS):
            before = len(self.trial.corrections)
            while (finding := self.next_finding()) and len(self.trial.corrections) < most:
                self.accept(finding)
            if review and len(self.trial.corrections) == before:
                break
            if not self.trial.converged or not self._review():
                break
        return finding is None

    def next_finding(self) -> Finding | None:
        return self._round(self.trial, [])

    def accept(self, finding: Finding) -> None:
        self.trial, self.rivals[finding.leader.cause] = finding.leader.trial, finding.rivals

    def _review(self) -> bool:
        """Each cause was chosen while later ones still distorted the estimate. Choose it again with
        those corrected, and tell whether anything changed."""
        changed, accepted = False, list(self.trial.corrections)
        for cause in accepted:
            if cause == accepted[-1] and not changed:
                break
            base = self.trials.fit(self.trials.without(self.trial, cause))
            finding = self._round(base, [self._candidate(cause, self.trial)])
            if finding is None:
                self.trial, changed = base, True
                continue
            new, trial = finding.leader.cause, finding.leader.trial
            order = [new if other == cause else other for other in self.trial.corrections]
            self.trial = trial.in_order(order)
            self.rivals[new], changed = finding.rivals, changed or new != cause
        return changed

    def _round(self, base: Trial, tried: list[Candidate]) -> Finding | None:
        """The likeliest cause to add to a trial, if any is significant. Some were `tried`."""
        if base.status == Status.INVALID:
            return None
        points = [base.linear]
        if base.converged and not base.is_sane:
            points.append(Linearisation(base.places, base.estimate, flat=True))
        for linear in points:
            self._confirm(base, linear, tried)

        if leader := self._leader(base, tried):
            if not base.is_sane:  # Perhaps only its iteration went astray, and not its model
                again = self.trials.estimate(base.corrections, leader.trial)
                if again.is_sane and again.misfit < base.misfit:
                    return self._round(again, [self._candidate(*leader[:2])])
            rivals = [each for each in tried if _is_rival(base, leader, each)]
            rivals += self._sole_witness(base, leader.cause)
            return Finding(leader, sorted(rivals, key=lambda each: each.score))
        # With several gross errors, no one correction may bring an estimate about.
        guesses = [each for each in tried if each.cause.kind not in causes.FITTED]
        may_guess = base.status != Status.UNOBSERVABLE and not base.converged
        if guesses and may_guess and len(base.corrections) < MOST_GUESSES:
            return Finding(max(guesses, key=lambda each: each.predicted), [])
        return None

    def _sole_witness(self, base: Trial, closing: Cause) -> list[Candidate]:
        """An unobservable scan has no misfit to weigh a bad meter by. If one reading alone shows a
        flow in the branch, then it may as well be wrong, and the scan stay unobservable."""
        if base.status != Status.UNOBSERVABLE:
            return []
        scan, shows = self.trials.scan, abs(causes.idle_residuals(base.estimate)) > causes.NOISE
        is_there = (scan.layout.side != Side.BUS) & (scan.layout.index == closing.position)
        if len(rows := np.flatnonzero(shows & is_there).tolist()) != 1:
            return []
        cause = Cause(causes.READING, min(rows_of(scan, rows[0])))
        return [self._candidate(cause, self.trials.adding(base, cause))]

    def _confirm(self, base: Trial, linear: Linearisation, tried: list[Candidate]) -> None:
        """Estimate with each cause that the screen puts within reach of the leader, best first."""
        threshold, known = self._threshold(1), {*base.corrections, *(each.cause for each in tried)}
        queue, first = Queue(linear, self._leads(base, linear), known), len(tried)
        leader: Candidate | None = None

        def attempt(entry: tuple[float, Lead]) -> Candidate:
            drop, lead = entry
            enough = leader.trial.misfit if leader else base.misfit - threshold
            trial = self.trials.adding(base, lead.cause, enough + REACH)
            return self._candidate(lead.cause, trial)._replace(predicted=drop, rough=lead.rough)

        while len(tried) < first + MOST_TRIALS:
            if sum(not each.trial.converged for each in tried[first:]) >= MOST_FAILURES:
                return
            earlier, leader = leader, self._leader(base, tried)
            for each in tried:
                if each is not leader:
                    each.trial.forget()
            if leader is None:
                batch = queue.best(threshold)
            else:
                if leader is not earlier and _is_idle(leader):
                    queue.bars[causes.IMPEDANCE] = leader.predicted + REACH
                drop = min(base.misfit - leader.trial.misfit, queue.highest)
                share = 1 - CURVATURE[self._fits(leader.trial)]
                bar = share * min(drop, leader.predicted) - REACH
                batch = queue.above(bar, ROUGH_SHARE * (min(drop, leader.rough) - REACH))
            if not batch:
                return
            with Threads(len(batch)) as pool:
                tried += pool.map(attempt, batch)

    def _leads(self, base: Trial, linear: Linearisation) -> list[Lead]:
        noise, least = self._noise_for(base, linear), ROUGH_SHARE * (self._threshold(1) - REACH)
        strained = strained_branches(linear, noise, least)
        families = causes.families(linear, base.estimate, self.rows, strained)
        leads = rough_leads(linear, noise, families, least)
        if base.status != Status.UNOBSERVABLE:
            return leads
        # Only a further branch can cure that. Cutting off the blind buses would just hide it.
        opened = np.flatnonzero(~np.asarray(base.estimate.network.in_service)).tolist()
        closings = {Cause(causes.STATUS, k) for k in opened}
        return [lead for lead in leads if lead.cause in closings]

    def _noise_for(self, base: Trial, linear: Linearisation) -> Noise:
        """A correction hardly changes the forces' variances, except right beside it. So once the
        readings fit, the last look for a further error makes do with the earlier ones."""
        if self._noise and self._noise.places is linear.places and self._fits(base):
            return self._noise
        noise = linear.noise(DRAWS)
        self._noise = noise if base.is_sane else None
        return noise

    def _fits(self, trial: Trial) -> bool:
        return trial.is_sane and float(trial.estimate.p_value) > self.level

    def _candidate(self, cause: Cause, trial: Trial) -> Candidate:
        return Candidate(cause, trial, trial.misfit + PER_NUMBER * self._numbers(cause))

    def _preference(self, candidate: Candidate) -> float:
        kind, k = candidate.cause
        is_voltmeter = kind == causes.READING and self.trials.scan.layout.kind[k] == Kind.VM
        return candidate.score + VOLTMETER * is_voltmeter

    def _leader(self, base: Trial, tried: list[Candidate]) -> Candidate | None:
        significant = [
            each
            for each in tried
            if base.misfit - each.trial.misfit > self._threshold(self._numbers(each.cause))
        ]
        return min(significant, key=self._preference, default=None)

    def _threshold(self, numbers: int) -> float:
        """The drop that noise gives a cause too seldom. A switch has no number to fit, so it gains
        no more than a cause that has one."""
        return float(chdtri(max(numbers, 1), self.chance))

    def _numbers(self, cause: Cause) -> int:
        """How many are chosen to fit."""
        kind, k = cause
        if kind in causes.FITTED:
            arrays = (getattr(self.trials.network, name) for name in causes.FITTED[kind][0])
            return sum(np.asarray(array)[k] != 0 for array in arrays)
        if kind == causes.READING:
            return len(rows_of(self.trials.scan, k))
        return 2 * (kind == causes.ZERO_INJECTION)


def _is_idle(leader: Candidate) -> bool:
    """Whether it opens a branch through which the readings then want no current at all. A fitted
    impedance could only creep towards the same, in many steps."""
    (kind, k), trial = leader.cause, leader.trial
    if kind != causes.STATUS or np.asarray(trial.estimate.network.in_service)[k]:
        return False
    return exact_drop(trial.linear, causes.closing(trial.linear, trial.estimate, k)) < NO_CURRENT


def _is_rival(base: Trial, leader: Candidate, other: Candidate) -> bool:
    """Whether it is about as likely, and explains the same error. Another error of the same size
    would leave residuals that differ from the leader's by twice the drop."""
    if other is leader or not other.score < leader.score + MARGIN:
        return False
    apart = np.sum((other.trial.residuals - leader.trial.residuals) ** 2)
    return bool(apart < base.misfit - leader.trial.misfit)
