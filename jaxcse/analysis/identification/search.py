"""Choosing the errors: accept the likeliest hypothesis, look again, and then review each choice.

One *round* adds one hypothesis to a `base` trial. The screen proposes leads, the engine tries the
leads, and the best trial wins if noise seldom gives so large a drop of the chi-square.
"""

import dataclasses

import numpy as np
from scipy.special import chdtri

from jaxcse._threads import Threads
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.kinds import Hypothesis
from jaxcse.analysis.hypotheses.trials import MARGIN, Candidate, Finding, Trial, ranked, rivals_of
from jaxcse.analysis.identification import directions, screen
from jaxcse.analysis.identification.linear import ErrorResponse, Noise
from jaxcse.analysis.identification.linear_trials import PER_UNKNOWN, LinearTrials
from jaxcse.analysis.identification.screen import ROUGH_SHARE, Lead
from jaxcse.analysis.identification.wirings import Wirings
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from jaxcse.reporting.energisation import ignored_residuals
from jaxcse.solving.solution import Status

REACH = MARGIN + 2 * PER_UNKNOWN  # A rival's chi-square can exceed the leader's by this much

# A lone voltmeter behind a transformer cannot be told from its tap. Taps move, and a failed meter
# is seldom off by just a few steps' worth, so the tap goes first. The two are rivals all the same.
VOLTMETER_PENALTY = 3.0

# The screen may underrate a drop, beside the leader's, by one of these shares. The second applies
# while the leader still leaves a bad fit, since the linearisation may then be poor.
UNDERRATED, UNDERRATED_IN_BAD_FIT = 0.05, 0.4

MOST_TRIALS = 100  # One round makes at most so many trials from one linearisation
MOST_FAILURES = 8  # It stops after so many have failed, since each may take all its iterations
MOST_GUESSES = 5  # While there is no estimate, the screen alone may choose so many hypotheses
MOST_REVIEWS = 3  # The accepted hypotheses are chosen again at most so many times
NO_CURRENT_DROP = 18.0  # Noise gives the closing of a branch with four meters this drop once in 100


