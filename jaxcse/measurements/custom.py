"""Readings of a measurement function that the user wrote.

The function is read at several *sites*, each a list of buses and of branch ends. It takes their
voltages and currents, and gives one real or complex number.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._compile import eagerly
from jaxcse._structure import digest
from jaxcse._traced import concrete, refuse_traced, refuse_unknown
from jaxcse.errors import InputError
from jaxcse.grid.network import Identifier, Topology
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Custom, Layout, Side, plain_layout

SET_LATER = "Add it outside the transform, and use scan.replace(parameters=...) inside."


Parameters = Any  # A tree of scalars and of arrays with an entry for each site, or None


@dataclasses.dataclass(frozen=True)
class Signature:
    """A user's function as it is now, and how to call it.

    A Python function may read numbers from the code around it, and those may change. So it is
    traced once, and two signatures share their compiled programs only if their traces agree.
    """

    function: Callable[..., Array] = dataclasses.field(compare=False)
    voltages: int  # How many voltages the function takes at a site
    currents: int  # How many currents the function takes at a site
    has_parameters: bool
    fingerprint: bytes = b""  # A hash of the trace of the function and of its derivative

    @classmethod
    def of(cls, custom: Custom, parameters: Parameters) -> "Signature":
        """Trace a custom function. Only the shapes and the types of the `parameters` matter."""
        counts = custom.buses.shape[1], custom.branches.shape[1]
        traced = cls(_TracedOnce(custom.function), *counts, custom.has_parameters)

        def with_derivative(ports: Array, parameters: Parameters) -> tuple[Array, Array]:
            return jax.jvp(lambda y: traced(y, np.ones(1, bool), parameters), [ports], [ports])

        one_site = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:])[: x.ndim], x.dtype), parameters
        )
        with eagerly():
            lowered = jax.jit(with_derivative).lower(np.ones((1, sum(counts)), complex), one_site)
        return dataclasses.replace(traced, fingerprint=digest(lowered.as_text().encode()))

    def __call__(
        self, ports: Array | np.ndarray, used: Array | np.ndarray, parameters: Parameters
    ) -> Array:
        """(sites,) The function's values, from its `ports`, (sites, voltages + currents). A site
        that is not `used` sees harmless numbers near 1, and so puts no NaN into a derivative."""
        harmless = np.exp((0.01 + 0.1j) * np.arange(1, ports.shape[1] + 1))
        voltages, currents = jnp.split(
            jnp.where(used[:, None], ports, harmless), [self.voltages], 1
        )
        arguments = [voltages, *[currents][: self.currents], *[parameters][: self.has_parameters]]
        axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, arguments)
        return jax.vmap(self.function, axes)(*arguments)


class _TracedOnce:
    """A jitted function that is traced anew, whatever traces JAX has kept of the user's function.
    Unlike the result of `jax.jit`, this object can be pickled."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function, self.jitted = function, jax.jit(lambda *arguments: function(*arguments))

    def __call__(self, *arguments: object) -> Array:
        # JAX would trace the function again for a Python scalar, whose type is weak.
        return self.jitted(*jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), arguments))

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return _TracedOnce, (self.function,)


@partial(jax.jit, static_argnums=(0, 1))
def reads_absolute_angle(function: Signature, sites: int, parameters: Parameters) -> Array:
    """(sites,) Whether the function changes when all its phasors turn by one angle."""
    rng, shape = np.random.default_rng(0), (sites, function.voltages + function.currents)
    ports = np.exp(rng.normal(0, 0.1, shape) + 1j * rng.normal(0, 0.1, shape))
    here, turned = (
        function(ports * turn, np.ones(sites, bool), lax.stop_gradient(parameters))
        for turn in (1, np.exp(0.3j))
    )
    return abs(turned - here) > 1e-9 * abs(here) + 1e-12 * abs(here).max()


