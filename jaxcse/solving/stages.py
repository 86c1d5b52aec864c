"""The programs of one estimate. A direct call compiles and runs only those that its scan needs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import take
from jaxcse._batching import choose
from jaxcse._compile import ONE_THREAD, compiled, is_direct, poll
from jaxcse._padding import pad
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan, Readings
from jaxcse.posing.survey import Cache, Survey, Usual, survey
from jaxcse.solving.program import Program
from jaxcse.solving.solve import Solution, Start, solve
from jaxcse.solving.status import Report, has_converged

SHARING = 8  # Scenarios. With fewer, solving for their centre costs more than it saves
REACH = 6.0  # In sigmas: how far two draws of one reading may lie apart

_SURVEY = compiled(survey)


def surveyed(plan: Plan, inputs: Inputs, cache: Cache) -> Survey:
    return _SURVEY(plan, inputs, cache._replace(factor=None, usual=None))


class _Solve(Program):
    """Takes a plan, inputs whose readings are not yet padded, a start and a cache."""

    def run(self, plan: Plan, *arguments: Any) -> tuple[Solution, Any]:
        return self.given(*for_solve(plan, *arguments))

    def given(self, plan: Plan, *arguments: Any) -> tuple[Solution, Any]:
        """From the arguments of `solve`."""
        plain = super().run(plan, *arguments) if is_direct() else None
        if plain is not None and not plan.is_large:
            poll(plain[0].report)
        return self._after(plain, plan, *arguments)

    def run_each(self, scenarios: Sequence[Sequence[Any]]) -> list[Any]:
        ready = [for_solve(*each) for each in scenarios]
        plain = [Program.run(self, *each)[0] for each in ready]
        plain[-1].report.block_until_ready()
        return [self._after((own, None), *each)[0] for own, each in zip(plain, ready, strict=True)]

    def _after(self, plain: Any, plan: Plan, *arguments: Any) -> tuple[Solution, Any]:
        """What `plain` steps found stands, unless they were not tried or the scan is hard."""
        is_hard = plain is None or Report.read(plain[0].report).is_hard
        solution, blocks = super().run(plan.hardened(), *arguments) if is_hard else plain
        return solution._replace(census=arguments[2].census), blocks

    def outline(self, plan: Plan, *arguments: Any) -> Solution:
        inputs, start, cache = arguments
        found = surveyed(plan, inputs := pad_inputs(plan, inputs), cache)
        solution, _ = super().run(plan, inputs, start, found, cache.factor)
        return solution._replace(census=found.census)

    def for_batch(self, varies: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """Scans of a large network that differ only in their values start from the optimum of one
        in their midst, with its factor. Each takes its own factor if its steps shrink slowly."""
        plan, inputs, start, cache = arguments
        value, sigma, _ = inputs.readings
        only_values = varies[1].readings.value and sum(jax.tree.leaves(varies)) == 1
        can_share = plan.is_large and plan.solver.path != "jax" and not (plan.linear or plan.robust)
        if not (only_values and can_share) or len(value) < SHARING:
            return arguments
        centre = inputs.readings._replace(value=_centre(value[:SHARING], sigma))
        solution, blocks = self.run(plan, inputs._replace(readings=centre), start, cache)
        start, factor = _shared(solution, blocks, (start, cache.factor))
        return plan, inputs, start, cache._replace(factor=factor)


def for_solve(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> tuple[Any, ...]:
    """The arguments of `solve`, from those of `SOLVE`."""
    usual, readings = cache.usual, inputs.readings
    if usual is not None and is_direct() and _is_usual(readings, cache.sigma, usual):
        readings = Readings(pad(readings.value, len(cache.sigma)), cache.sigma, ())
        return plan, Inputs(readings, *inputs[1:]), start, usual.survey, cache.factor
    inputs = pad_inputs(plan, inputs)
    return plan, inputs, start, surveyed(plan, inputs, cache), cache.factor


def _is_usual(readings: Readings, analysed_sigma: Array, usual: Usual) -> bool:
    value, sigma, absent = map(np.asarray, (readings.value, readings.sigma, usual.absent))
    if np.count_nonzero(sigma != np.asarray(analysed_sigma)[: len(sigma)]):
        return False
    is_whole = np.count_nonzero(np.isfinite(value)) + len(absent) == len(value)
    return is_whole and not (len(absent) and not np.isnan(value[absent]).all())


@compiled
def _centre(values: Array, sigma: Array) -> Array:
    """The mean of the scans. A value beyond the reach of the first scan's counts as that."""
    offsets = [jnp.where(abs(z - values[0]) < REACH * sigma, z - values[0], 0) for z in values[1:]]
    return values[0] + sum(offsets) / len(values)


@compiled
def _shared(centre: Solution, factor: Array, own: tuple[Start, Array]) -> Any:
    """The centre's optimum and factor if it was an ordinary one, or else the batch's `own`."""
    report = Report(*centre.report)
    serves = has_converged(centre.report) & (report.is_hard == 0) & (report.borrowed > 0)
    voltage = take(centre.voltage, jnp.arange(len(own[0].voltage)))
    return choose(serves, (Start(voltage, False, False, centre.x, True), factor), own)


SOLVE = _Solve(solve, ONE_THREAD)
