"""The filter: at each time, the optimum of a short window of the series that ends there.

If the drift is dense, the window has two times, and a `Prior` holds all that the earlier scans say.
That is exact, except that each earlier scan stays linearised where it was. Otherwise the window is
longer, and the scans before it are forgotten.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import take
from jaxcse._compile import compiled
from jaxcse._loops import choose
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.solving.routes import differentiable
from jaxcse.solving.solution import Status
from jaxcse.tracking.linear.elimination import Sparse, eliminate, pass_forward
from jaxcse.tracking.optimum import Optimum, optimum
from jaxcse.tracking.series import Instant, Matrix, Prior, SeriesLagrangian, SeriesProblem, Vector


class Filtered(NamedTuple):
    x: Array  # (times, nodes) The estimate, or the start at a time that has none
    weight: Array  # (times, drift) As in `Matrix`
    status: Array  # (times,) A `Status`


def window_of(series: SeriesProblem, last: Array, length: int) -> tuple[SeriesProblem, Array]:
    """The series over so many times up to the `last`, and the positions of those. A time before
    the first has no readings, and all its nodes are held."""
    times = last + jnp.arange(1 - length, 1)
    inputs = jax.tree.map(lambda a: a if len(a) == 1 else take(a, times), series.inputs)
    masks = jax.tree.map(lambda a: take(a, times) * (times >= 0)[:, None], series.masks)
    weight = take(series.weight, times).at[0].set(0)
    return series._replace(inputs=inputs, masks=masks, weight=weight), times


@partial(compiled, static=(0, 5))
def run_filter(
    setup: Setup, plan: Plan, series: SeriesProblem, start: Array, status: Array, length: int
) -> Filtered:
    """A time whose `status` is not 0 gets no estimate, and only passes its scan on. `length` is
    that of the window if the drift is not dense."""
    is_dense = series.rows.is_dense

    def advance(carry: tuple[Array, Prior | None], t: Array) -> tuple[tuple, Filtered]:
        (before, prior), (window, _) = carry, window_of(series, t, len(carry[0]))
        window = window._replace(prior=prior)
        x = lax.stop_gradient(jnp.concatenate([before[1:], start[t][None]]))
        zero = jnp.zeros_like(window.weight)
        unsolved = Optimum(Vector(x, zero), zero, jnp.int64(Status.UNOBSERVABLE), jnp.int64(0))
        found = lax.cond(status[t] == 0, lambda: optimum(setup, plan, window, x), lambda: unsolved)
        found = choose(found.status == 0, found, unsolved._replace(status=found.status))
        weight, prior = _pass_on(setup, plan, window, found) if is_dense else (window.weight, None)
        return (found.at.x, prior), Filtered(found.at.x[-1], weight[-1], found.status)

    zero = jnp.zeros_like(series.unit)
    prior = Prior(zero, zero, jnp.diag(zero)) if is_dense else None
    before = jnp.tile(start[0], (2 if is_dense else length, 1))
    return lax.scan(advance, (before, prior), jnp.arange(len(start)))[1]


def _next_prior(plan: Plan, window: SeriesProblem, found: Optimum) -> tuple[Array, Prior]:
    """The weights of a window of two times, and the prior of its second time, which is what the
    elimination of the first leaves."""
    whole, at = SeriesLagrangian(plan, window), found.at
    g = whole.each(Instant.g, at.x)
    weight, gradient = whole.reweighted(g, found.sign, 1.0), whole.gradient(at, g, found.sign)
    sparse = Sparse.at(whole, Matrix.reweighted(at.x, weight), whole.times[0])
    assert window.prior is not None
    information, dense = eliminate(sparse.responses()[1], window.prior.information, weight[1])
    right = Vector(-gradient.x[0], -gradient.f[1])
    h, _ = pass_forward(sparse, dense, weight[1], right, jnp.zeros_like(g[0]))
    return weight, Prior(g[1], whole.bounded(at.f, found.sign)[1] - h, information)


_pass_on = differentiable(_next_prior, factors=True)
