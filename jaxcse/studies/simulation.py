"""Scans drawn from a known state."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcse._compile import compiled, is_traced, now
from jaxcse._padding import pad, standard_size, trim
from jaxcse._random import as_key
from jaxcse._structure import concrete, like
from jaxcse._traced import refuse_unknown
from jaxcse.errors import InputError, listing
from jaxcse.estimation.checks import check_types
from jaxcse.estimation.readout import read_out
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.padding import pad_network, pad_ports
from jaxcse.solving.results import Flows, flows
from jaxcse.studies.layouts import place_meters
from jaxcse.studies.power_flow import solved_case


def simulate(
    network: Network,
    key: Array | int | None,
    layout: str | Measurements = "scada",
    *,
    voltage: ArrayLike | None = None,
    seed: int = 0,
) -> Measurements:
    """A scan of the network's power flow with Gaussian noise, or with none if `key` is None.

    Args:
        key: A JAX key for the noise, or a seed n for `jax.random.key(n)`. This works under `jit`
            and `vmap` over either.
        layout: A scan whose meters and sigmas to use, or the name of a ready layout: "scada",
            "mixed", "injections", "flows", "pmu", or the paper's "A", "B", "C" and "D".
        voltage: The true complex voltages, instead of the power flow's.
        seed: Where a ready layout places its meters, if it has a choice.

    >>> import jax, jaxcse
    >>> jaxcse.simulate(jaxcse.load_network("case118"), jax.random.key(0), "A")
    Measurements(386 rows: 4 vm, 4 va, 186 p, 186 q, 3 im, 3 ia)
    """
    key = None if key is None else as_key(key)
    with nullcontext() if is_traced((network, voltage)) else now():
        state = solved_case(network) if voltage is None else None
        if isinstance(layout, str):
            refuse_unknown("A ready layout", "Give a scan as the layout.", voltage=voltage)
            known = state.voltage if state is not None else voltage
            layout = place_meters(network, concrete(known, "A ready layout") != 0, layout, seed)
        check_types(network, layout)
        layout.layout.check_network(network.topology)
        found = (
            _at_voltages(network, voltage)
            if state is None
            else (state._setup.circuit, state._flows())
        )
    exact = layout.replace(value=read_out(*found, layout))
    if key is None:
        return exact
    size = noise_size(len(exact))
    return exact.replace(
        value=trim(add_noise(key, pad(exact.value, size), pad(exact.sigma, size)), len(exact))
    )


def noise_size(rows: int) -> int:
    """JAX's usual generator gives the same first draws, however many more it is asked for."""
    is_usual = (
        jax.config.values["jax_threefry_partitionable"]
        and jax.config.values["jax_default_prng_impl"] == "threefry2x32"
    )
    return standard_size(rows, 1024) if is_usual else rows


@partial(compiled, optimised=True)  # So that a key's draws are the same under any transform
def add_noise(key: Array, value: Array, sigma: Array) -> Array:
    return value + jnp.where(jnp.isfinite(sigma), sigma, 0) * jax.random.normal(key, value.shape)


def _at_voltages(network: Network, voltage: ArrayLike | None) -> tuple[Circuit, Flows]:
    """In a circuit with no couplers, since voltages alone do not give their currents."""
    if not is_traced(network):
        shorted = np.asarray(network.in_service) & (np.hypot(network.r, network.x) == 0)
        if shorted.any():
            where = listing(network.branch_ids[k] for k in np.flatnonzero(shorted))
            raise InputError(
                f"Branch {where} has no impedance, so voltages do not give its current. Leave out "
                "`voltage`, to use the power flow."
            )
    circuit = Circuit(network.n_buses, network.from_bus, network.to_bus, np.zeros(0, np.int32), 1.0)
    state = like("voltage", voltage, jax.ShapeDtypeStruct((network.n_buses,), jnp.complex128))
    state, none = pad(state, circuit.capacity), np.zeros(circuit.capacity, complex)
    given = state, np.int32(network.n_buses), np.zeros(len(none), np.int32), none, none
    return circuit, flows(pad_ports(circuit), pad_network(circuit, network), *given)
