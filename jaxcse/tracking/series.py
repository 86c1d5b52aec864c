"""The problem of a whole series: its Lagrangian, its gradient and its matrix.

Each time t has the Lagrangian L_t of solving/lagrangian.py. The *step* into time t changes the
drift's quantities g by d_t = g(x_t) - g(x_{t-1}), which has the weight w_t, the inverse of its
variance. Those weights can be huge, so each step gets a multiplier f_t, as a precise reading does:

    L = sum(L_t) + sum(f_t d_t - f_t^2 / (2 w_t)).

At the optimum f = w d. With K_t the matrix of L_t, and D_t the Jacobian of g, a Gauss-Newton step
solves

    K_t dx_t + D_t^T (df_t - df_{t+1})        =  -dL/dx_t
    D_t dx_t - D_{t-1} dx_{t-1} - df_t / w_t  =  -dL/df_t

Time 0 has no step, so its w and its f are 0. All of g, w and f are in the `unit` of each row.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import by_part, constant, take, times
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.masks import Masks
from jaxcse.problem.terms import UNCONSTRAINED, Terms, build_problem, joined, separated
from jaxcse.solving.lagrangian import Columns, Lagrangian, Ports, Summand
from jaxcse.tracking.joint import DriftRows

Tree = TypeVar("Tree")


class Prior(NamedTuple):
    """What earlier scans say of g at the first time, as a quadratic around some value of g."""

    around: Array  # (drift,)
    gradient: Array  # (drift,)
    information: Array  # (drift, drift) The Hessian


class SeriesProblem(NamedTuple):
    """The numbers of a series. The arrays of the first two fields have a first axis of time, whose
    length is 1 if they never change."""

    inputs: Inputs  # Padded. The drift's rows read 0.
    masks: Masks
    weight: Array  # (times, drift) w, which is 0 unless the row is used at both ends of the step
    unit: Array  # (drift,) The sigma that counts as 1, which keeps elimination.py well scaled
    rows: DriftRows
    prior: Prior | None = None

    @property
    def is_real(self) -> Array:
        """(times,) False where the filter has padded its window with a time that is held."""
        return (self.masks.freedom > 0).any(axis=1)


class Vector(NamedTuple):
    """A value of all the unknowns, a change of them, or a gradient by them."""

    x: Array  # (times, nodes)
    f: Array  # (times, drift)

    def plus(self, other: "Vector", factor: Array | float = 1.0) -> "Vector":
        return Vector(self.x + factor * other.x, self.f + factor * other.f)


def at_time(tree: Tree, t: Array) -> Tree:
    """One time of arrays that have a first axis of time, whose length may be 1."""
    return jax.tree.map(
        lambda a: a[0] if len(a) == 1 else lax.dynamic_index_in_dim(a, t, 0, False), tree
    )


def following(by_time: Array) -> Array:
    """At each time the entry of the next, and 0 at the last."""
    return jnp.concatenate([by_time[1:], jnp.zeros_like(by_time[:1])])


def difference(by_time: Array) -> Array:
    """The change over each step, which is 0 at time 0."""
    return jnp.diff(by_time, axis=0, prepend=by_time[:1])


@dataclasses.dataclass(frozen=True)
class Instant:
    """The problem at one time. A meter may have one part of the scan and one of the drift."""

    scan: Lagrangian  # L_t, in which the drift's rows have no weight
    drift: Lagrangian  # Its weighted residuals are g. It has only the groups that hold such rows.
    rows: DriftRows

    def by_row(self, by_group: Sequence[Array]) -> Array:
        """(drift,) The drift's entries of an array for each group."""
        return take(joined(by_group[: self.rows.groups]), self.rows.place)

    def by_group(self, by_row: Array) -> list[Array]:
        """The inverse of `by_row`, with 0 for the other parts."""
        return [lax.complex(*jnp.where(r < 0, 0, take(by_row, r))) for r in self.rows.row]

    def g(self, x: Array) -> Array:
        """(drift,) The drift's quantities."""
        return self.by_row(self.drift.residuals(self.drift.ports(x)))

    def gradient(self, x: Array, f: Array) -> Array:
        """(nodes,) The gradient of L_t + f g."""

        def of_both(own: Summand, y: Columns, drift: Summand | None, f: Array) -> Array:
            found = own.gradient(y)
            if drift is None:
                return found
            more = jnp.stack(drift.by_ports(drift.split(y)[0], f))
            return found.at[: len(more)].add(more)

        drifts = [*self.drift.summands, *[None] * (len(self.rows.row) - self.rows.groups)]
        each = self.scan.each(of_both, self.scan.ports(x), drifts, self.by_group(f))
        return self.permitted(self.scan.spread(each))

    def outliers(self, x: Array) -> Array:
        """(parts,) The sign of each reading's residual that is beyond Huber's threshold, or 0."""
        t = self.scan.residuals(self.scan.ports(x))
        return jnp.sign(joined(t)) * (
            joined(t) != joined(self.scan.each(Summand.loss_derivative, t))
        )

    def slopes(self, x: Array, outlier_share: Array) -> Ports:
        """Each group's slopes: those of H for the scan's parts, and of D for the drift's."""
        ports = self.scan.ports(x)
        shares = [outlier_share * (1 + 1j)] * len(ports)
        if len(outlier_share) > 1:
            shares = separated(self.scan.plan, outlier_share)
        found = self.scan.each(Summand.slopes, ports, shares)
        for g, own in enumerate(self.drift.each(Summand.slopes, ports[: self.rows.groups])):
            found[g] += own
        return found

    def change(self, slopes: Ports, dx: Array) -> Array:
        """(drift,) D dx."""
        own = slopes[: self.rows.groups]
        return self.by_row(self.drift.each(Summand.linear_change, own, self.drift.ports(dx)))

    def spread(self, slopes: Ports, f: Array) -> Array:
        """(nodes,) D^T f."""
        count = self.rows.groups
        each = self.drift.each(Summand.response, slopes[:count], self.by_group(f)[:count])
        return self.permitted(self.drift.spread(list(map(jnp.stack, each))))

    def product(self, slopes: Ports, dx: Array, f: Array) -> tuple[Array, Array]:
        """K dx + D^T f, and D dx, in one pass over the meters."""
        scan, ports = self.scan, self.scan.ports(dx)
        changes = scan.each(Summand.linear_change, slopes, ports)

        def response(
            own: Summand, slopes: Columns, dy: Columns, dt: Array, f: Array, row: Array
        ) -> Array:
            dt = times(dt, lax.complex(*(1.0 * (row < 0)))) + f
            return jnp.stack(own.response(slopes, dt, own.split(dy)[1]))

        each = scan.each(response, slopes, ports, changes, self.by_group(f), self.rows.row)
        return self.permitted(scan.spread(each)), self.by_row(changes)

    def permitted(self, v: Array) -> Array:
        """(nodes,) The part of v along which the nodes are free to move. A multiplier that has no
        work to do stays 0."""
        is_at_work = by_part(lambda c: 1.0 * (c != UNCONSTRAINED), self.scan.constraint_variance)
        return times(is_at_work, self.scan.permitted(v))


