"""Readings of a measurement function that the user wrote.

The function is read at several *sites*, each a list of buses, of branch ends and of injections. It
takes their voltages and currents, and gives one real or complex number.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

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

# The voltages and currents of one site. The time to compile grows with their number's square.
MOST_PORTS = 64

Parameters = Any  # A tree of scalars and of arrays with an entry for each site, or None


class Ragged(NamedTuple):
    """What a function needs of each site, if the sites differ in size."""

    parameters: Parameters
    counts: Array | np.ndarray  # (sites, 2) As in `Custom`


@dataclasses.dataclass(frozen=True)
class Signature:
    """A user's function as it is now, and how to call it.

    A Python function may read numbers from the code around it, and those may change. So it is
    traced once, and two signatures share their compiled programs only if their traces agree.
    """

    function: Callable[..., Array] = dataclasses.field(compare=False)
    voltages: int  # How many voltages the function takes at a site, at most
    currents: int  # How many currents the function takes at a site, at most
    has_parameters: bool
    fingerprint: bytes = b""  # A hash of the trace of the function and of its derivative
    counts: tuple[tuple[int, int], ...] = ()  # As in `Custom`, if that is ragged

    @classmethod
    def untraced(cls, custom: Custom) -> "Signature":
        sizes = custom.buses.shape[1], custom.branches.shape[1]
        counts = tuple(map(tuple, custom.counts.tolist())) if custom.is_ragged else ()
        return cls(custom.function, *sizes, custom.has_parameters, counts=counts)

    @classmethod
    def of(cls, custom: Custom, parameters: Parameters) -> "Signature":
        """Trace a custom function. Only the shapes and the types of the `parameters` matter."""
        traced = dataclasses.replace(cls.untraced(custom), function=_TracedOnce(custom.function))

        def with_derivative(ports: Array, parameters: Parameters) -> tuple[Array, Array]:
            return jax.jvp(lambda y: traced(y, np.ones(1, bool), parameters), [ports], [ports])

        one_site = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:])[: x.ndim], x.dtype),
            traced.with_counts(parameters),
        )
        ports = np.ones((1, traced.voltages + traced.currents), complex)
        with eagerly():
            lowered = jax.jit(with_derivative).lower(ports, one_site)
        return dataclasses.replace(traced, fingerprint=digest(lowered.as_text().encode()))

    def with_counts(self, parameters: Parameters) -> Parameters:
        """The parameters as a tree whose sites may be reordered before it is passed to a call."""
        is_needed = self.counts and not isinstance(parameters, Ragged)
        return Ragged(parameters, np.array(self.counts, np.int32)) if is_needed else parameters

    def __call__(
        self, ports: Array | np.ndarray, used: Array | np.ndarray, parameters: Parameters
    ) -> Array:
        """(sites,) The function's values, from its `ports`, (sites, voltages + currents). A site
        that is not `used` sees harmless numbers near 1, and so puts no NaN into a derivative."""
        if not self.counts:
            return self._of_first(self.voltages, self.currents, ports, used, parameters)
        (parameters, counts), found = self.with_counts(parameters), jnp.zeros(len(ports))
        for size in sorted(set(self.counts)):
            is_own = (counts == np.array(size)).all(axis=1)
            found = jnp.where(
                is_own, self._of_first(*size, ports, used & is_own, parameters), found
            )
        return found

    def _of_first(
        self, m: int, n: int, ports: Array | np.ndarray, used: Array | np.ndarray, given: Parameters
    ) -> Array:
        """(sites,) The function of each site's first m voltages and first n currents."""
        harmless = np.exp((0.01 + 0.1j) * np.arange(1, ports.shape[1] + 1))
        voltages, currents = jnp.split(
            jnp.where(used[:, None], ports, harmless), [self.voltages], 1
        )
        arguments = [voltages[:, :m], *[currents[:, :n]][:n], *[given][: self.has_parameters]]
        axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, arguments)
        if (found := jnp.asarray(jax.vmap(self.function, axes)(*arguments))).ndim != 1:
            raise InputError(
                f"A function must return one number, not an array of shape {found.shape[1:]}."
            )
        return found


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
    injections: Iterable[object] | None,
    parameters: Parameters,
    name: str | None,
) -> tuple[Layout, Parameters, bool]:
    """The layout with rows for a function added, the parameters as arrays, and whether the function
    is complex. The arguments are those of `Measurements.with_function`."""
    name = name or getattr(function, "__name__", "custom")
    layout.check_network(topology)
    refuse_traced("Adding a custom function", buses=buses, ends=ends, injections=injections)
    refuse_unknown("Adding a custom function", SET_LATER, parameters=parameters)
    bus, branch, side, counts = _places(name, topology, buses, ends, injections)
    parameters = checked_parameters(name, parameters, len(bus))
    has_parameters = parameters is not None
    custom = Custom(function, bus[:, :0], bus, branch, side, counts, has_parameters, False, b"")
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


