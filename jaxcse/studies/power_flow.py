"""The power flow, as an estimate from exactly as many readings as there are unknowns."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import constant
from jaxcse._compile import compiled, uncompiled
from jaxcse._loops import highest_in_batch
from jaxcse._traced import is_traced, known
from jaxcse.analysis.identification.bridges import cut_off
from jaxcse.errors import ConvergenceError, InputError, listing
from jaxcse.estimation.readout import read_out
from jaxcse.estimation.result import Estimate, circuit_and_flows, mismatch_of
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import SLACK, Network
from jaxcse.solving.results import Flows
from jaxcse.solving.solution import Status
from jaxcse.studies.failed import harmless, unknown_unless
from jaxcse.studies.flow_plan import estimate_flow, is_solved, known_network

MISMATCH = 1e-6  # Per unit

SOLVED, PULLED_OUT, TOO_GREAT, INVALID = range(4)
CAUSES = {
    PULLED_OUT: "the only root found has over 90 degrees across a branch, and so is no operating "
    "point. The load may be too great, or the case's voltages too poor a start.",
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
            messages = [start + CAUSES.get(k, "") + hint for k in range(INVALID + 1)]
            return eqx.branched_error_if(values, worst != SOLVED, worst, messages)
        if int(worst) == SOLVED:
            return values
        mismatch = None if int(worst) == PULLED_OUT else _mismatches(self.state)
        if mismatch is not None and np.isfinite(mismatch).all():
            buses = dict.fromkeys(self.state.scan.layout.index[np.argsort(-mismatch)[:3]])
            hint = f" The mismatch is largest at bus {listing(topology.bus_ids[k] for k in buses)}."
        error = InputError if int(worst) == INVALID else ConvergenceError
        raise error(start + CAUSES[int(worst)] + hint)


def solve_flow(network: Network) -> Flow:
    case = known_network(network)
    _check_injections(case)
    state = estimate_flow(network, case)
    is_pulled_out = _is_pulled_out(network, case, state.voltage)
    if is_traced(state.voltage):
        given = state.status, is_pulled_out, network.load, network.generation
        return Flow(state, *_judge(mismatch_of(state), *lax.stop_gradient(given)))

    # A plain call is mostly that of `simulate`, which compiles the read-out anyway.
    fits = np.all(_mismatches(state) <= MISMATCH)
    outcome = (PULLED_OUT if is_pulled_out else SOLVED) if fits else TOO_GREAT
    return Flow(state, outcome, outcome == SOLVED)


def _is_pulled_out(network: Network, case: Network, voltage: Array) -> Array:
    """Whether an inductive branch is past the peak of its power-angle curve, at about 90 degrees.
    It can carry the same power there, but unstably. Near the nose, the other branches of a loop can
    hold one so. If the `case` is solved, only radial branches therefore count."""
    if isinstance(network, Feeder):  # It has no PV buses.
        return constant(False)

    def is_any(u: Any, shift: Any, x: Any, in_service: Any, counts: Any) -> Any:
        xp = u.__array_namespace__()
        across = u[case.from_bus] * u[case.to_bus].conj() * xp.exp(-1j * shift)
        return xp.any(counts & in_service & (x > 0) & (across.real < 0))

    arrays = voltage, network.shift, network.x, network.in_service
    arrays = lax.stop_gradient(arrays) if is_traced(arrays) else arrays
    counts = np.ones(case.n_branches, bool)

    # Known voltages seldom need the search for the radial branches.
    if is_solved(case) and (is_traced(arrays) or uncompiled(is_any, *arrays, counts)):
        slacks = np.flatnonzero(case.topology.bus_type == SLACK)
        closed = dataclasses.replace(case, in_service=constant(counts))
        counts = cut_off(closed, np.ones(case.n_buses), slacks) > 0
    return uncompiled(is_any, *arrays, counts)


def _mismatches(state: Estimate) -> Any:
    """(rows,) How far each reading is from being met, or None if a transform hides that."""
    fitted = read_out(*circuit_and_flows(state), state.scan)
    gap = uncompiled(lambda a, b: abs(a - b), fitted, state.scan.value)
    return known(gap) if is_traced(gap) else np.asarray(gap)


@compiled
def _judge(
    mismatch: Array, status: Array, is_pulled_out: Array, load: Array, generation: Array
) -> tuple[Array, Array]:
    """The outcome, and whether there is a solution. A load of NaN would pass for an absent
    reading."""
    finite = jnp.isfinite(load).all() & jnp.isfinite(generation).all()
    causes = [~finite | (status == Status.INVALID.value), ~(mismatch <= MISMATCH), is_pulled_out]
    outcome = jnp.select(causes, [INVALID, TOO_GREAT, PULLED_OUT], SOLVED)
    return outcome, outcome == SOLVED


def _check_injections(case: Any) -> None:
    topology = case.topology
    if not topology.generator_in_service.any():
        raise InputError(f"{topology.name} has no generator in service.")
    at_generators = dict.fromkeys(("generation", "setpoint"), topology.generator_bus)
    for name, buses in {"load": np.arange(case.n_buses), **at_generators}.items():
        if (wrong := ~np.isfinite(array := getattr(case, name))).any():
            where = listing(topology.bus_ids[k] for k in buses[wrong])
            raise InputError(f"At bus {where}, {name} cannot be {array[wrong][0]}.")
