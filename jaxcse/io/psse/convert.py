"""Turn the records of a case into a `Network`, with the state that the case stores."""

import numpy as np

from jaxcse.grid.network import build_network
from jaxcse.io.balance import Snapshot, snapshot_of
from jaxcse.io.psse.branches import Connections, lines, position_of_end, switching_devices
from jaxcse.io.psse.buses import Buses
from jaxcse.io.psse.injections import Injections
from jaxcse.io.psse.record import Records
from jaxcse.io.psse.transformers import transformers


@np.errstate(all="ignore")  # `build_network` names a number that is not finite
def to_snapshot(records: Records, name: str) -> Snapshot:
    heading = records["caseid"][0]
    if heading.code("ic", default=0):
        raise heading.error("ic", "must be 0: this file holds only changes to another case")
    base_mva = heading.positive("sbase", 100)

    buses = Buses(records)
    connections = Connections(buses)
    branches = [
        *lines(records, connections),
        *transformers(records, connections, base_mva),
        *switching_devices(records, connections),
    ]
    from_bus, to_bus = (
        [position_of_end(each, side, buses) for each in branches] for side in (1, 2)
    )
    injections = Injections(records, buses)
    buses.check_terminals()

    z, y_start, y_end = (
        np.array([getattr(branch, part) for branch in branches], complex)
        for part in ("z", "y_start", "y_end")
    )
    vm = np.array([bus.vm for bus in buses.all])
    network = build_network(
        name,
        base_mva,
        [bus.id for bus in buses.all],
        [branch.id for branch in branches],
        base_kv=[bus.kv for bus in buses.all],
        case_vm=np.where(vm > 0, vm, 1),
        case_va=np.deg2rad([bus.va_deg for bus in buses.all]),
        from_bus=from_bus,
        to_bus=to_bus,
        r=z.real,
        x=z.imag,
        g=2 * y_start.real,
        b=2 * y_start.imag,
        shunt_asymmetry=2 * (y_end - y_start),
        tap=[branch.tap for branch in branches],
        shift=np.deg2rad([branch.shift_deg for branch in branches]),
        in_service=[branch.start.connected or branch.end.connected for branch in branches],
        **injections.columns(base_mva),
    )
    has_voltage = (vm > 0) & (np.arange(len(vm)) < buses.n_numbered)
    return snapshot_of(network, has_voltage=has_voltage, has_power=~injections.is_unknown)
