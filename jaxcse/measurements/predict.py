"""What each row of a scan would read, without noise, in a known state."""

from typing import Any

import numpy as np

from jaxcse._arrays import add_at, namespace
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Topology
from jaxcse.measurements import functions
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.meters import find_meters


def predict(
    layout: Layout, topology: Topology, circuit: Circuit, ports: Any, parameters: tuple[Any, ...]
) -> Any:
    """h for each row, from all the circuit's `ports`. Angles lie within half a turn of 0."""
    xp, values = namespace(ports), np.zeros(len(layout))
    for meters in filter(len, find_meters(layout, topology, circuit)):
        y, ahead = list(ports[meters.ports].T), xp.ones(len(meters), complex)
        if meters.custom is not None:
            h = meters.evaluate(y, (ahead != 0, parameters[meters.custom_index]))
        elif meters.is_phasor:
            h = functions.polar(y[0], ahead, ahead.real)
        else:
            h = meters.evaluate(y, (ahead,) if meters.model == "angle" else ())
        meter, part = np.nonzero(meters.rows >= 0)
        values = add_at(values, meters.rows[meter, part], xp.stack([h.real, h.imag])[part, meter])
    return values
