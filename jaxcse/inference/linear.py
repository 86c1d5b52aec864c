"""The linear least-squares problem at an estimate: how the state answers changed misfits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot, take, times
from jaxcse.kkt.arrays import Factor
from jaxcse.measurements.functions import magnitude
from jaxcse.measurements.kinds import PAIRED
from jaxcse.planning.plan import MeterGroup, Readings
from jaxcse.problem.terms import Terms
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand


class Residuals(NamedTuple):
    """The t and the l of `lagrangian.py`, or changes of them, with an array for each group."""

    t: list[Array]
    multiplier: list[Array]

    @classmethod
    def of(cls, t: list[Array]) -> "Residuals":
        return cls(t, [jnp.zeros_like(each) for each in t])

    @property
    def force(self) -> list[Array]:
        """dL/dt."""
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

    def gradient(self, misfits: Residuals) -> Array:
        """That of L by x, where t and l are these."""
        each = self.lagrangian.each(Summand.response, self.slopes, *misfits)
        return self.lagrangian.spread(list(map(jnp.stack, each)))

    def moved(self, misfits: Residuals, dx: Array) -> Residuals:
        """t and l, to first order, once x has changed by dx."""

        def move(summand: Summand, slopes: Any, dy: Any, t: Array, multiplier: Array) -> Any:
            return t + summand.linear_change(slopes, dy), multiplier + summand.split(dy)[1]

        pairs = self.lagrangian.each(move, self.slopes, self.lagrangian.ports(dx), *misfits)
        return Residuals(*map(list, zip(*pairs, strict=True)))

    def step(self, gradient: Array) -> Array:
        return -self.lagrangian.solver.solve(self.factor, gradient)

    def in_sigmas(self, misfits: Residuals) -> list[Array]:
        """(h - z) / sigma for each part, which is 0 for an exact one."""
        each = zip(self.lagrangian.problem.terms, misfits.force, strict=True)
        return [
            f if terms.residual_sigma is None else times(terms.residual_sigma, f)
            for terms, f in each
        ]


def lagrangian_value(lagrangian: Lagrangian, ports: Ports) -> Array:
    """L. At the optimum it is half the objective, and it is stationary, which the latter is not."""
    total = jnp.zeros(())
    for summand, y, t in zip(lagrangian.summands, ports, lagrangian.residuals(ports), strict=True):
        each = summand.loss(t)
        if (softness := summand.terms.constraint_variance) is not None:
            each += dot(y[-1], t - times(softness, y[-1]) / 2)
        total += each.sum()
    return total


def phasor_length(group: MeterGroup, terms: Terms, readings: Readings) -> Array:
    """What turns a polar phasor's error of angle into its second misfit. 1 for other meters."""
    is_phasor = group.has(*PAIRED) & (terms.weight.imag != 0)
    size, sigma = (jnp.where(is_phasor, take(a, group.rows[0]), 1) for a in readings[:2])
    return jnp.where(is_phasor, magnitude(lax.complex(size, sigma)).real, 1)
