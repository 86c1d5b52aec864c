"""How far an estimate can be trusted."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcse._compile import eagerly, to_jax, uncompiled
from jaxcse._padding import pad, trim
from jaxcse.estimation import checks, reanalysis
from jaxcse.estimation.linearization import Linearized
from jaxcse.estimation.readout import unknown_sigmas
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.solved import Solved
from jaxcse.inference.covariance import injection_sigmas
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.groups import injection_group
from jaxcse.planning.plan import Inputs, Readings
from jaxcse.planning.setup import Setup, make_setup
from jaxcse.problem import network as traced
from jaxcse.reporting import energisation
from jaxcse.reporting.summary import as_html
from jaxcse.reporting.tables import to_frames
from jaxcse.solving.solution import Point, Report


# This is not an Equinox module, whose construction would work out every field of the estimate.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """How far an estimate can be trusted. In per unit and radians; NaN if the estimate failed.

    Attributes:
        estimate: The estimate itself.
        vm_sigma: The standard deviation of each bus's voltage magnitude.
        va_sigma: That of each bus's angle.
        flow_from_sigma: That of each branch's P at its from end, plus j times that of its Q.
        flow_to_sigma: The same at its to end.
        normalized_residual: Each row's residual over its own standard deviation. It is standard
            normal if all is well, and 0 where the row is critical or not used.
        redundancy: The share of a row's error that shows in its residual, from 0 to 1.
        critical: Whether a row is needed for observability, so that its error cannot be seen.
        normalized_multiplier: For each zero-injection bus, the normalised residual of P = 0 plus
            j times that of Q = 0; 0 at other buses. A large positive one points to a hidden load.
        level: The false-alarm rate of the chi-square test.
        conductor_flow_sigma: For a feeder, that of each of `Estimate.conductor_flow`; else None.
    """

    estimate: Estimate
    vm_sigma: Array
    va_sigma: Array
    flow_from_sigma: Array
    flow_to_sigma: Array
    normalized_residual: Array
    redundancy: Array
    critical: Array
    normalized_multiplier: Array
    level: float = dataclasses.field(metadata={"static": True})
    conductor_flow_sigma: Array | None = None
    _unknown_sigma: Array | None = None  # That of each further unknown, if there are any
    _to_regular_point: Array | None = None  # As in `Solution`
    _calibration_variance: Array | None = None  # (buses,) Added to that of each injection

    @property
    def injection_sigma(self) -> Array:
        """That of each bus's injected P, plus j times that of its Q. These need a wider factor than
        the other error bars, so each read works them out, and the first analyses that factor."""
        function: Callable[..., Array] = _injection_sigma
        for _ in range(self.vm_sigma.ndim - 1):
            function = jax.vmap(function)
        sigma = function(self.estimate, self._to_regular_point)
        if (more := self._calibration_variance) is not None:
            sigma = uncompiled(_widened, sigma, more)
        unknown = self.vm_sigma, self.estimate.injection  # Where either is NaN, so is the result.
        return uncompiled(lambda sigma, a, b: sigma + 0 * (a + b), sigma, *unknown)

    @property
    def tap_sigma(self) -> Array:
        """That of each `Estimate.tap`. A tap that the readings cannot see has its prior's."""
        return trim(self._by_unknown, self.estimate._setup.circuit.unknowns.n_taps)

    @property
    def common_error_sigma(self) -> Array:
        """That of each of `Estimate.common_errors`. An unseen error has its prior's."""
        unknowns = self.estimate._setup.circuit.unknowns
        return trim(self._by_unknown, unknowns.n_errors, len(unknowns.branch))

    @property
    def _by_unknown(self) -> Array:
        return trim(self.vm_sigma, 0) if self._unknown_sigma is None else self._unknown_sigma

    @property
    def chi_square(self) -> Array:
        """The test's statistic: the objective."""
        return self.estimate.objective

    @property
    def degrees_of_freedom(self) -> Array:
        """Those of the test, which are the estimate's."""
        return self.estimate.degrees_of_freedom

    @property
    def p_value(self) -> Array:
        """The chance of so large a `chi_square` if the sigmas and the network are right."""
        return self.estimate.p_value

    @property
    def passed(self) -> Array:
        """Whether the chi-square test finds no bad data at this `level`, the readings on open
        branches and dead buses are about 0, and each running generator has a voltage."""
        arrays = self.p_value, energisation.agrees(self.estimate)
        return uncompiled(lambda chance, agrees: (chance >= self.level) & agrees, *arrays)

    def to_frames(self) -> Any:
        """The estimate's data frames, with the error bars and the normalised residuals."""
        return to_frames(self.estimate, self)

    def __repr__(self) -> str:
        return f"Diagnosis of {self.estimate!r}"

    def _repr_html_(self) -> str | None:
        return as_html(self.estimate, self)


