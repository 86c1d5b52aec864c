"""Error bars that include the uncertainty of calibrated parameters.

To first order, an estimated quantity has the error that it would have with the true parameters,
plus J times the parameters' error, where J is its derivative by them. The parameters were fitted to
residuals, which are independent of the first error. So with C their covariance, the quantity's
variance gains J C J^T, whether or not its own scan took part in the calibration.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcse.analysis.calibration.unknowns import Unknowns
from jaxcse.estimation import checks
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.inference.information import corrected
from jaxcse.measurements.scan import Measurements

POLAR = "vm", "va"  # The error bars of these follow from the derivative of the complex voltage.


class Posterior(NamedTuple):
    """What the scans have shown of the parameters."""

    estimator: Estimator
    unknowns: Unknowns
    values: np.ndarray  # (parameters,)
    covariance: np.ndarray  # (parameters, parameters)

    def diagnose(self, scan: Measurements, level: float, throw: bool) -> Diagnosis:
        """The diagnosis of a scan as it was read, with every error bar widened. Those of the
        taps and the common errors are in `_unknown_sigma`, and go with `Estimate._unknown`."""
        checks.check_call(setup_of(self.estimator), None, scan)
        scan = jax.device_get(scan)
        network, gain, bias = self.unknowns.apply(self.values)
        value, sigma = corrected(scan.value, scan.sigma, gain, bias)
        found = self.estimator.diagnose(
            scan.replace(value=value, sigma=sigma), network=network, level=level, throw=throw
        )
        if not found.estimate.converged:
            return found
        sigmas = {
            name.removesuffix("_sigma"): np.asarray(array)
            for name, array in vars(found).items()
            if name.endswith("_sigma") and array is not None
        }
        variances = {name: _squared_parts(sigma) for name, sigma in sigmas.items()}
        variances["injection"] = np.zeros(2 * len(found.vm_sigma))
        for change in self._changes(scan, [name for name in variances if name not in POLAR]):
            variances = {
                name: own + _squared_parts(change[name]) for name, own in variances.items()
            }
        added = jax.device_put(variances.pop("injection").view(complex))
        widened: dict[str, Any] = {
            f"{name}_sigma": jax.device_put(np.sqrt(own).view(sigmas[name].dtype))
            for name, own in variances.items()
        }
        return dataclasses.replace(found, **widened, _calibration_variance=added)

    def _changes(self, scan: Measurements, names: list[str]) -> Iterator[dict[str, np.ndarray]]:
        """For each column of a root of C, the changes that it brings to the magnitudes, to the
        angles, and to the estimate's fields that have these names."""
        new, gain, bias = self.unknowns.apply(self.values)
        network, slopes = new or self.estimator.network, self.unknowns.slopes(new)
        fixed = {"gain": gain, "bias": bias}
        arrays = {
            name: fixed[name] if name in fixed else getattr(network, name)
            for name, own in slopes.items()
            if own.nnz
        }

        def quantities(arrays: dict[str, Any]) -> dict[str, Array]:
            of_network = fixed | arrays
            meters = of_network.pop("gain"), of_network.pop("bias")
            value = corrected(scan.value, scan.sigma, *meters)[0]
            estimate = self.estimator(
                scan.replace(value=value, sigma=scan.sigma / abs(gain)),
                network=network.replace(**of_network),
                throw=False,
            )
            return {name: getattr(estimate, name) for name in ("voltage", *names)}

        found, along = jax.linearize(quantities, arrays)
        u = np.asarray(found["voltage"])
        for column in _root(self.covariance).T:
            change = jax.device_get(along({name: slopes[name] @ column for name in arrays}))
            relative = change.pop("voltage") / np.where(u == 0, 1, u)
            yield change | {"vm": abs(u) * relative.real, "va": relative.imag}


def _root(covariance: np.ndarray) -> np.ndarray:
    """A matrix L with L L^T = C. It is scaled first, since the parameters' units differ."""
    sigma = np.sqrt(np.diag(covariance))
    amounts, directions = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    return sigma[:, None] * directions * np.sqrt(amounts.clip(0))


def _squared_parts(array: np.ndarray) -> np.ndarray:
    """The squares of real numbers, or those of each complex number's two parts in turn."""
    return np.ascontiguousarray(array).view(float) ** 2