class Search:
    """The search for all the errors of one scan.

    Attributes:
        rows: How many of the scan's rows are real readings. Pseudo-readings may follow them.
        level: The highest chance that a scan with nothing wrong gets a finding.
        as_given: The trial with no correction.
        trial: The trial with all the accepted hypotheses corrected.
        rivals: The rivals of each accepted hypothesis.
    """

    def __init__(self, trials: LinearTrials, rows: int, level: float) -> None:
        self.trials, self.rows, self.level = trials, rows, level
        self.as_given = self.trial = trials.estimate({})
        self.rivals: dict[Hypothesis, list[Candidate]] = {}
        self._noise: Noise | None = None
        # Bonferroni's bound shares the level among all hypotheses: one for each row, up to three
        # for each branch, one for each bus, and the other wirings of each metering point.
        network = trials.network
        self._wirings = Wirings(network, trials.scan.layout, rows)
        count = rows + 3 * network.n_branches + network.n_buses + self._wirings.others
        self._level_of_each = level / count

    def run(self, most: int) -> bool:
        """Accept at most so many hypotheses, and return whether no further error is in sight."""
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
        """The likeliest error beyond those that were accepted, if any is significant."""
        return self._round(self.trial, [])

    def accept(self, finding: Finding) -> None:
        self.trial, self.rivals[finding.leader.hypothesis] = finding.leader.trial, finding.rivals

    def _review(self) -> bool:
        """Choose each accepted hypothesis again with the others corrected, and return whether any
        changed. Each was first chosen while the later errors still distorted the estimate."""
        trials, changed, accepted = self.trials, False, list(self.trial.corrections)
        for old in accepted:
            if old == accepted[-1] and not changed:
                break
            others = {each: logs for each, logs in self.trial.corrections.items() if each != old}
            base = trials.fit(trials.estimate(others))
            finding = self._round(base, [trials.scored(old, self.trial)])
            if finding is None:
                self.trial, changed = base, True
                continue
            new, trial, _ = finding.leader
            order = [new if each == old else each for each in self.trial.corrections]
            in_order = {each: trial.corrections[each] for each in order}
            self.trial = dataclasses.replace(trial, corrections=in_order)
            self.rivals[new], changed = finding.rivals, changed or new != old
        return changed

    def _round(self, base: Trial, tried: list[Candidate]) -> Finding | None:
        """The likeliest hypothesis to add to a trial, if any is significant. `tried` holds the
        candidates that are known already, and gains those of this round."""
        if base.status == Status.INVALID:
            return None
        points = [self.trials.linearisation(base)]
        if base.converged and not base.has_plausible_state:
            points.append(ErrorResponse(points[0].places, base.estimate, flat=True))
        leads: dict[Hypothesis, Lead] = {}
        for linear in points:
            self._try_leads(base, linear, tried, leads)

        if leader := self._leader(base, tried):
            if not base.has_plausible_state:
                # The base's model may be right, and only its iteration may have gone astray.
                again = self.trials.estimate(base.corrections, leader.trial)
                if again.has_plausible_state and again.chi_square < base.chi_square:
                    return self._round(again, [leader])
            rivals = [each for each in rivals_of(leader, tried) if _same_error(base, leader, each)]
            return Finding(leader, ranked(rivals + self._only_witness(base, leader.hypothesis)))
        # With several gross errors, it may be that no single correction brings an estimate about.
        guesses = [each for each in tried if not each.hypothesis.is_fitted]
        may_guess = base.status != Status.UNOBSERVABLE and not base.converged
        if guesses and may_guess and len(base.corrections) < MOST_GUESSES:
            return Finding(max(guesses, key=lambda each: _predicted(leads, each)[0]), [])
        return None

    def _only_witness(self, base: Trial, closing: Hypothesis) -> list[Candidate]:
        """The rival to closing a branch of an unobservable scan, if one reading alone shows a flow
        in the branch. Such a scan has no chi-square to judge by, so that reading may be wrong."""
        if base.status != Status.UNOBSERVABLE:
            return []
        scan, residuals = self.trials.scan, ignored_residuals(base.estimate)
        on_branch = (scan.layout.side != Side.BUS) & (scan.layout.index == closing.position)
        rows = np.flatnonzero(on_branch & (abs(residuals) > directions.NO_FLOW_SIGMAS)).tolist()
        if len(rows) != 1:
            return []
        first_row = min(kinds.rows_of(scan, rows[0]))
        return [self.trials.test(kinds.wrong_reading(scan, first_row), base)]

    def _try_leads(
        self,
        base: Trial,
        linear: ErrorResponse,
        tried: list[Candidate],
        leads: dict[Hypothesis, Lead],
    ) -> None:
        """Try each hypothesis that the screen puts within reach of the leader, the best first.
        The candidates are added to `tried`, and the screen's predictions of them to `leads`."""
        known = {*base.corrections, *(each.hypothesis for each in tried)}
        queue, first = screen.Queue(linear, self._screened(base, linear), known), len(tried)
        threshold = self._threshold(1)
        leader: Candidate | None = None

        def test(lead: Lead) -> Candidate:
            to_beat = leader.trial.chi_square if leader else base.chi_square - threshold
            return self.trials.test(lead.hypothesis, base, hopeless=to_beat + REACH)

        while len(tried) < first + MOST_TRIALS:
            if sum(not each.trial.converged for each in tried[first:]) >= MOST_FAILURES:
                return
            earlier, leader = leader, self._leader(base, tried)
            for each in tried:
                if each is not leader and each.trial.estimate is not base.estimate:
                    self.trials.forget(each.trial)
            if leader is None:
                batch = queue.take_best(threshold)
            else:
                exact, rough = _predicted(leads, leader)
                # A fitted impedance could only creep towards an open branch, in many steps.
                if leader is not earlier and self._opens_a_branch_with_no_flow(leader):
                    queue.least_by_kind[kinds.IMPEDANCE] = exact + REACH
                drop = min(base.chi_square - leader.trial.chi_square, queue.highest)
                share = 1 - (UNDERRATED if self._passes(leader.trial) else UNDERRATED_IN_BAD_FIT)
                least = share * min(drop, exact) - REACH
                batch = queue.take_above(least, ROUGH_SHARE * (min(drop, rough) - REACH))
            if not batch:
                return
            leads.update((lead.hypothesis, lead) for lead in batch)
            with Threads(len(batch)) as pool:
                tried += pool.map(test, batch)

    def _screened(self, base: Trial, linear: ErrorResponse) -> list[Lead]:
        """The hypotheses whose rough drops may be significant, the largest first."""
        noise, least = self._noise_for(base, linear), ROUGH_SHARE * (self._threshold(1) - REACH)
        is_suspect = screen.suspect_branches(linear, noise, least)
        families = directions.families(linear, base.estimate, self.rows, is_suspect)
        families += directions.wrong_phases(linear, base.estimate, self._wirings, base.corrections)
        leads = screen.rough_leads(linear, noise, families, least)
        if base.status != Status.UNOBSERVABLE:
            return leads
        # Only closing a branch makes a scan observable. Cutting off the unobservable buses would
        # just hide them.
        return [lead for lead in leads if _is_of_open_branch(lead.hypothesis, base)]

    def _noise_for(self, base: Trial, linear: ErrorResponse) -> Noise:
        """The screen's rough variances. A correction hardly changes them, except right beside it,
        so the last look for a further error reuses the earlier variances once the readings fit."""
        if self._noise and self._noise.places is linear.places and self._passes(base):
            return self._noise
        noise = linear.noise(screen.DRAWS)
        self._noise = noise if base.has_plausible_state else None
        return noise

    def _passes(self, trial: Trial) -> bool:
        """Whether a trial has plausible voltages, and passes the chi-square test at our level."""
        return trial.has_plausible_state and float(trial.estimate.p_value) > self.level

    def _leader(self, base: Trial, tried: list[Candidate]) -> Candidate | None:
        """The likeliest of the candidates that lower the chi-square significantly."""

        def is_significant(candidate: Candidate) -> bool:
            drop = base.chi_square - candidate.trial.chi_square
            return drop > self._threshold(candidate.hypothesis.unknowns)

        def preference(candidate: Candidate) -> float:
            hypothesis, reads = candidate.hypothesis, self.trials.scan.layout.kind
            is_reading = hypothesis.kind == kinds.READING
            is_voltmeter = is_reading and reads[hypothesis.position] == Kind.VM
            return candidate.score + VOLTMETER_PENALTY * is_voltmeter

        return min(filter(is_significant, tried), key=preference, default=None)

    def _threshold(self, unknowns: int) -> float:
        """The least significant drop for a hypothesis with so many unknowns. A switch has no
        unknown, so noise gives it no larger a drop than it gives a hypothesis with one."""
        return float(chdtri(max(unknowns, 1), self._level_of_each))

    def _opens_a_branch_with_no_flow(self, candidate: Candidate) -> bool:
        """Whether a candidate opens a branch, and the readings then want no current through it."""
        hypothesis, trial, _ = candidate
        if not _is_of_open_branch(hypothesis, trial):
            return False
        linear = self.trials.linearisation(trial)
        closing = directions.closing(linear, trial.estimate, hypothesis.position)
        return screen.exact_drop(linear, closing) < NO_CURRENT_DROP


def _is_of_open_branch(hypothesis: Hypothesis, trial: Trial) -> bool:
    """Whether a hypothesis concerns the status of a branch that is open in a trial."""
    in_service = np.asarray(trial.estimate.network.in_service)
    return hypothesis.kind == kinds.STATUS and not in_service[hypothesis.position]


def _predicted(leads: dict[Hypothesis, Lead], candidate: Candidate) -> tuple[float, float]:
    """A candidate's exact and rough drops. They are infinite if this round did not screen it."""
    lead = leads.get(candidate.hypothesis)
    return (lead.exact, lead.rough) if lead else (np.inf, np.inf)


def _same_error(base: Trial, leader: Candidate, other: Candidate) -> bool:
    """Whether two candidates explain the same error. If they explained two errors of one size,
    the squared distance between their residuals would be twice the leader's drop."""
    distance = np.sum((other.trial.residuals - leader.trial.residuals) ** 2)
    return bool(distance < base.chi_square - leader.trial.chi_square)