def _places(
    name: str, topology: Topology, buses: object, ends: object, injections: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields `buses`, `branches`, `sides` and `counts` of a `Custom`."""

    def position(what: str, known: Mapping[Identifier, int], item: Any) -> int:
        try:
            return known[item]
        except (KeyError, TypeError):
            raise InputError(f"{name}: there is no {what} {item!r}.") from None

    def at_bus(item: object) -> tuple[int, int]:
        return position("bus", topology.bus_position, item), Side.BUS

    def at_end(item: Any) -> tuple[int, int]:
        if not isinstance(item, list) or len(item) != 2:
            raise InputError(
                f'{name}: `ends` needs a list of (branch, "from" or "to") for each site.'
            )
        branch = position("branch", topology.branch_position, item[0])
        what, codes = topology.end_names
        link, side = topology.find_links(*np.array([[branch], [position(what, codes, item[1])]]))
        if link[0] < 0:
            raise InputError(f"{name}: {item[0]} has no conductor at bus {item[1]}.")
        return link[0], side[0]

    given = (buses, 1, at_bus), (ends, 2, at_end), (injections, 1, at_bus)
    tables = [[[*map(find, site)] for site in _sites(own, depth)] for own, depth, find in given]
    sites = max(map(len, tables))
    if not sites or any(len(table) not in (0, sites) for table in tables):
        raise InputError(
            f"{name}: give `buses`, `ends` or `injections`, with a list for each site."
        )
    voltages, *others = (table or [[]] * sites for table in tables)
    currents = [first + second for first, second in zip(*others, strict=True)]
    counts = np.array([[*map(len, site)] for site in zip(voltages, currents, strict=True)], "i4")
    _check_counts(name, counts)

    def filled(table: list[list[tuple[int, int]]], width: int) -> np.ndarray:
        whole = [site + site[-1:] * (width - len(site)) for site in table]
        return np.array(whole, np.int32).reshape(sites, width, 2)

    u, i = map(filled, (voltages, currents), counts.max(axis=0))
    return u[..., 0], i[..., 0], i[..., 1], counts


def _sites(given: object, depth: int) -> list[list[Any]]:
    """A list for each site, whose items are lists if the `depth` is 2. One site may come alone."""

    def as_lists(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        is_list = isinstance(item, Iterable) and not isinstance(item, str | bytes)
        return [*map(as_lists, item)] if is_list else item

    def levels(item: Any) -> int:
        return 1 + max(map(levels, item), default=0) if isinstance(item, list) else 0

    found = [] if given is None else as_lists(given)
    while found != [] and levels(found) <= depth:
        found = [found]
    return [site if isinstance(site, list) else [site] for site in found]


def _check_counts(name: str, counts: np.ndarray) -> None:
    most = counts.max(axis=0)
    if not most.any() or (counts.min(axis=0) < np.sign(most)).any():
        raise InputError(
            f"{name}: each site needs a voltage or a current, and either if any other site has one."
        )
    if most.sum() > MOST_PORTS:
        raise InputError(
            f"{name}: `buses`, `ends` and `injections` give a site {most.sum()} voltages and "
            f"currents, and the limit is {MOST_PORTS}. More would take minutes to compile."
        )


def _examine(name: str, custom: Custom, parameters: Parameters) -> tuple[Custom, bool]:
    """`custom` with `absolute` and `fingerprint` filled in, and whether the function is complex."""
    sites, counts = len(custom.buses), (custom.buses.shape[1], custom.branches.shape[1])
    known = jax.tree.map(lambda leaf: concrete(leaf, "Adding a custom function"), parameters)

    # At a site that is not used, the function sees voltages and currents near 1.
    unused = np.zeros((sites, sum(counts)), complex), np.zeros(sites, bool)

    def evaluate() -> Array:
        return Signature.untraced(custom)(*unused, known)

    with eagerly():
        advice = "Pass the traced arrays that it uses as its parameters."
        refuse_traced(
            "Adding a custom function", advice, function=jax.make_jaxpr(evaluate)().consts
        )
        value = np.asarray(jax.jit(evaluate)())
        if not np.isfinite(value).all():
            raise InputError(f"{name} is not finite at voltages and currents near 1 pu.")
        signature = Signature.of(custom, known)
        absolute = bool(np.asarray(reads_absolute_angle(signature, sites, known)).any())
    examined = dataclasses.replace(custom, absolute=absolute, fingerprint=signature.fingerprint)
    return examined, np.iscomplexobj(value)