def add_custom(
    layout: Layout,
    topology: Topology,
    function: Callable[..., Array],
    buses: Iterable[object] | None,
    ends: Iterable[object] | None,
    parameters: Parameters,
    name: str | None,
) -> tuple[Layout, Parameters, bool]:
    """The layout with rows for a function added, the parameters as arrays, and whether the function
    is complex. The arguments are those of `Measurements.with_function`."""
    name = name or getattr(function, "__name__", "custom")
    layout.check_network(topology)
    refuse_traced("Adding a custom function", buses=buses, ends=ends)
    refuse_unknown("Adding a custom function", SET_LATER, parameters=parameters)
    bus = _positions(name, "bus", buses, topology.bus_position)
    end = np.empty((len(bus), 0, 2)) if ends is None else np.array(ends, object)
    if end.ndim == 2:
        end = end[None]
    if end.ndim != 3 or end.shape[2] != 2:
        raise InputError(
            f'{name}: `ends` needs equally many (branch, "from" or "to") for each site.'
        )
    branch = _positions(name, "branch", end[..., 0], topology.branch_position)
    what, codes = topology.end_names
    branch, side = topology.find_links(branch, _positions(name, what, end[..., 1], codes))
    for element, at in end[branch.reshape(end.shape[:2]) < 0][:1]:
        raise InputError(f"{name}: {element} has no conductor at bus {at}.")
    bus = np.zeros((len(branch), 0), np.int32) if buses is None else bus
    if len(bus) != len(branch) or not bus.size + branch.size:
        raise InputError(f"{name}: give `buses`, `ends` or both, with one entry for each site.")

    parameters = checked_parameters(name, parameters, len(bus))
    custom = Custom(function, bus[:, :0], bus, branch, side, parameters is not None, False, b"")
    custom, is_complex = _examine(name, custom, parameters)

    parts = 1 + is_complex
    rows = np.full((len(bus), 2), -1, np.int32)
    rows[:, :parts] = len(layout) + np.arange(len(bus) * parts).reshape(-1, parts)
    at = (Side.BUS, bus[:, 0]) if bus.size else (side[:, 0].repeat(parts), branch[:, 0])
    more = plain_layout(
        topology, np.full(len(bus) * parts, Kind.CUSTOM), at[0], at[1].repeat(parts)
    )
    more = dataclasses.replace(more, name=np.full(len(more), name, object))
    added = *layout.custom, dataclasses.replace(custom, rows=rows)
    return dataclasses.replace(layout.followed_by(more), custom=added), parameters, is_complex


def checked_parameters(name: str, parameters: Parameters, sites: int) -> Parameters:
    """The parameters with their lists as arrays. Raise unless they fit this number of sites."""
    parameters = jax.tree.map(jnp.asarray, parameters, is_leaf=lambda x: isinstance(x, list))
    for leaf in jax.tree.leaves(parameters):
        if leaf.ndim and len(leaf) != sites:
            raise InputError(
                f"{name}: a parameter must be a scalar or have one entry for each of the "
                f"{sites} sites, but has shape {leaf.shape}."
            )
    return parameters


def _positions(name: str, what: str, given: object, known: Mapping[Identifier, int]) -> np.ndarray:
    """(sites, any) The positions of a table of identifiers. `what` is the word for one of those."""
    table = np.atleast_2d(np.array([] if given is None else given, object))
    if table.ndim != 2:
        raise InputError(f"{name}: give one list of equal length for each site.")

    def position(item: Identifier) -> int:
        try:
            return known[item]
        except (KeyError, TypeError):
            ragged = isinstance(item, list | tuple)
            cause = (
                "the sites' lists differ in length" if ragged else f"there is no {what} {item!r}"
            )
            raise InputError(f"{name}: {cause}.") from None

    return np.array([position(item) for item in table.flat], np.int32).reshape(table.shape)


def _examine(name: str, custom: Custom, parameters: Parameters) -> tuple[Custom, bool]:
    """`custom` with `absolute` and `fingerprint` filled in, and whether the function is complex."""
    sites, counts = len(custom.buses), (custom.buses.shape[1], custom.branches.shape[1])
    known = jax.tree.map(lambda leaf: concrete(leaf, "Adding a custom function"), parameters)

    # At a site that is not used, the function sees voltages and currents near 1.
    unused = np.zeros((sites, sum(counts)), complex), np.zeros(sites, bool)

    def evaluate() -> Array:
        return Signature(custom.function, *counts, custom.has_parameters)(*unused, known)

    with eagerly():
        advice = "Pass the traced arrays that it uses as its parameters."
        refuse_traced(
            "Adding a custom function", advice, function=jax.make_jaxpr(evaluate)().consts
        )
        value = np.asarray(jax.jit(evaluate)())
        if value.shape != (sites,):
            raise InputError(
                f"{name} must return one number, not an array of shape {value.shape[1:]}."
            )
        if not np.isfinite(value).all():
            raise InputError(f"{name} is not finite at voltages and currents near 1 pu.")
        signature = Signature.of(custom, known)
        absolute = bool(np.asarray(reads_absolute_angle(signature, sites, known)).any())
    examined = dataclasses.replace(custom, absolute=absolute, fingerprint=signature.fingerprint)
    return examined, np.iscomplexobj(value)
