"""A call whose sigmas are far from those that the estimator analysed.

The analysis chooses by the sigmas which readings get a multiplier, and how stiff the constraints
are in the gain matrix: see planning/constraints.py. Neither choice moves the optimum. But with
other sigmas, rounding can erase the weaker readings, or spoil the error bars.

The stiffness is a number, which `softened` changes under any transform. The multipliers are
structure, so they take a new analysis, and for that the sigmas must be known. Where a transform
hides them, `for_error_bars` makes NaN of the error bars that would have needed one.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._compile import compiled, uncompiled
from jaxcse._loops import highest_in_batch
from jaxcse._traced import is_traced, known
from jaxcse.estimation.solved import Solved
from jaxcse.measurements.layout import ABSENT_SIGMA, is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.constraints import ORDINARY_WEIGHT
from jaxcse.planning.meters import Source
from jaxcse.planning.padding import pad_scan
from jaxcse.planning.plan import Plan, Readings
from jaxcse.planning.setup import Setup
from jaxcse.solving.solution import Status


def softened(setup: Setup, plan: Plan, readings: Readings) -> Plan:
    """The plan with constraints that are as much less stiff as these readings are. For the
    analysed sigmas its numbers stay as they are, so the estimator's cache still holds."""
    scales, settings = [group.scale for group in plan.groups], plan.settings
    stiffness = settings.base_weight, settings.residual_per_pu, plan.constraint_weight
    value, sigma, *_ = pad_scan(plan, readings)
    scales, (base, per_pu, by_node) = _soften(value, sigma, setup.readings.sigma, scales, stiffness)
    each = zip(plan.groups, scales, strict=True)
    return dataclasses.replace(
        plan,
        groups=tuple(dataclasses.replace(group, scale=scale) for group, scale in each),
        settings=settings._replace(base_weight=base, residual_per_pu=per_pu),
        constraint_weight=by_node,
    )


@compiled
def _soften(
    value: Array, sigma: Array, analysed: Array, scales: Any, stiffness: tuple[Array, ...]
) -> Any:
    """The factor is the power of ten nearest to the geometric mean of the sigmas' growth. It stops
    where the base weight becomes ordinary."""
    (base, per_pu, by_node), sigma = stiffness, lax.stop_gradient(sigma)
    counts = is_present(value, sigma) & (sigma > 0) & (analysed > 0) & (analysed < ABSENT_SIGMA)
    growth = jnp.where(counts, jnp.log10(sigma / analysed), 0).sum() / counts.sum().clip(1)
    factor = 10 ** jnp.round(growth.clip(0, jnp.log10(base / ORDINARY_WEIGHT) / 2))
    scales = jax.tree.map(lambda scale: scale * factor, scales)
    return scales, (base / factor**2, per_pu / factor, by_node / factor)


def is_needed(setup: Setup, scan: Measurements) -> bool:
    """Whether the scan's sigmas are known, and some reading now needs a multiplier that it lacks.
    An estimate may converge without it, but its error bars would be wrong."""
    return (sigma := _known(scan.sigma)) is not None and setup.sigma_range.is_undercut(sigma)


def for_error_bars(solved: Solved) -> Solved:
    """The call, with each scenario marked as failed in which a traced sigma needs a multiplier that
    it lacks. Rounding spoils the inverse of the matrix long before it stops the steps."""
    scan, solution = solved.scan, solved.solution
    if _known(scan.sigma) is not None:
        return solved

    def marked(value: Array, sigma: Array, status: Array) -> Array:
        xp = sigma.__array_namespace__()
        sigma = xp.where(is_present(value, sigma), sigma, xp.inf)
        is_needed = solved.setup.sigma_range.needs_multiplier(sigma)
        return xp.where(is_needed, Status.NOT_CONVERGED.value, status)

    status = uncompiled(marked, scan.value, scan.sigma, solution.report.status)
    report = solution.report._replace(status=status)
    return solved.with_fields(solution=solution._replace(report=report))


def has_far_sigmas(setup: Setup, scan: Measurements) -> bool:
    """Whether the scan's sigmas are known, and some are far from the analysed ones."""
    return (sigma := _known(scan.sigma)) is not None and setup.sigma_range.is_far(sigma)


def may_help(setup: Setup, scan: Measurements, status: Array) -> bool:
    """Whether a scenario has failed that a new analysis might mend. Under `jit` none can be."""
    if not (is_traced(status) or np.asarray(status)) or not has_far_sigmas(setup, scan):
        return False
    sound, invalid = Status.CONVERGED.value, Status.INVALID.value
    return _holds_for_any(uncompiled(lambda own: (own != sound) & (own != invalid), status))


def has_helped(before: Array, after: Array) -> bool:
    """Whether a scenario that had failed has an estimate now, by the two statuses."""
    return _holds_for_any(uncompiled(lambda old, new: (old != 0) & (new == 0), before, after))


def arguments(setup: Setup, scan: Measurements) -> dict[str, Any]:
    """The arguments of an `Estimator` that poses the same problem, and is analysed for the known
    sigmas of this scan. It keeps the analysed values, which may have settled a feeder's model."""
    value, analysed, *others = jax.device_get(setup.readings)
    rows, sigma, settings = len(scan), _known(scan.sigma), setup.settings
    assert sigma is not None
    sigma = np.where((sigma >= 0) & (sigma < ABSENT_SIGMA), sigma, analysed[:rows])
    found = dataclasses.asdict(setup.options)
    if settings.pseudo_sigma:
        found["pseudo_weight"] = float(settings.pseudo_sigma) ** -2
    if not settings.automatic_zeros:
        groups = jax.device_get(setup.plan.groups)
        listed = np.concatenate([g.bus[g.source == Source.ZERO_INJECTION, 0] for g in groups])
        found["zero_injection"] = [setup.network.bus_ids[k] for k in listed]
    numbers = jax.device_put((value[:rows], sigma, *others))
    return found | {"network": setup.network, "scan": Measurements(setup.layout, *numbers)}


def _known(array: Array) -> np.ndarray | None:
    return known(array) if isinstance(array, jax.core.Tracer) else np.asarray(array)


def _holds_for_any(flag: Array) -> bool:
    """Whether the flag is known to be set in some scenario."""
    return bool(_known(highest_in_batch(flag)))
