"""The result of an estimate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from jaxcse._arrays import UNKNOWN
from jaxcse._compile import to_jax, uncompiled
from jaxcse._padding import pad, trim
from jaxcse._traced import is_traced
from jaxcse.errors import InputError
from jaxcse.estimation.readout import free_currents, read_out, read_taps, read_unknowns
from jaxcse.estimation.solved import Solved
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.feeder import refuse_feeder
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.network import Network
from jaxcse.grid.topology import Topology
from jaxcse.measurements.layout import Side
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options
from jaxcse.planning.setup import Setup
from jaxcse.planning.voltage_range import is_out_of_range
from jaxcse.reporting import energisation, phases, summary
from jaxcse.reporting.tables import to_frames
from jaxcse.solving.results import Flows, flows, largest_mismatch
from jaxcse.solving.solution import Point, Status

PLAUSIBLE_LEVEL = 1e-3  # The least p-value of a plausible estimate


# This is not an Equinox module, whose construction would work out every field.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate, or a batch of them, in per unit and radians, in the order of the input.

    If it failed, `status` says why, and `voltage` and all that follows from it are NaN.

    Attributes:
        voltage: Complex, for each bus. 0 where the bus is de-energised.
        status: A `Status`.
        iterations: The steps taken; `factorizations` of them factored the matrix.
        steps: The largest change of a voltage in each step, followed by NaN.
        objective: The sum of the squared weighted residuals, or of their sizes if that is the loss.
        residual: (reading - model) / sigma, for each row; 0 where the row is not `used`.
        used: Whether each row is present, and on a live part of the network.
        degrees_of_freedom: Readings and constraints, less unknowns.
        last_iterate: The voltages at which the iteration stopped, even if it failed.
        ambiguous: For each bus, whether a distant state that differs there may fit as well.
        scan: The readings.
    """

    voltage: Array
    status: Array
    iterations: Array
    factorizations: Array
    steps: Array
    objective: Array
    residual: Array
    used: Array
    degrees_of_freedom: Array
    last_iterate: Array
    ambiguous: Array
    scan: Measurements

    _solution: tuple[Array, Array]  # `Solution.x` and `Solution.free_coupler_current`
    _network: Network | None  # None stands for the network that was analysed.
    _setup: Setup = dataclasses.field(metadata={"static": True})

    @classmethod
    def _of(cls, solved: Solved) -> "Estimate":
        """Most callers read little but the voltages, so each field waits until it is read."""
        new = object.__new__(cls)
        vars(new).update(
            scan=solved.scan, _network=solved.network, _setup=solved.setup, _solved=solved
        )
        return new

    def __getattr__(self, name: str) -> Array:
        if name not in self.__dataclass_fields__ or "_solved" not in vars(self):
            raise AttributeError(f"'Estimate' object has no attribute {name!r}")
        solved = vars(self)["_solved"]
        if not solved.may_remember:
            return solved.with_fields().field(name)
        return vars(self).setdefault(name, solved.field(name))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def network(self) -> Network:
        """The one that the scan was estimated on."""
        return self._setup.network if self._network is None else self._network

    @property
    def options(self) -> Options:
        """The options of the estimator that made it."""
        return self._setup.options

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return uncompiled(lambda status: status == int(Status.CONVERGED), self.status)

    @property
    def p_value(self) -> Array:
        """The chance of so large an objective if the sigmas and the network are right. Under the
        absolute loss it is an upper bound."""
        squares = self.objective
        if self.options.loss == "absolute":  # Cauchy-Schwarz bounds the sum of squares.
            squares = uncompiled(lambda a, used: a**2 / used.sum(-1).clip(1), squares, self.used)
        return _p_value(squares, self.degrees_of_freedom)

    @property
    def plausible(self) -> Array:
        """Converged, with every live voltage in 0.6 to 1.5 pu, a `p_value` of 0.001 or more, and no
        bus `ambiguous`. Readings on open branches and dead buses must be about 0, and each running
        generator must have a voltage. A bus that its case stores below 0.75 pu may fall to 0.8
        times that, and a feeder's neutrals do not count."""
        arrays = self.voltage, self.ambiguous, self.p_value, energisation.agrees(self)
        return uncompiled(partial(_is_plausible, self._setup.network.topology), *arrays)

    @property
    def tap(self) -> Array:
        """The ratio of each estimated tap, in the order of `Estimator.tap_ids`."""
        return read_taps(self._setup, self.network, self._unknown)

    @property
    def common_errors(self) -> Array:
        """Each error of `Measurements.with_common_error`, in the order in which they were added."""
        unknowns = self._setup.circuit.unknowns
        return trim(self._unknown, unknowns.n_errors, len(unknowns.branch))

    @property
    def _unknown(self) -> Array:
        return read_unknowns(self._setup, self._solution[0], self.converged)

    @property
    def injection(self) -> Array:
        """P + jQ for each bus: generation less load, without the bus's shunt."""
        return self._at(Side.BUS, "known_power")

    @property
    def flow_from(self) -> Array:
        """P + jQ for each branch, from its from bus into it. On a feeder, the total of the
        conductors of its first terminal."""
        return self._flow(Side.FROM)

    @property
    def flow_to(self) -> Array:
        """P + jQ for each branch, from its to bus into it. On a feeder, the total of the
        conductors of all its other terminals."""
        return self._flow(Side.TO)

    @property
    def current_from(self) -> Array:
        """The complex current for each branch, from its from bus into it."""
        refuse_feeder(self._setup.network, "current_from", "Use conductor_current.")
        return self._at(Side.FROM, "known_port")

    @property
    def current_to(self) -> Array:
        """The complex current for each branch, from its to bus into it."""
        refuse_feeder(self._setup.network, "current_to", "Use conductor_current.")
        return self._at(Side.TO, "known_port")

    @property
    def conductor_flow(self) -> Array:
        """P + jQ for each of a feeder's `conductors`, from its bus into its branch."""
        self._feeder("conductor_flow")
        return self._at(Side.FROM, "known_power")

    @property
    def conductor_current(self) -> Array:
        """The complex current for each of a feeder's `conductors`, from its bus into its branch."""
        self._feeder("conductor_current")
        return self._at(Side.FROM, "known_port")

    @property
    def unbalance(self) -> Array:
        """For each bus of a feeder, the negative-sequence voltage of its site over the positive.
        It is NaN unless the site has the phases a, b and c, and is live."""
        return uncompiled(partial(phases.unbalance, self._feeder("unbalance")), self.voltage)

    @property
    def fitted(self) -> Array:
        """What each row would read in the estimated state, with each angle within half a turn of
        its reading."""
        return self._each(
            lambda e: read_out(e._setup.circuit, e._flows(), e.scan, e.used, e._setup.functions)
        )

    def to_frames(self) -> Any:
        """Data frames `buses`, `branches` and `measurements`, in engineering units. They have
        the columns of the command's result files, such as `bus`, `vm_pu`, `va_deg` and `p_mw`.
        An estimate that has `taps` or `common_errors` has those frames too."""
        return to_frames(self)

    def _flows(self) -> Flows:
        setup, (x, free) = self._setup, self._solution
        network = (
            setup.parameters if self._network is None else setup.circuit.parameters(self._network)
        )
        voltage, buses = pad(self.voltage, len(x)), np.int32(setup.circuit.n_buses)
        free = free_currents(setup, free)
        return flows(
            setup.network_plan.ports, network, voltage, buses, setup.plan.state_node, x, free
        )

    def _feeder(self, wanted: str) -> FeederTopology:
        if not isinstance(topology := self._setup.network.topology, FeederTopology):
            raise InputError(
                f"Only a three-phase feeder has {wanted}; {topology.name} is balanced."
            )
        return topology

    def _flow(self, side: Side) -> Array:
        return self._setup.circuit.branch_total(side, self._at(side, "known_power"))

    def _at(self, side: Side, quantity: str) -> Array:
        circuit = self._setup.circuit
        count = circuit.n_buses if side == Side.BUS else len(circuit.from_bus)
        return self._each(
            lambda e: trim(getattr(e._flows(), quantity), count, int(circuit.current_port(side, 0)))
        )

    def _each(self, function: Callable[["Estimate"], Array]) -> Array:
        """A function of one estimate, on all of a batch."""
        for _ in range(self.voltage.ndim - 1):
            function = jax.vmap(function)
        return function(self)

    def __repr__(self) -> str:
        return summary.one_line(self)

    def _repr_html_(self) -> str | None:
        return summary.as_html(self)


