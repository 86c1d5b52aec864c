"""What meters would read in a known state, and the further unknowns in that state."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import take
from jaxcse._compile import compiled, uncompiled
from jaxcse._padding import pad, padded, standard_size, trim
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Network
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.functions import total_power
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.meters import custom_meters, total_meters
from jaxcse.planning.setup import Setup
from jaxcse.solving.results import Flows, predict


def read_out(
    circuit: Circuit,
    flows: Flows,
    scan: Measurements,
    used: Array | None = None,
    functions: Sequence[Signature] = (),
) -> Array:
    """Each row's model. For an estimate, give the rows that it `used`, for which see `predict`, and
    its custom `functions` as they were traced."""
    layout = scan.layout
    size, port = standard_size(len(layout), 2 * circuit.capacity), layout.port(circuit)
    fitted, is_used = (
        np.bool_(used is not None),
        np.ones(len(layout), bool) if used is None else used,
    )
    rows = padded(layout.kind, size), padded(port, size), pad(scan.value, size), pad(is_used, size)
    h = predict(flows, *rows, fitted)
    for meters in total_meters(layout, circuit):
        count = standard_size(len(meters), 16)
        places = padded(meters.ports, count), padded(meters.rows, count, -1)
        h = _with_totals(h, flows.port, *places)
    h = trim(h, len(layout))
    functions = functions or [*map(Signature.of, layout.custom, scan.parameters)]
    for custom, function, meters, parameters in zip(
        layout.custom, functions, custom_meters(layout, circuit), scan.parameters, strict=True
    ):
        h = _with_custom(
            function,
            h,
            flows.port[meters.ports],
            custom.rows,
            parameters,
            fitted | ~jnp.isnan(scan.value),
        )
    if not circuit.unknowns.n_errors:
        return h
    bias, gain = (circuit.unknowns.error_port(np.arange(len(layout)), k) for k in (False, True))
    return uncompiled(lambda h, y: (1 + y[gain].real) * h + y[bias].real, h, flows.port)


def read_unknowns(setup: Setup, x: Array, converged: Array) -> Array:
    """(..., unknowns) The further unknowns, from the nodes' values x."""
    node = np.asarray(setup.plan.state_node)[setup.circuit.unknowns.states]

    def read(x: Any, converged: Any) -> Any:
        return x[..., node].real + x.__array_namespace__().where(converged[..., None], 0, np.nan)

    return uncompiled(read, x, converged)


def read_taps(setup: Setup, network: Network, unknowns: Array) -> Array:
    """(..., taps) The estimated ratios, from the result of `read_unknowns`."""
    taps = setup.circuit.unknowns.taps
    return uncompiled(
        lambda given, own: given[..., taps] + own[..., : len(taps)], network._ratios(), unknowns
    )


def unknown_sigmas(setup: Setup, by_state: Array) -> Array | None:
    """(unknowns,) The error bars of any further unknowns, from those of each state's size. A tap
    whose pivot failed, since it has no prior and no reading sees it, gets an infinite one."""
    if not len(unknowns := setup.circuit.unknowns):
        return None
    sigma = trim(by_state, len(unknowns), unknowns.first_state)
    return uncompiled(lambda own: own.__array_namespace__().where(own == 0, np.inf, own), sigma)


def free_currents(setup: Setup, free: Array) -> Array:
    """What stayed of the probe's disturbance, without the further states. Those follow the
    voltages, so what is left at them is only the probe's tolerance."""
    if not (len(setup.circuit.unknowns) or len(setup.circuit.busbars)):
        return free
    return uncompiled(lambda free, role: free * (role > 0), free, setup.plan.role)


@compiled
def _with_totals(h: Array, values: Array, ports: Array, rows: Array) -> Array:
    """A row that is NaN in `h` stays so."""
    total = total_power(*jnp.split(take(values, ports), 2, axis=1))
    parts = jnp.stack([total.real, total.imag], 1) + jnp.where(jnp.isnan(take(h, rows)), jnp.nan, 0)
    return h.at[rows].set(parts, mode="drop", wrap_negative_indices=False)


@jax.jit(static_argnums=0)
def _with_custom(
    function: Signature, h: Array, ports: Array, rows: Array, parameters: Any, wanted: Array
) -> Array:
    own = function(ports, np.ones(len(ports), bool), parameters).astype(complex)
    h = h.at[rows].set(jnp.stack([own.real, own.imag], 1), mode="drop", wrap_negative_indices=False)
    return jnp.where(wanted, h, jnp.nan)
