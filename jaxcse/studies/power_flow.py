"""The power flow, as an estimate from exactly as many readings as there are unknowns."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._compile import compiled, uncompiled
from jaxcse._loops import highest_in_batch
from jaxcse._traced import is_traced, known
from jaxcse.errors import ConvergenceError, InputError, listing
from jaxcse.estimation.readout import read_out
from jaxcse.estimation.result import Estimate, circuit_and_flows, mismatch_of
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Network
from jaxcse.solving.results import Flows
from jaxcse.solving.solution import Status
from jaxcse.studies.failed import harmless, unknown_unless
from jaxcse.studies.flow_plan import estimate_flow, known_network

MISMATCH = 1e-6  # Per unit

SOLVED, TOO_GREAT, INVALID = range(3)
CAUSES = {
    TOO_GREAT: "the load may be too great.",
    INVALID: "a number is not finite, a tap is not positive, or a traced impedance is 0 that was "
    "not when the network was built.",
}


def power_flow(network: Network, *, throw: bool = True) -> Array:
    """The solved case's complex bus voltages, in per unit; 0 in an island with no generator.

    A slack holds its generator's voltage at the case's angle, a PV bus holds its generator's P and
    voltage, and reactive limits are not enforced. In an island with no slack, the largest generator
    is one. The search starts from the case's voltages.

    If it finds no solution it raises `ConvergenceError`, or with `throw=False` gives NaN for that
    scenario. It works under `jit`, `vmap` and `grad`, over any of the network's arrays.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> round(float(abs(jaxcse.power_flow(network)[13])), 4)
    1.0355
    >>> jaxcse.power_flow(network.replace(load=10 * network.load), throw=False)[13].item()
    (nan+nanj)
    """
    flow = solve_flow(network)
    return flow.checked(flow.state.voltage, throw)


class Flow(NamedTuple):
    """A power flow that may have failed."""

    state: Estimate
    outcome: Any
    found: Any

    def circuit_and_flows(self) -> tuple[Circuit, Flows]:
        """For `read_out`, whose readings mean nothing until they are `checked`."""
        stand_in = partial(harmless, self.found) if is_traced(self.state.voltage) else None
        return circuit_and_flows(self.state, stand_in)

    def checked(self, values: Array, throw: bool) -> Array:
        """Values that follow from the state, if there is a solution."""
        if not throw:
            return unknown_unless(self.found, values)
        topology = self.state.network.topology
        start, hint = f"Found no power flow for {topology.name}: ", ""
        worst = self.outcome
        if is_traced(worst):
            worst, hint = highest_in_batch(worst), " With throw=False, such a scenario is NaN."
        if is_traced(worst):  # So it is known only when the compiled program runs
            messages = [start + CAUSES.get(k, "") + hint for k in (SOLVED, TOO_GREAT, INVALID)]
            return eqx.branched_error_if(values, worst != SOLVED, worst, messages)
        if int(worst) == SOLVED:
            return values
        if (mismatch := _mismatches(self.state)) is not None and np.isfinite(mismatch).all():
            buses = dict.fromkeys(self.state.scan.layout.index[np.argsort(-mismatch)[:3]])
            hint = f" The mismatch is largest at bus {listing(topology.bus_ids[k] for k in buses)}."
        error = InputError if int(worst) == INVALID else ConvergenceError
        raise error(start + CAUSES[int(worst)] + hint)


def solve_flow(network: Network) -> Flow:
    case = known_network(network)
    _check_injections(case)
    state = estimate_flow(network, case)
    if is_traced(state.voltage):
        injections = lax.stop_gradient((network.load, network.generation))
        return Flow(state, *_judge(mismatch_of(state), state.status, *injections))

    # A plain call is mostly that of `simulate`, which compiles the read-out anyway.
    found = np.all(_mismatches(state) <= MISMATCH)
    return Flow(state, SOLVED if found else TOO_GREAT, found)


def _mismatches(state: Estimate) -> Any:
    """(rows,) How far each reading is from being met, or None if a transform hides that."""
    fitted = read_out(*circuit_and_flows(state), state.scan)
    gap = uncompiled(lambda a, b: abs(a - b), fitted, state.scan.value)
    return known(gap) if is_traced(gap) else np.asarray(gap)


@compiled
def _judge(mismatch: Array, status: Array, load: Array, generation: Array) -> tuple[Array, Array]:
    """The outcome, and whether there is a solution. A load of NaN would pass for an absent
    reading."""
    finite = jnp.isfinite(load).all() & jnp.isfinite(generation).all()
    valid, fits = finite & (status != Status.INVALID.value), mismatch <= MISMATCH
    return jnp.where(valid, jnp.where(fits, SOLVED, TOO_GREAT), INVALID), valid & fits


def _check_injections(case: Any) -> None:
    topology = case.topology
    if not topology.generator_in_service.any():
        raise InputError(f"{topology.name} has no generator in service.")
    at_generators = dict.fromkeys(("generation", "setpoint"), topology.generator_bus)
    for name, buses in {"load": np.arange(case.n_buses), **at_generators}.items():
        if (wrong := ~np.isfinite(array := getattr(case, name))).any():
            where = listing(topology.bus_ids[k] for k in buses[wrong])
            raise InputError(f"At bus {where}, {name} cannot be {array[wrong][0]}.")
