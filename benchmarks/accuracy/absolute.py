"""The absolute loss against successive linear programs, which share no numerical code with it."""

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

import jaxcse
from benchmarks.markdown import table
from benchmarks.speed.optimum import Referee
from benchmarks.speed.timing import scan_of
from jaxcse.measurements.kinds import POWER_KINDS

CASES = "case14", "case30", "case57", "case118", "case300"
LAYOUTS = "scada", "mixed"
GROSS = 30  # Sigmas
SETTLED = 1e-8  # Of the objective: a program that promises less ends the search


class LinearPrograms(Referee):
    def objective(self, u: np.ndarray, value: np.ndarray) -> float:
        return float(abs(self._linearise(u, value)[0]).sum())

    def minimise(self, u: np.ndarray, value: np.ndarray) -> np.ndarray:
        """From voltages that meet the constraints, by steps within a trust region."""
        radius, j = 0.01, self.constraints
        for _ in range(100):
            misfit, h = self._linearise(u, value)
            (rows, unknowns), objective = h.shape, abs(misfit).sum()
            split = sparse.hstack([-sparse.eye_array(rows), sparse.eye_array(rows)])
            # The step is in units of the radius, so that the solver's tolerances shrink with it.
            found = linprog(
                np.append(np.zeros(unknowns), np.ones(2 * rows)),
                A_eq=sparse.block_array([[radius * h, split], [j, None]]),
                b_eq=np.append(-misfit, np.zeros(j.shape[0])),
                bounds=[(-1, 1)] * unknowns + [(0, None)] * (2 * rows),
            )
            if not found.success:
                raise AssertionError(found.message)
            if (promised := objective - found.fun) <= SETTLED * objective:
                break
            trial = u + radius * (found.x[: len(u)] + 1j * found.x[len(u) : unknowns])
            gained = objective - self.objective(trial, value)
            u = trial if gained > 0 else u
            if gained < promised / 4:
                radius *= abs(found.x[:unknowns]).max() / 4
        return u


def with_gross_errors(scan: jaxcse.Measurements, seed: int) -> jaxcse.Measurements:
    """On one power reading in a hundred."""
    rng, value = np.random.default_rng(seed), np.array(scan.value)
    powers = np.flatnonzero(np.isin(scan.layout.kind, POWER_KINDS))
    rows = rng.choice(powers, max(len(powers) // 100, 1), replace=False)
    value[rows] += GROSS * np.asarray(scan.sigma)[rows] * rng.choice([-1, 1], len(rows))
    return scan.replace(value=value)


def compare(case: str, layout: str, gross: bool) -> list[str]:
    network, _, scan = scan_of(case, layout)
    scan = with_gross_errors(scan, 0) if gross else scan
    found = jaxcse.Estimator(network, scan, loss="absolute")(scan)
    peer, value = LinearPrograms(network, scan), np.asarray(scan.value)
    start = np.asarray(jaxcse.Estimator(network, scan)(scan).voltage)
    expected, voltage = peer.minimise(start, value), np.asarray(found.voltage)
    excess = peer.objective(voltage, value) / peer.objective(expected, value) - 1
    figures = f"{excess:+.1e}", f"{abs(voltage - expected).max():.1e}"
    return [case, layout, "yes" if gross else "no", str(found.iterations), *figures]


def main() -> None:
    headings = ["Network", "Layout", "Gross errors", "Steps", "Objective, relative", "Voltage, pu"]
    trials = ((c, layout, gross) for c in CASES for layout in LAYOUTS for gross in (False, True))
    print(table(headings, (compare(*trial) for trial in trials)))


if __name__ == "__main__":
    main()
