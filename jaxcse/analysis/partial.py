"""The estimate of the observable part of a network.

The readings that `observe` suggests are added as pseudo-readings: no flow, and 1 pu. Each is
critical, so it is met exactly, and cannot move anything that the real readings determine.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN
from jaxcse._compile import is_direct
from jaxcse._traced import concrete, refuse_traced
from jaxcse.analysis.alarm.warning import estimate_and_warn
from jaxcse.analysis.observability import Suggestion, survey
from jaxcse.errors import InputError, UnobservableError, quietly
from jaxcse.estimation import checks
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import OneOffEstimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import FeederTopology
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import Kind, Layout, Side, is_present, plain_layout
from jaxcse.measurements.scan import Measurements

PSEUDO_SIGMA = 0.02  # It shapes the path of the iteration, but not the optimum


class PartialEstimator:
    """Estimates what a scan determines, and puts NaN in the rest. The options are `Estimator`'s.

    A blind bus has NaN for its voltage, and so for each flow and injection that it enters. The
    residuals, the objective and the degrees of freedom are those of the scan's own rows. Later
    scans must have no reading that this one lacks. If no bus is observable, that is an error.

    Attributes:
        observability: What `observe` finds for the scan.
    """

    def __init__(self, network: Network, scan: Measurements, **options: Any) -> None:
        if isinstance(options.get("zero_injection"), Iterator):  # It may be needed twice
            options["zero_injection"] = list(options["zero_injection"])
        self._estimator = OneOffEstimator(network, scan, **options)
        self.observability, self._undetermined = survey(self._estimator, scan)
        self._layout, self._present = scan.layout, _present(scan)
        blind = self.observability.unobservable_buses
        if blind and len(blind) == sum(map(len, self.observability.islands)):
            raise UnobservableError(
                "No bus is observable. Look for a missing voltage reading, or for a reference bus "
                f"that no reading joins to the rest.\n{self.observability}",
                blind,
            )
        if blind:
            refuse_traced("An estimate with unobservable buses", network=network)
            pseudo = _pseudo_layout(network, self.observability.suggestions)
            self._padded_layout = scan.layout.followed_by(pseudo)
            with quietly():
                self._estimator = OneOffEstimator(network, self._padded(scan), **options)

    @property
    def network(self) -> Network:
        """The network that was analysed."""
        return self._estimator.network

    def __call__(self, scan: Measurements, *, throw: bool = True) -> Estimate:
        """As a call of an `Estimator`, but not under a JAX transform."""
        if self.observability.observable:
            return self._estimator(scan, throw=throw)
        return self._trimmed(self._estimator(self._padded(scan), throw=throw), scan)

    def diagnose(self, scan: Measurements, *, level: float = 0.01, throw: bool = True) -> Diagnosis:
        """As `Estimator.diagnose`, with NaN for the sigma of whatever is NaN in the estimate."""
        if self.observability.observable:
            return self._estimator.diagnose(scan, level=level, throw=throw)
        whole = self._estimator.diagnose(self._padded(scan), level=level, throw=throw)
        estimate = self._trimmed(whole.estimate, scan)
        if (sigma := whole.conductor_flow_sigma) is not None:
            sigma = _marked(sigma, np.isnan(estimate.conductor_flow))
        return dataclasses.replace(
            whole,
            estimate=estimate,
            conductor_flow_sigma=sigma,
            vm_sigma=_marked(whole.vm_sigma, np.isnan(estimate.voltage)),
            va_sigma=_marked(whole.va_sigma, np.isnan(estimate.voltage)),
            flow_from_sigma=_marked(whole.flow_from_sigma, np.isnan(estimate.flow_from)),
            flow_to_sigma=_marked(whole.flow_to_sigma, np.isnan(estimate.flow_to)),
            normalized_residual=_first(whole.normalized_residual, len(scan)),
            redundancy=_first(whole.redundancy, len(scan)),
            critical=_first(whole.critical, len(scan)),
        )

    def _padded(self, scan: Measurements) -> Measurements:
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
        return Measurements(self._padded_layout, value, sigma, scan.parameters)

    def _trimmed(self, whole: Estimate, scan: Measurements) -> Estimate:
        blind, (x, free) = self._undetermined[: self.network.n_buses], whole._solution
        marked = np.array(free)
        marked[np.asarray(whole._setup.plan.state_node)[np.flatnonzero(self._undetermined)]] = 1
        return dataclasses.replace(
            whole,
            voltage=_marked(whole.voltage, blind),
            last_iterate=_marked(whole.last_iterate, blind),
            residual=_first(whole.residual, len(scan)),
            used=_first(whole.used, len(scan)),
            scan=scan,
            _solution=(x, jax.device_put(marked)),
        )


def estimate_observable(
    network: Network, scan: Measurements, *, throw: bool = True, **options: Any
) -> Estimate:
    """Estimate the buses that a scan determines. The others, and their branches' flows, are NaN.

    The options are those of `Estimator`, and it warns as `estimate` does. For error bars, use
    `PartialEstimator.diagnose`.
    """
    estimator = PartialEstimator(network, scan, **options)
    if is_direct():
        chosen = estimator._estimator._setup.options
        return estimate_and_warn(estimator, scan, chosen, throw=throw, varies_network=False)
    return estimator(scan, throw=throw)


def _present(scan: Measurements) -> np.ndarray:
    return is_present(*(concrete(x, "A partial estimate") for x in (scan.value, scan.sigma)))


def _pseudo_layout(network: Network, suggestions: tuple[Suggestion, ...]) -> Layout:
    topology, rows = network.topology, []
    for kind, bus, branch, _ in suggestions:
        if isinstance(topology, FeederTopology) and branch is not None and bus is not None:
            at = topology.conductor(topology.branch_position[branch], topology.bus_position[bus])
            rows.append((Kind[kind.upper()], Side.FROM, int(at)))
        elif branch is not None:
            rows.append((Kind[kind.upper()], Side.FROM, topology.branch_position[branch]))
        elif bus is not None:
            rows.append((Kind[kind.upper()], Side.BUS, topology.bus_position[bus]))
    return plain_layout(topology, *np.array(rows, int).reshape(-1, 3).T)


def _marked(array: Array, unknown: np.ndarray) -> Array:
    return jax.device_put(np.where(unknown, UNKNOWN if np.iscomplexobj(array) else np.nan, array))


def _first(array: Array, count: int) -> Array:
    return jax.device_put(np.asarray(array)[:count])
