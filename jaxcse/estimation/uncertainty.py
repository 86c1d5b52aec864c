"""Error bars and tests for bad data, from the linearisation at the estimate.

With Z the inverse of the KKT matrix and H a meter's weighted Jacobian, the estimate has the
covariance Z, and the meter's weighted residual has the variance 1 - H Z H^T.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import take
from jaxcse._compile import compiled
from jaxcse.estimation.banks import branch_end_bank, coefficients
from jaxcse.estimation.covariance import selected_inverse, variances
from jaxcse.estimation.lagrangian import Lagrangian, Local
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.presence import by_row
from jaxcse.estimation.problem import pose
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.solve import Inputs, grid_of
from jaxcse.estimation.tables import to_frames
from jaxcse.grid.network import Network
from jaxcse.kkt import blocks, pure
from jaxcse.kkt.blocks import to_complex, to_pairs
from jaxcse.measurements import functions
from jaxcse.measurements.layout import Side
from jaxcse.measurements.wirtinger import columns, slopes

# A reading is critical if its residual has less than this share of its own variance, and a tight
# one if its multiplier has less than this share of the variance that the capped weight would give.
CRITICAL = 1e-6
CRITICAL_TIGHT = 1e-9
ROUNDING = 1e-14


class Diagnosis(eqx.Module):
    """How far an estimate can be trusted. In per unit and radians; NaN if the estimate failed.

    Attributes:
        estimate: The estimate itself.
        vm_sigma, va_sigma: The standard deviation of each bus's voltage magnitude and angle.
        flow_from_sigma, flow_to_sigma: That of each branch's P, plus j times that of its Q.
        normalized_residual: Each row's residual over its own standard deviation. It is standard
            normal if all is well, and 0 where the row is critical or not used.
        redundancy: The share of a row's error that shows in its residual, from 0 to 1.
        critical: Whether a row is needed for observability, so that its error cannot be seen.
        normalized_multiplier: For each zero-injection bus, the normalised residual of P = 0 plus
            j times that of Q = 0; 0 at other buses. A large positive one points to a hidden load.
        level: The false-alarm rate of the chi-square test.
    """

    estimate: Estimate
    vm_sigma: Array
    va_sigma: Array
    flow_from_sigma: Array
    flow_to_sigma: Array
    normalized_residual: Array
    redundancy: Array
    critical: Array
    normalized_multiplier: Array
    level: float = eqx.field(static=True)

    @property
    def chi_square(self) -> Array:
        """The test's statistic: the objective."""
        return self.estimate.objective

    @property
    def degrees_of_freedom(self) -> Array:
        return self.estimate.degrees_of_freedom

    @property
    def p_value(self) -> Array:
        return self.estimate.p_value

    @property
    def passed(self) -> Array:
        """Whether the chi-square test finds no bad data at this `level`."""
        return self.p_value >= self.level

    def to_frames(self) -> Any:
        """The estimate's data frames, with the error bars and the normalised residuals."""
        return to_frames(self.estimate, self)

    def __repr__(self) -> str:
        return f"Diagnosis of {self.estimate!r}"


def diagnose(estimate: Estimate, inputs: Inputs, level: float) -> Diagnosis:
    plan = estimate._origin.plan
    found = _statistics(
        plan, inputs, estimate.network, estimate._unknowns, estimate._aside, estimate.converged
    )
    return Diagnosis(estimate, level=level, **found)


