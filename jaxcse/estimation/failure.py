"""From a failed estimate's status to an error that names the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcse._loops import highest_in_batch
from jaxcse._traced import is_traced
from jaxcse.errors import ConvergenceError, InputError, JaxcseError, UnobservableError, listing
from jaxcse.estimation import checks
from jaxcse.grid.network import Network
from jaxcse.inference.nullspace import blind_buses
from jaxcse.measurements.kinds import POWER_KINDS
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.plan import Inputs
from jaxcse.planning.setup import Setup
from jaxcse.solving.solution import Solution, Status

SWAMPING = 10.0  # Sigmas of so many times the median load are named as a cause of failure.
ILL_CONDITIONED = (
    "Every bus is observable, but some so weakly that rounding hides them. If sigmas or impedances "
    "are far smaller than when the Estimator was built, build a new one."
)
FAR_SIGMAS = " If sigmas or impedances are far from the analysed ones, build a new Estimator."


def explain(
    setup: Setup, inputs: Inputs, network: Network, scan: Measurements, solution: Solution
) -> JaxcseError:
    """The error for one estimate whose numbers are at hand."""
    report = jax.device_get(solution.report)
    if (status := Status(int(report.status))) == Status.INVALID:
        network, scan = jax.tree.map(np.asarray, (network, scan))
        checks.check_numbers(network, scan)
        checks.check_extremes(setup, network, scan)
    if status not in (Status.UNOBSERVABLE, Status.NOT_CONVERGED):
        return InputError(status.advice)

    if buses := [network.bus_ids[k] for k in blind_buses(setup, inputs)]:
        which = f"Bus {buses[0]} is" if len(buses) == 1 else f"Buses {listing(buses, 30)} are"
        return UnobservableError(
            f"{which} unobservable: the readings do not determine the voltage there. "
            "`jaxcse observe`, or jaxcse.observe, suggests readings to add, and "
            "jaxcse.pseudo_measurements guesses the loads. A bus with no load helps only if "
            "zero_injection includes it.",
            buses,
        )
    if status == Status.UNOBSERVABLE:
        return ConvergenceError(ILL_CONDITIONED)
    count = int(report.iterations)
    size = np.asarray(solution.step_norms)[min(count, setup.options.max_iterations) - 1]
    return ConvergenceError(
        f"{status.advice} Step {count}, the last, changed a voltage by {size:.2g} pu."
        + _swamping(network, scan)
    )


def _swamping(network: Network, scan: Measurements) -> str:
    """A sentence if the noise of the power readings dwarfs the loads, and otherwise "". Such noise
    can ask for flows that the network cannot carry."""
    load, value, sigma = abs(np.asarray(network.load)), *map(np.asarray, (scan.value, scan.sigma))
    sigma = sigma[np.isin(scan.layout.kind, POWER_KINDS) & is_present(value, sigma)]
    if not (len(sigma) and load.any()):
        return ""
    noise, usual = np.median(sigma), np.median(load[load > 0])
    if noise < SWAMPING * usual:
        return ""
    return f" The sigmas of the powers, about {noise:.2g} pu, swamp the loads of {usual:.2g} pu."


def advice(status: Status) -> str:
    """What to try where a transform kept the estimator from analysing the scan anew."""
    return status.advice + FAR_SIGMAS * (status == Status.NOT_CONVERGED)


def raise_if_failed(solution: Solution) -> Solution:
    """Under a transform: raise now if the status is known, or else when it is computed."""
    worst = highest_in_batch(solution.report.status)
    hint = " With throw=False, each estimate reports its own status."
    if is_traced(worst):
        messages = [advice(status) + hint for status in Status]
        zero = jnp.zeros((), complex)  # The check would copy a long array that passed through it.
        zero = eqx.branched_error_if(zero, worst != 0, worst.astype(int), messages)
        return solution._replace(x=solution.x - zero, voltage=solution.voltage - zero)
    known = Status(int(worst))
    if known == Status.CONVERGED:
        return solution
    errors = {Status.NOT_CONVERGED: ConvergenceError, Status.UNOBSERVABLE: UnobservableError}
    raise errors.get(known, InputError)(advice(known) + hint)
