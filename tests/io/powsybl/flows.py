"""A check of a converted network that needs no estimator, and so compiles nothing."""

import numpy as np
from numpy.testing import assert_allclose

from benchmarks.accuracy.formats import exact_readings, solved_buses
from tests import support


def assert_same_flows(network, grid, suffix=""):
    """At the solved voltages, a dense model of the network has the grid's flows and injections,
    and no zero injection has a current. Star points and open ends follow from their neighbours."""
    injected, at_from, at_to = support.admittances(network)
    branch, on = np.arange(network.n_branches), np.asarray(network.in_service)
    at_to[branch, network.to_bus] += (extra := on * np.asarray(network.shunt_asymmetry) / 2)
    np.add.at(injected, (network.to_bus, network.to_bus), extra)

    buses, u = solved_buses(grid, suffix), np.zeros(network.n_buses, complex)
    u[[network.bus_ids.index(bus) for bus in buses.ours]] = buses.voltage
    rest = np.flatnonzero(u == 0)
    u[rest] = -np.linalg.pinv(injected[np.ix_(rest, rest)]) @ injected[rest] @ u
    power = {
        "bus": (network.bus_ids, u * np.conj(injected @ u)),
        "from": (network.branch_ids, u[network.from_bus] * np.conj(at_from @ u)),
        "to": (network.branch_ids, u[network.to_bus] * np.conj(at_to @ u)),
    }
    readings = exact_readings(grid, suffix).query("kind in ('p', 'q')")
    ours = []
    for row in readings.itertuples():
        side, element = (row.side, row.branch) if row.side in power else ("bus", row.bus)
        mva = power[side][1][power[side][0].index(element)] * network.base_mva
        ours.append(mva.real if row.kind == "p" else mva.imag)
    assert_allclose(ours, readings.value.to_numpy(float), atol=1e-6)
    idle = support.zero_injections(network)
    assert_allclose(power["bus"][1][idle], 0, atol=1e-8)
