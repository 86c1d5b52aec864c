"""What planning hands to solving: trees of padded arrays. A program depends only on their sizes
and on their few static fields, so all the estimators that have those in common share it."""

import dataclasses
from enum import IntEnum
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcse._arrays import take
from jaxcse.kkt.solver import Solver
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.kinds import Model
from jaxcse.planning.groups import Coefficients

STATIC = {"static": True}
SIZE_CLASSES = 128, 256, 512, 1024  # Nodes. Each class has room for twice as many meters


class Role(IntEnum):
    """What a node holds: a state, or the multiplier of a meter from some `Source`."""

    PADDING = 0
    VOLTAGE = 1
    COUPLER_CURRENT = 2
    EXACT_READING = 3  # Or one so precise that it has a multiplier
    ZERO_INJECTION = 4
    OHMS_LAW = 5


class Settings(NamedTuple):
    """The options, as scalar arrays, so that changing one compiles nothing."""

    tolerance: Any
    max_iterations: Any
    huber_threshold: Any
    paper_weights: Any
    holds_slack: Any  # Whether the slack's angle is held even where PMUs read angles
    automatic_zeros: Any  # Whether a load or an injection reading cancels a zero injection
    pseudo_sigma: Any  # That of a zero injection; 0 unless the method is "cne"
    base_weight: Any  # The weight of the weakest readings that matter, which sets other scales
    multipliers: Any  # How many real ones there are
    residual_per_pu: Any  # The weighted residual of a constraint that is 1 pu of voltage off
    safeguarded: Any  # Whether steps are limited, are damped if need be, and reuse factors
    polar_steps: Any  # Whether a step with a new factor is taken in polar form
    warms_up: Any  # Whether some readings must wait for a rough estimate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MeterGroup:
    """The arrays of `Meters`."""

    model: Any
    source: Any
    rows: tuple[Any, Any]
    bus: Any
    branch: Any
    reads_voltage: Any
    reads_injection: Any
    scale: Any  # Complex, for the two parts; None if the group has no multipliers
    site: Any
    models: tuple[Model, ...] = dataclasses.field(metadata=STATIC)
    custom: Signature | None = dataclasses.field(metadata=STATIC)
    bordering: bool = dataclasses.field(metadata=STATIC)

    def without_places(self) -> "MeterGroup":
        """What the measurement functions need. A loop carries every array that it is handed."""
        names = "rows", "bus", "branch", "reads_voltage", "reads_injection", "site"
        nothing: dict[str, Any] = dict.fromkeys(names)
        return dataclasses.replace(self, **nothing)

    def by_site(self, parameters: Any) -> Any:
        """A custom function's parameters, in the order of the meters."""
        return jax.tree.map(lambda p: take(p, self.site) if p.ndim else p, parameters)

    def has(self, *models: Model) -> Any:
        """Whether each meter has one of these models: a plain flag if all have, or none."""
        if not (mine := [model for model in self.models if model in models]):
            return False
        return len(mine) == len(self.models) or reduce(or_, (self.model == m.code for m in mine))

    def takes(self, argument: str) -> bool:
        return any(argument in model.takes for model in self.models)

    @property
    def linear(self) -> bool:
        return self.custom is None and all(model.is_linear for model in self.models)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    solver: Solver  # Its groups are `groups`, and then the ends of the branches
    groups: tuple[MeterGroup, ...]  # Those of custom functions come last
    settings: Settings
    row_place: Any  # Where each of the scan's rows is among the groups' parts
    state_node: Any  # The node of each state: the buses, then the couplers

    # By node.
    role: Any
    bus: Any  # One in its island
    branch: Any  # That of a coupler's current, or -1
    constraint_weight: Any  # The inverse of a multiplier's constraint scale
    meter: Any  # A multiplier's, counted through the groups that have multipliers
    disturbance: Any  # Random, of size 1, for each state

    history_length: int = dataclasses.field(metadata=STATIC)  # The room for the steps' norms
    robust: bool = dataclasses.field(metadata=STATIC)  # Whether the loss is Huber's

    def narrowed(self, flag: Any) -> "Plan":
        return dataclasses.replace(self, solver=self.solver.narrowed(flag))

    def with_cached_factor(self, blocks: Any) -> "Plan":
        return dataclasses.replace(self, solver=dataclasses.replace(self.solver, cached=blocks))

    def with_settings(self, **numbers: Any) -> "Plan":
        return dataclasses.replace(
            self, settings=self.settings._replace(**jax.tree.map(np.asarray, numbers))
        )

    def in_jax(self, schedule: Any = None) -> "Plan":
        """On the JAX back end, which can be differentiated."""
        return dataclasses.replace(self, solver=self.solver.in_jax(schedule))

    @property
    def linear(self) -> bool:
        """Whether the optimum solves a linear system, as it does for a scan of PMUs alone."""
        return not self.robust and all(group.linear for group in self.groups)

    @property
    def is_large(self) -> bool:
        return self.solver.nodes > SIZE_CLASSES[-1]

    @property
    def is_bus(self) -> Any:
        return self.role == Role.VOLTAGE

    @property
    def is_state(self) -> Any:
        return self.is_bus | (self.role == Role.COUPLER_CURRENT)

    @property
    def is_multiplier(self) -> Any:
        return self.role >= Role.EXACT_READING


class Admittances(NamedTuple):
    coefficients: tuple[Any, ...]  # By meter group: (terms, ports)
    valid: Any


class Switching(NamedTuple):
    """An island is labelled by its reference bus."""

    in_service: Any  # By branch
    loaded: Any
    reference: Any  # Of each bus's island
    powered: Any  # By island: whether it has a generator
    flat: Any  # Voltages of size 1, turned by the phase shifts; or a feeder's no-load voltages
    holds_angle: (
        Any  # By bus: whether it keeps its angle while nothing reads one. Its `flat` has size 1
    )


class Ports(NamedTuple):
    """A `Circuit`'s entries, and the bus at which each port is."""

    port: Any
    state: Any
    source: Any
    bus: Any
    is_coupler: Any
    siemens: Any  # 1 / `Circuit.ohms`


class Wiring(NamedTuple):
    """What turns the numbers of another network into `Admittances` and `Switching`."""

    ports: Ports
    coefficients: tuple[Coefficients, ...]  # By group of the solver
    islands: Any  # `Islands`, as they were analysed
    in_service: Any  # As it was analysed
    from_bus: Any
    to_bus: Any
    case_va: Any
    feeder: Any  # A `FeederWiring`, or None


class Readings(NamedTuple):
    """The numbers of a scan."""

    value: Any
    sigma: Any
    parameters: tuple[Any, ...]


class Inputs(NamedTuple):
    readings: Readings
    admittances: Admittances
    switching: Switching
