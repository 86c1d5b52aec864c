"""Scans drawn from a known state."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcse._compile import compiled, eagerly
from jaxcse._keys import as_key
from jaxcse._padding import pad, standard_size, trim
from jaxcse._structure import like
from jaxcse._traced import is_traced, known
from jaxcse.errors import InputError, listing
from jaxcse.estimation.checks import check_types
from jaxcse.estimation.readout import read_out
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.padding import pad_ports
from jaxcse.solving.results import Flows, flows
from jaxcse.studies.flow_plan import known_network, powered_buses
from jaxcse.studies.layouts import place_meters
from jaxcse.studies.power_flow import solve_flow

COMMON_ERRORS_STREAM = 2**32 - 1  # No loop over draws folds this number into a key.


def simulate(
    network: Network,
    key: Array | int | None,
    layout: str | Measurements = "scada",
    *,
    voltage: ArrayLike | None = None,
    seed: int = 0,
    throw: bool = True,
) -> Measurements:
    """A scan of the network's power flow with Gaussian noise, or with none if `key` is None.
    The noise includes the common errors of a scan that is the layout.

    This works under `jit`, `vmap` and `grad`, over the network's arrays, the key, the voltages and
    the sigmas of a scan that is the layout.

    Args:
        key: A JAX key for the noise, or a whole number n for `jax.random.key(n)`.
        layout: A scan whose meters and sigmas to use, or the name of a ready layout: "scada",
            "mixed", "injections", "flows", "pmu", or the paper's "A", "B", "C" and "D". A feeder
            has "scada", "injections" and "pmu".
        voltage: The true complex voltages, instead of the power flow's.
        seed: Where a ready layout places its meters, if it has a choice. The noise is by `key`.
        throw: Whether to raise if the power flow has no solution, or to give values of NaN.

    >>> import jaxcse
    >>> jaxcse.simulate(jaxcse.load_network("case118"), 0, "A")
    Measurements(386 rows: 4 vm, 4 va, 186 p, 186 q, 3 im, 3 ia)
    """
    key = None if key is None else as_key(key)
    with nullcontext() if is_traced((network, voltage)) else eagerly():
        if isinstance(layout, str):
            case = known_network(network)
            layout = place_meters(case, _live_buses(case, voltage), layout, seed)
        check_types(network, layout)
        layout.layout.check_network(network.topology)
        size = noise_size(len(layout))
        if voltage is None:
            flow = solve_flow(network)
            state = flow.circuit_and_flows()
        else:
            state = _at_voltages(network, voltage)
    value = read_out(*state, layout)
    exact = layout.replace(value=flow.checked(value, throw) if voltage is None else value)
    if key is None:
        return exact
    value = exact.value if exact.common_sigma is None else add_common_errors(key, exact)
    return exact.replace(
        value=trim(add_noise(key, pad(value, size), pad(exact.sigma, size)), len(exact))
    )


def noise_size(rows: int) -> int:
    """How many normal numbers to draw for so many rows. JAX's default generator gives the same
    first draws however many more it is asked for, so its count can be padded."""
    is_usual = (
        jax.config.values["jax_threefry_partitionable"]
        and jax.config.values["jax_default_prng_impl"] == "threefry2x32"
    )
    return standard_size(rows, 1024) if is_usual else rows


@compiled
def add_noise(key: Array, value: Array, sigma: Array) -> Array:
    return value + jnp.where(jnp.isfinite(sigma), sigma, 0) * jax.random.normal(key, value.shape)


@jax.jit
def add_common_errors(key: Array, scan: Measurements) -> Array:
    """(rows,) The values of a scan that has common errors, with those errors drawn. The draws are
    independent of what `add_noise` draws from the same key."""
    assert scan.common_sigma is not None
    common, key = scan.layout.common, jax.random.fold_in(key, COMMON_ERRORS_STREAM)
    return common.added(jax.random.normal(key, (len(common),)) * scan.common_sigma, scan.value)


def _live_buses(case: Network, voltage: ArrayLike | None) -> np.ndarray:
    """(buses,) Whether each bus has a `voltage`; or, if that is unknown, a path to a generator."""
    if voltage is not None:
        voltage = _as_state(case, voltage)
        if (numbers := known(voltage) if is_traced(voltage) else np.asarray(voltage)) is not None:
            return numbers != 0
    return powered_buses(case)


def _as_state(network: Network, voltage: ArrayLike) -> Array:
    return like("voltage", voltage, jax.ShapeDtypeStruct((network.n_buses,), jnp.complex128))


def _at_voltages(network: Network, voltage: ArrayLike) -> tuple[Circuit, Flows]:
    """The flows at these voltages, and their circuit. It has no couplers, since voltages alone do
    not give a coupler's current."""
    if not is_traced(network):
        branches = network._branch_summary()
        shorted = branches.in_service & (branches.impedance == 0)
        if shorted.any():
            where = listing(network.branch_ids[k] for k in np.flatnonzero(shorted))
            raise InputError(
                f"Branch {where} has no impedance, so voltages do not give its current. Leave out "
                "`voltage`, to use the power flow."
            )
    circuit = network._circuit(with_couplers=False)
    state = pad(_as_state(network, voltage), circuit.capacity)
    none = np.zeros(circuit.capacity, complex)
    given = state, np.int32(network.n_buses), np.zeros(len(none), np.int32), none, none
    return circuit, flows(pad_ports(circuit), circuit.parameters(network), *given)
