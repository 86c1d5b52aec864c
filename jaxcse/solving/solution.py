"""What solving gives: a point, and how the search for it ended."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcse._arrays import where
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.posing.census import Census
from jaxcse.posing.problem import Problem, pose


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
    """The scalars of a solution. They travel as one array."""

    status: Any
    iterations: Any
    factorizations: Any
    failed_pivots: Any
    rate: Any  # `Probe.rate`
    narrow: Any  # Whether the narrow pattern is safe for this scan
    was_lent: Any  # Whether it began with a lent factor
    is_hard: Any  # Whether it needs a plan that `can_damp`; from such a plan, whether it did damp

    @classmethod
    def read(cls, report: Any) -> "Report":
        """One whose numbers are at hand."""
        return cls(*np.asarray(report).tolist())


STATUS, IS_HARD = map(Report._fields.index, ("status", "is_hard"))


def has_converged(report: Any) -> Any:
    return Report(*report).status == Status.CONVERGED.value


class Solution(NamedTuple):
    x: Array  # Where the iteration stopped, for every node
    voltage: Any  # NaN unless it converged
    report: Array  # A `Report`, as one array
    step_norms: Array
    free_coupler_current: Any  # By node: a change that no reading would notice
    to_regular_point: Array  # From x to where the Jacobian is regular; 0 unless x is on a fold
    census: Any = None
    factor: Any = None  # The blocks of the last


class Point(NamedTuple):
    """Where the problem is linearised."""

    inputs: Inputs
    x: Array
    to_regular_point: Array
    report: Array
    census: Census | None = None

    @classmethod
    def of(cls, inputs: Inputs, found: Solution) -> "Point":
        return cls(inputs, found.x, found.to_regular_point, found.report, found.census)

    def problem(self, plan: Plan) -> Problem:
        return pose(plan, self.inputs, self.census)

    def x_or_flat(self, problem: Problem) -> Array:
        """A failed scenario's x may hold NaN, which must not reach the others."""
        return where(has_converged(self.report), self.x, problem.flat)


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
