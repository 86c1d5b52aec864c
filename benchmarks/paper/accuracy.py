"""The two indices of accuracy, for every method on the same draws."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcse.studies.accuracy import sigma_x_squared, xi_z

from .instances import Instance

METHODS = "cec", "cne", "rec"


class Factor(NamedTuple):
    """An improvement factor, and its standard error."""

    value: float
    error: float


class Accuracy(NamedTuple):
    indices: dict[str, dict[str, np.ndarray]]  # By index and method, on the draws that all solved
    failures: dict[str, int]

    def mean(self, index: str, method: str) -> float:
        values = self.indices[index][method]
        return float(values.mean()) if len(values) else np.nan

    def factor(self, index: str, method: str) -> Factor:
        """The method's mean index over CEC's. The draws are paired, so the error of the ratio
        comes from their differences."""
        other, cec = self.indices[index][method], self.indices[index]["cec"]
        if len(cec) < 2:
            return Factor(np.nan, np.nan)
        ratio = other.mean() / cec.mean()
        return Factor(ratio, (other - ratio * cec).std(ddof=1) / np.sqrt(len(cec)) / cec.mean())


def measure_accuracy(instance: Instance, weights: str) -> Accuracy:
    solved, readings, voltages = zip(
        *(_indices(instance, m, weights) for m in METHODS), strict=True
    )
    by_all = np.all(solved, axis=0)
    return Accuracy(
        {
            index: dict(zip(METHODS, np.array(values)[:, by_all], strict=True))
            for index, values in [("xi_z", readings), ("sigma_x_squared", voltages)]
        },
        {method: int((~good).sum()) for method, good in zip(METHODS, solved, strict=True)},
    )


def _indices(instance: Instance, method: str, weights: str) -> tuple[np.ndarray, ...]:
    estimator, true = instance.estimator(method, weights=weights), instance.true
    estimates = jax.vmap(lambda z: estimator(true.replace(value=z), throw=False))(instance.draws)
    return (
        instance.solved_by(estimates),
        np.asarray(xi_z(estimates, true)),
        np.asarray(sigma_x_squared(estimates, instance.voltage)),
    )
