"""What an estimator learns from the scan that it analyses, and keeps for those like it."""

from typing import Any

import jax
import numpy as np

from jaxcse._padding import padded
from jaxcse.measurements.functions import PAIRED
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.posing.census import Census
from jaxcse.posing.problem import UNCONSTRAINED, Weighting
from jaxcse.posing.survey import Cache, Survey, Tally
from jaxcse.programs.hosted import whole
from jaxcse.solving.solution import Report, Solution, Status
from jaxcse.solving.stages import prepare, solve_in_stages, surveyed, without_factor
from jaxcse.solving.start import Start

PROBE_MARGIN = 10.0  # On the rate that one random disturbance showed
ROUGH = 1e-2  # Per unit: a tolerance that brings a factor close enough for the probe


def make_cache(setup: Setup, start: Start, fill: bool) -> Cache:
    """Estimate the analysed scan, to learn whether it is observable; and take its first step alone,
    for the factor."""
    plan, inputs = setup.plan, setup.inputs
    used = tuple(np.zeros(len(group.model), np.int8) for group in plan.groups)
    nobody = Census(used, np.zeros(len(plan.role), np.int8), np.zeros(len(plan.role), bool))
    value, sigma, _ = inputs.readings
    nothing = Survey(nobody, Weighting(), np.array(Tally(valid=False, degrees_of_freedom=0)))
    cache = Cache(sigma, nothing, np.zeros((plan.solver.capacity, 4)))
    if not fill or setup.layout.custom or setup.options.steps == "full":
        return jax.device_put(cache)
    prepare(plan, inputs, start, cache)
    found = surveyed(plan, inputs, cache)

    def run(start: Start, survey: Survey, part: Any = without_factor, **settings: Any) -> Solution:
        changed = plan.with_settings(**settings)
        return solve_in_stages(changed, inputs, start, survey, cache.factor, part=part)

    if not _is_regular(solution := run(start, found)):
        return jax.device_put(cache)

    # Is it observable without the zero injections? Currents in polar form cannot stand in for
    # those, since the warm-up leaves lone ones out.
    narrow = plan.solver.pattern.narrow_pivot is not None and not setup.settings.warms_up
    if narrow:
        voltage = np.asarray(solution.voltage)[: setup.circuit.n_buses]
        near = start.at(padded(voltage, len(start.voltage)), plan.linear)
        rough = {"safeguarded": False, "tolerance": ROUGH, "max_iterations": 5.0}
        narrow = _is_regular(run(near, _without_borders(plan, found), **rough))

    first = run(start, found.with_tally(narrow=narrow), whole, max_iterations=1.0)
    report = Report.read(first.report)
    blocks = padded(first.factor[: setup.symbolic.blocks], plan.solver.capacity)

    # A polar phasor's weight turns with its angle, and the factor of a linear problem with it.
    turns = any(np.isin(group.model, PAIRED).any() for group in plan.groups)
    turns &= setup.options.weights == "sigma"
    found = found.with_tally(
        has_factor=not plan.linear or not (turns or setup.may_be_dependent or report.rate == 1),
        known_observable=not len(setup.circuit.couplers),  # The probe finds their free currents
        narrow=narrow,
        rate=PROBE_MARGIN * report.rate,
    )

    # Whether an island with no generator is live depends on the values.
    switching = jax.device_get(inputs.switching)
    is_powered = switching.powered[switching.reference[: setup.circuit.n_buses]].all()
    absent = np.flatnonzero(np.isnan(np.asarray(value))) if is_powered else None
    return jax.device_put(Cache(sigma, found, blocks, absent))


def _without_borders(plan: Plan, survey: Survey) -> Survey:
    weights = list(survey.weighting.weights)
    for g, group in enumerate(plan.groups):
        if group.bordering:
            nothing = np.zeros(len(group.model), complex)
            weights[g] = nothing, nothing + UNCONSTRAINED * (1 + 1j), nothing
    weighting = survey.weighting._replace(weights=tuple(weights))
    return survey._replace(weighting=weighting).with_tally(narrow=True)


def _is_regular(solution: Solution) -> bool:
    report, on_fold = Report.read(solution.report), np.asarray(solution.to_regular_point)
    return report.status == Status.CONVERGED and not (report.failed_pivots or on_fold.any())
