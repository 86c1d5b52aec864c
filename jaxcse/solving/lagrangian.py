"""The Lagrangian, its gradient, and its matrix: Theorem 1 of the paper.

Each part of each meter has the weighted residual t = weight (h(u) - z). A constrained part also
has a multiplier l, and a constraint variance c, which is 0 if it must hold exactly. Then

    L = sum(t^2 / 2) + sum(l t - c l^2 / 2).

The unknown x holds the voltages and the multipliers. Let H be the Jacobian of t, and J its rows for
the constrained parts. The gain is G = H^H H, and beta = -H^H t. The gradient of L by the voltages
is J^H l - beta, and by the multipliers it is s = t - c l, so a Gauss-Newton step solves

    [ G   J^H ] [ du ]     [ beta - J^H l ]
    [ J   -c  ] [ dl ]  =  [     -s       ]

Each 2x2 block stands for the paper's [[a, b], [conj(b), conj(a)]], so the conjugate half of its
system is never formed. Solving for the change of l makes every step refine the one before.

A group's meters see x only through their ports, y = A x. Autodiff works on the ports, and the
solver applies A.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import by_part, dot, fusion_barrier, times
from jaxcse.kkt.arrays import Factor, Nodes
from jaxcse.kkt.solver import Solver
from jaxcse.measurements import common
from jaxcse.measurements.kinds import PAIRED
from jaxcse.measurements.wirtinger import slopes
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import MeterGroup, Plan, Role
from jaxcse.problem.terms import Problem, Terms, by_multiplier

# Several complex arrays, each with an entry for every meter of a group: a list of them, or one
# array that has them as its rows. A group's ports, slopes and curvatures have this form.
Columns = Sequence[Array] | Array
Ports = Sequence[Columns]  # For each group
Result = TypeVar("Result")

NO_THRESHOLD = 1e150  # With this threshold Huber's loss is the squared one. Its square is finite.

# Two terms go on the diagonal of the matrix alone, so they do not move the optimum.
#
# The first keeps a coupler's current where it started if nothing determines it. It is this share
# of the base weight.
COUPLER_DAMPING = 1e-7
# The second is for exact readings, which may repeat other constraints and so leave the multipliers
# undetermined. They get a least constraint variance, and more while they are violated, as in
# Wright's stabilised SQP. No multiplier then changes by much more than the longest step below,
# even if the constraints conflict. Rounding blurs a variance of 1e-12, and one of 1e-7 slows a
# constraint that lies among very precise readings.
LEAST_VARIANCE = 1e-10
LONGEST_MULTIPLIER_STEP = 1e4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Summand:
    """One group's share of L, as a function of its ports.

    One program calls these methods many times. Under `jax.jit` each is traced only once.
    """

    group: MeterGroup
    terms: Terms
    threshold: Array | None  # Huber's, beyond which t^2 / 2 goes on as a straight line; or None

    def split(self, ports: Columns) -> tuple[list[Array], Array]:
        """The ports that h reads, and the multipliers l, which are the last port, or else 0."""
        y = list(ports)
        return (y, jnp.zeros((), complex)) if self.group.scale is None else (y[:-1], y[-1])

    def h(self, y: Columns) -> Array:
        """Each meter's measurement function, with any common errors."""
        group = self.group
        if not group.errors:
            return self._model(y)
        first = 1 if group.custom is None else group.custom.voltages + group.custom.currents
        errors = dict(zip(group.errors, y[first:], strict=False))
        own, is_phasor = [*y[:first], *y[first + len(errors) :]], group.has(*PAIRED)
        if is_phasor is not False:
            own[0] = jnp.where(is_phasor, common.as_seen(own[0], errors), own[0])
        return common.as_read(self._model(own), is_phasor, errors)

    def _model(self, y: Columns) -> Array:
        group, given = self.group, self.terms.parameters
        if group.custom is not None:
            is_used = self.terms.weight != 0
            return group.custom(jnp.stack(y, 1), is_used, given["custom"]).astype(complex)
        given = dict(zip("yu", y, strict=False), **given)
        h, *others = (model.function(*map(given.get, model.takes)) for model in group.models)
        for model, own in zip(group.models[1:], others, strict=True):
            h = jnp.where(group.model == model.code, own, h)
        return h

    @jax.jit
    def residual(self, y: Columns) -> Array:
        """(meters,) The weighted residuals t."""
        return times(self.terms.weight, self.h(y) - self.terms.target)

    def limit(self) -> Array:
        """(meters,) Huber's threshold for each part. Constraints and equations have none."""
        assert self.threshold is not None
        scale = jnp.zeros_like(self.terms.weight) if self.group.scale is None else self.group.scale
        own = jnp.where(self.group.source == Source.SCAN, self.threshold, NO_THRESHOLD)
        return by_part(lambda scale: jnp.where(scale == 0, own, NO_THRESHOLD), scale)

    def loss_derivative(self, t: Array) -> Array:
        """The derivative of each part's loss by its t."""
        if self.threshold is None:
            return t
        return by_part(lambda t, k: jnp.where(abs(t) > k, k * jnp.sign(t), t), t, self.limit())

    def loss(self, t: Array) -> Array:
        """(meters,) The loss of each meter's two parts together."""
        return dot(self.loss_derivative(t), t - self.loss_derivative(t) / 2)

    def reweighting(self, t: Array, outlier_share: Array | complex | None) -> Array:
        """(meters,) The factor on each part's row of H in the matrix.

        Beyond Huber's threshold the loss has no curvature, and reweighted least squares keeps
        threshold / |t| of the weight. `outlier_share` is how much of that to keep; None is all.
        """

        def factor(t: Array, k: Array, share: Array) -> Array:
            return jnp.sqrt(jnp.where(abs(t) > k, abs(share) * k / jnp.maximum(abs(t), k), 1))

        if self.threshold is None:
            return jnp.asarray(1 + 1j)
        share = jnp.asarray(1 + 1j if outlier_share is None else outlier_share)
        return lax.stop_gradient(by_part(factor, t, self.limit(), share))

    @jax.jit
    def by_ports(self, y: Columns, by_residual: Array) -> list[Array]:
        """The chain rule, from a gradient by t to one by the ports. JAX's cotangents are the
        conjugates of our gradients."""
        (back,) = jax.vjp(self.residual, list(y))[1](by_residual.conj())
        return [column.conj() for column in back]

    def _by_multiplier(self, t: Array, multiplier: Array) -> list[Array]:
        """dL/dl, which is each constraint's violation; or nothing, if the group has none."""
        variance = self.terms.constraint_variance
        return [] if variance is None else [t - times(variance, multiplier)]

    @jax.jit
    def gradient(self, ports: Columns, slopes_at: Columns | None = None) -> Array:
        """(ports, meters) The gradient of L by each port. For a chord step, its slopes are those
        at other ports."""
        y, multiplier = self.split(ports)
        t, earlier = self.residual(y), y if slopes_at is None else self.split(slopes_at)[0]
        by_ports = self.by_ports(earlier, self.loss_derivative(t) + multiplier)
        return jnp.stack(by_ports + self._by_multiplier(t, multiplier))

    @jax.jit
    def slopes(self, ports: Columns, outlier_share: Array | complex | None = None) -> Array:
        """(2 * ports, meters) The derivatives of the weighted residuals by each port that h reads.
        With a slope of 1 by the multiplier, their squares make up G and J."""
        y = self.split(ports)[0]
        factor = self.reweighting(self.residual(y), outlier_share)
        return fusion_barrier(jnp.asarray(slopes(lambda y: times(factor, self.residual(y)), y)))

    @jax.jit
    def curvature(self, ports: Columns, loss_derivative: Array | None = None) -> Array:
        """(2 * ports^2, meters) What the Hessian of L has beyond the squares of the slopes, which
        is dL/dt d2t/dy2. Another loss may give its own `loss_derivative`."""
        y, multiplier = self.split(ports)
        if loss_derivative is None:
            loss_derivative = self.loss_derivative(self.residual(y))
        by_residual = loss_derivative + multiplier
        found = [] if self.group.linear else slopes(lambda y: self.by_ports(y, by_residual), y)
        return jnp.asarray(found)

    def linear_change(self, slopes: Columns, change: Columns) -> Array:
        """(meters,) The change of t, to first order, for this `change` of the ports."""
        each = enumerate(self.split(change)[0])
        first, *rest = (slopes[2 * k] * dy.real + slopes[2 * k + 1] * dy.imag for k, dy in each)
        return sum(rest, first)

    def response(self, slopes: Columns, dt: Array, dl: Array | complex = 0j) -> list[Array]:
        """The change of the gradient by each port for these changes of t and l, in the Gauss-Newton
        approximation."""
        along = [dot(slope, dt + dl) for slope in slopes]
        by_ports = map(lax.complex, along[::2], along[1::2])
        return [*by_ports, *self._by_multiplier(dt, jnp.asarray(dl))]


