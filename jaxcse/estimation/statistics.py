"""The covariance of a user's quantity, and the likelihood of a scan."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from jaxcse._arrays import Tree, constant, take
from jaxcse._compile import compiled, uncompiled
from jaxcse._loops import choose
from jaxcse._padding import standard_size, trim
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError
from jaxcse.estimation.linearization import Linearized
from jaxcse.estimation.reanalysis import for_error_bars
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.solved import Solved
from jaxcse.grid.network import Network
from jaxcse.planning.options import Options
from jaxcse.solving.solution import Report

LEAST_OUTPUTS = 4  # Fewer quantities are padded to so many, and share a program.
MOST_SENSITIVITIES = 2**27  # Quantities times rows. With their padding, so many take a few GB.
OUTPUTS_AT_ONCE = 64  # `by_states` holds the dense gradients of so many quantities.


def require_options(purpose: str, options: Options, **allowed: Sequence[str]) -> None:
    for name, choices in allowed.items():
        if (chosen := getattr(options, name)) not in choices:
            wanted = " or ".join(f'{name}="{choice}"' for choice in choices)
            raise InputError(f'{purpose} needs an Estimator with {wanted}, not "{chosen}".')


def require_error_bars(purpose: str, options: Options) -> None:
    """The error bars of least squares do not hold for the absolute loss, even nearly."""
    require_options(purpose, options, loss=["squared", "huber"])


def log_likelihood(solved: Solved, solve_on: Callable[[Network | None], Solved]) -> Array:
    """`solve_on` estimates the same scan on another network, or for None on the analysed one.

    The determinant makes up for the degrees of freedom that the state takes from the sigmas. But
    it also rewards any network that leaves the voltages less certain, such as one with a weak line.
    So it is taken at the analysed parameters, and a call's own enter through the objective alone.
    """
    setup, network, fixed = solved.setup, solved.network, solved
    require_options("log_likelihood", setup.options, loss=["squared"], weights=["sigma"])
    if network is not None:
        # These two decide which rows and unknowns take part, and so must be those of the call.
        switched = setup.network.replace(in_service=network.in_service, load=network.load)
        other = solve_on(None if solved.unpadded.switching is setup.switching else switched)
        own, found = solved.solution, other.solution
        points = ((each.x, each.to_regular_point) for each in (found, own))
        x, beside = _if_both_converged(own.report, found.report, *points)
        fixed = other.with_fields(solution=own._replace(x=x, to_regular_point=beside))
    terms = Linearized(for_error_bars(fixed)).normalisation(), solved.fit.objective
    return uncompiled(lambda normalisation, objective: normalisation - objective / 2, *terms)


@compiled
def _if_both_converged(one: Report, other: Report, chosen: Tree, otherwise: Tree) -> Tree:
    return choose(one.converged & other.converged, chosen, otherwise)


def covariance(solved: Solved, quantity: Callable[[Estimate], Any]) -> Array:
    require_error_bars("covariance", solved.setup.options)
    _check_callable(quantity)
    (found, pull_back), rows = _differentiated(solved, quantity), len(solved.scan)
    if (k := len(found)) * rows > MOST_SENSITIVITIES:
        raise InputError(
            f"quantity gives {k} numbers, and a scan of {rows} rows allows "
            f"{MOST_SENSITIVITIES // rows}. For every voltage's or flow's sigma, use diagnose."
        )
    gradients = jax.vmap(pull_back)(np.eye(standard_size(k, LEAST_OUTPUTS), k))
    whole = Linearized(for_error_bars(solved)).covariance(*gradients)
    if len(solved.setup.circuit.couplers):
        found = _reals(quantity(Estimate._of(solved)))
    # What is NaN, such as a coupler's flow that no reading determines, has no covariance either.
    return uncompiled(lambda whole, q: whole[:k, :k] + 0 * q[:, None] + 0 * q, whole, found)


def by_states(estimate: Estimate, quantity: Callable[[Estimate], Any]) -> sparse.csr_array:
    """(k, states) The complex J with which k quantities of a known state change by Re(J dx). The
    estimate must come straight from a call."""
    _check_callable(quantity)
    captured = jax.make_jaxpr(lambda: _reals(quantity(estimate)))().consts
    refuse_traced("Choosing meters", quantity=captured)
    solved = vars(estimate)["_solved"]
    (found, pull_back), rows = _differentiated(solved, quantity), []
    node, k = np.asarray(solved.plan.state_node)[: solved.setup.circuit.n_states], len(found)
    for first in range(0, k, size := min(standard_size(k, LEAST_OUTPUTS), OUTPUTS_AT_ONCE)):
        by_node, by_reading = map(np.asarray, jax.vmap(pull_back)(np.eye(size, k, first)))
        if not np.isfinite(by_node).all():
            raise InputError("quantity has no finite derivative. Leave out any de-energised bus.")
        if np.nan_to_num(by_reading).any():
            raise InputError("quantity must depend on the state alone, and not on the readings.")
        rows.append(sparse.csr_array(by_node[: k - first, node]))
    if np.isnan(_reals(quantity(estimate))).any():
        raise InputError("quantity is NaN, as is a coupler's flow that no reading determines.")
    return sparse.vstack(rows, format="csr")


def _check_callable(quantity: object) -> None:
    if not callable(quantity):
        kind = type(quantity).__name__
        raise InputError(f"quantity must be a function of an Estimate, not a {kind}.")


def _differentiated(
    solved: Solved, quantity: Callable[[Estimate], Any]
) -> tuple[Array, Callable[..., tuple[Array, Array]]]:
    """The quantities, and their `jax.vjp` by x and by the padded readings."""
    readings, rows = solved.inputs.readings, len(solved.scan)

    def outputs(x: Array, value: Array) -> Array:
        """The quantities, with the state and the readings as independent variables. A free current
        of a coupler is a number here, since a NaN would spread to every derivative."""
        voltage, free = take(x, solved.plan.state_node), constant(np.zeros(x.shape, complex))
        given, value = solved.unpadded, trim(value, rows)
        apart = solved.with_fields(
            unpadded=given._replace(readings=given.readings._replace(value=value)),
            solution=solved.solution._replace(x=x, voltage=voltage, free_coupler_current=free),
            scan=solved.scan.replace(value=value),
        )
        return _reals(quantity(Estimate._of(apart)))

    return jax.vjp(outputs, solved.solution.x, readings.value)


def _reals(given: Any) -> Array:
    """An array, or a list or tuple of arrays, as one vector."""
    parts = given if isinstance(given, list | tuple) else [given]
    try:
        arrays = [jnp.asarray(part) for part in parts]
    except (TypeError, ValueError):
        raise InputError(
            f"quantity must give an array of real numbers, or a list of such arrays, not {given!r}."
        ) from None
    if wrong := [a.dtype for a in arrays if not jnp.issubdtype(a.dtype, jnp.floating)]:
        advice = " Give the real and the imaginary parts." * (wrong[0].kind == "c")
        raise InputError(f"quantity must give real numbers, not {wrong[0]}.{advice}")
    if not sum(array.size for array in arrays):
        raise InputError("quantity gives no numbers.")
    return jnp.concatenate([array.astype(float).ravel() for array in arrays])
