"""Scans drawn from a known state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcse._compile import compiled, is_traced, now
from jaxcse._structure import concrete, like
from jaxcse.analysis.placement import place_meters
from jaxcse.analysis.power_flow import solved_case
from jaxcse.errors import InputError, listing
from jaxcse.estimation.checks import check_types
from jaxcse.estimation.result import Estimate, all_ports
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Network
from jaxcse.measurements.predict import predict
from jaxcse.measurements.scan import Measurements


def simulate(
    network: Network,
    key: Array | None,
    layout: str | Measurements = "scada",
    *,
    voltage: ArrayLike | None = None,
    seed: int = 0,
) -> Measurements:
    """A scan of the network's power flow with Gaussian noise, or with none if `key` is None.

    Args:
        key: A JAX key, for the noise. This works under `jit` and `vmap` over the key.
        layout: A scan whose meters and sigmas to use, or the name of a ready layout: "scada",
            "mixed", "injections", "flows", "pmu", or the paper's "A", "B", "C" and "D".
        voltage: The true complex voltages, instead of the power flow's.
        seed: Where a ready layout places its meters, if it has a choice.

    >>> import jax, jaxcse
    >>> jaxcse.simulate(jaxcse.load_network("case118"), jax.random.key(0), "A")
    Measurements(386 rows: 4 vm, 4 va, 186 p, 186 q, 3 im, 3 ia)
    """
    with now():
        state = solved_case(network) if voltage is None else None
        if isinstance(layout, str):
            known = state.voltage if state is not None else voltage
            layout = place_meters(network, concrete(known, "A ready layout") != 0, layout, seed)
    check_types(network, layout)
    if layout.layout.wiring != network.topology.wiring:
        raise InputError("The scan was made for another network.")

    if state is not None:
        value = _from_solved_case(state, layout)
    else:
        buses = jax.ShapeDtypeStruct((network.n_buses,), jnp.complex128)
        value = _from_voltages(_circuit(network), network, like("voltage", voltage, buses), layout)
    exact = layout.replace(value=value)
    return exact if key is None else exact.replace(value=add_noise(key, exact.value, exact.sigma))


@jax.jit
def add_noise(key: Array, value: Array, sigma: Array) -> Array:
    return value + jnp.where(jnp.isfinite(sigma), sigma, 0) * jax.random.normal(key, value.shape)


def _circuit(network: Network) -> Circuit:
    """One with no couplers, since voltages alone do not give their currents."""
    if not is_traced(network):
        shorted = np.asarray(network.in_service & (network.r == 0) & (network.x == 0))
        if shorted.any():
            where = listing(network.branch_ids[k] for k in np.flatnonzero(shorted))
            raise InputError(
                f"Branch {where} has no impedance, so voltages do not give its current. Leave out "
                "`voltage`, to use the power flow."
            )
    return Circuit(network.n_buses, network.from_bus, network.to_bus, np.zeros(0, np.int32), 1.0)


def _from_solved_case(state: Estimate, scan: Measurements) -> Array:
    return _read(state._origin.plan.circuit, state.network, jax.jit(all_ports)(state)[0], scan)


@compiled
def _from_voltages(circuit: Circuit, network: Network, voltage: Array, scan: Measurements) -> Array:
    return _read(circuit, network, circuit.ports(circuit.values(network), voltage), scan)


@compiled
def _read(circuit: Circuit, network: Network, ports: Array, scan: Measurements) -> Array:
    value = predict(scan.layout, network.topology, circuit, ports, scan.parameters)
    return jnp.where(jnp.isnan(scan.value), jnp.nan, value)