class Iterate(NamedTuple):
    """A value of the unknown, with what every step needs there."""

    x: Array  # (nodes,)
    ports: Ports
    gradient: Array  # (nodes,) That of L. At a multiplier it is the constraint's violation.


@partial(jax.tree_util.register_dataclass, data_fields=["plan", "problem"], meta_fields=["robust"])
@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """L for one problem. Most methods take the ports of x, from `ports`."""

    plan: Plan
    problem: Problem
    robust: bool = True  # Whether to use Huber's loss, if the plan has it

    @property
    def solver(self) -> Solver:
        return self.plan.solver

    @property
    def summands(self) -> list[Summand]:
        threshold = None
        if self.robust and self.plan.robust:
            own = self.problem.huber_threshold
            threshold = self.plan.settings.huber_threshold if own is None else own
        return [
            Summand(group.without_places(), terms._replace(residual_sigma=None), threshold)
            for group, terms in zip(self.plan.groups, self.problem.terms, strict=True)
        ]

    @property
    def constraint_variance(self) -> Array:
        """(nodes,) That of each multiplier's two parts, and 0 at the other nodes."""
        if self.problem.constraint_variance is not None:
            return self.problem.constraint_variance
        return by_multiplier(self.plan, [terms.constraint_variance for terms in self.problem.terms])

    def with_problem(self, **fields: object) -> "Lagrangian":
        return dataclasses.replace(self, problem=self.problem._replace(**fields))  # type: ignore[arg-type]

    def narrowed(self, flag: Array | None) -> "Lagrangian":
        return dataclasses.replace(self, plan=self.plan.narrowed(flag))

    def each(
        self, method: Callable[..., Result], *by_group: Sequence[object] | None
    ) -> list[Result]:
        """`method(summand, ...)` for every group. An argument of None is None for each of them."""
        given = (each or [None] * len(self.plan.groups) for each in by_group)
        return [method(*arguments) for arguments in zip(self.summands, *given, strict=True)]

    def ports(self, x: Array) -> Ports:
        """y = A x, for each group."""
        return self.solver.sample(self.problem.coefficients, x)

    def spread(self, by_ports: Ports) -> Array:
        """(nodes,) The sum of A^H y: from gradients by the ports to one by the nodes."""
        return self.solver.spread(self.problem.coefficients, by_ports)

    def residuals(self, ports: Ports) -> list[Array]:
        """The weighted residuals t of each group."""
        return self.each(lambda summand, y: summand.residual(summand.split(y)[0]), ports)

    def value(self, ports: Ports) -> Array:
        """L itself. At the optimum it is half the objective, but unlike that it is stationary."""
        total = jnp.zeros(())
        for summand, y, t in zip(self.summands, ports, self.residuals(ports), strict=True):
            each = summand.loss(t)
            if (variance := summand.terms.constraint_variance) is not None:
                each += dot(y[-1], t - times(variance, y[-1]) / 2)
            total += each.sum()
        return total

    def gradient(self, ports: Ports, slopes_at: Ports | None = None) -> Array:
        """(nodes,) The gradient of L by x. `slopes_at` is as in `Summand.gradient`."""
        return self.spread(self.each(Summand.gradient, ports, slopes_at))

    def at(self, x: Array) -> Iterate:
        return Iterate(x, ports := self.ports(x), self.gradient(ports))

    def regularisation(self, gradient: Array | complex = 0j) -> Array:
        """(nodes,) What goes on the diagonal of the matrix alone, for each node's two parts."""
        plan = self.plan
        may_repeat = (plan.role == Role.EXACT_READING) | (plan.role == Role.OHMS_LAW)

        def part(variance: Array, violation: Array) -> Array:
            least = jnp.maximum(abs(violation) / LONGEST_MULTIPLIER_STEP, LEAST_VARIANCE)
            on_multiplier = jnp.where(may_repeat & (variance < LEAST_VARIANCE), -least, 0)
            on_coupler = COUPLER_DAMPING * plan.settings.base_weight
            return jnp.where(plan.role == Role.COUPLER_CURRENT, on_coupler, on_multiplier)

        return by_part(part, self.constraint_variance, jnp.asarray(gradient))

    def nodes(
        self, gradient: Array | complex = 0j, damping: Sequence[Array | int] = (0, 0)
    ) -> Nodes:
        """What the matrix needs besides the meters' squares. Those put +1 on each multiplier, where
        Theorem 1 has -c. `damping` is the two columns of a further block for each node. A further
        unknown is damped as much as any voltage is."""
        own = self.regularisation(gradient) - self.constraint_variance
        own -= self.plan.is_multiplier * (1 + 1j)
        if self.plan.has_priors:
            most = jnp.max(jnp.real(damping[0]) + jnp.imag(damping[1]))
            own += (self.plan.role == Role.UNKNOWN) * most * (1 + 1j)
        diagonal = own.real + damping[0] + 0j, 1j * own.imag + damping[1]
        return Nodes(jnp.stack(diagonal), self.problem.freedom, self.problem.flat)

    def factor(
        self,
        nodes: Nodes,
        slopes: Ports,
        curvatures: Ports | None = None,
        into: Factor | None = None,
        wanted: Array | bool = True,
    ) -> Factor:
        """The factor of Theorem 1's matrix, or with `curvatures` that of the Hessian of L. It
        overwrites `into`, which stays as it is in a scenario where no new one is `wanted`."""
        return self.solver.factor(
            self.problem.coefficients, nodes, slopes, curvatures, into, wanted
        )

    def gain_times(self, slopes: Ports, v: Array, curvatures: Ports | None = None) -> Array:
        """(nodes,) The matrix of `factor` times v, meter by meter, without forming it."""

        def response(summand: Summand, own: Columns, change: Columns, curvature: Columns) -> Array:
            dt, dl = summand.linear_change(own, change), summand.split(change)[1]
            found = summand.response(own, dt, dl)
            for k in range(0, len(curvature) if curvatures else 0, len(own)):
                found[k // len(own)] += summand.linear_change(curvature[k : k + len(own)], change)
            return jnp.stack(found)

        return self.spread(self.each(response, slopes, self.ports(v), curvatures))

    def hessian_times(self, ports: Ports, v: Array) -> Array:
        """(nodes,) The Hessian of L times v, by autodiff of the gradient."""
        return self.spread(
            self.each(lambda s, y, dy: jax.jvp(s.gradient, [y], [dy])[1], ports, self.ports(v))
        )

    def permitted(self, v: Array) -> Array:
        """(nodes,) The part of v along which the nodes are free to move."""
        freedom, flat = self.problem.freedom, self.problem.flat
        return jnp.where(freedom == 2, v, jnp.where(freedom == 1, flat * dot(v, flat), 0))

    def largest_square(self, v: Array) -> Array:
        """The square of the largest change of a bus voltage in v. It is infinite if one is NaN."""
        squared = jnp.where(self.plan.is_bus, dot(v, v), 0)
        return jnp.max(jnp.where(jnp.isnan(squared), np.inf, squared))
