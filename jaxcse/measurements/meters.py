"""From a scan's rows to meters: which function models each row, on which ports."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._structure import Structure
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.network import Topology
from jaxcse.measurements import functions
from jaxcse.measurements.cells import occurrence
from jaxcse.measurements.layout import CURRENT_KINDS, VOLTAGE_KINDS, Custom, Kind, Layout, Side


class Model(NamedTuple):
    function: Callable[..., Array]
    linear: bool = False
    absolute: bool = False  # Whether it tells the angle of its phasor against the PMUs' clock
    angle_part: int | None = None  # The part that holds a measured angle, if any


MODELS = {
    "power": Model(functions.power),
    "rectangular": Model(functions.rectangular, linear=True, absolute=True),
    "phasor": Model(functions.phasor, linear=True, absolute=True, angle_part=1),
    "polar": Model(functions.polar, absolute=True, angle_part=1),
    "magnitude": Model(functions.magnitude),
    "angle": Model(functions.angle, absolute=True, angle_part=0),
}

# Rows that share a meter as its real and imaginary parts, if they are at one place.
PAIRS = [
    ("power", Kind.P, Kind.Q),
    ("rectangular", Kind.V_RE, Kind.V_IM),
    ("rectangular", Kind.I_RE, Kind.I_IM),
]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Meters(Structure):
    """Meters that share a function. Every array has one entry, or one row, for each."""

    model: str  # A key of MODELS, or "custom"
    origin: str  # "scan"; the network's "zero_injection" or "coupler" equations; or "virtual"
    rows: np.ndarray  # (meters, 2): the scan's rows for the two parts, or -1
    ports: np.ndarray  # (meters, any): of the `Circuit`
    bus: np.ndarray  # (meters, any): the meter is idle if one of these is de-energised
    branch: np.ndarray  # (meters, any): or if one of these is out of service. -1 is none
    reads_voltage: np.ndarray  # Rather than a current or a power
    site: np.ndarray  # Its place among the sites of a custom function
    custom: Custom | None = None
    custom_index: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, which: np.ndarray) -> "Meters":
        arrays = {k: v[which] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **arrays)

    @property
    def linear(self) -> bool:
        return self.custom is None and MODELS[self.model].linear

    @property
    def absolute(self) -> bool:
        own = MODELS[self.model] if self.custom is None else self.custom
        return self.origin == "scan" and own.absolute

    @property
    def is_phasor(self) -> bool:
        """Whether the two parts are a magnitude and an angle, present or absent together."""
        return self.model in ("phasor", "polar")

    def evaluate(self, ports: Sequence[Array], parameters: tuple[Any, ...]) -> Array:
        """h for every meter, from the columns of the ports."""
        if self.custom is None:
            return MODELS[self.model].function(*ports, *parameters)
        value = evaluate_custom(self.custom, jnp.stack(ports, 1), *parameters)
        return lax.complex(value.real.astype(float), value.imag.astype(float))


def evaluate_custom(custom: Custom, ports: Any, used: Any, parameters: Any) -> Array:
    # A site that is not used sees harmless voltages, so that it cannot put NaN into a derivative.
    harmless = np.exp((0.01 + 0.1j) * np.arange(1, ports.shape[1] + 1))
    ports = jnp.where(used[:, None], ports, harmless)
    voltages, currents = jnp.split(ports, [custom.buses.shape[1]], axis=1)
    arguments = [
        voltages,
        *[currents][: custom.branches.size > 0],
        *[parameters][: custom.has_parameters],
    ]
    axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, arguments)
    return jax.vmap(custom.function, axes)(*arguments)


@partial(jax.jit, static_argnums=(0, 1))
def turns_with_frame(custom: Custom, sites: int, parameters: Any) -> Array:
    """For each site, whether the function changes when all its phasors turn by one angle."""
    rng, count = np.random.default_rng(0), custom.buses.shape[1] + custom.branches.shape[1]
    ports = np.exp(rng.normal(0, 0.1, (sites, count)) + 1j * rng.normal(0, 0.1, (sites, count)))
    here, turned = (
        evaluate_custom(custom, ports * turn, np.ones(sites, bool), lax.stop_gradient(parameters))
        for turn in (1, np.exp(0.3j))
    )
    return abs(turned - here) > 1e-9 * abs(here) + 1e-12 * abs(here).max()


def find_meters(layout: Layout, topology: Topology, circuit: Circuit) -> Iterator[Meters]:
    """Every row of the scan as a part of exactly one meter."""
    bus, branch = layout.bus(topology), np.where(layout.side == Side.BUS, -1, layout.index)
    is_voltage = np.isin(layout.kind, VOLTAGE_KINDS)
    port = np.where(is_voltage, bus, circuit.current_port(layout.side, layout.index))

    is_magnitude = np.isin(layout.kind, (Kind.VM, Kind.IM))
    is_angle, lone = np.isin(layout.kind, (Kind.VA, Kind.IA)), layout.partner < 0
    paired = np.flatnonzero(is_magnitude & ~lone)
    found = {"phasor": [np.stack([paired, layout.partner[paired]], 1)]}
    for model, chosen in (("magnitude", is_magnitude), ("angle", is_angle)):
        rows = np.flatnonzero(chosen & lone)
        found[model] = [np.stack([rows, np.full_like(rows, -1)], 1)]
    for model, *kinds in PAIRS:
        found.setdefault(model, []).append(_pair_up(port, *(layout.kind == k for k in kinds)))

    for model, parts in found.items():
        rows = np.concatenate(parts).astype(np.int32)
        row = rows.max(axis=1)
        ports = np.stack([port[row], bus[row]] if model == "power" else [port[row]], 1)
        places = bus[row, None], branch[row, None], is_voltage[row]
        yield Meters(model, "scan", rows, ports, *places, site=np.zeros_like(row))

    for index, custom in enumerate(layout.custom):
        ends = np.where(
            custom.sides == Side.FROM,
            *(e[custom.branches] for e in (circuit.from_bus, circuit.to_bus)),
        )
        ports = np.hstack([custom.buses, circuit.current_port(custom.sides, custom.branches)])
        sites = np.arange(len(ports))
        # An open branch carries no current, which the function may use: it does not idle the meter.
        places = (custom.buses if custom.buses.size else ends[:, :1]), ends[:, :0], sites < 0
        yield Meters("custom", "scan", custom.rows, ports, *places, sites, custom, index)


def _pair_up(place: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Match the k-th `first` row at each place with the k-th `second` row there, or with -1."""
    rows, keys = [], []
    for chosen in (first, second):
        rows.append(row := np.flatnonzero(chosen))
        keys.append(place[row].astype(np.int64) * len(place) + occurrence(place[row]))
    meters = np.union1d(*keys)
    matched = np.full((len(meters), 2), -1)
    for part in range(2):
        matched[np.searchsorted(meters, keys[part]), part] = rows[part]
    return matched


