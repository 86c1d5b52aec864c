"""The estimate of the observable part of a network.

The readings that `observe` suggests are added as pseudo-readings, of no flow or of 1 pu. Each
is critical, so it is met exactly, and cannot move anything that the real readings determine.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN
from jaxcse._compile import eagerly
from jaxcse._traced import concrete, is_traced, refuse_traced
from jaxcse.analysis.alarm import estimate_and_warn
from jaxcse.analysis.observability import Suggestion, survey
from jaxcse.errors import InputError, UnobservableError, quietly
from jaxcse.estimation import checks
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import OneOffEstimator
from jaxcse.estimation.result import Estimate, without_states
from jaxcse.grid.network import Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Layout, Side, is_present, plain_layout
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options

PSEUDO_SIGMA = 0.02  # This sigma shapes the path of the iteration, but not the optimum


class PartialEstimator:
    """Estimates what a scan determines, and puts NaN in the rest. The options are `Estimator`'s.

    An unobservable bus has NaN for its voltage, and for each flow and injection that it enters.
    The residuals, the objective and the degrees of freedom are those of the scan's own rows. Later
    scans must have no reading that the first scan lacks. If no bus is observable, that is an error.

    Attributes:
        observability: What `observe` finds for the scan.
    """

    def __init__(self, network: Network, scan: Measurements, **options: Any) -> None:
        if isinstance(options.get("zero_injection"), Iterator):  # Two estimators may read it
            options["zero_injection"] = list(options["zero_injection"])
        self._estimator = OneOffEstimator(network, scan, **options)
        self.observability, self._undetermined = survey(self._estimator, scan)
        self._layout, self._present = scan.layout, _present(scan)
        unobservable = self.observability.unobservable_buses
        if unobservable and len(unobservable) == sum(map(len, self.observability.islands)):
            raise UnobservableError(
                "No bus is observable. Look for a missing voltage reading, or for a reference bus "
                f"that no reading joins to the rest.\n{self.observability}",
                unobservable,
            )
        if unobservable:
            refuse_traced("An estimate with unobservable buses", network=network)
            pseudo = _pseudo_layout(network, self.observability.suggestions)
            self._padded_layout = scan.layout.followed_by(pseudo)
            with quietly():
                self._estimator = OneOffEstimator(network, self._padded(scan), **options)

    @property
    def network(self) -> Network:
        """The network that was analysed."""
        return self._estimator.network

    @property
    def options(self) -> Options:
        """As `Estimator.options`."""
        return self._estimator.options

    def __call__(self, scan: Measurements, *, throw: bool = True) -> Estimate:
        """Estimate a scan as an `Estimator` does, but not under a JAX transform."""
        if self.observability.observable:
            return self._estimator(scan, throw=throw)
        return self._trimmed(self._estimator(self._padded(scan), throw=throw), scan)

    def diagnose(self, scan: Measurements, *, level: float = 0.01, throw: bool = True) -> Diagnosis:
        """Diagnose a scan as an `Estimator` does. The sigma of an unknown quantity is NaN."""
        if self.observability.observable:
            return self._estimator.diagnose(scan, level=level, throw=throw)
        whole = self._estimator.diagnose(self._padded(scan), level=level, throw=throw)
        estimate = self._trimmed(whole.estimate, scan)
        if (sigma := whole.conductor_flow_sigma) is not None:
            sigma = _with_nan(sigma, np.isnan(estimate.conductor_flow))
        return dataclasses.replace(
            whole,
            estimate=estimate,
            conductor_flow_sigma=sigma,
            vm_sigma=_with_nan(whole.vm_sigma, np.isnan(estimate.voltage)),
            va_sigma=_with_nan(whole.va_sigma, np.isnan(estimate.voltage)),
            flow_from_sigma=_with_nan(whole.flow_from_sigma, np.isnan(estimate.flow_from)),
            flow_to_sigma=_with_nan(whole.flow_to_sigma, np.isnan(estimate.flow_to)),
            normalized_residual=_first_rows(whole.normalized_residual, len(scan)),
            redundancy=_first_rows(whole.redundancy, len(scan)),
            critical=_first_rows(whole.critical, len(scan)),
        )

    def _padded(self, scan: Measurements) -> Measurements:
        """The scan, followed by the pseudo-readings that make the whole network observable."""
        checks.check_types(self.network, scan)
        checks.check_single(None, scan)
        refuse_traced("An estimate with unobservable buses", scan=scan)
        same_rows = scan.layout.structure == self._layout.structure
        if not same_rows or (_present(scan) & ~self._present).any():
            raise InputError(
                "This scan has readings that the analysed one lacks, so another part of the "
                "network may be observable. Build a new PartialEstimator."
            )
        kind = self._padded_layout.kind[len(scan) :]
        value = jax.device_put(np.append(scan.value, kind == Kind.VM))
        sigma = jax.device_put(np.append(scan.sigma, np.full(len(kind), PSEUDO_SIGMA)))
        return Measurements(self._padded_layout, value, sigma, scan.parameters, scan.common_sigma)

    def _trimmed(self, whole: Estimate, scan: Measurements) -> Estimate:
        """The estimate of a padded scan, without the pseudo-readings and what only they fix."""
        return dataclasses.replace(
            without_states(whole, self._undetermined),
            residual=_first_rows(whole.residual, len(scan)),
            used=_first_rows(whole.used, len(scan)),
            scan=scan,
        )


def estimate_observable(
    network: Network, scan: Measurements, *, throw: bool = True, **options: Any
) -> Estimate:
    """Estimate the buses that a scan determines. The others, and their branches' flows, are NaN.

    The options are those of `Estimator`, and it warns as `estimate` does. For error bars, use
    `PartialEstimator.diagnose`.
    """
    estimator = PartialEstimator(network, scan, **options)
    if is_traced((network, scan)):
        return estimator(scan, throw=throw)
    with eagerly():
        return estimate_and_warn(estimator, scan, throw=throw)


def _present(scan: Measurements) -> np.ndarray:
    """Whether each row has a reading: (rows,)."""
    return is_present(*(concrete(x, "A partial estimate") for x in (scan.value, scan.sigma)))


def _pseudo_layout(network: Network, suggestions: tuple[Suggestion, ...]) -> Layout:
    """The layout with one row for each suggested reading."""
    topology, rows = network.topology, []
    links = {topology.link_cells(k): k for k in range(len(topology.links[0]))}
    for kind, bus, branch, side in suggestions:
        if branch is not None:
            rows.append((Kind[kind.upper()], Side.FROM, links[bus, branch, side]))
        elif bus is not None:
            rows.append((Kind[kind.upper()], Side.BUS, topology.bus_position[bus]))
    return plain_layout(topology, *np.array(rows, int).reshape(-1, 3).T)


def _with_nan(array: Array, unknown: np.ndarray) -> Array:
    return jax.device_put(np.where(unknown, UNKNOWN if np.iscomplexobj(array) else np.nan, array))


def _first_rows(array: Array, count: int) -> Array:
    return jax.device_put(np.asarray(array)[:count])
