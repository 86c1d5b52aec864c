"""An exact solve with the matrix of a series, which eliminates one time after another.

The times are coupled only through g, so all that the scans before time t say of it is a dense
*information* matrix Y_t, with a row for each row of the drift. The rest stays sparse. K_t alone is
singular if its scan is unobservable, so the kernel factors M = K + D^T D, and the dense part takes
the D^T D away again. With C = D M^-1 D^T, and w the weights of the next step,

    N = 1 + C (Y - 1),    F = N + C w,    R = F^-1 N,    Y_next = w R.

This is a Kalman filter in information form. Neither C nor Y need be regular, and no huge weight is
ever subtracted from another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxcse._arrays import take
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Ports
from jaxcse.tracking.series import Instant, Matrix, SeriesLagrangian, Vector, following


class Sparse(NamedTuple):
    """M at one time, factored."""

    instant: Instant
    slopes: Ports
    factor: Factor

    @classmethod
    def at(cls, whole: SeriesLagrangian, matrix: Matrix, t: Array) -> "Sparse":
        instant = whole.at(t)
        slopes = instant.slopes(take(matrix.x, t), take(matrix.outlier_share, t))
        return cls(instant, slopes, instant.scan.factor(instant.scan.nodes(), slopes))

    def solve(self, right: Array | complex, f: Array) -> Array:
        """(nodes,) M^-1 (right + D^T f)."""
        total = right + self.instant.spread(self.slopes, f)
        return self.instant.scan.solver.solve(self.factor, total)

    def change(self, dx: Array) -> Array:
        return self.instant.change(self.slopes, dx)

    def responses(self) -> tuple[Array, Array]:
        """The columns of M^-1 D^T, as (drift, nodes), and C."""

        def column(f: Array) -> tuple[Array, Array]:
            return (dx := self.solve(0j, f)), self.change(dx)

        columns, c = lax.map(column, jnp.eye(len(self.instant.rows.place)))
        return columns, (c + c.T) / 2


class Dense(NamedTuple):
    """What the elimination of one time leaves. Those of a series have a first axis of time."""

    lu: tuple[Array, Array]  # The factor of F, (drift, drift), and its pivots
    r: Array  # (drift, drift) R


def eliminate(c: Array, information: Array, weight: Array) -> tuple[Array, Dense]:
    """The information at the far end of a step that has these weights."""
    n = jnp.eye(len(c)) - c + c @ information
    lu = lu_factor(n + c * weight)
    r = lu_solve(lu, n)

    # Row k of R is as small as weight k is large, and is accurate to its own size.
    passed = weight[:, None] * r
    return (passed + passed.T) / 2, Dense(lu, r)


def first_information(whole: SeriesLagrangian) -> Array:
    size, prior = len(whole.series.unit), whole.series.prior
    return jnp.zeros((size, size)) if prior is None else prior.information


def factor(whole: SeriesLagrangian, matrix: Matrix) -> Dense:
    def step(information: Array, own: tuple[Array, Array]) -> tuple[Array, Dense]:
        t, weight = own
        _, c = Sparse.at(whole, matrix, t).responses()
        return eliminate(c, information, weight)

    by_time = whole.times, following(matrix.weight)
    return lax.scan(step, first_information(whole), by_time)[1]


def pass_forward(
    sparse: Sparse, dense: Dense, weight: Array, right: Vector, h: Array
) -> tuple[Array, Array]:
    """One time of the forward substitution, which keeps df = Y D dx - h for the step into it.

    `right` has this time's x and the next step's f. The results are the next h, and the part p of
    D dx that does not depend on later times.
    """
    p = lu_solve(dense.lu, sparse.change(sparse.solve(right.x, h)))
    return weight * (dense.r @ right.f + p), p


def solve(whole: SeriesLagrangian, matrix: Matrix, dense: Dense, right: Vector) -> Vector:
    """The solution for this right side. Each M is factored anew, which saves storing them all."""
    weights, offsets = following(matrix.weight), following(right.f)

    def forward(h: Array, own: tuple) -> tuple[Array, Array]:
        t, dense, weight, *right = own
        sparse = Sparse.at(whole, matrix, t)
        return pass_forward(sparse, dense, weight, Vector(*right), h)

    def back(later: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        """From D dx at the next time, to that at this time and the df of the step between."""
        r, weight, offset, p = own
        pulled = r @ (aim := later - offset) - p
        return aim - pulled, (aim - pulled, weight * pulled)

    zero = jnp.zeros_like(whole.series.unit)
    _, p = lax.scan(forward, zero, (whole.times, dense, weights, right.x, offsets))
    dg, df_next = lax.scan(back, zero, (dense.r, weights, offsets, p), reverse=True)[1]
    df = jnp.concatenate([zero[None], df_next[:-1]])
    f = (dg - df + df_next).at[0].add(-first_information(whole) @ dg[0])

    def state(t: Array) -> Array:
        sparse = Sparse.at(whole, matrix, t)
        return sparse.instant.permitted(sparse.solve(right.x[t], f[t]))

    return Vector(lax.map(state, whole.times), df)
