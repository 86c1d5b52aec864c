"""OpenDSS's own solution of a script, and exact readings of it, by way of nothing in jaxcse."""

from collections import defaultdict

import numpy as np
from dss import DSS

import jaxcse

COLUMNS = "kind", "bus", "branch", "phase", "value", "sigma", "unit"


class Solution:
    """Volts and kV by node, kVA injected by node, and kVA and amperes by element and node."""

    def __init__(self, path, then=""):
        before, DSS.AllowChangeDir = DSS.AllowChangeDir, False
        DSS(f'redirect "{path}"\nset maxiterations=300 tolerance=1e-10\nsolve\n{then}\nsolve')
        DSS.AllowChangeDir, circuit = before, DSS.ActiveCircuit
        assert circuit.Solution.Converged
        names = [name.lower() for name in circuit.YNodeOrder]
        self.volts = dict(zip(names, circuit.YNodeVarray.view(complex), strict=True))
        self.kv = {name: circuit.Buses[name.partition(".")[0]].kVBase for name in names}
        self.injected, self.flow, self.amperes = (defaultdict(complex) for _ in range(3))
        for name in map(str.lower, circuit.AllElementNames):
            circuit.SetActiveElement(name)
            element, kind = circuit.ActiveCktElement, name.partition(".")[0]
            if not element.Enabled or kind.endswith("control"):
                continue
            sites = np.repeat(
                [b.partition(".")[0] for b in element.BusNames], element.NumConductors
            )
            numbers = element.Powers.view(complex), element.Currents.view(complex)
            nodes = element.NodeOrder
            if kind == "autotrans":  # The second terminal's currents include the series winding's
                nodes[element.NumPhases : element.NumConductors] = 0
            for site, node, kva, amperes in zip(sites, nodes, *numbers, strict=True):
                if node and kind in ("load", "vsource", "pvsystem"):
                    self.injected[f"{site}.{node}"] -= kva
                elif node:
                    self.flow[name, f"{site}.{node}"] += kva
                    self.amperes[name, f"{site}.{node}"] += amperes

    def voltage(self, feeder):
        return np.array([self.volts[bus] / self.kv[bus] / 1e3 for bus in feeder.bus_ids])

    def rows(self):
        """The source's voltages, and the power at each node that has a load or a source."""
        found = [("vm", "grid", "", k, abs(self.volts[f"grid.{k}"]), 10, "V") for k in (1, 2, 3)]
        for bus, kva in self.injected.items():
            found += powers(bus, "", "", kva)
        return found


def powers(bus, branch, phase, kva):
    return [
        ("p", bus, branch, phase, kva.real, 1, "kW"),
        ("q", bus, branch, phase, kva.imag, 1, "kvar"),
    ]


def scan_of(feeder, rows):
    columns = dict(zip(COLUMNS, zip(*rows, strict=True), strict=True))
    return jaxcse.Measurements.from_arrays(feeder, **columns)
