"""Scans drawn from a known state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcse._arrays import namespace
from jaxcse._compile import compiled, is_traced, now
from jaxcse._random import as_key
from jaxcse._structure import concrete, like
from jaxcse._traced import refuse_unknown
from jaxcse.analysis.placement import place_meters
from jaxcse.analysis.power_flow import solved_case
from jaxcse.errors import InputError, listing
from jaxcse.estimation import derived
from jaxcse.estimation.checks import check_types
from jaxcse.estimation.plan import Plan
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Network
from jaxcse.measurements.predict import predict
from jaxcse.measurements.scan import Measurements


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
    with now():
        state = solved_case(network) if voltage is None else None
        if isinstance(layout, str):
            refuse_unknown("A ready layout", "Give a scan as the layout.", voltage=voltage)
            known = state.voltage if state is not None else voltage
            layout = place_meters(network, concrete(known, "A ready layout") != 0, layout, seed)
    check_types(network, layout)
    layout.layout.check_network(network.topology)

    if state is not None:
        value = _exact(state._origin.plan, network, state._state, layout)
    else:
        buses = jax.ShapeDtypeStruct((network.n_buses,), jnp.complex128)
        value = _exact(_circuit(network), network, like("voltage", voltage, buses), layout)
    exact = layout.replace(value=value)
    return exact if key is None else exact.replace(value=add_noise(key, exact.value, exact.sigma))


@jax.jit
def add_noise(key: Array, value: Array, sigma: Array) -> Array:
    return value + jnp.where(jnp.isfinite(sigma), sigma, 0) * jax.random.normal(key, value.shape)


def _circuit(network: Network) -> Circuit:
    """One with no couplers, since voltages alone do not give their currents."""
    if not is_traced(network):
        shorted = np.asarray(network.in_service) & (np.hypot(network.r, network.x) == 0)
        if shorted.any():
            where = listing(network.branch_ids[k] for k in np.flatnonzero(shorted))
            raise InputError(
                f"Branch {where} has no impedance, so voltages do not give its current. Leave out "
                "`voltage`, to use the power flow."
            )
    return Circuit(network.n_buses, network.from_bus, network.to_bus, np.zeros(0, np.int32), 1.0)


def _exact(model: Plan | Circuit, network: Network, state: Any, scan: Measurements) -> Array:
    """What the scan's meters read: in a solved case, or in a circuit with these voltages."""
    if scan.layout.custom or is_traced((network, state, scan)):
        return _compiled_readings(model, network, state, scan)
    return _readings(model, *jax.device_get((network, state, scan)))


def _readings(model: Plan | Circuit, network: Network, state: Any, scan: Measurements) -> Any:
    if isinstance(model, Plan):
        circuit, ports = model.circuit, derived.ports(model, network, state)[0]
    else:
        circuit, ports = model, model.ports(model.values(network), state)
    value = predict(scan.layout, network.topology, circuit, ports, scan.parameters)
    xp = namespace(value)
    return xp.where(xp.isnan(scan.value), np.nan, value)


_compiled_readings = compiled(_readings)
