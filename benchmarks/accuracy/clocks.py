"""With an error in the clock of every PMU: how often the 95% intervals hold the truth.

python -m benchmarks.accuracy.clocks
"""

import numpy as np

import jaxcse
from benchmarks.markdown import table
from jaxcse.measurements.kinds import PMU_ANGLE_KINDS
from jaxcse.plot.charts import Z_95

CLOCK_SIGMA = np.radians(0.5)  # 23 microseconds at 60 Hz
DRAWS = 1000


def trial(network: jaxcse.Network, layout: str) -> list[str]:
    """A PMU reads all the angles at its bus."""
    truth, exact = np.asarray(jaxcse.power_flow(network)), jaxcse.simulate(network, None, layout)
    bus, is_angle = exact.layout.bus(network.topology), np.isin(exact.layout.kind, PMU_ANGLE_KINDS)
    pmus = [np.flatnonzero(is_angle & (bus == k)) for k in np.unique(bus[is_angle])]
    rng, cells = np.random.default_rng(0), []
    values = rng.normal(exact.value, exact.sigma, (DRAWS, len(exact)))
    for rows in pmus:
        values[:, rows] += rng.normal(0, CLOCK_SIGMA, (DRAWS, 1))
    for scan in exact, exact.with_common_error(pmus, kind="bias", sigma=CLOCK_SIGMA):
        estimator, held = jaxcse.Estimator(network, scan), []
        for value in values:
            found = estimator.diagnose(scan.replace(value=value))
            u = np.asarray(found.estimate.voltage)
            errors = np.stack([abs(u) - abs(truth), np.angle(u / truth)])
            held.append(abs(errors) < Z_95 * np.stack([found.vm_sigma, found.va_sigma]))
        cells += [f"{100 * share:.1f}%" for share in np.mean(held, axis=(0, 2))]
    return [layout, str(len(pmus)), *cells]


def main() -> None:
    network = jaxcse.load_network("case118")
    headings = ["Layout", "PMUs", "Magnitudes, clocks ignored", "Angles"]
    headings += ["Magnitudes, clocks estimated", "Angles"]
    print(table(headings, [trial(network, layout) for layout in ("mixed", "C", "D")]))


if __name__ == "__main__":
    main()
