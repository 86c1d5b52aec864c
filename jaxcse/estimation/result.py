"""The result of an estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from jaxcse._arrays import namespace
from jaxcse._compile import is_traced
from jaxcse.estimation import derived
from jaxcse.estimation.attempts import PLAUSIBLE_VOLTAGE
from jaxcse.estimation.consistency import misfit
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.status import Status
from jaxcse.estimation.tables import to_frames
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import Side
from jaxcse.measurements.scan import Measurements

PLAUSIBLE_LEVEL = 1e-3  # Of the chi-square test


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """What all the estimates of one estimator share. A batch of them holds it once."""

    plan: Plan
    network: Network


# Not an Equinox module, whose construction takes as long as a small network's estimate.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate, or a batch of them, in per unit and radians, in the order of the input.

    If it failed, `status` says why, and `voltage` and all that follows from it are NaN.

    Attributes:
        voltage: Complex, for each bus. 0 where the bus is de-energised.
        status: A `Status`.
        iterations: The steps taken; `factorizations` of them factored the matrix.
        steps: The largest change of a voltage in each step, followed by NaN.
        objective: The sum of the squared weighted residuals.
        residual: (reading - model) / sigma, for each row; 0 where the row is not `used`.
        used: Whether each row is present, and on a live part of the network.
        degrees_of_freedom: Readings and constraints, less unknowns.
        last_iterate: The voltages at which the iteration stopped, even if it failed.
        scan: The readings.
    """

    voltage: Array
    status: Array
    iterations: Array
    factorizations: Array
    steps: Array
    objective: Array
    residual: Array
    used: Array
    degrees_of_freedom: Array
    last_iterate: Array
    scan: Measurements

    _unknowns: Array  # Of every node, in the solver's order
    _drift: Array
    _aside: Array
    _network: Network | None  # None for the one that was analysed
    _origin: Origin = dataclasses.field(metadata={"static": True})

    @property
    def network(self) -> Network:
        return self._origin.network if self._network is None else self._network

    @property
    def converged(self) -> Array:
        return _on_host(lambda status: status == int(Status.CONVERGED), self.status)

    @property
    def p_value(self) -> Array:
        """The chance of so large an objective if the sigmas and the network are right."""
        return _on_host(_p_value, self.objective, self.degrees_of_freedom)

    @property
    def plausible(self) -> Array:
        """Converged, with every live voltage in 0.6 to 1.5 pu, and a `p_value` of 0.001 or more."""
        return _on_host(_is_plausible, self.voltage, self.p_value)

    @property
    def injection(self) -> Array:
        """P + jQ for each bus: generation less load, without the bus's shunt."""
        return self._derive(derived.power, Side.BUS)

    @property
    def flow_from(self) -> Array:
        """P + jQ for each branch, from its from bus into it."""
        return self._derive(derived.power, Side.FROM)

    @property
    def flow_to(self) -> Array:
        """P + jQ for each branch, from its to bus into it."""
        return self._derive(derived.power, Side.TO)

    @property
    def current_from(self) -> Array:
        """The complex current for each branch, from its from bus into it."""
        return self._derive(derived.current, Side.FROM)

    @property
    def current_to(self) -> Array:
        """The complex current for each branch, from its to bus into it."""
        return self._derive(derived.current, Side.TO)

    @property
    def fitted(self) -> Array:
        """What each row would read in the estimated state. An angle lies near its reading."""
        return self._derive(derived.fitted, Side.BUS)

    def to_frames(self) -> Any:
        """Data frames `buses`, `branches` and `measurements`, in engineering units."""
        return to_frames(self)

    @property
    def _state(self) -> derived.State:
        return derived.State(self.voltage, self._unknowns, self._drift, self.scan, self.used)

    def _derive(self, quantity: derived.Quantity, side: Side) -> Array:
        return derived.derive(quantity, side, self._origin.plan, self.network, self._state)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return "Estimate(traced)"
        if self.status.ndim:
            return f"Estimate(batch of {self.status.shape}: {np.sum(self.converged)} converged)"
        status = Status(int(self.status))
        said = f"{status.name.lower().replace('_', ' ')} after {self.iterations} iterations"
        if status != Status.CONVERGED:
            return f"Estimate({said})"
        size = abs(np.asarray(self.voltage))
        live = size[size > 0] if (size > 0).any() else size
        if misfit(self, self._origin.plan.options).alarming:
            said += ", but implausible, as the readings cannot all be true"
        elif not self.plausible:
            said += ", but implausible"
        return (
            f"Estimate({said}: {len(size)} buses "
            f"at {live.min():.3f} to {live.max():.3f} pu, objective {self.objective:.6g} "
            f"for {self.degrees_of_freedom} degrees of freedom)"
        )


def _on_host(function: Callable[..., Any], *arrays: Array) -> Array:
    """Use NumPy where the numbers are at hand: JAX would compile each operation."""
    if is_traced(arrays):
        return function(*arrays)
    return jax.device_put(function(*jax.device_get(arrays)))


def _p_value(objective: Any, freedom: Any) -> Any:
    xp = namespace(objective, freedom)
    special = scipy.special if xp is np else jax.scipy.special
    chance = special.gammaincc(xp.maximum(freedom, 1) / 2, objective / 2)
    return xp.where(freedom > 0, chance, 1 + 0 * objective)


def _is_plausible(voltage: Any, p_value: Any) -> Any:
    size, (low, high) = abs(voltage), PLAUSIBLE_VOLTAGE
    out_of_range = (size > 0) & ((size <= low) | (size >= high))
    return ~out_of_range.any(axis=-1) & (p_value >= PLAUSIBLE_LEVEL)
