"""Filling an estimator's `Cache`, by estimating the scan that it analyses."""

import jax
import numpy as np

from jaxcse._arrays import constant
from jaxcse._padding import padded
from jaxcse.measurements.kinds import PAIRED
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.problem.cache import Cache, Shortcuts, Weighting, first_weights, weigh, weights_for
from jaxcse.problem.terms import UNCONSTRAINED, Weights
from jaxcse.solving.attempts.plain import attempt_plain
from jaxcse.solving.loop.start import Start
from jaxcse.solving.solution import Solution
from jaxcse.solving.solve import attempt_twice

PROBE_MARGIN = 10.0  # The true rate is taken to be at most this times what one disturbance showed.
ROUGH = 1e-2  # Per unit. This tolerance brings a factor close enough for the probe.

NO, YES = constant(False), constant(True)


def empty_cache(setup: Setup) -> Cache:
    """A cache that serves no scan."""
    types = weigh.eval_shape(setup.plan, setup.inputs)
    weighting = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), types)
    value, sigma, *_ = setup.inputs.readings
    factor, shortcuts = np.zeros((setup.plan.solver.capacity, 4)), Shortcuts(NO, NO)
    weights = tuple(np.zeros(len(group.model), complex) for group in setup.plan.groups)
    weights = weights if setup.plan.is_large and not setup.plan.linear else ()
    fields = sigma, np.isnan(value), weighting, NO, shortcuts, NO, factor, weights, np.ones(())
    return Cache._make(fields)


def filled_cache(setup: Setup, start: Start) -> Cache:
    """Estimate the analysed scan, to learn whether it is observable. Then take its first step
    alone, for the factor."""
    plan, inputs, empty = setup.plan, setup.inputs, empty_cache(setup)
    if setup.layout.custom or setup.options.steps == "full":
        return empty
    first = attempt_plain(plan, inputs, start, empty)
    if not _is_regular(solution := attempt_twice(plan, inputs, first)):
        return empty

    weights = weights_for(plan, inputs, solution.masks)
    analysed = Weighting(solution.masks, weights, YES, first.degrees_of_freedom)

    def given(weighting: Weighting, is_narrow: bool) -> Cache:
        narrow = constant(is_narrow)
        return empty._replace(weighting=weighting, weighting_holds=YES, is_narrow=narrow)

    # The narrow pattern is safe if the scan is observable without its zero injections. Readings
    # that wait for the warm-up cannot stand in for those.
    is_narrow = plan.solver.pattern.narrow_pivot is not None and not setup.settings.warms_up
    if is_narrow:
        voltage = padded(np.asarray(solution.voltage)[: setup.circuit.n_buses], len(start.voltage))
        near = start._replace(voltage=voltage, is_flat=NO, takes_first_step=constant(plan.linear))
        textbook = plan.with_settings(safeguarded=False, reuses_factors=False)
        rough = textbook.with_settings(tolerance=ROUGH, max_iterations=5)
        without = given(_without_zero_injections(plan, analysed), True)
        found = attempt_plain(rough, inputs, near, without).solution
        is_narrow = _is_regular(found) and bool(found.report.is_narrow)

    one_step = plan.with_settings(max_iterations=1)
    step = attempt_plain(one_step, inputs, start, given(analysed, is_narrow))
    rate = float(step.solution.report.rate)
    is_narrow = bool(step.solution.report.is_narrow)  # The flat start may have lost a pivot.

    # A polar phasor's weight turns with its angle, and the factor of a linear problem with it.
    codes = [model.code for model in PAIRED]
    turns = any(np.isin(group.model, codes).any() for group in plan.groups)
    turns &= setup.options.weights == "sigma"
    has_factor = not plan.linear or not (turns or setup.may_be_dependent or rate == 1)

    # Only the probe finds which currents of couplers are free, and only the values tell whether an
    # island with no generator is live.
    skips_probe, switching = not len(setup.circuit.couplers), jax.device_get(inputs.switching)
    is_powered = switching.powered[switching.reference[: setup.circuit.n_buses]].all()
    written = None if plan.solver.path == "jax" else setup.symbolic.blocks
    return empty._replace(
        weighting=analysed,
        weighting_holds=constant(is_powered),
        shortcuts=Shortcuts(constant(has_factor), constant(skips_probe)),
        is_narrow=constant(is_narrow),
        factor=padded(np.asarray(step.factor)[:written], len(empty.factor)),
        first_weights=empty.first_weights and first_weights(plan, inputs, solution.masks),
        rate=constant(PROBE_MARGIN * rate),
    )


def _without_zero_injections(plan: Plan, weighting: Weighting) -> Weighting:
    weights = list(weighting.weights)
    for g, group in enumerate(plan.groups):
        if group.bordering:
            nothing = np.zeros(len(group.model), complex)
            weights[g] = Weights._make([nothing, nothing + UNCONSTRAINED * (1 + 1j), nothing])
    return weighting._replace(weights=tuple(weights))


def _is_regular(solution: Solution) -> bool:
    report, is_on_fold = (
        jax.device_get(solution.report),
        np.asarray(solution.to_regular_point).any(),
    )
    return bool(report.converged and not (report.failed_pivots or is_on_fold))
