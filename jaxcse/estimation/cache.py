"""What an estimator learns from the scan that it analyses, and keeps for those like it."""

from typing import Any

import jax
import numpy as np

from jaxcse._padding import padded
from jaxcse.measurements.functions import PAIRED
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.posing.census import Census
from jaxcse.posing.problem import UNCONSTRAINED
from jaxcse.posing.survey import Cache, Survey, Tally, Usual
from jaxcse.programs.hosted import whole
from jaxcse.solving.solve import Solution, Start
from jaxcse.solving.stages import prepare, solve_in_stages, surveyed, without_factor
from jaxcse.solving.status import Report, Status

RATE_MARGIN = 10.0  # On the contraction that one random disturbance showed
ROUGH = 1e-2  # Per unit: a tolerance that brings a factor close enough for the probe


def make_cache(setup: Setup, start: Start, fill: bool) -> Cache:
    """Estimate the analysed scan, to learn whether it is observable; and take its first step alone,
    for the factor."""
    plan, inputs, no = setup.plan, setup.inputs, np.False_
    used = tuple(np.zeros(len(group.model), np.int8) for group in plan.groups)
    nobody = Census(used, np.zeros(len(plan.role), np.int8), np.zeros(len(plan.role), bool))
    blocks = np.zeros((plan.solver.capacity, 4))
    value, sigma, _ = inputs.readings
    cache = Cache(sigma, nobody, blocks, no, no, no, np.float64(1))
    if not fill or setup.layout.custom or setup.options.steps == "full":
        return jax.device_put(cache)
    prepare(plan, inputs, start, cache)
    found = surveyed(plan, inputs, cache)

    def run(
        start: Start, survey: Survey, narrow: bool, part: Any = without_factor, **settings: Any
    ) -> Solution:
        tally = np.array(Tally(*np.asarray(survey.tally))._replace(narrow=narrow))
        changed = plan.with_settings(**settings)
        given = inputs, start, survey._replace(tally=tally), cache.factor
        return solve_in_stages(changed, *given, part=part)

    if not _is_regular(solution := run(start, found, False)):
        return jax.device_put(cache)

    # Is it observable without the zero injections? Currents in polar form cannot stand in for
    # those, since the first steps leave them out.
    narrow = plan.solver.pattern.narrow_pivot is not None and not setup.settings.warms_up
    if narrow:
        voltage = np.asarray(solution.voltage)[: setup.circuit.n_buses]
        near = start.at(padded(voltage, len(start.voltage)), plan.linear)
        rough = {"safeguarded": False, "tolerance": ROUGH, "max_iterations": 5.0}
        narrow = _is_regular(run(near, _without_borders(plan, found), True, **rough))

    first = run(start, found, narrow, whole, max_iterations=1.0)
    report = Report.read(first.report)
    blocks = padded(first.factor[: setup.symbolic.blocks], plan.solver.capacity)

    # A polar phasor's weight turns with its angle, and the factor of a linear problem with it.
    turns = any(np.isin(group.model, PAIRED).any() for group in plan.groups)
    turns &= setup.options.weights == "sigma"
    has_factor = not plan.linear or not (turns or setup.may_be_dependent or report.rate == 1)
    observable = not len(setup.circuit.couplers)  # The probe also finds their free currents
    flags = map(np.bool_, (has_factor, observable, narrow))
    kept: Any = sigma, found.census, blocks, *flags, np.float64(RATE_MARGIN * report.rate)
    cache = jax.device_put(Cache(*kept))

    # Whether an island with no generator is live depends on the values.
    switching = jax.device_get(inputs.switching)
    if not switching.powered[switching.reference[: setup.circuit.n_buses]].all():
        return cache
    usual = Usual(np.flatnonzero(np.isnan(np.asarray(value))), surveyed(plan, inputs, cache))
    return cache._replace(usual=jax.device_put(usual))


def _without_borders(plan: Plan, survey: Survey) -> Survey:
    weights = list(survey.fixed.weights)
    for g, group in enumerate(plan.groups):
        if group.bordering:
            nothing = np.zeros(len(group.model), complex)
            weights[g] = nothing, nothing + UNCONSTRAINED * (1 + 1j), nothing
    return survey._replace(fixed=survey.fixed._replace(weights=tuple(weights)))


def _is_regular(solution: Solution) -> bool:
    report, on_fold = Report.read(solution.report), np.asarray(solution.to_regular_point)
    return report.status == Status.CONVERGED and not (report.failed_pivots or on_fold.any())
