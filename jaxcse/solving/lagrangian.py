"""The Lagrangian, its gradient, and its matrix: Theorem 1 of the paper.

With t = weight (h(u) - z) for each part of each meter, and a multiplier l for each constrained one,

    L = sum(t^2 / 2) + sum(l t - softness l^2 / 2).

The unknown x holds the voltages and the multipliers. Let H be the Jacobian of t, and J its rows for
the constrained parts. The gain is G = H^H H, and beta = -H^H t. The gradient of L by the voltages
is J^H l - beta, and by the multipliers it is s = t - softness l, so a Gauss-Newton step solves

    [ G   J^H      ] [ du ]     [ beta - J^H l ]
    [ J  -softness ] [ dl ]  =  [     -s       ]

Each 2x2 block stands for the paper's [[a, b], [conj(b), conj(a)]], so the conjugate half of its
system is never formed. Solving for the change of l makes every step refine the one before.

A group's meters see x only through their ports, y = A x. Autodiff works on the ports, and the
solver applies A.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import by_part, dot, reduced, stored, times, where
from jaxcse.kkt.arrays import Factor, Linear, Nodes
from jaxcse.kkt.solver import Solver
from jaxcse.measurements.functions import FUNCTIONS
from jaxcse.measurements.wirtinger import slopes
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import MeterGroup, Plan, Role
from jaxcse.posing.problem import Problem, Terms, by_multiplier

# Each has a complex number for every meter of a group. XLA compiles a kernel for each array that it
# stores, so those that go to the solver are the rows of one array.
Columns = Any
Ports = Sequence[Columns]  # For each group

REWEIGHTED = 1 + 1j
NO_THRESHOLD = 1e150  # For Huber's loss. Its square is still finite

# Two terms go on the diagonal of the matrix alone, so they do not move the optimum.
#
# A coupler's current that nothing determines stays where it started, by so much of the base weight.
COUPLER_DAMPING = 1e-7
# Exact readings may repeat other constraints, which leaves their multipliers undetermined. So they
# have a least softness, and more while they are violated, as in Wright's stabilised SQP. No
# multiplier then changes by much more than the second number, even if the constraints conflict.
# Rounding blurs a softness of 1e-12, and one of 1e-7 slows a constraint among stiff readings.
LEAST_SOFTNESS = 1e-10
LONGEST_MULTIPLIER_STEP = 1e4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Summand:
    """One group's share of L, as a function of its ports.

    One program calls these methods many times. Under `jax.jit` each is traced only once.
    """

    group: MeterGroup
    terms: Terms  # Without the `share`, which a loop would carry for nothing
    threshold: Any  # Huber's, or None: beyond it t^2 / 2 goes on as a straight line

    def split(self, ports: Columns) -> tuple[list[Array], Any]:
        """The ports that h reads, and l."""
        y = list(ports)
        return (y, 0j) if self.group.scale is None else (y[:-1], y[-1])

    def h(self, y: Columns) -> Any:
        group, given = self.group, self.terms.parameters
        if group.custom is not None:
            is_used = self.terms.weight != 0
            return group.custom(jnp.stack(y, 1), is_used, given["custom"]).astype(complex)
        given, h = dict(zip("yu", y, strict=False), **given), None
        for model in group.models:
            own = FUNCTIONS[model].h(*(given[name] for name in FUNCTIONS[model].takes))
            h = own if h is None else where(group.model == model, own, h)
        return h

    @jax.jit
    def misfit(self, y: Columns) -> Array:
        """t."""
        return times(self.terms.weight, self.h(y) - self.terms.target)

    def as_linear(self, x: Array) -> Linear:
        """For a linear group, whose h is its derivative times its port."""
        terms, one = self.terms, jnp.ones_like(self.terms.target)
        gain = one[:0] if self.h([one]) is one else jax.jvp(self.h, [[one]], [[one]])[1]
        return Linear(x, terms.target, terms.weight, gain, terms.softness)

    def no_ports(self) -> Columns:
        return [jnp.zeros_like(self.terms.weight)] * (1 + (self.group.scale is not None))

    def limit(self) -> Array:
        """Huber's threshold for each part. Only a weighted reading has one."""
        scale = jnp.zeros_like(self.terms.weight) if self.group.scale is None else self.group.scale
        is_reading = self.group.source == Source.SCAN
        return by_part(lambda s: where(is_reading & (s == 0), self.threshold, NO_THRESHOLD), scale)

    def pull(self, t: Array) -> Array:
        """The derivative of the loss by t."""
        if self.threshold is None:
            return t
        return by_part(lambda t, k: where(abs(t) > k, k * jnp.sign(t), t), t, self.limit())

    def loss(self, t: Array) -> Array:
        return dot(self.pull(t), t - self.pull(t) / 2)

    def root(self, t: Array, outliers: Any) -> Any:
        """The root of the share of each part's weight that goes into the matrix. Beyond Huber's
        threshold the true share is 0, and that of reweighted least squares is threshold / |t|, of
        which `outliers` says how much to use."""

        def share(t: Array, k: Array, outliers: Array) -> Array:
            return jnp.sqrt(where(abs(t) > k, abs(outliers) * k / jnp.maximum(abs(t), k), 1))

        if self.threshold is None:
            return np.complex128(REWEIGHTED)
        outliers = jnp.asarray(REWEIGHTED if outliers is None else outliers)
        return lax.stop_gradient(by_part(share, t, self.limit(), outliers))

    @jax.jit
    def carry_back(self, y: Columns, force: Array) -> list[Array]:
        """The gradient of force . t by the ports. JAX's cotangents are the conjugates of ours."""
        (back,) = jax.vjp(self.misfit, list(y))[1](force.conj())
        return [column.conj() for column in back]

    def _violation(self, t: Array, multiplier: Any) -> list[Array]:
        """dL/dl, if the group has multipliers."""
        return [] if self.terms.softness is None else [t - times(self.terms.softness, multiplier)]

    @jax.jit
    def gradient(self, ports: Columns) -> Columns:
        y, multiplier = self.split(ports)
        t = self.misfit(y)
        by_ports = self.carry_back(y, self.pull(t) + multiplier)
        return jnp.stack(by_ports + self._violation(t, multiplier))

    @jax.jit
    def slopes(self, ports: Columns, outliers: Any = None) -> Columns:
        """Those of t. With a slope of 1 by l, their squares make up G and J."""
        y = self.split(ports)[0]
        root = self.root(self.misfit(y), outliers)
        return stored(jnp.asarray(slopes(lambda y: times(root, self.misfit(y)), y)))

    @jax.jit
    def curvature(self, ports: Columns, pull: Any = None) -> Columns:
        """What the Hessian of L has beyond the squares of the slopes: dL/dt d2t/dy2. Another loss
        may give its own `pull`."""
        y, multiplier = self.split(ports)
        force = (self.pull(self.misfit(y)) if pull is None else pull) + multiplier
        found = [] if self.group.linear else slopes(lambda y: self.carry_back(y, force), y)
        return jnp.asarray(found)

    def linear_change(self, slopes: Columns, change: Columns) -> Any:
        """That of t, to first order, when the ports change."""
        each = enumerate(self.split(change)[0])
        return sum(slopes[2 * k] * dy.real + slopes[2 * k + 1] * dy.imag for k, dy in each)

    def response(self, slopes: Columns, dt: Array, dl: Any = 0j) -> list[Array]:
        """How the gradient answers changes of t and l, by the Gauss-Newton matrix."""
        along = [dot(slope, dt + dl) for slope in slopes]
        return [*map(lax.complex, along[::2], along[1::2]), *self._violation(dt, jnp.asarray(dl))]


