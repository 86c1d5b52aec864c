"""The padded arrays behind an `Estimate`, from which each of its fields is worked out."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxcse._compile import to_jax, uncompiled
from jaxcse._loops import highest_in_batch
from jaxcse._padding import trim
from jaxcse._traced import is_traced
from jaxcse.grid.network import Network
from jaxcse.inference.covariance import count_dependencies
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.planning.setup import Setup
from jaxcse.solving.minima.reactive import told_only_by_q
from jaxcse.solving.results import Fit, fit
from jaxcse.solving.solution import Point, Solution


@dataclasses.dataclass(eq=False)
class Solved:
    """One call of an estimator: what went in, and what came out."""

    setup: Setup
    plan: Plan
    unpadded: Inputs
    solution: Solution
    scan: Measurements
    network: Network | None  # None stands for the one that was analysed.
    trace: object = dataclasses.field(default_factory=get_opaque_trace_state, init=False)

    def with_fields(self, **fields: Any) -> "Solved":
        """A copy that remembers nothing of what this one has worked out."""
        return dataclasses.replace(self, **fields)

    @property
    def may_remember(self) -> bool:
        """Whether what is worked out now may be kept. A traced result belongs to the trace that
        made it, which may be an inner one, such as a branch of a `cond`."""
        return self.trace == get_opaque_trace_state() or not is_traced(self.solution)

    @cached_property
    def inputs(self) -> Inputs:
        return pad_inputs(self.plan, self.unpadded)

    @property
    def point(self) -> Point:
        return Point.of(self.inputs, self.solution)

    @cached_property
    def fit(self) -> Fit:
        return fit(self.setup, self.plan, self.point)

    def field(self, name: str) -> Array | tuple[Array, Array]:
        """The field of an `Estimate` that has this name."""
        solution, buses, options = self.solution, self.setup.circuit.n_buses, self.setup.options
        match name:
            case "voltage":
                return trim(solution.voltage, buses)
            case "ambiguous":
                return self._ambiguous()
            case "status" | "iterations" | "factorizations":
                return getattr(solution.report, name)
            case "steps":
                return trim(solution.step_norms, options.max_iterations)
            case "objective" if options.loss == "absolute":
                residual = trim(self.fit.residual, len(self.scan))
                return uncompiled(lambda residual: abs(residual).sum(), residual)
            case "_solution":
                return to_jax(solution.x), to_jax(solution.free_coupler_current)
            case "last_iterate":
                return trim(self.fit.voltage, buses)
            case "residual" | "used":
                return trim(getattr(self.fit, name), len(self.scan))
            case "degrees_of_freedom" if self.setup.may_be_dependent:
                point = jax.lax.stop_gradient(self.point) if is_traced(solution) else self.point
                repeated = count_dependencies(self.setup, self.plan, point)
                return uncompiled(lambda a, b: a + b, self.fit.degrees_of_freedom, repeated)
        return getattr(self.fit, name)

    def _ambiguous(self) -> Array:
        """The buses at which a trial found a rival, and those whose angles only Q tells."""
        circuit, point = self.setup.circuit, self.point
        found = trim(self.solution.is_ambiguous, circuit.n_buses)
        if self.plan.linear or not circuit.is_decoupled:
            return found
        is_needed = highest_in_batch(self.fit.lacks_active_flows)
        if not (is_traced(is_needed) or np.asarray(is_needed)):
            return found
        point = jax.lax.stop_gradient(point) if is_traced(point) else point
        by_layout = trim(told_only_by_q(self.setup, self.plan, point), circuit.n_buses)
        return uncompiled(lambda one, other: one | other, found, by_layout)
