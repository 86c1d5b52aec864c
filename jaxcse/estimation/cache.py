"""What an estimator learns from the scan that it analyses, and keeps for those like it."""

from typing import Any

import jax
import numpy as np

from jaxcse._padding import padded
from jaxcse.measurements.functions import PAIRED
from jaxcse.planning.setup import Setup
from jaxcse.solving.census import Cache, Census, Tally, Usual
from jaxcse.solving.solve import Solution, Start
from jaxcse.solving.stages import SOLVE, SURVEY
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
    usual = Usual(no, np.isnan(np.asarray(value)), np.zeros(len(Tally._fields)))
    cache = Cache(sigma, nobody, blocks, no, no, no, np.float64(1), usual)
    if not fill or setup.layout.custom or setup.options.steps == "full":
        return jax.device_put(cache)
    census, totals = SURVEY(plan, inputs, cache)

    def run(start: Start, census: Census, narrow: bool, **settings: Any) -> tuple[Solution, Any]:
        tally = np.array(Tally(*np.asarray(totals))._replace(narrow=narrow))
        changed = plan.with_settings(**jax.tree.map(np.asarray, settings))
        return SOLVE.given(changed, inputs, start, census, tally, cache.factor)

    if not _is_regular(solution := run(start, census, False)[0]):
        return jax.device_put(cache)

    # Is it observable without the zero injections? Currents in polar form cannot stand in for
    # those, since the first steps leave them out.
    narrow = plan.solver.pattern.narrow_pivot is not None and not plan.settings.warms_up
    if narrow:
        each = zip(plan.groups, census.used, strict=True)
        readings = tuple(np.zeros_like(own) if group.bordering else own for group, own in each)
        voltage = np.asarray(solution.voltage)[: setup.circuit.n_buses]
        near = Start(padded(voltage, len(start.voltage)), no, np.bool_(plan.linear))
        rough = {"guarded": False, "tolerance": ROUGH, "max_iterations": 5.0}
        narrow = _is_regular(run(near, census._replace(used=readings), True, **rough)[0])

    first, factor = run(start, census, narrow, max_iterations=1.0)
    report = Report(*np.asarray(first.report))
    blocks = padded(np.asarray(factor)[: setup.symbolic.blocks], plan.solver.capacity)

    # A polar phasor's weight turns with its angle, and the factor of a linear problem with it.
    turns = any(np.isin(group.model, PAIRED).any() for group in plan.groups)
    turns &= setup.options.weights == "sigma"
    has_factor = not plan.linear or not (turns or setup.may_be_dependent or report.rate == 1)
    observable = not len(setup.circuit.couplers)  # The probe also finds their free currents
    flags = map(np.bool_, (has_factor, observable, narrow))
    kept = sigma, census, blocks, *flags, RATE_MARGIN * report.rate, usual
    cache = jax.device_put(Cache._make(kept))

    # Whether an island with no generator is live depends on the values.
    switching = jax.device_get(inputs.switching)
    known = switching.powered[switching.reference[: setup.circuit.n_buses]].all()
    usual = Usual(known, usual.absent, SURVEY(plan, inputs, cache)[1])
    return cache._replace(usual=jax.device_put(usual))


def _is_regular(solution: Solution) -> bool:
    report, on_fold = Report(*np.asarray(solution.report)), np.asarray(solution.to_regular_point)
    return report.status == Status.CONVERGED and not (report.lost_pivots or on_fold.any())
