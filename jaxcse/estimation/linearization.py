"""The problem, linearised at an estimate.

`Linearized` is the one way from an `Estimate` to inference/. Error bars, the likelihood,
calibration, the identification of errors and the choice of meters all go through it. Its arrays are
padded, as the plan's are. `Linearization` is the part of it that users get.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Integral

import jax
import numpy as np
import scipy.sparse as sparse
from jax import Array
from jax.typing import ArrayLike

from jaxcse._compile import uncompiled
from jaxcse._keys import as_key
from jaxcse._padding import pad, padded, standard_size
from jaxcse._structure import like
from jaxcse._traced import refuse_traced
from jaxcse.errors import EstimationError, InputError
from jaxcse.estimation.reanalysis import for_error_bars
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.solved import Solved
from jaxcse.grid.network import Network, port_matrix
from jaxcse.inference import covariance, jacobian, likelihood, posterior, propagation, response
from jaxcse.inference.factored import Covariance
from jaxcse.inference.information import Evidence, Slopes, Sparsity, Trial, weigh_evidence
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.padding import pad_scan
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.problem.network import flow_coefficients
from jaxcse.solving.solution import Point

MOST_DRAWN = 2**27  # Draws times buses. So many take 2 GB, and are copied once.


@dataclasses.dataclass(frozen=True)
class Linearized:
    _solved: Solved

    @classmethod
    def at(cls, estimate: Estimate) -> "Linearized":
        """The estimate must come straight from a call, and not out of a transform."""
        return cls(vars(estimate)["_solved"])

    def statistics(self) -> covariance.Statistics:
        """The error bars, and the normalised residuals."""
        solved, setup = self._solved, self._solved.setup
        circuit, of_flows = setup.circuit, setup.flow_coefficients
        if solved.network is not None:
            parameters = circuit.parameters(solved.network)
            of_flows = flow_coefficients(solved.plan, setup.network_plan, parameters)
        return covariance.statistics(setup, solved.plan, of_flows, circuit.flow_sums, solved.point)

    def covariance(self, by_state: Array, by_reading: Array) -> Array:
        """(k, k) The covariance of k quantities, from their gradients by x and by the readings."""
        solved = self._solved
        return propagation.propagate(solved.setup, solved.plan, solved.point, by_state, by_reading)

    def normalisation(self) -> Array:
        """All of the log of the scan's likelihood but its objective."""
        solved = self._solved
        return likelihood.normalisation(solved.setup, solved.plan, solved.point)

    def evidence(
        self,
        as_read: Measurements,
        network: Network | None,
        gain: np.ndarray,
        bias: np.ndarray,
        slopes: dict[str, Slopes],
        sparsity: Sparsity,
        columns: int,
        passes: int,
    ) -> Evidence:
        """What the scan says of some parameters, in NumPy: see inference/information.py.

        The estimate must be that of the scan `as_read` on this `network`, after its readings were
        corrected for this `gain` and this `bias`.
        """
        solved, setup, rows = self._solved, self._solved.setup, len(self._solved.plan.row_place)
        parameters = setup.parameters if network is None else setup.circuit.parameters(network)
        trial = Trial(parameters, padded(gain, rows, 1), padded(bias, rows), slopes)
        inputs = solved.inputs._replace(readings=pad_scan(solved.plan, as_read))
        given = setup.network_plan, Point.of(inputs, solved.solution), trial, sparsity
        counts = np.int32(columns), np.int32(passes)
        return jax.device_get(weigh_evidence(setup, solved.plan, *given, *counts))

    def response(self, flat: bool) -> tuple[response.Response, Callable[[np.ndarray], Array]]:
        """How the objective answers a change e of the weighted residuals, and the function from e
        to S e: see inference/response.py. For a failed estimate, ask at the `flat` start."""
        solved = self._solved
        factored, found = response.linearise(
            solved.plan, solved.inputs, solved.solution.x, np.bool_(flat)
        )
        return jax.device_get(found), partial(response.respond, solved.plan, factored)

    def factored(self) -> Covariance:
        """The covariance of the state, for many products with it."""
        solved = self._solved
        return Covariance.at(solved.plan, solved.point, solved.setup.circuit.n_states)

    def state(self) -> jacobian.State:
        """The estimated state, at which inference/jacobian.py differentiates any rows."""
        solved = self._solved
        return _state(solved.setup, solved.network, solved.point)

    def held_angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The buses that hold an angle until a PMU reads one in their island, and each bus's
        island, (buses,)."""
        solved, buses = self._solved, self._solved.setup.circuit.n_buses
        switching, masks = jax.device_get((solved.inputs.switching, solved.solution.masks))
        node = np.asarray(solved.plan.state_node)[:buses]
        is_held = switching.holds_angle[:buses] & (masks.freedom[node] > 0)
        is_held &= ~masks.has_pmu_reference[node] & (solved.setup.options.reference == "auto")
        return np.flatnonzero(is_held), switching.reference[:buses]


def _state(setup: Setup, network: Network | None, point: Point) -> jacobian.State:
    circuit = setup.circuit
    matrix = port_matrix(circuit, circuit.parameters(network or setup.network))
    node = np.asarray(setup.plan.state_node)[: circuit.n_states]
    is_live = np.asarray(point.masks.freedom)[node[: circuit.n_buses]] > 0
    return jacobian.State(circuit, matrix, matrix @ np.asarray(point.x)[node], is_live)


# This is not an Equinox module, whose construction would work out every field of the estimate.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """The linear algebra at an estimate, from `Estimator.linearize`.

    A complex array with an entry for each bus stands for the pairs of its real and imaginary parts.
    The covariance is that of `Estimator.diagnose`: it has the zero injections, the held angles and
    the uncertainty of any taps and common errors. It is NaN if the estimate failed.

    Attributes:
        estimate: The optimum at which the problem is linearised.
    """

    estimate: Estimate
    _plan: Plan
    _point: Point

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """(rows, 2 * buses) Each row's derivative by the voltages' real parts, and then by their
        imaginary parts. It has no weights, and an absent row has its derivative too. Taps, common
        errors and the current of a branch that has no impedance stay at their estimates."""
        self._check_single()
        setup, scan, network = self.estimate._setup, self.estimate.scan, self.estimate._network
        refuse_traced("A Jacobian in SciPy", scan=scan, network=network, start=self._point.x)
        if np.asarray(self.estimate.status):
            raise EstimationError("The estimate failed, so it has no Jacobian.")
        state, rows = _state(setup, network, self._point), np.arange(len(scan))
        found = jacobian.differentiate_rows(state, scan, setup.functions).jacobian
        if (unknowns := setup.circuit.unknowns).n_errors:
            found = sparse.diags_array(1 + state.port[unknowns.error_port(rows, True)].real) @ found
        found = found @ jacobian.following_voltages(setup, state)
        whole = sparse.hstack([found.real, -found.imag], format="csr")
        whole.eliminate_zeros()
        return whole

    def covariance_times(self, v: ArrayLike) -> Array:
        """The voltages' covariance times `v`, which has the shape (buses,) or (..., buses).

        A call factors the matrix, and then solves for each vector. So pass many vectors at once.
        This works under `jit`, `vmap` and `grad`.
        """
        self._check_single()
        buses = self.estimate._setup.circuit.n_buses
        v = like("v", v, jax.ShapeDtypeStruct((buses,), np.complex128))
        count, size = v.size // buses, standard_size(buses, 128)

        def with_padding(v: Array) -> Array:
            widths = (0, standard_size(count, fine=True) - count), (0, size - buses)
            return v.__array_namespace__().pad(v.reshape(count, buses), widths)

        given = self.estimate._setup, self._plan, self._point, uncompiled(with_padding, v)
        found = posterior.covariance_times(*given)
        return uncompiled(lambda found: found[:count, :buses].reshape(v.shape), found)

    def sample(self, key: Array | int, count: int) -> Array:
        """(count, buses) Complex voltages, drawn from the Gaussian that has the estimate as its
        mean and this covariance. `key` is a JAX key, or a whole number to seed one. A larger
        `count` adds draws to the same first ones. This works under `jit`, `vmap` and `grad`."""
        self._check_single()
        refuse_traced("Drawing voltages", count=count)
        setup, buses = self.estimate._setup, self.estimate._setup.circuit.n_buses
        most = MOST_DRAWN // (size := standard_size(buses, 128))
        if not isinstance(count, Integral) or isinstance(count, bool) or not 0 <= count <= most:
            raise InputError(f"count must be a whole number from 0 to {most:,}, not {count!r}.")
        numbers = np.arange(standard_size(count, fine=True), dtype=np.uint32)
        voltage = pad(self.estimate.voltage, size)
        found = posterior.draw(setup, self._plan, self._point, voltage, as_key(key), numbers)
        return uncompiled(lambda found: found[:count, :buses], found)

    def _check_single(self) -> None:
        if self._point.x.ndim != 1:
            raise InputError("This Linearization is a batch. Use it inside jax.vmap.")

    def __repr__(self) -> str:
        return f"Linearization at {self.estimate!r}"


def linearize(solved: Solved) -> Linearization:
    return Linearization(Estimate._of(solved), solved.plan, for_error_bars(solved).point)
