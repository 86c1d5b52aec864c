"""The estimator: analysed once, then a pure JAX function of the numbers."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcse._arrays import constant
from jaxcse._compile import eagerly, to_numpy_if_on_cpu, uncompiled
from jaxcse._padding import pad
from jaxcse._structure import like
from jaxcse._traced import BUILD_OUTSIDE, concrete, is_traced, refuse_traced, refuse_unknown
from jaxcse.errors import InputError, quietly
from jaxcse.estimation import checks, failure, reanalysis, statistics
from jaxcse.estimation.cache import empty_cache, filled_cache
from jaxcse.estimation.counts import count_parts
from jaxcse.estimation.diagnosis import Diagnosis, diagnose
from jaxcse.estimation.linearization import Linearization, linearize
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.solved import Solved
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options, checked_taps
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Admittances, Inputs, Plan, Readings, Switching
from jaxcse.planning.setup import Setup, make_setup
from jaxcse.problem import network as traced
from jaxcse.problem.cache import Cache
from jaxcse.solving.absolute.solve import absolute_optimum
from jaxcse.solving.implicit import optimum
from jaxcse.solving.loop.start import Start
from jaxcse.solving.routes import differentiable


class Estimator(eqx.Module):
    """Analyses a network and the layout of a scan, and then estimates any scan of that layout.

    Args:
        method: "cec", the complex equality-constrained estimator of the paper by Džafić, Jabr and
            Pal; "cne", complex normal equations with zero injections as pseudo-measurements; or
            "rec", the real estimator in polar form.
        zero_injection: "auto", "none", or the identifiers of the buses that inject nothing.
        taps: The taps that are estimated with the voltages: "auto" for those of a feeder's
            controlled regulators, "none", or the identifiers of branches. Each has a prior as wide
            as its range, or of 0.1; a dictionary gives each branch a sigma of your own. Unless
            this is "none", a feeder's controlled capacitors are unknown too.
        reference: "auto" lets PMUs set an island's angles; "slack" always holds the slack's.
        backend: "native" for the C kernel, "jax" for pure JAX, or "auto" for the former on a CPU.
        tolerance: Bounds the last step, and the error that it leaves, in per unit.
        max_iterations: The limit on the steps, those of a second attempt included.
        loss: "squared"; "huber", which is linear beyond `huber_threshold` sigmas; or "absolute",
            the sum of the weighted residuals' sizes, which has no derivatives or error bars.
        constraint: Zero injections hold the "current" at 0, or the "power". The default is the
            current for "cec", and the power for the other methods.
        weights: "sigma" for 1 / sigma^2, or "paper" for 1 on SCADA and 5 on PMU readings.
        pseudo_weight: Of a zero injection in "cne". By default 25 times that of a power reading.
        initial: "auto" takes a first step in polar form; "flat" starts the iteration flat.
        steps: "auto" guards the steps and reuses factors; "full" is textbook Gauss-Newton.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, 0)
    >>> estimator = jaxcse.Estimator(network, scan)
    >>> estimator(scan).voltage.shape
    (14,)
    """

    _setup: Setup = eqx.field(static=True)
    _plan: Plan
    _admittances: Admittances
    _switching: Switching
    _start: Start
    _cache: Cache
    _traced_network: Network | None  # The network, if the estimator was built under `grad`
    _fingerprint: jax.Array  # `Setup.fingerprint`, which tells arrays of another estimator apart

    _fills_cache: ClassVar[bool] = True
    _is_power_flow: ClassVar[bool] = False

    def __init__(
        self,
        network: Network,
        scan: Measurements,
        *,
        method: str = "cec",
        zero_injection: str | Iterable[Identifier] = "auto",
        taps: str | Iterable[Identifier] | Mapping[Identifier, float] = "auto",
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
            constraint, weights, pseudo_weight, initial, steps, checked_taps(taps),
        )  # fmt: skip
        checks.check_types(network, scan)
        checks.check_single(network, scan)
        scan.layout.check_network(network.topology)
        refuse_unknown("Building an Estimator", BUILD_OUTSIDE, network=network, scan=scan)
        if method == "cne" and weights == "sigma" and pseudo_weight is None:
            refuse_traced("The default pseudo_weight", "Give one.", **{"scan.sigma": scan.sigma})
        self._traced_network = network if is_traced(network) else None
        network, scan = jax.tree.map(
            lambda x: concrete(x, "Building an Estimator"), (network, scan)
        )
        checks.check_numbers(network, scan)
        zeros = checks.zero_injection_buses(network.topology, zero_injection)
        checks.warn_of_busy_buses(network, zeros)

        with eagerly():
            setup = make_setup(network, scan, zeros, options, self._is_power_flow)
            self._setup = setup
            self._plan, self._admittances = setup.plan, setup.admittances
            self._switching, self._start = setup.switching, _cold_start(setup)
            cache = filled_cache(setup, self._start) if self._fills_cache else empty_cache(setup)
            self._cache, self._fingerprint = jax.device_put(cache), constant(setup.fingerprint)
            checks.warn_of_idle_rows(setup, scan, lambda: count_parts(setup).used)

    @property
    def network(self) -> Network:
        """The network that was analysed."""
        return self._traced_network or self._setup.network

    @property
    def options(self) -> Options:
        """The keyword arguments that it was built with, but for `zero_injection`, as attributes."""
        return self._setup.options

    @property
    def tap_ids(self) -> tuple[Identifier, ...]:
        """The branch of each tap that is estimated, in the order of `Estimate.tap`."""
        return tuple(self.network.branch_ids[k] for k in self._setup.circuit.unknowns.taps)

    @property
    def matrix_size(self) -> int:
        """The rows of the KKT matrix for the analysed scan: two for each bus and each zero
        injection, and one for each held angle and each exact reading. Taps, common errors and
        a bus of more than 64 branches add their own."""
        found, eliminated = count_parts(self._setup), self._setup.options.method == "cne"
        states = self._setup.circuit.n_states - len(self._setup.circuit.couplers)
        return 2 * states + int(found.exact) + int(found.held) * (not eliminated)

    @property
    def kernel(self) -> str:
        """What factors the matrix on this machine: "avx2", "portable" or "jax"."""
        return self._plan.solver.path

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
        return Estimate._of(_solve(self, scan, network, start, throw))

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
        statistics.require_error_bars("diagnose", self._setup.options)
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}.")
        return diagnose(_solve(self, scan, network, start, throw), level)

    def covariance(
        self,
        scan: Measurements,
        quantity: Callable[[Estimate], Any],
        *,
        network: Network | None = None,
        start: ArrayLike | Estimate | None = None,
        throw: bool = True,
    ) -> jax.Array:
        """The (k, k) covariance of `quantity(estimate)`, from the linearisation of `diagnose`.

        `quantity` is a JAX function that gives k reals: an array, or a list of arrays, which are
        flattened and joined. Each costs one solve. The other arguments are those of a call, and
        this too works under `jit`, `vmap` and `grad`.

        >>> import jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scan = jaxcse.simulate(network, 0)
        >>> jaxcse.Estimator(network, scan).covariance(scan, lambda e: e.flow_from[:3].real).shape
        (3, 3)
        """
        return statistics.covariance(_solve(self, scan, network, start, throw), quantity)

    def linearize(
        self,
        scan: Measurements,
        *,
        network: Network | None = None,
        start: ArrayLike | Estimate | None = None,
        throw: bool = True,
    ) -> Linearization:
        """Estimate a scan, and give the Jacobian and the voltages' covariance at the optimum.

        The arguments are those of a call, and this too works under `jit`, `vmap` and `grad`.

        >>> import jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scan = jaxcse.simulate(network, 0)
        >>> jaxcse.Estimator(network, scan).linearize(scan).jacobian.shape
        (45, 28)
        """
        statistics.require_error_bars("linearize", self._setup.options)
        return linearize(_solve(self, scan, network, start, throw))

    def log_likelihood(
        self,
        scan: Measurements,
        *,
        network: Network | None = None,
        start: ArrayLike | Estimate | None = None,
        throw: bool = True,
    ) -> jax.Array:
        """The log of the readings' density, with the state integrated out by Laplace's method.

        It is -objective / 2 - sum(log(sigma)) - logdet(G) / 2, over the rows that are used and with
        G the gain on the feasible directions, up to a term free of `value` and `sigma`. Maximise it
        to learn sigmas, or the parameters of `network`: G keeps those that were analysed. The
        arguments are those of a call, and it has derivatives of any order.

        >>> import jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scan = jaxcse.simulate(network, 0)
        >>> likelihood = jaxcse.Estimator(network, scan).log_likelihood
        >>> bool(likelihood(scan) > likelihood(scan.replace(sigma=3 * scan.sigma)))
        True
        """
        solved = _solve(self, scan, network, start, throw)
        same = self if solved.setup is self._setup else _reanalysed(self, scan)
        return statistics.log_likelihood(solved, lambda on: _as_analysed(same, scan, on, start))

    # Estimators compare by identity, so that one can be a static argument of `jax.jit`.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return (
            f"Estimator({self._setup.options.method}, {self.network.n_buses} buses, "
            f"{len(self._setup.layout)} rows, matrix size {self.matrix_size}, {self.kernel} kernel)"
        )


class OneOffEstimator(Estimator):
    """Skips the work that only pays off over many scans."""

    _fills_cache: ClassVar[bool] = False

    def __init__(self, network: Network, scan: Measurements, **options: Any) -> None:
        super().__init__(network, scan, **options)


def setup_of(estimator: Estimator) -> Setup:
    """What planning found, for an analysis that needs the places of the meters and the nodes."""
    return estimator._setup


def estimate_as_analysed(
    estimator: Estimator, scan: Measurements, network: Network | None, throw: bool
) -> Estimate:
    """An unchecked call that never analyses anew, so its estimate has the places of `setup_of`."""
    return Estimate._of(_checked(_as_analysed(estimator, scan, network, None), throw))


def _solve(
    estimator: Estimator,
    scan: Measurements,
    network: Network | None,
    start: ArrayLike | Estimate | None,
    throw: bool,
) -> Solved:
    """This is not a method, since Equinox takes a tenth of a millisecond to bind one."""
    network = estimator._traced_network if network is None else network
    checks.check_call(estimator._setup, network, scan)
    if reanalysis.is_needed(estimator._setup, scan):
        return _checked(_as_analysed(_reanalysed(estimator, scan), scan, network, start), throw)
    solved = _as_analysed(estimator, scan, network, start)
    if reanalysis.may_help(solved.setup, scan, status := solved.solution.report.status):
        again = _as_analysed(_reanalysed(estimator, scan), scan, network, start)
        solved = again if reanalysis.has_helped(status, again.solution.report.status) else solved
    return _checked(solved, throw)


def _reanalysed(estimator: Estimator, scan: Measurements) -> Estimator:
    with quietly(), eagerly():
        return OneOffEstimator(**reanalysis.arguments(estimator._setup, scan))


def _as_analysed(
    estimator: Estimator,
    scan: Measurements,
    network: Network | None,
    start: ArrayLike | Estimate | None,
) -> Solved:
    setup, plan, cache = estimator._setup, estimator._plan, estimator._cache
    first = estimator._start if start is None else _given_start(setup, estimator._start, start)
    if network is None:
        admittances, switching = estimator._admittances, estimator._switching
    else:
        admittances, switching = _describe(setup, plan, network)
        cache = cache.for_another_network(is_switched=switching is not setup.switching)
    admittances = checks.check_fingerprint(setup, estimator._fingerprint, admittances)
    parameters = jax.tree.map(_with_type, scan.parameters)
    readings = Readings(_held(scan.value), _held(scan.sigma), parameters)
    if len(scan.layout.common):
        admittances = _invalid_unless_in_range(scan, admittances)
        readings = readings._replace(common_sigma=jax.tree.map(_held, scan.common_sigma))
    inputs = Inputs(readings, admittances, switching)
    if setup.sigma_range.is_tight:
        plan = reanalysis.softened(setup, plan, inputs.readings)

    solution = optimum(setup, plan, inputs, first, cache, buses=setup.circuit.n_buses)
    if setup.options.loss == "absolute":
        squares = solution._replace(voltage=solution.x)  # Padded, so that sizes share a program
        solution = absolute_optimum(setup, plan, pad_inputs(plan, inputs), squares)
    return Solved(setup, plan, inputs, solution, scan, network)


def _checked(solved: Solved, throw: bool) -> Solved:
    setup, solution = solved.setup, solved.solution
    if throw and is_traced(solution.report.status):
        return solved.with_fields(solution=failure.raise_if_failed(solution))
    if throw and np.asarray(solution.report.status):
        network = solved.network or setup.network
        raise failure.explain(setup, solved.inputs, network, solved.scan, solution)
    return solved


def _invalid_unless_in_range(scan: Measurements, admittances: Admittances) -> Admittances:
    """The common errors' sigmas may be traced, so one that is out of range becomes a status."""
    sigma, count = scan.common_sigma, len(scan.layout.common)
    if sigma is None or sigma.shape != (count,):
        raise InputError(
            f"An estimator takes one scenario, whose common_sigma must have the shape ({count},)."
        )
    valid = uncompiled(
        lambda own, valid: valid & ((own >= 0) & (own < np.inf)).all(), sigma, admittances.valid
    )
    return admittances._replace(valid=valid)


