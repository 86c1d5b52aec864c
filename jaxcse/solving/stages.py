"""The programs of one estimate. A direct call compiles and runs only those that its scan needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import take
from jaxcse._batching import choose
from jaxcse._compile import compiled, is_direct
from jaxcse.planning.padding import SIZE_CLASSES
from jaxcse.planning.plan import Plan, Readings
from jaxcse.solving.census import Cache, Tally, survey
from jaxcse.solving.program import Program
from jaxcse.solving.solve import Solution, Start, solve
from jaxcse.solving.status import Report, has_converged

SHARING = 8  # Scenarios. With fewer, solving the first one twice costs more than it saves

SURVEY = compiled(survey)


class _Solve(Program):
    """Takes a plan, inputs, a start and a cache."""

    def run(self, plan: Plan, *arguments: Any) -> tuple[Solution, Any]:
        inputs, start, cache = arguments
        if is_direct() and _is_usual(inputs.readings, cache):
            inputs = inputs._replace(readings=inputs.readings._replace(sigma=cache.sigma))
            return self.given(plan, inputs, start, cache.census, cache.usual.tally, cache.factor)
        return self.given(plan, inputs, start, *SURVEY(plan, inputs, cache), cache.factor)

    def given(self, plan: Plan, *arguments: Any) -> tuple[Solution, Any]:
        """From the arguments of `solve`."""
        direct, census = is_direct(), arguments[2]
        solution, blocks = super().run(plan if direct else plan.hardened(), *arguments)
        if direct and Report(*np.asarray(solution.report)).is_hard:
            solution, blocks = super().run(plan.hardened(), *arguments)
        return solution._replace(census=census), blocks

    def outline(self, plan: Plan, *arguments: Any) -> Solution:
        inputs, start, cache = arguments
        census, tally = SURVEY(plan, inputs, cache)
        solution, _ = super().run(plan, inputs, start, census, tally, cache.factor)
        return solution._replace(census=census)

    def for_batch(self, size: int, varies: Any, first: tuple[Any, ...]) -> tuple[Any, ...]:
        """Scans of a large network that differ only in their values start from the first one's
        optimum, with its factor. Each takes a factor of its own if its steps shrink slowly."""
        plan, inputs, start, cache = first
        only_values = varies[1].readings.value and sum(jax.tree.leaves(varies)) == 1
        is_large = plan.solver.nodes > SIZE_CLASSES[-1] and plan.solver.path != "jax"
        if size < SHARING or not (only_values and is_large) or plan.linear or plan.robust:
            return first
        census, tally = SURVEY(plan, inputs, cache)
        solution, blocks = self.given(plan, inputs, start, census, tally, cache.factor)
        start, factor = _shared(solution, tally, (start, cache.factor), blocks)
        return plan, inputs, start, cache._replace(factor=factor)


def _is_usual(readings: Readings, cache: Cache) -> bool:
    known, value = np.asarray(cache.usual.known), np.asarray(readings.value)
    same = known and (np.asarray(readings.sigma) == np.asarray(cache.sigma)).all()
    same = same and (np.isnan(value) == np.asarray(cache.usual.absent)).all()
    return bool(same and not np.isinf(value).any())


@compiled
def _shared(first: Solution, tally: Array, own: tuple[Start, Array], factor: Array) -> Any:
    """The first scenario's optimum and factor if it was an ordinary one, else the batch's `own`."""
    serves = has_converged(first.report) & (Report(*first.report).is_hard == 0)
    serves &= (Tally(*tally).has_factor > 0) & own[0].takes_first_step
    voltage = take(first.voltage, jnp.arange(len(own[0].voltage)))
    return choose(serves, (Start(voltage, False, False, True), factor), own)


SOLVE = _Solve(solve, optimised=True)
