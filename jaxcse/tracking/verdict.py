"""How well a series fits its readings and its drift, and what to say if it does not.

The chi-square test of the whole objective would miss one bad moment in a long series. So each row's
weighted residuals are also summed over runs of 1, 2, 4, ... times. Fitting only shrinks residuals,
so such a sum over the root of its length has a variance of at most 1. A jump shows in the drift's
rows even if the optimum has spread it over many steps, or else in the readings on both sides.

Fitting can shrink residuals a great deal, and those of a slow drift most. So if the error bars are
exact, each reading's residual and each step's multiplier is also divided by its own standard
deviation. That is the test of the largest normalised residual, which is the likelihood-ratio test
for one gross error, or for one jump of one row in one step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import take, times
from jaxcse._compile import compiled
from jaxcse.grid.topology import Topology
from jaxcse.measurements.layout import Layout
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Plan
from jaxcse.problem.terms import by_row, joined
from jaxcse.reporting.consistency import NOISE_REACH
from jaxcse.solving.routes import differentiable
from jaxcse.tracking.optimum import Optimum
from jaxcse.tracking.series import Instant, SeriesLagrangian, SeriesProblem, difference

MOST_NAMED = 3


class Runs(NamedTuple):
    """Each row's worst run of residuals. The fields are (rows,)."""

    score: Array  # The size of the run's sum, over the root of its number of residuals
    first: Array  # The position of its first time
    last: Array


class Fit(NamedTuple):
    residual: Array  # (times, rows) As in an `Estimate`. The drift's rows have 0.
    used: Array  # (times, rows)
    multiplier: Array  # (times, drift) Each step's f, which is 0 where there is no step
    objective: Array  # ()
    degrees_of_freedom: Array  # ()
    reading_runs: Runs
    drift_runs: Runs


def _fit(plan: Plan, series: SeriesProblem, found: Optimum) -> Fit:
    whole, weight = SeriesLagrangian(plan, series), series.weight
    residual, used, squares, redundancy, movable, g = whole.each(_fit_scan, found.at.x)

    # The multiplier tells a step within Huber's threshold, where the difference could be rounding.
    root = jnp.sqrt(jnp.where(weight > 0, weight, 1))
    step = jnp.where(found.sign == 0, found.at.f / root, whole.wrapped(difference(g)) * root)
    step *= weight > 0

    # A step cannot have more independent rows than there are directions in which g can move.
    freedom = redundancy.sum() + jnp.minimum((weight > 0).sum(axis=1), movable).sum()
    objective = squares.sum() + jnp.sum(step**2) + jnp.where(found.status == 0, 0, jnp.nan)
    runs = _worst_runs(residual, used), _worst_runs(step, weight > 0)
    multiplier = whole.bounded(found.at.f, found.sign)
    return Fit(residual, used, multiplier, objective, freedom, *lax.stop_gradient(runs))


fit_of = differentiable(_fit, factors=False)


def _fit_scan(instant: Instant, x: Array) -> tuple[Array, ...]:
    """One time's residuals, used rows and objective; its readings and equations less its unknowns;
    the directions in which g can move; and g."""
    scan, plan, problem = instant.scan, instant.scan.plan, instant.scan.problem
    ports, residuals, used, equations = scan.ports(x), [], [], jnp.zeros((), int)
    for group, terms, y, t in zip(
        plan.groups, problem.terms, ports, scan.residuals(ports), strict=True
    ):
        own = terms.residual_sigma
        residuals.append(-t if own is None else -times(own, t + y[-1]))
        used.append(jnp.stack([terms.weight.real, terms.weight.imag]) != 0)
        equations += jnp.sum(used[-1] & (group.source > Source.SCAN))
    unknowns = jnp.sum(problem.freedom * plan.is_state, dtype=int)

    # An island that PMUs turn as a whole changes no g, unless the drift has an angle.
    is_reference = plan.is_bus & (take(problem.switching.reference, plan.bus) == plan.bus)
    turns = jnp.sum(is_reference & problem.has_pmu_reference & ~instant.rows.has_angle)

    is_read = jnp.arange(len(plan.row_place)) < instant.rows.first
    return (
        by_row(plan, [(t.real, t.imag) for t in residuals]) * is_read,
        by_row(plan, used) & is_read,
        jnp.sum(joined(residuals) ** 2),
        sum(own.sum() for own in used) - unknowns,
        unknowns - equations - turns,
        instant.g(x),
    )


def _worst_runs(residual: Array, used: Array) -> Runs:
    """Both arrays are (times, rows). Of equal runs, the shortest is kept."""
    total, count = (jnp.pad(jnp.cumsum(a, axis=0), [(1, 0), (0, 0)]) for a in (residual, used))
    first = jnp.arange(len(residual))

    def longer(worst: Runs, length: Array) -> tuple[Runs, None]:
        end = jnp.minimum(first + length, len(residual))
        score = abs(total[end] - total[:-1]) / jnp.sqrt(jnp.maximum(count[end] - count[:-1], 1))
        at = score.argmax(axis=0)
        return _worse(worst, Runs(score.max(axis=0), at, end[at] - 1)), None

    zero = jnp.zeros(residual.shape[1], int)
    lengths = 2 ** jnp.arange((len(residual) - 1).bit_length() + 1)
    return lax.scan(longer, Runs(1.0 * zero, zero, zero), lengths)[0]


@compiled
def with_normalised(runs: Runs, residual: Array, sigma: Array) -> Runs:
    """Each row's worst run, or its largest normalised residual if that is worse. The arrays are
    (times, rows), and a residual that has no spread does not count."""
    score = jnp.where(sigma > 0, abs(residual) / sigma, 0)
    at = score.argmax(axis=0)
    return _worse(runs, Runs(score.max(axis=0), at, at))


def _worse(old: Runs, new: Runs) -> Runs:
    """For each row, the run with the higher score, or the old one if they are equal."""
    is_worse = new.score > old.score * (1 + 1e-9)
    return Runs(*(jnp.where(is_worse, a, b) for a, b in zip(new, old, strict=True)))


def describe_runs(
    runs: Runs, layout: Layout, topology: Topology, labels: Sequence[str], steps: bool
) -> str:
    """The worst runs that noise does not explain, or "". A run of `steps` begins a time earlier."""
    score = runs.score[: len(layout)]
    rows = np.argsort(-score, kind="stable")[: np.sum(score > NOISE_REACH)]
    named = []
    for row in rows[:MOST_NAMED]:
        first, last = labels[max(int(runs.first[row]) - steps, 0)], labels[int(runs.last[row])]
        when = f"at time {last}" if first == last else f"from time {first} to {last}"
        named.append(f"{layout.describe(row, topology)} {when}, by {score[row]:.3g} sigmas")
    more = f"; and {len(rows) - MOST_NAMED} more" if len(rows) > MOST_NAMED else ""
    return "; ".join(named) + more