def zero_injection_meters(circuit: Circuit, bus: np.ndarray, as_power: bool) -> Meters:
    """s = 0, as the paper has it, or (Y u) = 0, which is linear and has no false root at u = 0."""
    current = circuit.current_port(Side.BUS, bus)
    model, ports = ("power", [current, bus]) if as_power else ("rectangular", [current])
    return _without_rows(model, "zero_injection", ports, bus, np.full_like(bus, -1))


def coupler_meters(circuit: Circuit) -> Meters:
    branch = circuit.couplers
    return _without_rows(
        "rectangular", "coupler", [circuit.law_ports], circuit.from_bus[branch], branch
    )


def voltmeters(circuit: Circuit) -> Meters:
    """One at every bus."""
    bus = np.arange(circuit.n_buses)
    return _without_rows("magnitude", "virtual", [bus], bus, np.full_like(bus, -1))


def flow_meters(circuit: Circuit, side: Side) -> Meters:
    """One at this end of every branch."""
    bus = circuit.from_bus if side == Side.FROM else circuit.to_bus
    branch = np.arange(len(bus))
    return _without_rows("power", "virtual", [circuit.current_port(side, branch), bus], bus, branch)


def _without_rows(
    model: str, origin: str, ports: list[np.ndarray], bus: np.ndarray, branch: np.ndarray
) -> Meters:
    rows, places = np.full((len(bus), 2), -1, np.int32), (bus[:, None], branch[:, None], bus < 0)
    return Meters(model, origin, rows, np.stack(ports, 1), *places, site=np.zeros_like(bus))


def injection_rows(layout: Layout) -> np.ndarray:
    """The rows that read a bus's injected power or current."""
    kinds = Kind.P, Kind.Q, *CURRENT_KINDS
    return np.flatnonzero((layout.side == Side.BUS) & np.isin(layout.kind, kinds))
