"""From a net and its table of measurements to the problem that an `Estimator` takes."""

from typing import NamedTuple

import numpy as np

from jaxcse.grid.network import Identifier, Network
from jaxcse.io.pandapower.model import Model
from jaxcse.io.pandapower.tables import Net
from jaxcse.measurements.scan import Measurements
from jaxcse.pandapower.conversion.constraints import Constraints, ZeroInjection
from jaxcse.pandapower.conversion.readings import Reading, read_table
from jaxcse.pandapower.conversion.terminals import scan_with_terminals


class Posed(NamedTuple):
    network: Network
    scan: Measurements
    zero: np.ndarray  # Whether each bus is a zero injection
    readings: list[Reading]  # One for each row of the scan

    @property
    def zero_injections(self) -> list[Identifier]:
        return [self.network.bus_ids[k] for k in np.flatnonzero(self.zero)]


def pose(net: Net, model: Model, zero_injection: ZeroInjection, reference: str) -> Posed:
    readings = read_table(net, model)
    constraints = Constraints(model, readings)
    zero = constraints.zero_injections(zero_injection)
    constraints.warn_of_partial_sums(zero)
    readings = [*readings, *constraints.ward_sources(zero), *constraints.slack_angles(reference)]
    readings.sort(key=lambda reading: bool(reading.terminal))
    network = model.with_topology(may_inject=~zero)
    return Posed(network, scan_with_terminals(model, network, readings), zero, readings)
