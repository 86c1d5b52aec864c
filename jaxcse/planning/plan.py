"""What planning hands to solving: trees of padded arrays. A program depends only on their sizes
and on their few static fields, so all the estimators that have those in common share it.

The shapes here are the padded ones. Arrays by bus or by link have the circuit's `capacity`. A
*link* is a branch of a balanced network, or a conductor of a feeder. The *constraint scale* is the
standard deviation with which a constrained part enters the gain matrix: see constraints.py.
"""

import dataclasses
from enum import IntEnum
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcse._arrays import take
from jaxcse.grid.flat_start import FlatStart
from jaxcse.grid.islands import Islands
from jaxcse.kkt.schedule import Schedule
from jaxcse.kkt.solver import Solver
from jaxcse.measurements.common import Slot
from jaxcse.measurements.custom import Parameters, Signature
from jaxcse.measurements.kinds import WITH_MIRROR, Model
from jaxcse.planning.groups import Coefficients
from jaxcse.planning.meters import Source

STATIC = {"static": True}

# A small plan is padded to one of these numbers of nodes, and to twice as many meters.
SIZE_CLASSES = 128, 256, 512, 1024


class Role(IntEnum):
    """What a node holds: a state, or the multiplier of a meter from some `Source`."""

    PRODUCT = -2  # This and the next are the further states of grid/unknowns, as is a busbar's sum.
    UNKNOWN = -1
    PADDING = 0
    VOLTAGE = 1
    COUPLER_CURRENT = 2
    EXACT_READING = 3  # The reading is exact, or so precise that it is constrained.
    ZERO_INJECTION = 4
    OHMS_LAW = 5  # The equation is a coupler's law, or one of a feeder's grounding.
    BEHIND_SOURCE = 6
    PRODUCT_LAW = 7


class Settings(NamedTuple):
    """The options, as arrays of shape (), so that changing one compiles nothing."""

    tolerance: Array
    max_iterations: Array
    huber_threshold: Array
    paper_weights: Array  # Whether the paper's fixed weights replace those of the sigmas
    holds_slack: Array  # Whether the slack's angle is held even where PMUs read angles
    automatic_zeros: Array  # Whether a load or an injection reading cancels a zero injection
    pseudo_sigma: Array  # The sigma of a zero injection, which is 0 unless the method is "cne"
    base_weight: Array  # The weight of the weakest readings that matter, which sets other scales
    multipliers: Array  # The number of real multipliers
    residual_per_pu: Array  # The weighted residual of a constraint that is off by 1 pu of voltage
    safeguarded: Array  # Whether steps are limited, and are damped if need be
    reuses_factors: Array  # Whether a short step may keep the factor of the one before
    warms_up: Array  # Whether some readings must wait for a rough estimate


