"""What meters would read in a known state."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import take
from jaxcse._compile import compiled
from jaxcse._padding import pad, padded, standard_size, trim
from jaxcse.grid.circuit import Circuit
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.functions import total_power
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.meters import custom_meters, total_meters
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
    return h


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
