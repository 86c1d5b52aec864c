"""The problem, linearised at an estimate.

This is the one way from an `Estimate` to inference/. Error bars, the likelihood, calibration and
the identification of errors all go through it. Its arrays are padded, as the plan's are.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxcse._padding import padded
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.solved import Solved
from jaxcse.grid.network import Network
from jaxcse.inference import covariance, likelihood, propagation, response
from jaxcse.inference.information import Evidence, Slopes, Sparsity, Trial, weigh_evidence
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.padding import pad_scan
from jaxcse.problem.network import flow_coefficients
from jaxcse.solving.solution import Point


@dataclasses.dataclass(frozen=True)
class Linearization:
    _solved: Solved

    @classmethod
    def at(cls, estimate: Estimate) -> "Linearization":
        """The estimate must come straight from a call, and not out of a transform."""
        return cls(vars(estimate)["_solved"])

    def statistics(self) -> covariance.Statistics:
        """The error bars, and the normalised residuals."""
        solved, setup = self._solved, self._solved.setup
        circuit, of_flows = setup.circuit, setup.flow_coefficients
        if solved.network is not None:
            parameters = circuit.parameters(solved.network)
            of_flows = flow_coefficients(solved.plan, setup.network_plan, parameters)
        return covariance.statistics(setup, solved.plan, of_flows, circuit.flow_sums, solved.point)

    def covariance(self, by_state: Array, by_reading: Array) -> Array:
        """(k, k) The covariance of k quantities, from their gradients by x and by the readings."""
        solved = self._solved
        return propagation.propagate(solved.setup, solved.plan, solved.point, by_state, by_reading)

    def normalisation(self) -> Array:
        """All of the log of the scan's likelihood but its objective."""
        solved = self._solved
        return likelihood.normalisation(solved.setup, solved.plan, solved.point)

    def evidence(
        self,
        as_read: Measurements,
        network: Network | None,
        gain: np.ndarray,
        bias: np.ndarray,
        slopes: dict[str, Slopes],
        sparsity: Sparsity,
        columns: int,
        passes: int,
    ) -> Evidence:
        """What the scan says of some parameters, in NumPy: see inference/information.py.

        The estimate must be that of the scan `as_read` on this `network`, after its readings were
        corrected for this `gain` and this `bias`.
        """
        solved, setup, rows = self._solved, self._solved.setup, len(self._solved.plan.row_place)
        parameters = setup.parameters if network is None else setup.circuit.parameters(network)
        trial = Trial(parameters, padded(gain, rows, 1), padded(bias, rows), slopes)
        inputs = solved.inputs._replace(readings=pad_scan(solved.plan, as_read))
        given = setup.network_plan, Point.of(inputs, solved.solution), trial, sparsity
        counts = np.int32(columns), np.int32(passes)
        return jax.device_get(weigh_evidence(setup, solved.plan, *given, *counts))

    def response(self, flat: bool) -> tuple[response.Response, Callable[[np.ndarray], Array]]:
        """How the objective answers a change e of the weighted residuals, and the function from e
        to S e: see inference/response.py. For a failed estimate, ask at the `flat` start."""
        solved = self._solved
        factored, found = response.linearise(
            solved.plan, solved.inputs, solved.solution.x, np.bool_(flat)
        )
        return jax.device_get(found), partial(response.respond, solved.plan, factored)
