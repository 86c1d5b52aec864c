"""The estimator: analysed once, then a pure JAX function of the numbers."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcse._compile import compiled, is_direct, is_staging, is_traced, now
from jaxcse._structure import concrete, like
from jaxcse._traced import BUILD_OUTSIDE, refuse_traced, refuse_unknown
from jaxcse.errors import InputError
from jaxcse.estimation import checks, failure
from jaxcse.estimation.alarm import estimate_and_warn
from jaxcse.estimation.batching import anyone
from jaxcse.estimation.grid import describe
from jaxcse.estimation.implicit import optimum
from jaxcse.estimation.memo import remember
from jaxcse.estimation.options import Options
from jaxcse.estimation.plan import make_plan
from jaxcse.estimation.presence import Scan, find_presence, matrix_size
from jaxcse.estimation.result import Estimate, Origin
from jaxcse.estimation.solve import Inputs
from jaxcse.estimation.status import Status
from jaxcse.estimation.uncertainty import Diagnosis, diagnose
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.scan import Measurements

_optimum = compiled(optimum, static=2)


class Estimator:
    """Analyses a network and the layout of a scan, and then estimates any scan of that layout.

    Args:
        method: "cec", the paper's complex equality-constrained estimator; "cne", complex normal
            equations with zero injections as pseudo-measurements; or "rec", the real estimator
            in polar form.
        zero_injection: "auto", "none", or the identifiers of the buses that inject nothing.
        reference: "auto" lets PMUs set an island's angles; "slack" always holds the slack's.
        backend: "native" for the C kernel, "jax" for pure JAX, or "auto" for the former on a CPU.
        tolerance: The iteration ends when a step changes no voltage by more, in per unit.
        max_iterations: The limit on the steps, those of a second attempt included.
        loss: "squared", or "huber", which is linear beyond `huber_threshold` sigmas.
        constraint: Zero injections hold the "current" at 0, or the "power". The default is the
            current for "cec", and the power for the other methods.
        weights: "sigma" for 1 / sigma^2, or "paper" for 1 on SCADA and 5 on PMU readings.
        pseudo_weight: Of a zero injection in "cne". By default 25 times that of a power reading.
        initial: "auto" takes a first step in polar form; "flat" starts the iteration flat.
        steps: "auto" guards the steps and reuses factors; "full" is textbook Gauss-Newton.

    >>> import jax, jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, jax.random.key(0))
    >>> estimator = jaxcse.Estimator(network, scan)
    >>> estimator(scan).voltage.shape
    (14,)
    """

    _keeps_factors = True

    def __init__(
        self,
        network: Network,
        scan: Measurements,
        *,
        method: str = "cec",
        zero_injection: str | Iterable[Identifier] = "auto",
        reference: str = "auto",
        backend: str = "auto",
        tolerance: float = 1e-6,
        max_iterations: int = 50,
        loss: str = "squared",
        huber_threshold: float = 3.0,
        constraint: str | None = None,
        weights: str = "sigma",
        pseudo_weight: float | None = None,
        initial: str = "auto",
        steps: str = "auto",
    ) -> None:
        constraint = constraint or ("current" if method == "cec" else "power")
        options = Options(
            method, reference, backend, tolerance, max_iterations, loss, huber_threshold,
            constraint, weights, pseudo_weight, initial, steps,
        )  # fmt: skip
        checks.check_types(network, scan)
        checks.check_single(network, scan)
        scan.layout.check_network(network.topology)
        refuse_unknown("Building an Estimator", BUILD_OUTSIDE, network=network, scan=scan)
        numbers, readings = jax.tree.map(
            lambda leaf: concrete(leaf, "Building an Estimator"), (network, Scan.of(scan))
        )
        rows = scan.layout, readings.value, readings.sigma
        checks.check_numbers(numbers, *rows)

        zeros = checks.zero_injection_buses(network.topology, zero_injection)
        checks.warn_of_busy_buses(numbers, zeros)
        self._plan = plan = make_plan(numbers, *rows, zeros, options)
        grid = describe(plan, numbers)
        with now():
            presence = find_presence(plan, grid, readings)
            checks.warn_of_idle_rows(plan, grid, presence, scan.layout, network.topology)
            memo = remember(plan, grid, readings, presence, self._keeps_factors)
            self._grid, self._memo, numbers = jax.device_put((grid, memo, numbers))
        self._origin, self._layout = Origin(plan, numbers), scan.layout
        self._matrix_size = matrix_size(plan, grid, presence)

    @property
    def network(self) -> Network:
        """The network that was analysed."""
        return self._origin.network

    @property
    def matrix_size(self) -> int:
        """The rows of Theorem 1's matrix for the analysed scan: two for each bus and each zero
        injection, and one for each held angle and each exact reading."""
        return self._matrix_size

    @property
    def kernel(self) -> str:
        """What factors the matrix on this machine: "avx2", "portable" or "jax"."""
        on_cpu = self._plan.options.backend == "native" or jax.default_backend() == "cpu"
        return (on_cpu and self._plan.solver.path) or "jax"

    def __call__(
        self,
        scan: Measurements,
        *,
        network: Network | None = None,
        start: ArrayLike | Estimate | None = None,
        throw: bool = True,
    ) -> Estimate:
        """Estimate a scan of the analysed layout, on a `network` of the analysed structure.

        `start` is an earlier estimate, or complex voltages. A failure raises, unless `throw` is
        false; `Estimate.status` then tells it. This works under `jit`, `vmap` and `grad`.
        """
        plan, inputs = self._plan, self._inputs(scan, network, start)
        staging = is_staging()
        found, outcome = _optimum(plan, staging, inputs)
        traced = staging or (not is_direct() and is_traced(found))
        # Few scans need the rescue, so if we can look first, it is compiled only when one does.
        if not staging and _read(anyone(outcome.needs_rescue) if traced else outcome.needs_rescue):
            found, outcome = _optimum(plan, True, inputs)
        if throw and traced:
            found = failure.raise_if_failed(found, outcome.status)
        elif throw and _read(outcome.status) != Status.CONVERGED:
            raise failure.explain(plan, inputs, network or self.network, scan.layout, outcome)

        return Estimate(
            voltage=found.voltage,
            status=outcome.status,
            iterations=outcome.iterations,
            factorizations=outcome.factorizations,
            steps=outcome.steps,
            objective=found.objective,
            residual=found.residual,
            used=outcome.used,
            degrees_of_freedom=outcome.degrees_of_freedom,
            last_iterate=outcome.last_iterate,
            scan=scan,
            _unknowns=found.x,
            _drift=outcome.drift,
            _aside=outcome.aside,
            _network=network,
            _origin=self._origin,
        )

    def diagnose(
        self,
        scan: Measurements,
        *,
        network: Network | None = None,
        start: ArrayLike | Estimate | None = None,
        level: float = 0.01,
        throw: bool = True,
    ) -> Diagnosis:
        """Estimate a scan, and find how sure the estimate is and which readings are suspect.

        `level` is the chi-square test's rate of false alarms. The other arguments are those of a
        call, and this too works under `jit`, `vmap` and `grad`.
        """
        refuse_traced("The chi-square test", level=level)
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}.")
        estimate = self(scan, network=network, start=start, throw=throw)
        return diagnose(estimate, self._inputs(scan, network, None), level)

    def _inputs(self, scan: Measurements, network: Network | None, start: Any) -> Inputs:
        checks.check_types(self.network if network is None else network, scan)
        checks.check_single(network, scan)
        if scan.layout.structure != self._layout.structure:
            raise InputError(
                "This scan's rows are not those that the Estimator analysed. Mark a missing "
                "reading with a value of NaN, or build a new Estimator."
            )
        if start is not None:
            voltage = start.voltage if isinstance(start, Estimate) else start
            start = like(
                "start", voltage, jax.ShapeDtypeStruct((self.network.n_buses,), jnp.complex128)
            )
            if start.ndim != 1:
                raise InputError(
                    f"start needs one voltage for each bus, but has shape {start.shape}."
                )
        if network is None:
            return Inputs(Scan.of(scan), self._grid, start, self._memo)
        if network.topology.structure != self.network.topology.structure:
            raise InputError(
                "This network's buses, branches or generators are not those that the Estimator "
                "analysed. Use network.replace(...), or build a new Estimator."
            )
        return Inputs(Scan.of(scan), jax.tree.map(_on_device, network), start, None)

    def __repr__(self) -> str:
        return (
            f"Estimator({self._plan.options.method}, {self.network.n_buses} buses, "
            f"{len(self._layout)} rows, matrix size {self.matrix_size}, {self.kernel} kernel)"
        )


def _read(scalar: jax.Array) -> Any:
    return bool(scalar) if isinstance(scalar, jax.core.Tracer) else np.asarray(scalar).item()


def _on_device(array: Any) -> jax.Array:
    return jax.device_put(array) if isinstance(array, np.ndarray) else array


class OneOffEstimator(Estimator):
    """Skips the work that only pays off over many scans."""

    _keeps_factors = False


def estimate(
    network: Network,
    scan: Measurements,
    *,
    start: ArrayLike | Estimate | None = None,
    throw: bool = True,
    **options: Any,
) -> Estimate:
    """Estimate one scan. The options are those of `Estimator`, which is the way to estimate many.

    Outside a JAX transform it warns if the readings cannot all be true, with the likely cause.

    >>> import jax, jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> bool(jaxcse.estimate(network, jaxcse.simulate(network, jax.random.key(0))).converged)
    True
    """
    estimator = OneOffEstimator(network, scan, **options)
    if is_direct():
        chosen = estimator._plan.options
        return estimate_and_warn(
            estimator, scan, chosen, throw=throw, varies_network=True, start=start
        )
    return estimator(
        scan, network=network if is_traced(network) else None, start=start, throw=throw
    )