def diagnose(solved: Solved, level: float) -> Diagnosis:
    setup, found = solved.setup, Linearized(reanalysis.for_error_bars(solved)).statistics()
    buses, rows = setup.network.n_buses, len(solved.scan)
    counts = buses, buses, buses, rows, rows, rows  # The last field, of the flows, follows below.
    arrays = dict(zip(found._fields, map(trim, found[:-1], counts), strict=False))
    for name, (which, count, first) in setup.circuit.flow_places.items():
        arrays[f"{name}_sigma"] = trim(found.flow_sigmas[which], count, first)
    arrays["_to_regular_point"] = to_jax(solved.solution.to_regular_point)
    further = unknown_sigmas(setup, found.vm_sigma)
    return Diagnosis(Estimate._of(solved), level=level, _unknown_sigma=further, **arrays)


def _injection_sigma(estimate: Estimate, to_regular_point: Array) -> Array:
    """The same problem at the same state, in the plan that has room for the injections."""
    setup, scan = estimate._setup, estimate.scan
    wide = _with_injections(setup)
    plan, (analysed, admittances, switching) = wide.plan, wide.inputs
    coefficients = wide.flow_coefficients
    if (network := estimate._network) is not None:
        own, load = wide.circuit.parameters(network), pad(network.load, wide.circuit.capacity)
        admittances = traced.admittances(plan, wide.network_plan, own)
        coefficients = traced.flow_coefficients(plan, wide.network_plan, own)
        switching = traced.switching(wide.network_plan, own.in_service, own.shift, load)

    # The scan of a `PartialEstimator` lacks its pseudo-readings, which are as they were analysed.
    def whole(given: Any, analysed: Any) -> Any:
        return given.__array_namespace__().concat([given, analysed[len(given) :]])

    value = uncompiled(whole, scan.value, analysed.value)
    sigma = uncompiled(whole, scan.sigma, analysed.sigma)
    readings = Readings(value, sigma, scan.parameters, scan.common_sigma)
    if wide.sigma_range.is_tight:
        plan = reanalysis.softened(wide, plan, readings)

    node = np.zeros(len(plan.role), int)  # No multiplier's value enters the matrix.
    new, old = (np.asarray(each.plan.state_node)[: each.circuit.n_states] for each in (wide, setup))
    node[new] = old
    states = (uncompiled(lambda x: x[node], x) for x in (estimate._solution[0], to_regular_point))
    report = Report._make([estimate.status, *[None] * (len(Report._fields) - 1)])
    point = Point._make([Inputs(readings, admittances, switching), *states, report, None])
    return trim(injection_sigmas(wide, plan, coefficients, point), setup.circuit.n_buses)


@lru_cache(maxsize=2)
def _with_injections(setup: Setup) -> Setup:
    rows = len(setup.layout)
    with eagerly():
        value, sigma = (trim(array, rows) for array in setup.readings[:2])
        found = reanalysis.arguments(setup, Measurements(setup.layout, value, sigma))
        network, scan = jax.device_get((setup.network, found["scan"]))
        zeros = checks.zero_injection_buses(network.topology, found.get("zero_injection", "auto"))
        return make_setup(network, scan, zeros, setup.options, last_group=injection_group)


def _widened(sigma: Any, variance: Any) -> Any:
    return (sigma.real**2 + variance.real) ** 0.5 + 1j * (sigma.imag**2 + variance.imag) ** 0.5