def without_states(estimate: Estimate, is_unknown: np.ndarray) -> Estimate:
    """A known estimate in which some states are NaN, and so is each flow that they enter.
    `is_unknown` has a flag for each bus, and then for each coupler's current."""
    setup, (x, free) = estimate._setup, estimate._solution
    marked = np.array(free)
    marked[np.asarray(setup.plan.state_node)[np.flatnonzero(is_unknown)]] = 1
    voltages = {
        name: to_jax(
            np.where(is_unknown[: setup.circuit.n_buses], UNKNOWN, getattr(estimate, name))
        )
        for name in ("voltage", "last_iterate")
    }
    return dataclasses.replace(estimate, **voltages, _solution=(x, to_jax(marked)))  # type: ignore[arg-type]


def circuit_and_flows(
    estimate: Estimate, stand_in: Callable[[Array], Array] | None = None
) -> tuple[Circuit, Flows]:
    """What `read_out` needs of an estimate. `stand_in` may replace the state, which is NaN or
    anything if the estimate failed. It needs an estimate that comes straight from a call."""
    if stand_in is not None:
        solved = vars(estimate)["_solved"]
        found = solved.solution
        found = found._replace(x=stand_in(found.x), voltage=stand_in(found.voltage))
        estimate = Estimate._of(solved.with_fields(solution=found))
    return estimate._setup.circuit, estimate._flows()


def mismatch_of(estimate: Estimate) -> Array:
    """`largest_mismatch`, with no derivative, for an estimate that comes straight from a call."""
    solved = vars(estimate)["_solved"]
    point = jax.lax.stop_gradient(Point.of(solved.unpadded, solved.solution))
    return largest_mismatch(solved.setup, solved.plan, point)


def _p_value(objective: Array, freedom: Array) -> Array:
    """With no degree of freedom there is nothing to test, and the chance is 1. A failed estimate's
    objective is NaN, and so is its chance."""
    traced = is_traced((objective, freedom))
    tail = jax.scipy.special.gammaincc if traced else scipy.special.gammaincc

    def chance(x: Any, k: Any) -> Any:
        xp = x.__array_namespace__()
        tested = xp.where(k > 0, tail(xp.maximum(k, 1) / 2, x / 2), 1.0)
        return xp.where(xp.isnan(x), np.nan, tested)

    return uncompiled(chance, objective, freedom)


def _is_plausible(
    topology: Topology, voltage: Any, ambiguous: Any, p_value: Any, agrees: Any
) -> Any:
    is_doubtful = is_out_of_range(topology, voltage) | ambiguous
    return ~is_doubtful.any(axis=-1) & (p_value >= PLAUSIBLE_LEVEL) & agrees
