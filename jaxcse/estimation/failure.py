"""From a failed estimate's status to an error that names the cause."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcse.errors import (
    ConvergenceError,
    InputError,
    JaxcseError,
    UnobservableError,
    listing,
)
from jaxcse.estimation import checks
from jaxcse.estimation.batching import highest
from jaxcse.estimation.nullspace import blind_buses
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.solve import Inputs, grid_of
from jaxcse.estimation.status import Status
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import Layout

ILL_CONDITIONED = (
    "Every bus is observable, but some so weakly that rounding hides them. If sigmas or impedances "
    "are far smaller than when the Estimator was built, build a new one."
)


def explain(
    plan: Plan, inputs: Inputs, network: Network, layout: Layout, outcome: Any
) -> JaxcseError:
    """The error for one estimate whose numbers are at hand."""
    status, scan = Status(int(outcome.status)), inputs.scan
    if status == Status.INVALID:
        numbers = (
            jax.tree.map(np.asarray, network),
            layout,
            np.asarray(scan.value),
            np.asarray(scan.sigma),
        )
        checks.check_numbers(*numbers)
        checks.check_extremes(plan, *numbers)
    if status not in (Status.UNOBSERVABLE, Status.NOT_CONVERGED):
        return InputError(status.advice)

    if buses := [network.bus_ids[k] for k in blind_buses(plan, grid_of(plan, inputs), scan)]:
        which = f"Bus {buses[0]} is" if len(buses) == 1 else f"Buses {listing(buses, 30)} are"
        return UnobservableError(
            f"{which} unobservable: the readings do not determine the voltage there. "
            "`jaxcse observe`, or jaxcse.observe, suggests readings to add.",
            buses,
        )
    if status == Status.UNOBSERVABLE:
        return ConvergenceError(ILL_CONDITIONED)
    count = int(outcome.iterations)
    size = np.asarray(outcome.steps)[count - 1]
    return ConvergenceError(
        f"{status.advice} Step {count}, the last, changed a voltage by {size:.2g} pu."
    )


def raise_if_failed(results: Any, status: Array) -> Any:
    """Under a transform: raise now if the status is known, or else when `results` are computed."""
    worst, hint = highest(status), " With throw=False, each estimate reports its own status."
    try:
        known = Status(int(worst))
    except jax.errors.ConcretizationTypeError:
        messages = [status.advice + hint for status in Status]
        return eqx.branched_error_if(results, worst != 0, worst, messages)
    if known == Status.CONVERGED:
        return results
    errors = {Status.NOT_CONVERGED: ConvergenceError, Status.UNOBSERVABLE: UnobservableError}
    raise errors.get(known, InputError)(known.advice + hint)
