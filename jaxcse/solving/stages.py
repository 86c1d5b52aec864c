"""The programs of one estimate. A direct call compiles and runs only those that its scan needs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import take, where
from jaxcse._batching import choose
from jaxcse._compile import ONE_THREAD, is_direct, result_types
from jaxcse._host import Hosted, in_numpy
from jaxcse._padding import padded, trim
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan, Readings
from jaxcse.planning.setup import Setup
from jaxcse.posing.survey import Cache, Survey, survey
from jaxcse.programs.call import filled
from jaxcse.programs.program import Program
from jaxcse.solving.solve import Solution, Start, solve
from jaxcse.solving.status import IS_HARD, Report, has_converged

SHARING = 8  # Scenarios. With fewer, solving for their centre costs more than it saves
REACH = 6.0  # In sigmas: how far two draws of one reading may lie apart

_SURVEY = Hosted(survey)


def surveyed(plan: Plan, inputs: Inputs, cache: Cache) -> Survey:
    return _SURVEY(plan, inputs, cache._replace(factor=None, usual=None))


def prepare(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> None:
    """Begin to compile the programs of a plain estimate."""
    given = plan, inputs, cache._replace(factor=None, usual=None)
    _SURVEY.prepare(*given)
    found = result_types(_SURVEY, *jax.tree.flatten(given)[::-1])
    SOLVE.compiled.prepare(plan, inputs, start, found, cache.factor)


class Repeat:
    """Direct calls of `solve` for scan after scan, with its other arguments in place. A usual scan
    takes the cache's survey."""

    def __init__(self, plan: Plan, network: Sequence[Any], start: Start, cache: Cache) -> None:
        """`network` has the `Inputs` after the readings."""
        self.plan, self.network, self.start, self.cache = plan, network, start, cache
        if (usual := cache.usual) is not None:
            self.sigma: Array | None = None  # The last that was found usual
            self.rows, self.absent = len(cache.sigma), np.asarray(usual.absent)
            inputs = Inputs(Readings(value := np.empty(0), cache.sigma, ()), *network)
            arguments = plan, inputs, start, usual.on(inputs.admittances, cache), cache.factor
            self.plain = SOLVE.compiled.given(*arguments, free=value)

    def __call__(self, value: np.ndarray, sigma: Any, parameters: Any) -> tuple[Solution, Any]:
        """Most callers read few of the results, so these may still be on the host."""
        plain, usual = None, self.cache.usual
        if usual is not None and self._is_usual(value, sigma):
            (x, voltage, report, *rest, _), blocks = plain = self.plain(padded(value, self.rows))
            if not (report := np.asarray(report))[IS_HARD]:
                return Solution._make((x, voltage, report, *rest, usual.survey.census)), blocks
        inputs = Inputs(Readings(value, sigma, parameters), *self.network)
        return solve_in_stages(*for_solve(self.plan, inputs, self.start, self.cache), plain=plain)

    def _is_usual(self, value: np.ndarray, sigma: Any) -> bool:
        if sigma is not self.sigma:
            if np.count_nonzero(np.asarray(sigma) != np.asarray(self.cache.sigma)[: len(sigma)]):
                return False
            self.sigma = sigma if isinstance(sigma, Array) else None  # Which cannot change
        absent = self.absent
        is_whole = np.count_nonzero(np.isfinite(value)) + len(absent) == len(value)
        return is_whole and not (len(absent) and not np.isnan(value[absent]).all())


def for_solve(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> tuple[Any, ...]:
    """The arguments of `solve`, from those of `SOLVE`."""
    inputs = pad_inputs(plan, inputs)
    return plan, inputs, start, surveyed(plan, inputs, cache), cache.factor


def solve_in_stages(plan: Plan, *arguments: Any, plain: Any = None) -> tuple[Solution, Any]:
    """`solve`. What `plain` steps find stands, unless the scan is hard or a trace hides that."""
    if plain is None and is_direct():
        plain = SOLVE.compiled(plan, *arguments)
    is_hard = plain is None or Report.read(plain[0].report).is_hard
    solution, blocks = SOLVE.compiled(plan.hardened(), *arguments) if is_hard else plain
    return solution._replace(census=arguments[2].census), blocks


class _Solve(Program):
    """Takes a plan, inputs whose readings are not yet padded, a start and a cache."""

    def run(self, plan: Plan, *arguments: Any) -> tuple[Solution, Any]:
        (readings, *network), start, cache = arguments
        if is_direct():
            value, *rest = readings
            return in_numpy(Repeat(plan, network, start, cache)(np.asarray(value), *rest))
        return solve_in_stages(*for_solve(plan, *arguments))

    def shortened(self, setup: Setup, results: Solution) -> Solution:
        """Fresh memory for a second copy of a batch's voltages would take a tenth of its time."""
        voltage, buses = results.voltage, setup.circuit.n_buses
        if isinstance(voltage, jax.ShapeDtypeStruct):
            return results._replace(voltage=voltage.update(shape=(buses,)))
        return results._replace(voltage=trim(voltage, buses))

    def bound(self, tree: Any, leaves: Sequence[Any]) -> Callable[[Sequence[Any]], Any]:
        plan, ((*columns, parameters), *network), start, cache = tree.unflatten(leaves)
        if sum(x is None for x in leaves) > sum(x is None for x in columns):
            return super().bound(tree, leaves)
        repeat = Repeat(plan, network, start, cache)

        def run(given: Sequence[Any]) -> Solution:
            value, sigma = filled(columns, given)
            return repeat(np.asarray(value), sigma, parameters)[0]

        return run

    def gains_by_chunks(self, plan: Plan, *arguments: Any) -> bool:
        """A chunk surveys each scan, which on a large network is a loss if the survey is kept."""
        return not plan.is_large or arguments[-1].usual is None

    def unfinished(self, outlines: Solution) -> Any:
        return np.flatnonzero(Report(*outlines.report.T).is_hard)

    def outline(self, plan: Plan, *arguments: Any) -> Solution:
        given = for_solve(plan, *arguments)
        return self.compiled(*given)[0]._replace(census=given[3].census)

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


@Hosted
def _centre(values: Array, sigma: Array) -> Array:
    """The mean of the scans. A value beyond the reach of the first scan's counts as that."""
    offsets = [where(abs(z - values[0]) < REACH * sigma, z - values[0], 0) for z in values[1:]]
    return values[0] + sum(offsets) / len(values)


@Hosted
def _shared(centre: Solution, factor: Array, own: tuple[Start, Array]) -> Any:
    """The centre's optimum and factor if it was an ordinary one, or else the batch's `own`."""
    report = Report(*centre.report)
    serves = has_converged(centre.report) & (report.is_hard == 0) & (report.borrowed > 0)
    voltage = take(centre.voltage, jnp.arange(len(own[0].voltage)))
    return choose(serves, (Start(voltage, False, False, centre.x, True), factor), own)


SOLVE = _Solve(solve, ONE_THREAD)
