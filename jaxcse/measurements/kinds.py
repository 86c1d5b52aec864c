"""All that is known of each kind of reading: its function, its port, its units and its flags.

To add a kind, write its function in functions.py. Give it a name in `Kind` and a row in `KINDS`.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from jax import Array

from jaxcse.measurements import functions


class Kind(IntEnum):
    """What a row reads. The lower-case name is the one in a scan's table."""

    VM = 0
    VA = 1
    V_RE = 2
    V_IM = 3
    P = 4
    Q = 5
    IM = 6
    IA = 7
    I_RE = 8
    I_IM = 9
    CUSTOM = 10  # A row of a function that the user wrote. It has no row in `KINDS`.
    S = 11
    PF = 12
    IA_LOCAL = 13
    I_P = 14
    I_Q = 15
    VM_SQUARED = 16


@dataclasses.dataclass(frozen=True)
class Model:
    """A measurement function, and what the solver must know of it."""

    function: Callable[..., Array]
    is_linear: bool = False  # It is its port times a complex number, with no conjugate.
    is_absolute: bool = False  # It tells an angle against the PMUs' time reference.
    is_angle: bool = False  # It is an angle, counted from the measured one, so its target is 0.
    needs_warm_up: bool = False  # It has no useful derivative while its current is near 0.
    has_mirror: bool = False  # It reads the same of a current and of that current's mirror image.

    @cached_property
    def takes(self) -> tuple[str, ...]:
        """The names of the function's arguments, which functions.py explains."""
        return tuple(inspect.signature(self.function).parameters)

    @property
    def code(self) -> int:
        """The number that stands for this model in an array."""
        return MODELS.index(self)


POWER = Model(functions.power)
RECTANGULAR = Model(functions.rectangular, is_linear=True, is_absolute=True)
MAGNITUDE = Model(functions.magnitude, needs_warm_up=True, has_mirror=True)
ANGLE = Model(functions.angle, is_absolute=True, is_angle=True, needs_warm_up=True)
APPARENT_POWER = Model(functions.apparent_power, needs_warm_up=True, has_mirror=True)
POWER_FACTOR = Model(functions.power_factor, needs_warm_up=True, has_mirror=True)
LOCAL_CURRENT = Model(functions.local_current)

# A magnitude and an angle of one device form a single meter, of one of these two models.
PHASOR = Model(functions.phasor, is_linear=True, is_absolute=True)
POLAR = Model(functions.polar, is_absolute=True, needs_warm_up=True)  # For the method "rec"
PAIRED = PHASOR, POLAR


class Definition(NamedTuple):
    """What one kind of reading means: an entry of `KINDS`."""

    port: str  # What the model reads as `y`: the "voltage" of a bus, or a "current"
    model: Model
    units: tuple[str, ...]  # The first is the default, unless it is "", when one must be given.
    part: int = 0  # Which part of the model's value the row reads: 0 is the real, 1 the imaginary.
    largest: float = math.inf  # In per unit. A table's value beyond this has the wrong unit.


_VOLTS, _AMPERES, _ANGLES = ("pu", "kV", "V"), ("", "pu", "kA", "A"), ("deg", "rad")

KINDS = {
    Kind.VM: Definition("voltage", MAGNITUDE, _VOLTS),
    Kind.VA: Definition("voltage", ANGLE, _ANGLES),
    Kind.V_RE: Definition("voltage", RECTANGULAR, _VOLTS),
    Kind.V_IM: Definition("voltage", RECTANGULAR, _VOLTS, part=1),
    Kind.P: Definition("current", POWER, ("MW", "kW", "W", "pu")),
    Kind.Q: Definition("current", POWER, ("Mvar", "kvar", "var", "pu"), part=1),
    Kind.IM: Definition("current", MAGNITUDE, _AMPERES),
    Kind.IA: Definition("current", ANGLE, _ANGLES),
    Kind.I_RE: Definition("current", RECTANGULAR, _AMPERES),
    Kind.I_IM: Definition("current", RECTANGULAR, _AMPERES, part=1),
    Kind.S: Definition("current", APPARENT_POWER, ("MVA", "kVA", "VA", "pu")),
    Kind.PF: Definition("current", POWER_FACTOR, ("pu", "%"), largest=2),
    Kind.IA_LOCAL: Definition(
        "current", Model(functions.local_angle, is_angle=True, needs_warm_up=True), _ANGLES
    ),
    Kind.I_P: Definition("current", LOCAL_CURRENT, _AMPERES),
    Kind.I_Q: Definition("current", LOCAL_CURRENT, _AMPERES, part=1),
    Kind.VM_SQUARED: Definition("voltage", Model(functions.squared_magnitude), ("pu",)),
}

# Everything below follows from the table.

MODELS = tuple(
    dict.fromkeys(
        [POWER, RECTANGULAR, *PAIRED, *(KINDS[k].model for k in Kind if k != Kind.CUSTOM)]
    )
)
CUSTOM_CODE = len(MODELS)  # In an array of codes, this stands for a function that is not a `Model`.

LINEAR = tuple(model for model in MODELS if model.is_linear)
ABSOLUTE = tuple(model for model in MODELS if model.is_absolute)
ANGLES = tuple(model for model in MODELS if model.is_angle)
NEED_WARM_UP = tuple(model for model in MODELS if model.needs_warm_up)
WITH_MIRROR = tuple(model for model in MODELS if model.has_mirror)
WITH_FLOOR = tuple(model for model in MODELS if "floor" in model.takes)
WITH_VOLTAGE = tuple(model for model in MODELS if "u" in model.takes)


def kinds_where(holds: Callable[[Definition], bool]) -> tuple[Kind, ...]:
    return tuple(kind for kind, definition in KINDS.items() if holds(definition))


VOLTAGE_KINDS = kinds_where(lambda kind: kind.port == "voltage")
POWER_KINDS = kinds_where(lambda kind: kind.model == POWER)
ANGLE_KINDS = kinds_where(lambda kind: kind.model.is_angle)
ABSOLUTE_KINDS = kinds_where(lambda kind: kind.model.is_absolute)
MAGNITUDE_KINDS = kinds_where(lambda kind: kind.model == MAGNITUDE)
# The kinds that grow in step with a current.
FLOW_KINDS = kinds_where(lambda kind: bool({"MW", "Mvar", "MVA", "kA"} & {*kind.units}))
PMU_ANGLE_KINDS = kinds_where(lambda kind: kind.model == ANGLE)