@compiled
def _statistics(
    plan: Plan, inputs: Inputs, network: Network, x: Array, aside: Array, converged: Array
) -> dict[str, Array]:
    problem = pose(plan, grid_of(plan, inputs), inputs.scan)
    lagrangian = Lagrangian(plan, problem, plan.solver.differentiable(), robust=False)
    x = jnp.where(converged, x, problem.nodes.direction)
    ports, regular = lagrangian.ports(x), lagrangian.ports(x + aside)
    gain = {g: part.slopes(regular[g]) for g, part in lagrangian.parts.items()}
    inverse = selected_inverse(plan.solver, problem.coefficients, problem.nodes, gain)
    own = take(inverse, plan.solver.symbolic.column_start[:-1])

    u = take(x, plan.bus_node)
    size = jnp.where(u == 0, 1, functions.magnitude(u).real)
    radial = u / size
    found = {
        "vm_sigma": _root(blocks.along(take(own, plan.bus_node), radial)),
        "va_sigma": _root(blocks.along(take(own, plan.bus_node), 1j * radial)) / size,
        "flow_from_sigma": _flow_sigma(plan, network, Side.FROM, x, inverse),
        "flow_to_sigma": _flow_sigma(plan, network, Side.TO, x, inverse),
        "normalized_multiplier": jnp.zeros_like(u),
    }

    tests = {}
    for g, part in lagrangian.parts.items():
        meters = part.bank.meters
        leverage = partial(
            variances, plan.solver.symbolic.groups[g], problem.coefficients[g], inverse=inverse
        )
        if meters.origin == "scan":
            tests[g] = _test(part, ports[g], gain[g], leverage, own, jnp.ones(len(meters), complex))
        elif meters.origin == "zero_injection":
            # A current along the voltage is P, and one that leads it is -Q.
            bus, is_current = meters.bus[:, 0], meters.model == "rectangular"
            axis = radial[bus] if is_current else jnp.ones(len(bus), complex)
            score = to_complex(_test(part, ports[g], gain[g], leverage, own, axis)[0])
            score = score.conj() if is_current else score
            found["normalized_multiplier"] = found["normalized_multiplier"].at[bus].set(score)

    score, redundancy, critical = (
        by_row(plan, {g: test[k] for g, test in tests.items()}, len(inputs.scan.value))
        for k in range(3)
    )
    found |= {"normalized_residual": score, "redundancy": redundancy}
    poison = jnp.where(converged, 1.0, jnp.nan)
    return {name: array * poison for name, array in found.items()} | {
        "critical": critical & converged
    }


def _test(
    part: Local, ports: Array, slope: Array, leverage: partial, own: Array, axis: Array
) -> tuple[Array, Array, Array]:
    """A bank's normalised residuals, redundancies and critical parts, each (meters, 2), for the
    parts along `axis` and across it."""
    terms, y, tight = part.terms, columns(ports), part.bank.slack
    used, force = terms.used, to_pairs(part.force(y) * axis.conj())
    if tight is None or not tight.all():
        if tight is not None:  # The leverage of a part that is not tight, without the multiplier
            slope = slope.at[:, -1].set(0)
        explained, magnitude = leverage(slope=slope * axis.conj()[:, None, None])
        variance = redundancy = 1 - explained
        critical = variance < CRITICAL + ROUNDING * magnitude
    if tight is not None and terms.softness is not None:
        # There 1 - H Z H^T would cancel to nothing. The multiplier's own block of Z gives it as
        # D (-1 - (1 + D) Z), with D the softness, and the factor D drops out of the ratio.
        softness, block = (
            jnp.where(tight > 0, to_pairs(terms.softness), 0),
            take(own, part.bank.multiplier),
        )
        z = jnp.stack([blocks.along(block, axis), blocks.along(block, 1j * axis)], 1)
        excess = -1 - (1 + softness) * z
        by_multiplier = (1 + softness) * excess, softness * excess, excess < CRITICAL_TIGHT
        if tight.all():
            variance, redundancy, critical = by_multiplier
        else:
            both = zip(by_multiplier, (variance, redundancy, critical), strict=True)
            variance, redundancy, critical = (jnp.where(tight > 0, a, b) for a, b in both)

    testable = used & ~critical
    score = jnp.where(testable, -force * lax.rsqrt(jnp.where(testable, variance, 1)), 0)
    return score, jnp.where(testable, redundancy, 0), used & critical


def _flow_sigma(plan: Plan, network: Network, side: Side, x: Array, inverse: Array) -> Array:
    bank, group = branch_end_bank(plan.circuit, plan.node, plan.solver.symbolic, side)
    admittance = coefficients(bank, plan.circuit.values(network))
    slope = slopes(lambda y: functions.power(*y), pure.sample(group, admittance, x))
    return to_complex(_root(variances(group, admittance, slope, inverse)[0]))


def _root(variance: Array) -> Array:
    """A standard deviation. That of a held quantity is 0, and has a derivative."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
