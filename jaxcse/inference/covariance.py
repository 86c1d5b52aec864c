"""Error bars and tests for bad data, from the linearisation at the estimate.

With Z the inverse of the KKT matrix and H a meter's weighted Jacobian, the estimate has the
covariance Z, and the meter's weighted residual has the variance 1 - H Z H^T. The factor's pattern
holds every pair of nodes that one meter or one branch touches, so only those blocks are needed.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, by_part, direction_of, dot, take
from jaxcse._compile import compiled
from jaxcse._loops import choose
from jaxcse.grid.circuit import FlowSums
from jaxcse.kkt.blocks import along
from jaxcse.measurements import functions
from jaxcse.measurements.kinds import RECTANGULAR
from jaxcse.measurements.wirtinger import slopes
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Plan
from jaxcse.problem.terms import by_row
from jaxcse.solving.lagrangian import Columns, Lagrangian, Ports, Summand
from jaxcse.solving.routes import Program, differentiable
from jaxcse.solving.solution import Point

# A reading is critical if its residual has less than this share of its own variance, and a
# constrained one if its multiplier has less than this share of what the capped weight would give.
CRITICAL = 1e-6
CRITICAL_CONSTRAINT = 1e-9
ROUNDING = 1e-14  # The relative error of the terms that make up a variance


class Statistics(NamedTuple):
    """The arrays of a `Diagnosis`, padded."""

    vm_sigma: Array  # (buses,)
    va_sigma: Array  # (buses,)
    normalized_multiplier: Array  # (buses,)
    normalized_residual: Array  # (rows,)
    redundancy: Array  # (rows,)
    critical: Array  # (rows,)
    flow_sigmas: tuple[Array, ...]  # Each (meters,). `Circuit.flow_places` finds the flows in them.


def _invert(plan: Plan, point: Point) -> tuple[Lagrangian, Array, Ports, Array]:
    """The Lagrangian, the optimum, the slopes there, and the blocks of the selected inverse Z."""
    lagrangian = Lagrangian(plan, point.problem(plan), robust=False)
    x, regular = (point.x_or_flat(lagrangian.problem, regular) for regular in (False, True))
    slopes = lagrangian.each(Summand.slopes, lagrangian.ports(regular))
    return lagrangian, x, slopes, plan.solver.invert(lagrangian.factor(lagrangian.nodes(), slopes))


@Program
@compiled
def count_dependencies(plan: Plan, point: Point) -> Array:
    """The free parts of couplers' currents, less the constraints that repeat others. Only the
    regularisation R holds either, so each adds 1 to the trace of R Z."""
    lagrangian, _, _, inverse = _invert(plan, point)
    (first, _, second), added = plan.solver.diagonal(inverse), lagrangian.regularisation()
    trace = jnp.sum(first * abs(added.real) + second * abs(added.imag))
    return jnp.round(jnp.nan_to_num(trace)).astype(int)


def _statistics(plan: Plan, of_flows: Array, sums: FlowSums, point: Point) -> Statistics:
    """`of_flows` is as `Setup.flow_coefficients`."""
    lagrangian, x, slopes, inverse = _invert(plan, point)
    nan_if_failed = jnp.where(point.report.converged, 1.0, jnp.nan)
    at_bus, u = plan.solver.diagonal(inverse, plan.state_node), take(x, plan.state_node)
    radial = direction_of(u)
    vm_sigma = _root(along(at_bus, radial))
    va_sigma = _root(along(at_bus, 1j * radial) / jnp.where(u == 0, 1, dot(u, u)))
    bus_sigmas = vm_sigma * nan_if_failed, va_sigma * nan_if_failed

    tests, multiplier = [], jnp.zeros_like(u)
    for g, (group, y) in enumerate(zip(plan.groups, lagrangian.ports(x), strict=True)):
        # At a zero injection, a current along the voltage is P, and one that leads it is -Q.
        is_zero, bus = group.source == Source.ZERO_INJECTION, group.bus[:, 0]
        is_current = is_zero & group.has(RECTANGULAR)
        axis = jnp.where(is_current, take(radial, bus), 1)
        tests.append(test := _test(lagrangian, g, y, slopes[g], inverse, axis))
        real, imaginary = test[0]
        score = lax.complex(real, jnp.where(is_current, -imaginary, imaginary))
        multiplier = add_at(multiplier, jnp.where(is_zero, bus, -1), score)
    score, redundancy, critical = (by_row(plan, [test[k] for test in tests]) for k in range(3))
    by_reading = score * nan_if_failed, redundancy * nan_if_failed, critical * nan_if_failed == 1

    flows = tuple(own * nan_if_failed for own in _flow_sigmas(plan, of_flows, sums, x, inverse))
    return Statistics(*bus_sigmas, multiplier * nan_if_failed, *by_reading, flows)


def _flow_sigmas(
    plan: Plan, of_flows: Array, sums: FlowSums, x: Array, inverse: Array
) -> list[Array]:
    """For each of the `sums`, (meters,): the sigma of its P, plus j times that of its Q."""
    g = len(plan.groups)  # This is the group of `planning.groups.flow_group`.
    solver = dataclasses.replace(plan.solver, groups=plan.solver.groups[g:])
    (ports,) = solver.sample([of_flows], x)
    return [
        by_part(_root, plan.solver.propagate(inverse, g, of_flows, _flow_slopes(ports, own))[0])
        for own in sums.ports
    ]


def _injection_sigmas(plan: Plan, of_injections: Array, point: Point) -> Array:
    """(buses,) The plan's last group must be `planning.groups.injection_group`."""
    _, x, _, inverse = _invert(plan, point)
    return _flow_sigmas(plan, of_injections, FlowSums(((1, 0),)), x, inverse)[0]


