"""The programs of one estimate. A direct call compiles and runs only those that its scan needs."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import setitem
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcse._compile import LOOP_OPTIONS, is_direct, result_types
from jaxcse._host import Rows
from jaxcse._padding import trim
from jaxcse.planning.padding import pad_inputs, pad_rows
from jaxcse.planning.plan import Inputs, Plan, Readings
from jaxcse.planning.setup import Setup
from jaxcse.posing.survey import Cache, Survey, survey
from jaxcse.programs.call import filled
from jaxcse.programs.hosted import Hosted, can_host, whole
from jaxcse.programs.program import Program
from jaxcse.solving.solution import IS_HARD, Report, Solution, Status
from jaxcse.solving.solve import solve
from jaxcse.solving.start import Start

SHARING = 8  # Scenarios. With fewer, solving for their centre costs more than it saves
REACH = 6.0  # In sigmas: how far two draws of one reading may lie apart

_SURVEY = Hosted(survey)


def surveyed(plan: Plan, inputs: Inputs, cache: Cache) -> Survey:
    return _SURVEY(*_for_survey(plan, inputs, cache))


def _for_survey(plan: Plan, inputs: Inputs, cache: Cache) -> tuple[Any, ...]:
    return plan, inputs, cache.sigma, cache.survey.census, cache.survey.tally


def prepare(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> bool:
    """Begin to compile the programs of a plain estimate. False if the loop has run before."""
    _SURVEY.prepare(*(given := _for_survey(plan, inputs, cache)))
    found = result_types(_SURVEY, *jax.tree.flatten(given)[::-1])
    return SOLVE.compiled.prepare(plan, inputs, start, found, cache.factor)


class Repeat:
    """Direct calls of `solve` for scan after scan, with its other arguments in place. Usual scans
    take the cache's survey. Any argument may be `Rows`."""

    def __init__(self, plan: Plan, network: Sequence[Any], start: Start, cache: Cache) -> None:
        """`network` has the `Inputs` after the readings."""
        self.plan, self.network, self.start, self.cache = plan, network, start, cache
        self.sigma: Array | None = None  # The last that was found usual
        self.plain = None
        is_one = cache.absent is not None and Rows not in map(type, jax.tree.leaves(cache))
        if can_host() and is_one and np.asarray(network[0].valid).all():
            self.absent, self.census = jax.tree.map(np.asarray, (cache.absent, cache.survey.census))
            readings = Readings(value := np.empty(len(cache.sigma)), cache.sigma, ())
            arguments = plan, Inputs(readings, *network), start, cache.survey, cache.factor
            self.plain = SOLVE.compiled.given(*arguments, free=value, part=without_factor)

    def __call__(self, value: np.ndarray, sigma: Any, parameters: Any) -> Solution:
        plain = None
        if self.plain is not None and self._is_usual(value, sigma):
            plain = self.plain(pad_rows(self.plan, value))
            if not np.count_nonzero(plain.report[..., IS_HARD]):
                return plain._replace(census=self.census)
        inputs = Inputs(Readings(value, sigma, parameters), *self.network)
        return solve_in_stages(*for_solve(self.plan, inputs, self.start, self.cache), plain=plain)

    def _is_usual(self, value: np.ndarray, sigma: Any) -> bool:
        rows, absent = value.shape[-1], self.absent
        if sigma is not self.sigma:
            if np.count_nonzero(np.asarray(sigma) != np.asarray(self.cache.sigma)[:rows]):
                return False
            self.sigma = sigma if isinstance(sigma, Array) else None  # Which cannot change
        is_whole = np.count_nonzero(np.isfinite(value)) == value.size // rows * (rows - len(absent))
        return is_whole and not (len(absent) and not np.isnan(value[..., absent]).all())


def for_solve(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> tuple[Any, ...]:
    """The arguments of `solve`, from those of `SOLVE`."""
    inputs = pad_inputs(plan, inputs)
    return plan, inputs, start, surveyed(plan, inputs, cache), cache.factor


def without_factor(solution: Solution) -> Solution:
    return solution._replace(factor=None)


def solve_in_stages(
    plan: Plan, *arguments: Any, plain: Any = None, part: Any = without_factor
) -> Solution:
    """`solve`. What `plain` steps find stands, unless the scan is hard or a trace hides that."""
    run, damped = partial(SOLVE.compiled, part=part), (plan.with_damping(), *arguments)
    found = plain or (run(plan, *arguments) if is_direct() else None)
    if found is None or (hard := np.asarray(found.report[..., IS_HARD] > 0)).all():
        found = run(*damped)
    elif hard.any():
        again = run(*jax.tree.map(lambda x: x[hard] if type(x) is Rows else x, damped))
        jax.tree.map(lambda rows, own: setitem(rows, hard, own), found, again)
    return found._replace(census=arguments[2].census)


class _Solve(Program):
    """Takes a plan, inputs whose readings are not yet padded, a start and a cache."""

    def run(self, plan: Plan, *arguments: Any) -> Solution:
        ((value, *rest), *network), start, cache = arguments
        if is_direct():
            return Repeat(plan, network, start, cache)(np.asanyarray(value), *rest)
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
            return repeat(np.asanyarray(value), sigma, parameters)

        return run

    def outline(self, plan: Plan, *arguments: Any) -> Solution:
        given = for_solve(plan, *arguments)
        return self.compiled(*given, part=without_factor)._replace(census=given[3].census)

    def for_batch(self, *arguments: Any) -> tuple[Any, ...]:
        """Scans of a large network that differ only in their values start from the optimum of one
        in their midst, with its factor. Each takes its own factor if its steps shrink slowly."""
        plan, inputs, start, cache = arguments
        value, sigma, own = inputs.readings
        varied = [x is value for x in jax.tree.leaves(arguments) if type(x) is Rows]
        can_share = plan.is_large and plan.solver.path != "jax" and not (plan.linear or plan.robust)
        if not (varied == [True] and can_share) or len(value) < SHARING:
            return arguments
        mean = _centre(np.asarray(value[:SHARING]), np.asarray(sigma))
        given = for_solve(plan, inputs._replace(readings=Readings(mean, sigma, own)), start, cache)
        report = Report.read((centre := solve_in_stages(*given, part=whole)).report)
        if report.status != Status.CONVERGED or report.is_hard or not report.was_lent:
            return arguments
        voltage = np.resize(centre.voltage, len(start.voltage))
        start = Start(voltage, np.False_, np.False_, centre.x, np.True_)
        return plan, inputs, start, cache._replace(factor=centre.factor)


@np.errstate(all="ignore")
def _centre(values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The mean of the scans. A value beyond the reach of the first scan's counts as that."""
    offsets = values - values[0]
    return values[0] + np.where(abs(offsets) < REACH * sigma, offsets, 0).mean(axis=0)


SOLVE = _Solve(solve, LOOP_OPTIONS)
