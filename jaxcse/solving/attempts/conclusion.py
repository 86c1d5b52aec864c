"""From the end of an iteration to a solution and its status."""

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import UNKNOWN, take
from jaxcse.planning.plan import Plan
from jaxcse.problem.masks import Masks
from jaxcse.solving.loop.convergence import Progress
from jaxcse.solving.probe import Probe
from jaxcse.solving.solution import Report, Solution, Status


def conclude(
    plan: Plan,
    progress: Progress,
    probed: Probe,
    failed_pivots: Array,
    masks: Masks,
    is_valid: Array,
    is_narrow: Array,
) -> Solution:
    status = jnp.int32(Status.CONVERGED.value)
    for holds, otherwise in (  # Each of these overrides those before it.
        (progress.constraints_hold, Status.CONFLICT),
        (progress.converged, Status.NOT_CONVERGED),
        (probed.observable | probed.is_swamped, Status.UNOBSERVABLE),
        (is_valid, Status.INVALID),
    ):
        status = jnp.where(holds, status, otherwise.value)
    counts = progress.iterations, progress.factorizations, failed_pivots
    report = Report(status, *counts, probed.rate, is_narrow)
    return Solution(
        x=progress.x,
        voltage=jnp.where(report.converged, take(progress.x, plan.state_node), UNKNOWN),
        report=report,
        step_norms=progress.step_norms,
        free_coupler_current=probed.free_coupler_current,
        to_regular_point=probed.to_regular_point,
        masks=masks,
        is_ambiguous=jnp.zeros(len(progress.x), bool),
    )
