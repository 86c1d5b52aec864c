"""The loop: steps on the KKT system, for every method and every scan.

The right side is always formed afresh, so the fixed point is the optimum whatever the matrix is.
That lets a step reuse an old factor or damp a new one, and it repairs rounding errors.

The loop does not know which kind of step it takes. plain.py and damped.py define the two kinds.
"""

from typing import Protocol, TypeVar

from jax import Array

from jaxcse._loops import choose, while_any
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Iterate, Lagrangian
from jaxcse.solving.loop.convergence import Assessment, Progress, assess

State = TypeVar("State")


class Steps(Protocol[State]):
    """A kind of step. `State` is what it remembers from one step to the next. In a batch, a
    scenario that has finished goes through the motions, and its `Progress` is then put back."""

    def linearise(self, progress: Progress, state: State) -> tuple[Lagrangian, Iterate]:
        """The Lagrangian of the next step, and its gradient. Early steps change the problem."""

    def factor(
        self, lagrangian: Lagrangian, at: Iterate, progress: Progress, state: State, old: Factor
    ) -> tuple[Factor, State]:
        """The factor for the next step, in the place of the old one."""

    def take(
        self,
        lagrangian: Lagrangian,
        at: Iterate,
        progress: Progress,
        state: State,
        factor: Factor,
        negated_step: Array,
        assessed: Assessment,
    ) -> tuple[Progress, State]:
        """Move along the step that the factor proposes."""


def iterate(
    steps: Steps[State], progress: Progress, state: State, factor: Factor, max_iterations: Array
) -> tuple[Progress, State, Factor]:
    """Step until the iteration converges, gives up, or runs out of steps."""

    def one_step(carry: tuple[Progress, State, Factor]) -> tuple[Progress, State, Factor]:
        progress, state, factor = carry
        lagrangian, at = steps.linearise(progress, state)
        factor, state = steps.factor(lagrangian, at, progress, state, factor)
        negated_step = lagrangian.solver.solve(factor, at.gradient)
        assessed = assess(lagrangian, progress, negated_step, at.gradient, factor.failed)
        after, state = steps.take(lagrangian, at, progress, state, factor, negated_step, assessed)
        return choose(progress.is_active, limited(after), progress), state, factor

    def limited(progress: Progress) -> Progress:
        has_steps_left = progress.iterations < max_iterations
        return progress._replace(is_active=progress.is_active & has_steps_left)

    first = limited(progress), state, factor
    return while_any(lambda carry: carry[0].is_active, one_step, first)