@dataclasses.dataclass(frozen=True)
class SeriesLagrangian:
    """L for one series."""

    plan: Plan
    series: SeriesProblem

    @property
    def times(self) -> Array:
        """(times,) The position of each time."""
        return jnp.arange(len(self.series.weight))

    def at(self, t: Array) -> Instant:
        series, plan, count = self.series, self.plan, self.series.rows.groups
        problem = build_problem(plan, *at_time((series.inputs, series.masks), t))
        each = zip(problem.terms, series.rows.row, strict=True)
        scan, drift = zip(*(_apart(*own, series.unit) for own in each), strict=True)
        of_drift = problem._replace(coefficients=problem.coefficients[:count], terms=drift[:count])
        return Instant(
            Lagrangian(plan, problem._replace(terms=scan)),
            Lagrangian(dataclasses.replace(plan, groups=plan.groups[:count]), of_drift, False),
            series.rows,
        )

    def each(self, function: Callable[..., Tree], *by_time: object) -> Tree:
        """`function(instant, ...)` at every time, one after another."""
        return lax.map(lambda own: function(self.at(own[0]), *own[1:]), (self.times, *by_time))

    def wrapped(self, change: Array) -> Array:
        """A change of g, in which no angle has changed by more than half a turn."""
        turn = 2 * np.pi / self.series.unit
        return change - self.series.rows.is_angle * turn * jnp.round(change / turn)

    def prior_gradient(self, g: Array) -> Array:
        """(times, drift) The gradient of the prior by g, which is 0 but at the first time."""
        found, prior = jnp.zeros_like(g), self.series.prior
        if prior is None:
            return found
        return found.at[0].set(
            prior.gradient + prior.information @ self.wrapped(g[0] - prior.around)
        )

    def gradient(self, at: Vector, g: Array, sign: Array) -> Vector:
        """The gradient of L, where g has these values. `sign` is as in `bounded`."""
        f = self.bounded(at.f, sign)
        by_x = self.each(Instant.gradient, at.x, f - following(f) + self.prior_gradient(g))
        is_free = (self.series.weight > 0) & (sign == 0)
        by_f = self.wrapped(difference(g)) - at.f / jnp.where(is_free, self.series.weight, 1)
        return Vector(by_x, jnp.where(is_free, by_f, 0))

    def bounded(self, f: Array, sign: Array) -> Array:
        """Under Huber's loss, a step beyond the threshold has the loss's constant slope for its
        multiplier. `sign` is (times, drift): the sign of each such step, and otherwise 0."""
        root = jnp.sqrt(jnp.where(sign == 0, 1, self.series.weight))
        within = jnp.where(self.series.weight > 0, f, 0)
        return jnp.where(sign == 0, within, sign * self.plan.settings.huber_threshold * root)

    def reweighted(self, g: Array, sign: Array, outlier_share: Array | float) -> Array:
        """(times, drift) The steps' weights in the matrix, as in `Summand.reweighting`."""
        weight, threshold = self.series.weight, self.plan.settings.huber_threshold
        squared = jnp.where(sign == 0, 1, weight * self.wrapped(difference(g)) ** 2)
        return weight * jnp.where(sign == 0, 1, outlier_share * threshold * lax.rsqrt(squared))


def _apart(terms: Terms, row: Array, unit: Array) -> tuple[Terms, Terms]:
    """A group's terms for the scan alone, and for the drift alone."""

    def of_scan(own: Array, otherwise: float) -> Array:
        return lax.complex(*jnp.where(row < 0, jnp.stack([own.real, own.imag]), otherwise))

    scan = terms._replace(weight=of_scan(terms.weight, 0))
    if terms.constraint_variance is not None:
        scan = scan._replace(constraint_variance=of_scan(terms.constraint_variance, UNCONSTRAINED))
    is_used = (row >= 0) & (jnp.stack([terms.weight.real, terms.weight.imag]) != 0)
    return scan, scan._replace(weight=lax.complex(*(is_used / take(unit, row))))


class Matrix(NamedTuple):
    """The numbers of the Gauss-Newton matrix at some x."""

    x: Array  # (times, nodes)
    weight: Array  # (times, drift) The steps' weights, after any reweighting
    outlier_share: Array  # (times, parts or 1) As in `Summand.reweighting`, for the readings

    @classmethod
    def reweighted(cls, x: Array, weight: Array) -> "Matrix":
        """The matrix of reweighted least squares, which the error bars use."""
        return cls(x, weight, constant(np.ones((len(x), 1))))
