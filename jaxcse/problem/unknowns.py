"""What the further unknowns and the sources change in a scan's masks, and the priors' weights."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, Plan, Priors, Role, Settings
from jaxcse.problem.masks import IMAGINARY, REAL, Masks, find_masks

LEAST_SIGMA = 1e-12  # A common error with a smaller sigma gets this one, which holds it at 0.
WAITING_SIGMA = 1e-5  # A control's prior has this sigma while the control waits for the warm-up.


def all_masks(plan: Plan, inputs: Inputs) -> Masks:
    """`find_masks`, for a plan that may have sources or further unknowns."""
    masks = find_masks(plan, inputs)
    if plan.holds_every_source is not None:
        masks = _behind_sources(plan, masks, plan.holds_every_source)
    return _with_unknowns(plan, masks) if plan.has_priors else masks


def _behind_sources(plan: Plan, masks: Masks, holds_every_source: Array) -> Masks:
    """Where a source's bus would keep its angle, the voltage behind the source does so instead."""
    used, is_freed = [], jnp.zeros(len(masks.freedom), bool)
    for group, parts in zip(plan.groups, masks.used, strict=True):
        is_source, node = (
            group.source == Source.BEHIND_SOURCE,
            take(plan.state_node, group.bus[:, 0]),
        )
        holds = is_source & ((take(masks.freedom, node) == 1) | holds_every_source) & (parts != 0)
        used.append(jnp.where(is_source, holds * IMAGINARY, parts))
        is_freed = add_at(is_freed, node, holds)
    return masks._replace(used=tuple(used), freedom=jnp.where(is_freed, np.int8(2), masks.freedom))


def _with_unknowns(plan: Plan, masks: Masks) -> Masks:
    """An unknown belongs to no island. It is never dead, and no PMU turns it."""
    used = tuple(
        parts if group.priors is None else parts | group.priors.is_real * (REAL | IMAGINARY)
        for group, parts in zip(plan.groups, masks.used, strict=True)
    )
    is_unknown = plan.role == Role.UNKNOWN
    freedom = jnp.where(is_unknown, np.int8(2), masks.freedom)
    return Masks(used, freedom, masks.has_pmu_reference & ~is_unknown)


def prior_weight(
    priors: Priors, used: Array, common_sigma: Array | None, settings: Settings
) -> Array:
    """(meters,) The weights of the priors' two parts.

    Only its prior reads the imaginary part of a real unknown, so that part stays 0 whatever its
    weight. The weight is at least the base weight, which keeps the node's pivot well conditioned.
    """
    sigma = priors.sigma
    if common_sigma is not None:
        own = jnp.maximum(take(common_sigma, priors.error), LEAST_SIGMA)
        sigma = jnp.where(priors.error >= 0, own, sigma)
    weight = 1 / sigma
    least = jnp.where(priors.is_real, jnp.sqrt(settings.base_weight), 0)
    return jnp.where(used != 0, lax.complex(weight, jnp.maximum(weight, least)), 0)


def waiting_weight(priors: Priors, weight: Array, is_warming_up: Array) -> Array:
    """(meters,) The priors' weights, which hold the taps and the capacitors still during the first
    step and the warm-up. A flat start has no losses, for which they would get the blame."""
    waits = is_warming_up & priors.is_real & (priors.error < 0)
    return jnp.where(waits, (1 + 1j) / WAITING_SIGMA, weight)
