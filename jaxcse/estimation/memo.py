"""What an estimator keeps from the scan that it analysed, to save work on scans like it.

None of it changes an answer. It is used only for a scan that has the same sigmas and the same
absent rows, on the analysed network.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcse._arrays import namespace
from jaxcse._compile import compiled
from jaxcse.estimation import probe, start
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.lagrangian import Lagrangian
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.presence import Presence, Scan
from jaxcse.estimation.problem import Problem, pose, usage
from jaxcse.grid.islands import components
from jaxcse.kkt.solver import Factor

WORTHWHILE_NODES = 1000  # Below this a factorisation is too quick to be worth compiling apart
FEEBLE = 1e3  # A reading with so much less than the base weight may be lost in rounding
RATE_MARGIN = 10.0  # On the contraction that one random disturbance showed


class Linear(NamedTuple):
    """A linear problem whose weights do not depend on the values."""

    problem: Problem
    factor: Factor
    rate: Array  # The share of the error that a step leaves
    usage: tuple[Array, Array]


class Memo(NamedTuple):
    signature: Array
    observable: Any  # True if that is certain, so that the probe can be spared
    opening: Factor | None = None  # Of the opening step
    linear: Linear | None = None

    def fits(self, scan: Scan) -> Array:
        return (signature(scan) == self.signature).all()


def signature(scan: Scan) -> Any:
    xp = namespace(scan)
    return xp.where(xp.isnan(scan.value), np.inf, xp.where(xp.isinf(scan.value), -1, scan.sigma))


def remember(plan: Plan, grid: Grid, scan: Scan, presence: Presence, factors: bool) -> Memo:
    """From a grid and a scan of NumPy arrays."""
    memo = Memo(signature(scan), np.array(_surely_observable(plan, presence)))
    meters = [bank.meters for bank in plan.banks]
    if not factors or any(m.custom for m in meters) or plan.options.steps == "full":
        return memo
    if plan.linear:
        # The weight of a polar phasor turns with its angle, unless both its parts have the same.
        turning = plan.options.weights == "sigma" and any(m.is_phasor for m in meters)
        if turning or len(plan.circuit.couplers):
            return memo
        linear = _linear(plan, grid, scan)
        return memo._replace(linear=linear) if float(linear.rate) <= probe.RETURNED else memo
    if plan.options.initial == "auto" and plan.nodes >= WORTHWHILE_NODES:
        return memo._replace(opening=_opening_factor(plan, grid, scan))
    return memo


@compiled
def _opening_factor(plan: Plan, grid: Grid, scan: Scan) -> Factor:
    return start.Opening(plan, grid, pose(plan, grid, scan)).factor()


@compiled
def _linear(plan: Plan, grid: Grid, scan: Scan) -> Linear:
    problem = pose(plan, grid, scan)
    lagrangian = Lagrangian(plan, problem)
    ports = lagrangian.ports(grid.flat)
    factor = lagrangian.factor(ports)
    rate = RATE_MARGIN * probe.contraction(lagrangian, ports, factor)
    return Linear(problem, factor, rate, usage(plan, problem, len(scan.value)))


def _surely_observable(plan: Plan, presence: Presence) -> bool:
    """A sufficient test on the graph alone. A complex flow gives one end's voltage from the
    other's, so it is enough that each part that such flows join has a magnitude and an angle."""
    circuit, n = plan.circuit, plan.circuit.n_buses
    joined, magnitude, angle = [np.zeros(0, int)], *np.zeros((2, n), bool)
    reference, held = plan.islands.usual_reference, presence.held
    for g, bank in enumerate(plan.banks):
        meters = bank.meters
        if meters.custom is not None and meters.custom.has_parameters:
            held = np.array(False)  # Other parameters may make it read the clock
        if meters.origin != "scan" or meters.custom is not None:
            continue
        firm = presence.used[g] & (presence.readings[g].sigma < np.sqrt(FEEBLE / plan.base_weight))
        whole = firm.all(axis=1)
        joined.append(meters.branch[whole & (meters.branch[:, 0] >= 0), 0])
        for model, known in ("magnitude", magnitude), ("angle", angle):
            tells = meters.reads_voltage & (firm[:, 0] if meters.model == model else whole)
            known[meters.bus[tells, 0]] = True

    angle |= (reference == np.arange(n)) & held
    branch = np.concatenate(joined)
    part = components(n, circuit.from_bus[branch], circuit.to_bus[branch])
    seen = np.isin(part, part[magnitude]) & np.isin(part, part[angle])
    return bool(seen.all()) and not len(circuit.couplers)