@partial(jax.tree_util.register_dataclass, data_fields=["plan", "problem"], meta_fields=["robust"])
@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """L for one problem. Most methods take the ports of x, from `ports`."""

    plan: Plan
    problem: Problem
    robust: bool = True  # Whether to heed a robust loss

    @property
    def solver(self) -> Solver:
        return self.plan.solver

    @property
    def summands(self) -> list[Summand]:
        threshold = None
        if self.robust and self.plan.robust:
            own = self.problem.threshold
            threshold = self.plan.settings.huber_threshold if own is None else own
        return [
            Summand(group.without_places(), terms._replace(share=None), threshold)
            for group, terms in zip(self.plan.groups, self.problem.terms, strict=True)
        ]

    @property
    def softness(self) -> Array:
        """By node."""
        if self.problem.softness is not None:
            return self.problem.softness
        return stored(by_multiplier(self.plan, [terms.softness for terms in self.problem.terms]))

    def each(self, method: Any, *by_group: Sequence[Any] | None) -> list[Any]:
        """A method of `Summand`, on every group."""
        given = (each or [None] * len(self.plan.groups) for each in by_group)
        return [method(*arguments) for arguments in zip(self.summands, *given, strict=True)]

    def ports(self, x: Array) -> Ports:
        return self.solver.sample(self.problem.coefficients, x)

    def spread(self, ports: Ports) -> Array:
        return self.solver.spread(self.problem.coefficients, ports)

    def misfits(self, ports: Ports) -> list[Array]:
        return self.each(lambda summand, y: summand.misfit(summand.split(y)[0]), ports)

    def gradient(self, ports: Ports) -> Array:
        return self.spread(self.each(Summand.gradient, ports))

    def linearise(self, x: Array) -> tuple[Ports, Array]:
        """The ports and the gradient. In plain steps a linear group never leaves the kernel. Its
        slopes are the same everywhere, so its ports are given as 0."""
        summands, coefficients = self.summands, self.problem.coefficients
        is_plain = not (self.plan.can_damp or self.plan.robust or self.solver.path == "jax")
        stays = [is_plain and summand.group.linear for summand in summands]
        wanted = [None if flag else a for flag, a in zip(stays, coefficients, strict=False)]
        sampled, ports, forces = iter(self.solver.sample(wanted, x)), [], []
        for summand, flag in zip(summands, stays, strict=True):
            ports.append(y := summand.no_ports() if flag else next(sampled))
            forces.append(summand.as_linear(x) if flag else summand.gradient(y))
        return ports, self.spread(forces)

    def regularisation(self, gradient: Any = 0j) -> Array:
        """What goes on the diagonal of the matrix alone, for the two parts of each node."""
        plan = self.plan
        may_repeat = (plan.role == Role.EXACT_READING) | (plan.role == Role.OHMS_LAW)

        def part(softness: Array, violation: Array) -> Array:
            least = jnp.maximum(abs(violation) / LONGEST_MULTIPLIER_STEP, LEAST_SOFTNESS)
            on_multiplier = where(may_repeat & (softness < LEAST_SOFTNESS), -least, 0)
            on_coupler = COUPLER_DAMPING * plan.settings.base_weight
            return where(plan.role == Role.COUPLER_CURRENT, on_coupler, on_multiplier)

        return by_part(part, self.softness, jnp.asarray(gradient))

    def nodes(self, gradient: Any = 0j, damping: tuple[Any, Any] = (0, 0)) -> Nodes:
        """What the matrix needs besides the meters' squares, plus a slope of `damping`. The squares
        put +1 on each multiplier, where Theorem 1 has minus its softness."""
        problem = self.problem
        own = self.regularisation(gradient) - self.softness - self.plan.is_multiplier * (1 + 1j)
        diagonal = own.real + damping[0] + 0j, 1j * own.imag + damping[1]
        return Nodes(jnp.stack(diagonal), problem.freedom, problem.flat)

    def factor(
        self, nodes: Nodes, slopes: Ports, curvatures: Ports | None = None, **options: Any
    ) -> Factor:
        return self.solver.factor(self.problem.coefficients, nodes, slopes, curvatures, **options)

    def gain_times(self, slopes: Ports, v: Array, curvatures: Ports | None = None) -> Array:
        """The matrix of `factor` times v, meter by meter, without forming it."""

        def response(summand: Summand, own: Columns, change: Columns, curvature: Any) -> Columns:
            dt, dl = summand.linear_change(own, change), summand.split(change)[1]
            found = summand.response(own, dt, dl)
            for k in range(0, len(curvature) if curvatures else 0, len(own)):
                found[k // len(own)] += summand.linear_change(curvature[k : k + len(own)], change)
            return jnp.stack(found)

        return self.spread(self.each(response, slopes, self.ports(v), curvatures))

    def hessian_times(self, ports: Ports, v: Array) -> Array:
        return self.spread(
            self.each(lambda s, y, dy: jax.jvp(s.gradient, [y], [dy])[1], ports, self.ports(v))
        )

    def permitted(self, v: Array) -> Array:
        """The part of v along which the nodes may move."""
        freedom, flat = self.problem.freedom, self.problem.flat
        return where(freedom == 2, v, where(freedom == 1, flat * dot(v, flat), 0))

    def largest(self, v: Array) -> Array:
        """The square of the largest change of a bus voltage in v, or NaN."""
        squared = where(self.plan.is_bus, dot(v, v), 0)
        largest, total = reduced(("max", squared), ("sum", squared))
        return largest + 0 * total