class Priors(NamedTuple):
    """The Gaussian priors, of mean 0, that a group's meters stand for. Each field is (meters,)."""

    sigma: Array  # The standard deviation, unless the prior is that of a common error
    error: Array  # The prior's common error, whose sigma comes with each scan, or -1
    is_real: Array  # Whether the prior is that of an unknown, and not of a complex common mode


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MeterGroup:
    """Meters that JAX evaluates together. Most fields are those of `Meters`, padded."""

    model: Array  # (meters,) The `Model.code`
    source: Array  # (meters,) A `Source`
    rows: tuple[Array, Array]  # Each (meters,): the scan's row for each of the two parts, or -1
    bus: Array  # (meters, any) The meter is left out if one of these buses is de-energised.
    branch: Array  # (meters,) The meter is left out if this link is out of service. -1 is none.
    reads_voltage: Array  # (meters,) Whether a reading can show that its island is live
    is_near_flat: Array  # (meters,) Whether the flat start of its bus tells about what it reads
    reads_injection: Array  # (meters,) Whether a reading cancels its bus's zero injection
    scale: Array | None  # (meters,) The parts' constraint scales; None if the group has none
    site: Array  # (meters,) The meter's entry in a custom function's parameters
    models: tuple[Model, ...] = dataclasses.field(metadata=STATIC)  # The models that may occur
    custom: Signature | None = dataclasses.field(metadata=STATIC)  # A function in place of models
    bordering: bool = dataclasses.field(metadata=STATIC)  # As in `groups.Group`
    errors: tuple[Slot, ...] = dataclasses.field(default=(), metadata=STATIC)  # As there, too
    priors: Priors | None = None  # None, unless this is the group of the priors

    def without_places(self) -> "MeterGroup":
        """The group with None for the arrays that the measurement functions do not read, since a
        loop carries every array that it is handed."""
        flags = "reads_voltage", "is_near_flat", "reads_injection"
        names = "rows", "bus", "branch", "site", "priors", *flags
        return dataclasses.replace(self, **dict.fromkeys(names))  # type: ignore[arg-type]

    def by_site(self, parameters: Parameters) -> Parameters:
        """A custom function's parameters, in the order of the meters."""
        parameters = parameters if self.custom is None else self.custom.with_counts(parameters)
        return jax.tree.map(lambda p: take(p, self.site) if p.ndim else p, parameters)

    def has(self, *models: Model) -> Array | bool:
        """(meters,) Whether each meter has one of these models. If that is so for all the group's
        models, or for none, the result is a Python bool."""
        if not (mine := [model for model in self.models if model in models]):
            return False
        return len(mine) == len(self.models) or reduce(or_, (self.model == m.code for m in mine))

    def takes(self, argument: str) -> bool:
        """Whether the function of any of the group's models has an argument of this name."""
        return any(argument in model.takes for model in self.models)

    @property
    def has_mirror(self) -> Array:
        """(meters,) Whether a meter cannot tell its current from that current's mirror image. A
        voltmeter that `needs_neutral` counts too, since it is not marked in `is_near_flat`."""
        return self.has(*WITH_MIRROR) & (self.source == Source.SCAN) & ~self.is_near_flat

    @property
    def linear(self) -> bool:
        return not (self.custom or self.errors) and all(model.is_linear for model in self.models)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The structure of an estimator's problem, and its options."""

    solver: Solver  # The solver has the `groups`, and then one group for the flows' error bars.
    groups: tuple[MeterGroup, ...]  # The groups of custom functions come last.
    settings: Settings
    row_place: Array  # (rows,) Where each of the scan's rows is among all the groups' parts
    state_node: Array  # (nodes,) The node of each state: the buses, the couplers, any others

    # These are (nodes,).
    role: Array  # A `Role`
    bus: Array  # A voltage's own bus, or that of a coupler or a product; 0 for the other nodes
    branch: Array  # The link of a coupler's current or of a tap's product, and otherwise -1
    constraint_weight: Array  # The inverse of a multiplier's constraint scale, and otherwise 1
    meter: Array  # A multiplier's meter, counted through the groups that have multipliers
    disturbance: Array  # A fixed random phasor of size 1 for each state, and otherwise 0
    lowest: Array  # A bus's lowest plausible voltage, as a share of its flat start

    history_length: int = dataclasses.field(metadata=STATIC)  # The room for the steps' norms
    robust: bool = dataclasses.field(metadata=STATIC)  # Whether the loss is Huber's
    polar_steps: bool = dataclasses.field(metadata=STATIC)  # Whether the method is "rec"
    has_mirrors: bool = dataclasses.field(metadata=STATIC)  # Whether any meter `has_mirror`

    # Whether this is a large balanced power flow, which takes chord steps. A small one does not,
    # and so shares its programs with the estimators. A feeder's exact readings need fresh factors.
    is_large_flow: bool = dataclasses.field(metadata=STATIC)

    # () Whether every source keeps its angles, and not only an island's reference. This is None
    # for a network whose sources have no impedance.
    holds_every_source: Array | None = None

    def narrowed(self, flag: Array | None) -> "Plan":
        """The plan whose solver takes the narrow pattern, if it has one and the flag is true."""
        return dataclasses.replace(self, solver=self.solver.narrowed(flag))

    def with_cached_factor(self, blocks: Array | None) -> "Plan":
        return dataclasses.replace(self, solver=dataclasses.replace(self.solver, cached=blocks))

    def with_settings(self, **numbers: float) -> "Plan":
        return dataclasses.replace(
            self, settings=self.settings._replace(**jax.tree.map(np.asarray, numbers))
        )

    def in_jax(self, schedule: Schedule | None = None) -> "Plan":
        """The plan on the JAX back end, which can be differentiated."""
        return dataclasses.replace(self, solver=self.solver.in_jax(schedule))

    @property
    def linear(self) -> bool:
        """Whether the optimum solves a linear system, as it does for a scan of PMUs alone."""
        return not self.robust and all(group.linear for group in self.groups)

    @property
    def has_priors(self) -> bool:
        """Whether there are further unknowns, or common modes that can move."""
        return any(group.priors is not None for group in self.groups)

    @property
    def is_large(self) -> bool:
        return self.solver.nodes > SIZE_CLASSES[-1]

    @property
    def is_bus(self) -> Array:
        return self.role == Role.VOLTAGE

    @property
    def is_state(self) -> Array:
        return (self.role != Role.PADDING) & ~self.is_multiplier

    @property
    def is_multiplier(self) -> Array:
        return self.role >= Role.EXACT_READING


class Admittances(NamedTuple):
    """A network's numbers, as the coefficients A of the meters' ports y = A x."""

    coefficients: tuple[Array, ...]  # For each meter group, (terms, ports)
    valid: Array  # () Whether all the network's numbers are finite and in range


class Switching(NamedTuple):
    """What follows from the branches that are in service. An island goes by its reference bus."""

    in_service: Array  # (links,)
    loaded: Array  # (buses,) Whether the bus has a load
    reference: Array  # (buses,) The reference of the bus's island
    powered: Array  # (buses,) At a reference: whether its island has a generator in service
    flat: Array  # (buses,) The complex voltages of the flat start
    holds_angle: Array  # (buses,) Whether the bus keeps its angle unless PMUs read angles


class PortMatrix(NamedTuple):
    """A `Circuit` as padded arrays: the sparse matrix from the state to the ports."""

    port: Array  # (entries,) The row of each entry
    state: Array  # (entries,) The column of each entry
    source: Array  # (entries,) Which of the circuit's values each entry has
    bus: Array  # (ports,) The bus at which each port is
    is_coupler: Array  # (links,)
    siemens: Array  # () 1 / `Circuit.ohms`


class NetworkPlan(NamedTuple):
    """What turns the numbers of a network that is passed to a call into `Admittances` and
    `Switching`: see problem/network.py."""

    ports: PortMatrix
    coefficients: tuple[Coefficients, ...]  # For each group of the solver
    islands: Islands  # The islands of the network that was analysed
    in_service: Array  # (links,) Whether the link was in service in the network that was analysed
    from_bus: Array  # (links,)
    to_bus: Array  # (links,)
    flat_start: FlatStart


class Readings(NamedTuple):
    """The numbers of a scan."""

    value: Array  # (rows,)
    sigma: Array  # (rows,)
    parameters: tuple[Parameters, ...]  # For each custom function
    common_sigma: Array | None = None  # (errors,) None if the scan has no common errors


class Inputs(NamedTuple):
    """All the numbers that one estimate depends on."""

    readings: Readings
    admittances: Admittances
    switching: Switching
