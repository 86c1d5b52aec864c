"""The buses whose angles the readings of active power do not determine.

A flow's P is nearly linear in the angle across its branch, and its Q is nearly quadratic. So where
only Q tells an angle, the opposite flow of P fits about as well, however small the error bars are.

The test is that of decoupled observability. It holds every magnitude, keeps one real row of each
power, and lets the probe show which angles are then free.
"""

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import add_at, direction_of, dot, take
from jaxcse._compile import compiled
from jaxcse.measurements.kinds import POWER, RECTANGULAR
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import MeterGroup, Plan
from jaxcse.problem.terms import Problem, Terms
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.probe import blind_direction
from jaxcse.solving.routes import Program
from jaxcse.solving.solution import Point

# The row of a meter that reads both parts is P less this share of Q. On a line with no reactance it
# is Q that is linear in the angle.
SHARE_OF_Q = 0.1
FREE = 1e-3  # An angle is free if it keeps so much of a disturbance of size 1.


def lacks_active_flows(plan: Plan, problem: Problem) -> Array:
    """Whether some closed branch has no reading of its P. Otherwise every angle is told."""
    is_read = ~problem.switching.in_service
    for group, terms in zip(plan.groups, problem.terms, strict=True):
        reads_flow = group.has(POWER) & (group.branch >= 0) & (terms.weight.real != 0)
        is_read = add_at(is_read, group.branch, reads_flow)
    return ~is_read.all()


@Program
@compiled
def told_only_by_q(plan: Plan, point: Point) -> Array:
    """(buses,) Whether the bus is one of these, on a balanced network."""
    lagrangian = Lagrangian(plan, problem := point.problem(plan), robust=False)
    x = point.x_or_flat(problem)
    each = plan.groups, problem.terms, lagrangian.each(Summand.slopes, lagrangian.ports(x))
    by_bus = take(x, plan.state_node)
    slopes = [_active_row(*group, by_bus) for group in zip(*each, strict=True)]
    freedom = jnp.where(plan.is_bus, problem.freedom // 2, problem.freedom)
    angles = lagrangian.with_problem(freedom=freedom, flat=1j * direction_of(x))
    wanted = point.report.converged & lacks_active_flows(plan, problem)
    stayed = blind_direction(angles, slopes, wanted)
    return take(plan.is_bus & (dot(stayed, stayed) > FREE**2), plan.state_node)


def _active_row(group: MeterGroup, terms: Terms, slopes: Array, voltage: Array) -> Array:
    """The slopes, with one real row for each power and each zero injection. A lone Q has none."""
    if group.custom is not None:
        return slopes
    of_p, of_q = terms.weight.real, terms.weight.imag
    of_power = slopes.real - SHARE_OF_Q * slopes.imag * of_p / jnp.where(of_q == 0, 1, of_q)
    along = of_p * take(voltage, group.bus[:, 0]) * (1 + 1j * SHARE_OF_Q)
    of_current = jnp.zeros(slopes.shape).at[0].set(along.real).at[1].set(along.imag)
    is_current = (group.source == Source.ZERO_INJECTION) & group.has(RECTANGULAR)
    return jnp.where(group.has(POWER), of_power, jnp.where(is_current, of_current, slopes))
