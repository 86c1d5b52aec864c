"""What one scan says of some parameters p, once its state has been eliminated.

Let B = dt/dp. If the parameters change by v, the weighted residuals t change by B v. The state then
takes up what it can, which leaves P B v. So the scan's least loss has the gradient B^T (t + l) by
the parameters, and the Gauss-Newton matrix B^T P B. That is the state's Schur complement in the
joint problem, and the Fisher information. Each column takes one solve with the scan's own factor.

B is sparse. Parameters that share no meter have one *colour*, and one pass of forward-mode autodiff
gives all the columns of a colour.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import add_at, dot, take, times
from jaxcse._compile import compiled
from jaxcse._padding import NOWHERE
from jaxcse.grid.parameters import CircuitParameters
from jaxcse.inference.linear import Linear, Residuals
from jaxcse.planning.plan import NetworkPlan, Plan
from jaxcse.problem import network
from jaxcse.problem.terms import Problem
from jaxcse.solving.lagrangian import Lagrangian, Ports
from jaxcse.solving.routes import Program
from jaxcse.solving.solution import Point


class Slopes(NamedTuple):
    """The derivative of one array by the parameters, as a sparse matrix. Each field is (entries,),
    and is padded."""

    position: Array  # In the array
    parameter: Array
    slope: Array


class Sparsity(NamedTuple):
    """The pattern of B, padded."""

    colour: Array  # (parameters,) -1 in the padding

    # For each group, the meter and the parameter of each entry of B, both (entries,).
    entries: tuple[tuple[Array, Array], ...]


class Trial(NamedTuple):
    """The parameters' present values, padded."""

    network: CircuitParameters
    gain: Array  # (rows,) Each meter's calibration factor
    bias: Array  # (rows,)
    slopes: dict[str, Slopes]  # Those of "gain", of "bias", and of some fields of `network`


class Evidence(NamedTuple):
    loss: Any  # Half the objective, or Huber's loss
    gradient: Any  # (parameters,) That of the loss
    information: Any  # (parameters, parameters) B^T P B
    held: Any  # (parameters,) The diagonal of B^T B: the information if the state were known
    rounding: Any  # (parameters,) About the error of each entry on the diagonal of `information`


def corrected(value: Array, sigma: Array, gain: Any, bias: Any) -> tuple[Array, Array]:
    """A meter reads gain * truth + bias + noise. Correcting a reading scales its noise too."""
    return (value - bias) / gain, sigma / abs(gain)


@Program
@compiled
def weigh_evidence(
    plan: Plan,
    network_plan: NetworkPlan,
    point: Point,
    trial: Trial,
    sparsity: Sparsity,
    columns: Array,
    passes: Array,
) -> Evidence:
    """The `point` is the optimum for the `trial`, but holds the uncorrected readings. Only the
    first `columns` of the information are worked out, each with `passes` solves."""
    lagrangian, ports, entries = _differentiate(plan, network_plan, point, trial, sparsity)
    linear, summands = Linear.at(lagrangian, ports), lagrangian.summands
    size = len(sparsity.colour)

    # Under a robust loss the problem is reweighted, and `roots` has each part's factor.
    t = lagrangian.residuals(ports)
    roots = [
        jnp.broadcast_to(s.reweighting(a, None), a.shape) for s, a in zip(summands, t, strict=True)
    ]
    b = [
        (meter, parameter, times(take(root, meter), entry))
        for (meter, parameter), root, entry in zip(sparsity.entries, roots, entries, strict=True)
    ]

    def b_transposed_times(by_residual: list[Array]) -> Array:
        found = jnp.zeros(size)
        for (meter, parameter, entry), own in zip(b, by_residual, strict=True):
            found = add_at(found, parameter, dot(entry, take(own, meter)))
        return found

    def column(j: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        change = [
            add_at(jnp.zeros_like(like), meter, jnp.where(parameter == j, entry, 0))
            for (meter, parameter, entry), like in zip(b, t, strict=True)
        ]
        left = lax.fori_loop(
            0,
            passes,
            lambda _, left: linear.moved(left, linear.step(linear.gradient(left))),
            Residuals.of(change),
        )
        # Rounding in the solve spoils B^T (P B) to first order, and |P B|^2 only to second.
        own = b_transposed_times(left.gradient)
        error = abs(own[j] - sum(dot(r, r).sum() for r in linear.in_sigmas(left)))
        return found[0].at[j].set(own), found[1].at[j].set(error)

    # One more step removes what the estimator's tolerance left in the loss and its gradient.
    multipliers = [
        s.split(y)[1] + jnp.zeros_like(y[0]) for s, y in zip(summands, ports, strict=True)
    ]
    here = Residuals([times(root, a) for root, a in zip(roots, t, strict=True)], multipliers)
    step = linear.step(gradient := linear.gradient(here))
    loss = lagrangian.value(ports) + dot(step, gradient).sum() / 2

    held = sum(add_at(jnp.zeros(size), parameter, dot(entry, entry)) for _, parameter, entry in b)
    matrix, rounding = lax.fori_loop(0, columns, column, (jnp.zeros((size, size)), jnp.zeros(size)))
    by_parameter = b_transposed_times(linear.moved(here, step).gradient)
    return Evidence(loss, by_parameter, matrix, held, rounding)


def _differentiate(
    plan: Plan, network_plan: NetworkPlan, point: Point, trial: Trial, sparsity: Sparsity
) -> tuple[Lagrangian, Ports, list[Array]]:
    """The trial's Lagrangian, the ports of x, and the entries of B."""
    inputs, readings, in_jax = point.inputs, point.inputs.readings, plan.in_jax()

    def residuals(change: Array) -> tuple[list[Array], tuple[Problem, Ports]]:
        arrays = trial.network._asdict() | {"gain": trial.gain, "bias": trial.bias}
        moved: dict[str, Any] = {
            name: add_at(jnp.asarray(arrays[name]), position, slope * take(change, parameter))
            for name, (position, parameter, slope) in trial.slopes.items()
        }
        gain, bias = moved.pop("gain"), moved.pop("bias")
        admittances = network.admittances(in_jax, network_plan, trial.network._replace(**moved))
        value, sigma = corrected(readings.value, readings.sigma, gain, bias)
        adjusted = inputs._replace(
            readings=readings._replace(value=value, sigma=sigma),
            admittances=admittances,
        )
        lagrangian = Lagrangian(in_jax, problem := point._replace(inputs=adjusted).problem(in_jax))
        return lagrangian.residuals(ports := lagrangian.ports(point.x)), (problem, ports)

    _, along, (problem, ports) = jax.linearize(
        residuals, jnp.zeros(len(sparsity.colour)), has_aux=True
    )

    def one_colour(colour: Array, entries: list[Array]) -> list[Array]:
        chosen = sparsity.colour == colour
        each = zip(sparsity.entries, along(chosen.astype(float)), entries, strict=True)
        return [
            jnp.where(take(chosen, parameter) & (meter != NOWHERE), take(dt, meter), entry)
            for (meter, parameter), dt, entry in each
        ]

    none = [jnp.zeros(len(meter), complex) for meter, _ in sparsity.entries]
    entries = lax.fori_loop(0, sparsity.colour.max() + 1, one_colour, none)
    return Lagrangian(plan, problem), ports, entries
