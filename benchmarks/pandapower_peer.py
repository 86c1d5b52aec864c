"""pandapower's estimator and jaxcse's, on one of pandapower's cases with a noisy SCADA scan."""

import numpy as np
import pandapower
import pandapower.estimation
import pandapower.networks
import pandas as pd

import jaxcse
import jaxcse.pandapower
from jaxcse.io.pandapower.tables import SIDES, Net

POWER_SIGMA, VOLTAGE_SIGMA = 1.0, 0.004  # MW or Mvar, and per unit


class PandapowerPeer:
    """Both methods return the complex voltages of `net.bus`, and solve the same problem.

    `run_pandapower` includes pandapower's conversion of the net and its result tables, which its
    `estimate` repeats on every call. `run_jaxcse` calls an estimator that was built here, and
    compiles on its first call.
    """

    def __init__(self, case: str, seed: int = 0, zero_injection: str = "zero_pwr_bus") -> None:
        self.net, self.zero_injection = getattr(pandapower.networks, case)(), zero_injection
        pandapower.runpp(self.net, numba=False)
        self.net.measurement = scada_scan(self.net, seed)
        network, self.scan = jaxcse.pandapower.convert(self.net, zero_injection=zero_injection)
        self.estimator = jaxcse.Estimator(network, self.scan)

    def run_jaxcse(self) -> np.ndarray:
        return np.asarray(self.estimator(self.scan).voltage)[: len(self.net.bus)]

    def run_pandapower(
        self, algorithm: str = "wls_with_zero_constraint", init: str = "flat"
    ) -> np.ndarray:
        """Raises if pandapower does not converge. Its "wls" ends by making dense matrices, one of
        them with a row and a column for each reading: 11.5 GiB for case9241pegase."""
        outcome = pandapower.estimation.estimate(
            self.net, algorithm, init, zero_injection=self.zero_injection
        )
        if not (outcome["success"] if isinstance(outcome, dict) else outcome):
            raise RuntimeError(f"pandapower's {algorithm} did not converge.")
        buses = self.net.res_bus_est
        return (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy()


def metered_net(name: str, seed: int = 0) -> Net:
    """One of pandapower's nets with a noisy scan. Its networks range from kilowatts to gigawatts,
    so the power meters' sigma is a hundredth of the median flow."""
    net = getattr(pandapower.networks, name)()
    pandapower.runpp(net, numba=False)
    flows = np.hypot(net.res_line.p_from_mw, net.res_line.q_from_mvar)
    net.measurement = scada_scan(net, seed, float(np.median(flows)) / 100)
    return net


def scada_scan(net: Net, seed: int, power_sigma: float = POWER_SIGMA) -> pd.DataFrame:
    """From the power flow in the net: P and Q at one end of every branch, and plants' voltages."""
    plants = np.union1d(net.gen.bus, net.ext_grid.bus)
    parts = [("v", "bus", None, net.res_bus.vm_pu[plants], VOLTAGE_SIGMA)]
    for table in ("line", "trafo"):
        side = SIDES[table][0]
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            flows = net[f"res_{table}"][f"{kind}_{side}_{unit}"][net[table].in_service]
            parts.append((kind, table, side, flows, power_sigma))

    noise = np.random.default_rng(seed)
    rows = [
        (None, kind, table, element, value + sigma * noise.standard_normal(), sigma, side)
        for kind, table, side, values, sigma in parts
        for element, value in values.items()
    ]
    columns = ["name", "measurement_type", "element_type", "element", "value", "std_dev", "side"]
    return pd.DataFrame(rows, columns=columns)
