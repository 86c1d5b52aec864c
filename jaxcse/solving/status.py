"""How an estimate ended."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np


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
    borrowed: Any  # Whether it began with the cached factor
    is_hard: Any  # Whether it needs a `hard` plan

    @classmethod
    def read(cls, report: Any) -> "Report":
        """One whose numbers are at hand."""
        return cls(*np.asarray(report).tolist())


STATUS, IS_HARD = map(Report._fields.index, ("status", "is_hard"))


def has_converged(report: Any) -> Any:
    return Report(*report).status == Status.CONVERGED.value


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
