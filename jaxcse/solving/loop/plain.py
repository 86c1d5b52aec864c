"""Plain Gauss-Newton steps, which solve nearly every scan.

They begin with the first step of start.py. Once they are short they reuse their factor, and they
give up early if they stop closing in, so that damped steps can take over.

A large power flow takes *chord* steps, which keep the slopes of their factor as well. Such a step
is J0^-1 t for the Jacobian J0 of that factor, so it does not suffer from the gain's condition, and
an old factor serves much further away. It would miss an optimum whose residuals are not 0.

On a large network the steps try the solver's narrow pattern. If that loses a pivot, the scan needs
its zero injections to be observable, and the step is taken again in the whole pattern.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import take
from jaxcse._loops import choose, highest_in_batch, if_any
from jaxcse.kkt.arrays import Factor
from jaxcse.problem.terms import Problem, Terms
from jaxcse.solving.lagrangian import NO_THRESHOLD, Iterate, Lagrangian, Ports, Summand
from jaxcse.solving.loop import start
from jaxcse.solving.loop.convergence import TRUST_RADIUS, Assessment, Progress, record
from jaxcse.solving.loop.start import PmuReference

PATIENCE = 3  # So many steps in a row may fail to close in.

# Long steps can close in, where noise puts a bus behind a weak branch far away.
DIVERGING_NORM = 3.0  # The steps give up after one of this norm that does not close in.
DIVERGED_NORM = 10.0  # They give up after any step of this norm.

# A factor is kept while the voltages are this close to where it was formed. With no more readings
# than unknowns the gain is so ill-conditioned that they must be far closer, except for chord steps.
REUSE_BELOW, REUSE_BELOW_IF_SQUARE, REUSE_BELOW_IF_CHORD = 0.015, 1e-5, 0.1
CONTRACTION = 0.2  # The steps with an old factor must also shrink at this rate, over one or two.

Place = tuple[Array, Ports | None]  # An x and its ports


class PlainState(NamedTuple):
    """All but the first three are scalars."""

    # The arrays of the terms that the first step and the warm-up change. The others are None here,
    # so that the loop does not copy them.
    terms: tuple[Terms, ...]
    factored_at: Array  # (nodes,) The x at which the factor was formed
    factored_ports: Ports | None  # The ports there, if the steps are chord steps

    is_narrow: Array  # Whether the factor has the narrow pattern. A whole batch agrees on this.
    is_first_step: Array
    keeps_factor: Array  # Whether the next step uses the old factor, and forms none
    has_cached_factor: Array  # Whether the old factor is still the cache's
    distance: Array  # The sum of the steps' norms since the factor was formed
    least_norm: Array  # The smallest norm since the warm-up
    stalls: Array  # The steps since one last closed in


@dataclasses.dataclass(frozen=True)
class PlainSteps:
    lagrangian: Lagrangian
    reference: PmuReference
    has_cached_factor: Array  # Whether the first of these steps can use the cache's factor
    rate: Array  # As in `Cache`
    has_redundancy: Array  # Whether there are more readings than unknowns
    takes_long_steps: Array  # Whether a step may exceed the trust radius

    def begin(
        self, opening: Problem, progress: Progress, is_first_step: Array, is_narrow: Array
    ) -> PlainState:
        """`opening` has the weights for the opening step."""
        own, first = self.lagrangian.problem.terms, Lagrangian(self.lagrangian.plan, opening)
        terms = start.opening_terms(first, self.reference, is_first_step, progress.is_warming_up)
        changed = jax.tree.map(lambda new, old: None if new is old else new, terms, own)
        cached, zero = self.has_cached_factor, jnp.zeros(())
        flags = is_narrow, is_first_step, cached, cached
        ports = first.ports(progress.x) if first.plan.is_large_flow else None
        return PlainState(changed, progress.x, ports, *flags, zero, zero + jnp.inf, zero)

    def linearise(self, progress: Progress, state: PlainState) -> tuple[Lagrangian, Iterate]:
        """The first step has no robust loss."""
        settings, own = self.lagrangian.plan.settings, self.lagrangian.problem.terms
        threshold = jnp.where(state.is_first_step, NO_THRESHOLD, settings.huber_threshold)
        terms = eqx.combine(state.terms, own)
        lagrangian = self.lagrangian.with_problem(terms=terms, huber_threshold=threshold)
        lagrangian = lagrangian.narrowed(state.is_narrow)
        ports, earlier = lagrangian.ports(progress.x), None
        if state.factored_ports is not None:
            earlier = choose(state.keeps_factor, state.factored_ports, ports)
        return lagrangian, Iterate(progress.x, ports, lagrangian.gradient(ports, earlier))

    def factor(
        self,
        lagrangian: Lagrangian,
        at: Iterate,
        progress: Progress,
        state: PlainState,
        old: Factor,
    ) -> tuple[Factor, PlainState]:
        wanted = progress.is_active & ~state.keeps_factor
        here = at.x, None if state.factored_ports is None else at.ports

        def refactor(old: tuple[Factor, Place]) -> tuple[Factor, Place]:
            relaxed = start.relax_exact_readings(lagrangian, self.reference, state.is_first_step)
            slopes = relaxed.each(Summand.slopes, at.ports)
            new = relaxed.factor(relaxed.nodes(at.gradient), slopes, into=old[0], wanted=wanted)
            return new, choose(wanted, here, old[1])

        new, (x, ports) = if_any(wanted, refactor, (old, (state.factored_at, state.factored_ports)))
        return new, state._replace(factored_at=x, factored_ports=ports)

    def take(
        self,
        lagrangian: Lagrangian,
        at: Iterate,
        progress: Progress,
        state: PlainState,
        factor: Factor,
        negated_step: Array,
        assessed: Assessment,
    ) -> tuple[Progress, PlainState]:
        plan, norm = lagrangian.plan, assessed.norm
        factor_is_stale = state.keeps_factor & ~(norm < progress.last_norm)
        length = jnp.where(self.takes_long_steps, 1, assessed.max_length) * ~factor_is_stale
        x = self._moved(at.x, state, negated_step, length, norm)
        after = record(plan, progress, assessed, x, norm, may_stop=True)
        after = after._replace(factorizations=progress.factorizations + ~state.keeps_factor)

        stalls, gives_up = self._count_stalls(progress, state, assessed)
        distance = jnp.where(state.keeps_factor, state.distance, 0) + norm
        later = state._replace(
            is_first_step=jnp.array(False),
            keeps_factor=self._keeps_factor(progress, state, assessed, distance, factor),
            has_cached_factor=state.keeps_factor & state.has_cached_factor,
            distance=distance,
            least_norm=jnp.where(
                progress.is_warming_up, jnp.inf, jnp.minimum(state.least_norm, norm)
            ),
            stalls=stalls,
        )
        ordinary = after._replace(is_active=after.is_active & ~gives_up), later
        first = self._after_first_step(progress, state, after)
        after, later = choose(state.is_first_step, first, ordinary)
        goes_on = progress.is_active
        if plan.solver.narrow is not None:
            is_lost = state.is_narrow & highest_in_batch(progress.is_active & (factor.failed > 0))
            no, goes_on = jnp.array(False), goes_on & ~is_lost
            again = state._replace(is_narrow=no, keeps_factor=no, has_cached_factor=no)
            after, later = choose(is_lost, (progress, again), (after, later))
        if plan.linear:
            return after, later

        def leave_start(old: tuple[Array, tuple[Terms, ...]]) -> tuple[Array, tuple[Terms, ...]]:
            landed = start.after_first_step(self.lagrangian, self.reference, -negated_step)
            terms = start.warm_up_terms(self.lagrangian, after.is_warming_up)
            changed = jax.tree.map(_if_carried, old[1], terms, is_leaf=lambda x: x is None)
            return jnp.where(state.is_first_step, landed, old[0]), changed

        is_leaving = state.is_first_step | (progress.is_warming_up & ~after.is_warming_up)
        x, terms = if_any(goes_on & is_leaving, leave_start, (after.x, state.terms))
        return after._replace(x=x), later._replace(terms=terms)

    def _moved(
        self, x: Array, state: PlainState, negated_step: Array, length: Array, norm: Array
    ) -> Array:
        """A step goes straight, with two exceptions that take it in polar form. One is the long
        step of a large power flow, which mostly turns the voltages. The other is the method "rec"
        with a new factor, whose multipliers then take their whole step."""
        plan, straight = self.lagrangian.plan, x - length * negated_step
        if plan.is_large_flow:
            is_long = norm >= REUSE_BELOW_IF_CHORD

            def in_polar_form(old: Array) -> Array:
                return jnp.where(is_long, start.polar_step(plan, x, -length * negated_step), old)

            return if_any(is_long, in_polar_form, straight)
        if plan.linear or not plan.polar_steps:
            return straight
        step = -jnp.where(plan.is_state, length, 1) * negated_step
        return jnp.where(state.keeps_factor, straight, start.polar_step(plan, x, step))

    def _after_first_step(
        self, before: Progress, state: PlainState, after: Progress
    ) -> tuple[Progress, PlainState]:
        """The first step is on another problem, and says nothing of this one's convergence. But if
        the problem is linear, the known rate of the cached factor can spare a second step."""
        plan, no = self.lagrangian.plan, jnp.array(False)
        is_done = self.has_cached_factor & (after.last_norm * self.rate <= plan.settings.tolerance)
        is_done &= plan.linear
        progress = after._replace(
            is_active=~is_done,
            converged=is_done,
            last_norm=before.last_norm,
            exact_violation=before.exact_violation,
            constraints_hold=before.constraints_hold,
        )
        keeps_factor = jnp.array(plan.linear)
        return progress, state._replace(
            is_first_step=no, keeps_factor=keeps_factor, has_cached_factor=no
        )

    def _count_stalls(
        self, progress: Progress, state: PlainState, assessed: Assessment
    ) -> tuple[Array, Array]:
        """The new count of stalls, and whether to give up. A step *closes in* if it undercuts the
        least norm yet by half, or by half the trust radius."""
        norm, least = assessed.norm, state.least_norm
        closes_in = norm < jnp.maximum(least / 2, least - TRUST_RADIUS / 2)
        stalls = jnp.where(
            closes_in | progress.is_warming_up | assessed.is_small, 0, state.stalls + 1
        )
        diverges = (norm >= DIVERGING_NORM) & ~(closes_in & (norm < DIVERGED_NORM))
        return stalls, ((stalls >= PATIENCE) | diverges) & self.lagrangian.plan.settings.safeguarded

    def _keeps_factor(
        self,
        progress: Progress,
        state: PlainState,
        assessed: Assessment,
        distance: Array,
        factor: Factor,
    ) -> Array:
        """Whether the step after this one uses the same factor."""
        plan = self.lagrangian.plan
        # The norms often fall unevenly, so it is enough that two steps together contract.
        two_back = take(progress.step_norms, progress.iterations - 2)
        allowed = CONTRACTION * jnp.fmax(progress.last_norm, CONTRACTION * two_back)
        contracts = ~state.keeps_factor | (assessed.norm <= allowed)
        if plan.linear:
            return contracts & assessed.exact_readings_hold
        reach = jnp.where(self.has_redundancy, REUSE_BELOW, REUSE_BELOW_IF_SQUARE)
        is_near = distance < (REUSE_BELOW_IF_CHORD if plan.is_large_flow else reach)
        is_near &= assessed.exact_readings_hold
        # Past the first step, an estimate's cached factor is from the optimum of its batch's mean.
        is_near |= state.keeps_factor & state.has_cached_factor & self.has_redundancy
        may_reuse = plan.settings.reuses_factors & ~progress.is_warming_up
        return contracts & is_near & may_reuse & (factor.failed == 0)


def _if_carried(carried: Array | None, new: Array) -> Array | None:
    return None if carried is None else new
