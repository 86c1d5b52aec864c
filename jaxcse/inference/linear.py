"""The linear least-squares problem at an estimate: how the state answers changed residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import by_part, take, times
from jaxcse.kkt.arrays import Factor
from jaxcse.measurements.functions import magnitude
from jaxcse.measurements.kinds import PAIRED
from jaxcse.planning.plan import MeterGroup, Plan, Readings
from jaxcse.problem.terms import Terms
from jaxcse.solving.lagrangian import Columns, Lagrangian, Ports, Summand
from jaxcse.solving.solution import Point


class Residuals(NamedTuple):
    """The t and the l of `lagrangian.py`, or changes of them, with an array for each group."""

    t: list[Array]
    multiplier: list[Array]

    @classmethod
    def of(cls, t: list[Array]) -> "Residuals":
        return cls(t, [jnp.zeros_like(each) for each in t])

    @property
    def gradient(self) -> list[Array]:
        """The gradient of L by t."""
        return [t + multiplier for t, multiplier in zip(*self, strict=True)]


class Linear(NamedTuple):
    """The Gauss-Newton matrix K at one state, factored."""

    lagrangian: Lagrangian
    slopes: Ports
    factor: Factor

    @classmethod
    def at(cls, lagrangian: Lagrangian, ports: Ports) -> "Linear":
        slopes = lagrangian.each(Summand.slopes, ports)
        return cls(lagrangian, slopes, lagrangian.factor(lagrangian.nodes(), slopes))

    @classmethod
    def at_optimum(cls, plan: Plan, point: Point) -> "Linear":
        """The matrix of least squares, whatever the loss, on which all error bars rest."""
        lagrangian = Lagrangian(plan, problem := point.problem(plan), robust=False)
        return cls.at(lagrangian, lagrangian.ports(point.x_or_flat(problem, regular=True)))

    def gradient(self, residuals: Residuals) -> Array:
        """(nodes,) The gradient of L by x, where t and l have these values."""
        each = self.lagrangian.each(Summand.response, self.slopes, *residuals)
        return self.lagrangian.spread(list(map(jnp.stack, each)))

    def moved(self, residuals: Residuals, dx: Array) -> Residuals:
        """The values of t and l, to first order, once x has changed by dx."""

        def move(
            summand: Summand, slopes: Columns, dy: Columns, t: Array, multiplier: Array
        ) -> tuple[Array, Array]:
            return t + summand.linear_change(slopes, dy), multiplier + summand.split(dy)[1]

        pairs = self.lagrangian.each(move, self.slopes, self.lagrangian.ports(dx), *residuals)
        return Residuals(*map(list, zip(*pairs, strict=True)))

    def step(self, gradient: Array) -> Array:
        """(nodes,) The Gauss-Newton step for this gradient by x."""
        return -self.lagrangian.solver.solve(self.factor, gradient)

    def in_sigmas(self, residuals: Residuals) -> list[Array]:
        """(h - z) / sigma for each part, which is 0 for an exact one."""
        each = zip(self.lagrangian.problem.terms, residuals.gradient, strict=True)
        return [
            f if terms.residual_sigma is None else times(terms.residual_sigma, f)
            for terms, f in each
        ]


def residual_sigma(terms: Terms) -> Array:
    """(meters,) The standard deviation that noise gives each part's t."""
    return by_part(jnp.sign, terms.weight) if terms.residual_sigma is None else terms.residual_sigma


def phasor_length(group: MeterGroup, terms: Terms, readings: Readings) -> Array:
    """(meters,) The length that turns a phasor's error of angle into a distance; otherwise 1."""
    is_phasor = group.has(*PAIRED) & (terms.weight.imag != 0)
    size, sigma = (jnp.where(is_phasor, take(a, group.rows[0]), 1) for a in readings[:2])
    return jnp.where(is_phasor, magnitude(lax.complex(size, sigma)).real, 1)
