"""The Lagrangian, its gradient, and its matrix: Theorem 1 of the paper.

With t = weight (h(u) - z) for each part of each meter, and a multiplier l for each tight one,

    L = sum(t^2 / 2) + sum(l t - softness l^2 / 2).

The unknown x holds the voltages and the multipliers. The gradient of L by the voltages is
J^H l - beta, and by the multipliers it is s, so a Gauss-Newton step solves

    [ G   J^H      ] [ du ]     [ beta - J^H l ]
    [ J  -softness ] [ dl ]  =  [     -s       ]

Each 2x2 block stands for the paper's [[a, b], [conj(b), conj(a)]], so the conjugate half of its
system is never formed. Solving for the change of l makes every step refine the one before.

A bank's meters see x only through their ports, y = A x. Autodiff works on the ports, and the
solver applies A.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import reduced
from jaxcse.estimation.banks import Bank
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Problem, Terms
from jaxcse.kkt.blocks import to_complex
from jaxcse.kkt.solver import Factor, Solver
from jaxcse.measurements.wirtinger import columns, slopes

Ports = dict[int, Array]

REWEIGHTED = 1 + 1j


def by_part(function: Callable[..., Array], *numbers: Array) -> Array:
    """Apply a real function to the real parts, and to the imaginary parts."""
    return lax.complex(function(*(z.real for z in numbers)), function(*(z.imag for z in numbers)))


def times(a: Array, b: Array) -> Array:
    return by_part(jnp.multiply, a, b)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a.real * b.real + a.imag * b.imag)


@partial(jax.tree_util.register_dataclass, data_fields=["terms"], meta_fields=["bank", "threshold"])
@dataclasses.dataclass(frozen=True)
class Local:
    """One bank's part of L, as a function of the columns of its ports.

    One program calls these methods many times. Under `jax.jit` each is traced only once.
    """

    bank: Bank
    terms: Terms
    threshold: float | None  # Huber's: beyond it t^2 / 2 goes on as a straight line

    @jax.jit
    def misfit(self, y: Sequence[Array]) -> Array:
        """t."""
        own = y[: self.bank.meters.ports.shape[1]]
        h = self.bank.meters.evaluate(own, self.terms.parameters)
        return times(self.terms.weight, h - self.terms.target)

    def multiplier(self, y: Sequence[Array]) -> Array:
        return jnp.zeros_like(y[0]) if self.bank.slack is None else y[-1]

    def limit(self) -> Array:
        """Huber's threshold for each part. A tight part has none."""
        slack = np.zeros((1, 2)) if self.bank.slack is None else self.bank.slack
        return to_complex(jnp.where(slack > 0, 1e150, self.threshold or 1e150))

    def pull(self, t: Array) -> Array:
        """The derivative of the loss by t."""
        if self.threshold is None:
            return t
        return by_part(lambda t, k: jnp.where(abs(t) > k, k * jnp.sign(t), t), t, self.limit())

    def loss(self, t: Array) -> Array:
        pull = self.pull(t)
        return dot(pull, t - pull / 2)

    def force(self, y: Sequence[Array]) -> Array:
        """dL/dt."""
        return self.pull(self.misfit(y)) + self.multiplier(y)

    @jax.jit
    def carry_back(self, y: Sequence[Array], force: Array) -> list[Array]:
        """The gradient of force . t by the ports. JAX's cotangents are the conjugates of ours."""
        (back,) = jax.vjp(self.misfit, list(y))[1](force.conj())
        return [column.conj() for column in back]

    @jax.jit
    def gradient(self, y: Sequence[Array]) -> Array:
        by_port = self.carry_back(y, self.force(y))
        if self.terms.softness is not None:
            by_port[-1] = self.misfit(y) - times(self.terms.softness, y[-1])
        return jnp.stack(by_port, 1)

    def kept(self, t: Array, outliers: Array | complex) -> Array:
        """The share of each part's weight that goes into the matrix. Beyond Huber's threshold the
        true one is 0, and that of reweighted least squares is threshold / |t|, of which `outliers`
        says how much to use."""

        def share(t: Array, k: Array, outliers: Array) -> Array:
            return jnp.where(abs(t) > k, abs(outliers) * k / jnp.maximum(abs(t), k), 1)

        return lax.stop_gradient(by_part(share, t, self.limit(), jnp.asarray(outliers)))

    @jax.jit
    def slopes(self, ports: Array, outliers: Array | complex = REWEIGHTED) -> Array:
        """Those of t + l, whose squares make up G and J."""
        scale = None
        if self.threshold is not None:
            scale = by_part(jnp.sqrt, self.kept(self.misfit(columns(ports)), outliers))

        def row(y: Sequence[Array]) -> Array:
            t = self.misfit(y)
            return (t if scale is None else times(scale, t)) + self.multiplier(y)

        return slopes(row, ports)

    @jax.jit
    def curvature(self, ports: Array) -> Array:
        """What the Hessian of L has beyond the squares of the slopes: force . d2t/dy2."""
        force = self.force(columns(ports))
        return slopes(lambda y: jnp.stack(self.carry_back(y, force), 1), ports)

    def linear_change(self, ports: Array, change: Array) -> Array:
        """The change of t, to first order."""
        return jax.jvp(self.misfit, [columns(ports)], [columns(change)])[1]

    @jax.jit
    def response(self, ports: Array, dt: Array, dl: Array, outliers: Array | complex) -> Array:
        """How the gradient answers changes of t and l, by the Gauss-Newton matrix."""
        y = columns(ports)
        if self.threshold is not None:
            dt = times(dt, self.kept(self.misfit(y), outliers))
        by_port = self.carry_back(y, dt + dl)
        if self.terms.softness is not None:
            by_port[-1] = dt - times(self.terms.softness, dl)
        return jnp.stack(by_port, 1)


