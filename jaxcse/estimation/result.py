"""The result of an estimate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc

from jaxcse.estimation.plan import Plan
from jaxcse.estimation.solve import PLAUSIBLE_VOLTAGE
from jaxcse.estimation.status import Status
from jaxcse.grid.network import Network
from jaxcse.measurements import functions
from jaxcse.measurements.layout import ANGLE_KINDS, VOLTAGE_KINDS, Side
from jaxcse.measurements.predict import predict
from jaxcse.measurements.scan import Measurements

PLAUSIBLE_LEVEL = 1e-3  # Of the chi-square test
UNDETERMINED = 1e-3  # The drift, out of 1, at which a coupler's current counts as unknown


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """What all the estimates of one estimator share. A batch of them holds it once."""

    plan: Plan
    network: Network


class Estimate(eqx.Module):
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
    _network: Network | None  # None for the one that was analysed
    _origin: Origin = eqx.field(static=True)

    @property
    def network(self) -> Network:
        return self._origin.network if self._network is None else self._network

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)

    @property
    def p_value(self) -> Array:
        """The chance of so large an objective if the sigmas and the network are right."""
        freedom = self.degrees_of_freedom
        chance = gammaincc(jnp.maximum(freedom, 1) / 2, self.objective / 2)
        return jnp.where(freedom > 0, chance, 1 + 0 * self.objective)

    @property
    def plausible(self) -> Array:
        """Converged, with every live voltage in 0.6 to 1.5 pu, and a `p_value` of 0.001 or more."""
        size, (low, high) = abs(self.voltage), PLAUSIBLE_VOLTAGE
        in_range = ((size == 0) | ((size > low) & (size < high))).all(axis=-1)
        return self.converged & in_range & (self.p_value >= PLAUSIBLE_LEVEL)

    @property
    def injection(self) -> Array:
        """P + jQ for each bus: generation less load, without the bus's shunt."""
        return _each(self, _power, Side.BUS)

    @property
    def flow_from(self) -> Array:
        """P + jQ for each branch, from its from bus into it."""
        return _each(self, _power, Side.FROM)

    @property
    def flow_to(self) -> Array:
        """P + jQ for each branch, from its to bus into it."""
        return _each(self, _power, Side.TO)

    @property
    def current_from(self) -> Array:
        """The complex current for each branch, from its from bus into it."""
        return _each(self, _current, Side.FROM)

    @property
    def current_to(self) -> Array:
        """The complex current for each branch, from its to bus into it."""
        return _each(self, _current, Side.TO)

    @property
    def fitted(self) -> Array:
        """What each row would read in the estimated state. An angle lies near its reading."""
        return _each(self, _fitted, Side.BUS)

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not hasattr(self.status, "shape"):
            return "Estimate(traced)"
        if self.status.ndim:
            return f"Estimate(batch of {self.status.shape}: {np.sum(self.converged)} converged)"
        status = Status(int(self.status))
        said = f"{status.name.lower().replace('_', ' ')} after {self.iterations} iterations"
        if status != Status.CONVERGED:
            return f"Estimate({said})"
        size = abs(np.asarray(self.voltage))
        live = size[size > 0] if size.any() else size
        return (
            f"Estimate({said}{'' if self.plausible else ', but implausible'}: {len(size)} buses "
            f"at {live.min():.3f} to {live.max():.3f} pu, objective {self.objective:.6g} "
            f"for {self.degrees_of_freedom} degrees of freedom)"
        )


def all_ports(estimate: Estimate) -> tuple[Array, Array]:
    """Every port of one estimate's circuit, and whether the readings leave it unknown, as they
    may the current of a coupler."""
    circuit = estimate._origin.plan.circuit
    values = circuit.values(estimate.network)
    couplers = estimate._unknowns[estimate._origin.plan.node[circuit.n_buses :]]
    ports = circuit.ports(values, jnp.concatenate([estimate.voltage, couplers]))
    drift = circuit.ports(values, jnp.concatenate([jnp.zeros(circuit.n_buses), estimate._drift]))
    return ports, abs(drift) * circuit.ohms > UNDETERMINED


def _currents(estimate: Estimate, side: Side) -> tuple[Array, Array, np.ndarray]:
    """The currents on one side, what to add to mark the unknown ones, and their buses."""
    circuit = estimate._origin.plan.circuit
    bus = (np.arange(circuit.n_buses), circuit.from_bus, circuit.to_bus)[side]
    port, (ports, unknown) = circuit.current_port(side, np.arange(len(bus))), all_ports(estimate)
    return ports[port], jnp.where(unknown[port], complex(np.nan, np.nan), 0), bus


def _current(estimate: Estimate, side: Side) -> Array:
    current, mark, _ = _currents(estimate, side)
    return current + mark


def _power(estimate: Estimate, side: Side) -> Array:
    current, mark, bus = _currents(estimate, side)
    return functions.power(current, estimate.voltage[bus]) + mark


def _fitted(estimate: Estimate, side: Side) -> Array:
    scan, (ports, unknown) = estimate.scan, all_ports(estimate)
    layout, circuit = scan.layout, estimate._origin.plan.circuit
    h = predict(layout, estimate.network.topology, circuit, ports, scan.parameters)
    turns = jnp.round(jnp.nan_to_num(scan.value - h) / (2 * np.pi))
    h += 2 * np.pi * turns * np.isin(layout.kind, ANGLE_KINDS)
    reads_current = ~np.isin(layout.kind, VOLTAGE_KINDS) & ~estimate.used
    blind = reads_current & unknown[circuit.current_port(layout.side, layout.index)]
    return h + jnp.where(blind | ~estimate.converged, jnp.nan, 0)


@partial(jax.jit, static_argnums=(1, 2))
def _each(estimate: Estimate, function: Callable[[Estimate, Side], Array], side: Side) -> Array:
    """A function of one estimate, over a batch of any shape."""
    mapped: Any = partial(function, side=side)
    for _ in range(estimate.status.ndim):
        mapped = jax.vmap(mapped)
    return mapped(estimate)