def _with_type(leaf: ArrayLike) -> ArrayLike:
    """`eqx.tree_at` can put a Python number where a program expects an array."""
    return np.asarray(leaf) if np.isscalar(leaf) else leaf


def _held(column: jax.Array) -> jax.Array:
    """Fields are worked out when they are read, and by then the user may have changed or donated
    the array. A view keeps a JAX array's memory as it is."""
    view = to_numpy_if_on_cpu(column)
    return view.copy() if isinstance(view, np.ndarray) and view.flags.writeable else view


# As programs, these take a batch one network at a time, which then stays in a CPU's cache.
_admittances = differentiable(traced.admittances, factors=False)
_switching = differentiable(lambda _, *arguments: traced.switching(*arguments), factors=False)


def _describe(setup: Setup, plan: Plan, network: Network) -> tuple[Admittances, Switching]:
    """The numbers of a network that is passed to a call. The analysed islands serve if they can."""
    parameters, switching = setup.circuit.parameters(network), setup.switching
    names = ["load", *(n for n in ("in_service", "shift") if n in network.topology.circuit_arrays)]
    given, analysed = ([getattr(each, name) for name in names] for each in (network, setup.network))
    if is_traced(given) or not all(map(np.array_equal, given, analysed)):
        load = pad(network.load, setup.circuit.capacity)
        switching = _switching(
            setup, plan, setup.network_plan, parameters.in_service, parameters.shift, load
        )
    return _admittances(setup, plan, setup.network_plan, parameters), switching


def _cold_start(setup: Setup) -> Start:
    by_bus, by_node = (np.zeros(n, complex) for n in (setup.circuit.capacity, len(setup.plan.role)))
    first_step = setup.options.steps if setup.plan.linear else setup.options.initial
    flags = np.True_, np.bool_(first_step == "auto")
    return jax.device_put(Start._make([by_bus, *flags, by_node, np.False_]))


def _given_start(setup: Setup, cold: Start, start: ArrayLike | Estimate) -> Start:
    buses = jax.ShapeDtypeStruct((setup.circuit.n_buses,), jnp.complex128)
    voltage = like("start", start.voltage if isinstance(start, Estimate) else start, buses)
    if voltage.ndim != 1:
        raise InputError(f"start needs one voltage for each bus, but has shape {voltage.shape}.")
    is_needless = setup.plan.linear and setup.options.steps == "auto"
    voltage = pad(voltage, setup.circuit.capacity)
    return cold._replace(
        voltage=voltage, is_flat=constant(False), takes_first_step=constant(is_needless)
    )
