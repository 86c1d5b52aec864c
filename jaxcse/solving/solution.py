"""What solving gives: a point, and how the search for it ended."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.masks import Masks
from jaxcse.problem.terms import Problem, build_problem


class Status(IntEnum):
    """The values of `Estimate.status`. Only `CONVERGED` comes with voltages.

    Attributes:
        CONVERGED: The estimate is an optimum, within the tolerance.
        NOT_CONVERGED: There was none within `max_iterations`.
        UNOBSERVABLE: The readings do not determine every voltage.
        CONFLICT: Exact readings contradict each other, or a zero injection.
        INVALID: A value, a sigma or a parameter of the network is out of range.
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    UNOBSERVABLE = 2
    CONFLICT = 3
    INVALID = 4

    @property
    def advice(self) -> str:
        """The cause, and what to try."""
        return _ADVICE[self]


class Report(NamedTuple):
    """The scalars of a solution."""

    status: Array
    iterations: Array
    factorizations: Array
    failed_pivots: Array  # How many real unknowns the last factor had to hold still
    rate: Array  # As in `Probe`
    is_narrow: Array  # Whether the narrow pattern is safe for this scan

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


class Solution(NamedTuple):
    x: Array  # (nodes,) Where the iteration stopped
    voltage: Array  # (buses,) NaN unless it converged
    report: Report
    step_norms: Array  # (history_length,) As in `Progress`, and then NaN
    free_coupler_current: Array  # (nodes,) As in `Probe`
    to_regular_point: Array  # (nodes,) As in `Probe`
    masks: Masks
    is_ambiguous: Array  # (buses,) As `Estimate.ambiguous`


class Point(NamedTuple):
    """A solution with its padded inputs: all that is needed to linearise the problem there."""

    inputs: Inputs
    x: Array
    to_regular_point: Array
    report: Report
    masks: Masks

    @classmethod
    def of(cls, inputs: Inputs, found: Solution) -> "Point":
        return cls(inputs, found.x, found.to_regular_point, found.report, found.masks)

    def problem(self, plan: Plan) -> Problem:
        return build_problem(plan, self.inputs, self.masks)

    def x_or_flat(self, problem: Problem, regular: bool = False) -> Array:
        """The optimum, or the `regular` point beside it. A failed scenario's x may hold NaN, which
        must not reach the derivatives of the others, so it gets the flat start."""
        x = self.x + self.to_regular_point if regular else self.x
        return jnp.where(self.report.converged, x, problem.flat)


_ADVICE = {
    Status.CONVERGED: "The estimate converged.",
    Status.NOT_CONVERGED: (
        "The estimate did not converge. Check the units and signs of the readings and the state "
        "of the branches, or raise max_iterations, or give a start."
    ),
    Status.UNOBSERVABLE: (
        "Part of the network is unobservable: the readings do not determine its voltages. "
        "jaxcse.observe names the buses, and readings that would restore them."
    ),
    Status.CONFLICT: (
        "The exact readings (sigma 0) contradict each other or a zero injection. Give one of "
        "them a positive sigma."
    ),
    Status.INVALID: (
        "The input has an infinite value, a negative or NaN sigma, or a network parameter that "
        "is not finite; or a sigma or an impedance is 0 that was not when the Estimator was built."
    ),
}