class Lagrangian:
    """L for one problem. Most methods take the ports of x, from `ports`."""

    def __init__(
        self, plan: Plan, problem: Problem, solver: Solver | None = None, robust: bool = True
    ) -> None:
        self.plan, self.problem, self.solver = plan, problem, solver or plan.solver
        huber = plan.options.huber_threshold if robust and plan.options.loss == "huber" else None
        banks = [*plan.banks, plan.prior]
        self.parts = {
            g: Local(banks[g], terms, huber if banks[g].meters.origin == "scan" else None)
            for g, terms in problem.terms.items()
        }

    def ports(self, x: Array, banks: Sequence[int] | None = None) -> Ports:
        chosen = {g: a for g, a in self.problem.coefficients.items() if banks is None or g in banks}
        return self.solver.sample(chosen, x) if chosen else {}

    def misfits(self, ports: Ports) -> dict[int, Array]:
        return {g: part.misfit(columns(ports[g])) for g, part in self.parts.items()}

    def gradient(self, ports: Ports) -> Array:
        return self.spread({g: part.gradient(columns(ports[g])) for g, part in self.parts.items()})

    def factor(
        self,
        ports: Ports,
        curvature: Array | float | None = None,
        outliers: Mapping[int, Array | complex] | None = None,
        unless: tuple[Array, Factor] | None = None,
    ) -> Factor:
        """Factor the Gauss-Newton matrix plus this share of the curvature. All of it, and
        `outliers` of 0, make the Hessian of L."""
        gain = {
            g: part.slopes(ports[g], (outliers or {}).get(g, REWEIGHTED))
            for g, part in self.parts.items()
        }
        bends = {
            g: curvature * part.curvature(ports[g])
            for g, part in self.parts.items()
            if curvature is not None and not part.bank.meters.linear
        }
        return self.solver.factor(
            self.problem.coefficients, self.problem.nodes, gain, bends, unless
        )

    def gain_times(self, ports: Ports, v: Array) -> Array:
        """The Gauss-Newton matrix times v, meter by meter, without forming the matrix."""
        responses = {}
        for g, change in self.ports(v).items():
            part = self.parts[g]
            dt, dl = part.linear_change(ports[g], change), part.multiplier(columns(change))
            responses[g] = part.response(ports[g], dt, dl, REWEIGHTED)
        return self.spread(responses)

    def hessian_times(self, ports: Ports, v: Array) -> Array:
        change = self.ports(v)
        return self.spread({
            g: jax.jvp(part.gradient, [columns(ports[g])], [columns(change[g])])[1]
            for g, part in self.parts.items()
        })  # fmt: skip

    def permitted(self, v: Array) -> Array:
        """The part of v along which the nodes may move."""
        _, freedom, direction = self.problem.nodes
        along = direction * (v * direction.conj()).real
        return jnp.where(freedom == 2, v, jnp.where(freedom == 1, along, 0))

    def largest(self, v: Array) -> Array:
        """The largest change of a bus voltage in v."""
        return self.measure(v, v)[0]

    def measure(self, step: Array, gradient: Array) -> tuple[Array, Array]:
        """`largest` of a step, infinite if it holds a NaN, and the objective's change by it."""
        squared = jnp.where(self.plan.is_bus, step.real**2 + step.imag**2, 0)
        slope = step.real * gradient.real + step.imag * gradient.imag
        squared, change = reduced(("max", squared), ("sum", slope))
        return jnp.where(jnp.isnan(change), jnp.inf, jnp.sqrt(squared)), change

    def spread(self, ports: Ports) -> Array:
        return self.solver.spread(self.problem.coefficients, ports)