def _flow_slopes(ports: Array, own: tuple[int, ...]) -> Array:
    """(2 * ports, meters) The slopes of the summed power of the `own` voltages and currents."""

    def power(y: Sequence[Array]) -> Array:
        return functions.total_power(*jnp.split(jnp.stack(y, 1), 2, 1))

    found = slopes(power, [ports[k] for k in own])
    if own == tuple(range(len(ports))):
        return jnp.asarray(found)
    rows = dict(zip((2 * k + part for k in own for part in (0, 1)), found, strict=True))
    return jnp.stack([rows.get(k, jnp.zeros_like(ports[0])) for k in range(2 * len(ports))])


def _test(
    lagrangian: Lagrangian, g: int, ports: Columns, slopes: Columns, inverse: Array, axis: Array
) -> Array:
    """A group's normalised residuals, redundancies and critical parts. Each has two rows: along
    `axis`, and across it."""
    summand, solver = lagrangian.summands[g], lagrangian.solver
    (y, multiplier), terms = summand.split(ports), summand.terms
    gradient = (summand.residual(y) + multiplier) * axis.conj()
    constraint: tuple[Array, ...] = ()
    if terms.constraint_variance is not None and summand.group.scale is not None:
        # A part's leverage leaves out its multiplier.
        slopes, node = [*slopes, *[jnp.zeros_like(axis)] * 2], solver.groups[g].direct[:, -1]
        c = terms.constraint_variance - take(lagrangian.regularisation(), node)
        block = solver.diagonal(inverse, node)
        own = lax.complex(along(block, axis), along(block, 1j * axis))
        constraint = summand.group.scale, c, own
    slopes = jnp.asarray(slopes) * axis.conj()
    explained, magnitude = solver.propagate(inverse, g, lagrangian.problem.coefficients[g], slopes)
    numbers = terms.weight, gradient, explained, magnitude, *constraint
    parts = (_test_part(*map(part, numbers)) for part in (jnp.real, jnp.imag))
    rows = [row for pair in zip(*parts, strict=True) for row in pair]
    return (jnp.stack(rows)).reshape(3, 2, -1)


def _test_part(
    weight: Array, gradient: Array, explained: Array, magnitude: Array, *constraint: Array
) -> tuple[Array, Array, Array]:
    """The same for one part. `explained` is H Z H^T, and `magnitude` sums its terms' sizes."""
    variance = redundancy = 1 - explained
    critical = variance < CRITICAL + ROUNDING * magnitude
    if constraint:
        # For a constrained part, 1 - H Z H^T is lost to rounding. The multiplier's own block of Z
        # gives it as c (-1 - (1 + c) Z), with c the constraint variance, which the score cancels.
        scale, c, own = constraint
        c = jnp.where(scale > 0, c, 0)
        excess = -1 - (1 + c) * own
        by_multiplier = (1 + c) * excess, c * excess, excess < CRITICAL_CONSTRAINT
        variance, redundancy, critical = choose(
            scale > 0, by_multiplier, (variance, redundancy, critical)
        )
    testable = (weight != 0) & ~critical
    score = jnp.where(testable, -gradient * lax.rsqrt(jnp.where(testable, variance, 1)), 0)
    return score, jnp.where(testable, redundancy, 0), 1.0 * ((weight != 0) & critical)


def _root(variance: Array) -> Array:
    """The standard deviation. That of a held quantity is 0, and its derivative is 0 too."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


# A change of the matrix changes the inverse through blocks outside the pattern, so there is no
# short rule for the derivative. JAX differentiates the recurrences themselves.
statistics = differentiable(_statistics, factors=True)
injection_sigmas = differentiable(_injection_sigmas, factors=True)
