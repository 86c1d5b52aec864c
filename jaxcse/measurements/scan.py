"""A scan: the readings of one instant."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcse._arrays import constant
from jaxcse._compile import to_jax
from jaxcse._structure import replaced
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, JaxcseError, check_type, listing
from jaxcse.grid.network import Network
from jaxcse.measurements import common
from jaxcse.measurements.custom import add_custom, checked_parameters
from jaxcse.measurements.kinds import ANGLE_KINDS, Kind
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.parsing.headings import known_columns
from jaxcse.measurements.parsing.traced import parse_traced
from jaxcse.measurements.rows import end_to_end, joined, row_groups, row_positions, selected, taken


class Measurements(eqx.Module):
    """A scan. `value` and `sigma` have one entry a row, in per unit and radians.

    A row whose value is NaN or whose sigma is infinite is absent. A sigma of 0 makes it exact.
    `parameters` has one entry for each function added by `with_function`. `common_sigma` has one
    for each error added by `with_common_error`, and is None if there is no such error.

    `kind`, `bus`, `branch`, `device` and `name` are NumPy arrays that say what each row is.

    >>> import jaxcse
    >>> scan = jaxcse.simulate(jaxcse.load_network("case14"), 0)
    >>> scan.select((scan.kind == "p") & (scan.bus == 2)).branch.tolist()
    [3, 4, 5]
    """

    layout: Layout = eqx.field(static=True)
    value: jax.Array
    sigma: jax.Array
    parameters: tuple[Any, ...] = ()
    common_sigma: jax.Array | None = None

    @classmethod
    def from_arrays(cls, network: Network, **columns: Any) -> "Measurements":
        """A scan from the columns of its table, in the table's units. A scalar fills its column.

        `value` and `sigma` may be traced, or be lists with traced entries.

        >>> import jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scan = jaxcse.Measurements.from_arrays(
        ...     network, kind=["vm", "p"], bus=[1, 3], value=[1.06, -50.0], sigma=[0.004, 1.0]
        ... )
        >>> scan.value.tolist()
        [1.06, -0.5]
        """
        return new_scan(*parse_traced(network, columns))

    @classmethod
    def from_frame(cls, frame: Any, network: Network) -> "Measurements":
        """A scan from a data frame that has the columns of its table."""
        return cls.from_arrays(network, **known_columns(frame))

    @classmethod
    def concatenate(cls, scans: Iterable["Measurements"]) -> "Measurements":
        """The rows of several scans of one network, in order. Their numbers may be traced.

        >>> import jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scada, pmus = (jaxcse.simulate(network, 0, layout) for layout in ("scada", "D"))
        >>> jaxcse.Measurements.concatenate([scada, pmus])
        Measurements(113 rows: 19 vm, 14 va, 20 p, 20 q, 20 im, 20 ia)
        """
        if not isinstance(scans, Iterable) or not (parts := list(scans)):
            raise InputError("scans must be a list of one scan or more.")
        for k, scan in enumerate(parts):
            check_type(f"item scans[{k}]", scan, Measurements)
            if scan.layout.connectivity_digest != parts[0].layout.connectivity_digest:
                raise InputError(f"scans[{k}] was made for another network than scans[0].")
        return Measurements(
            joined([scan.layout for scan in parts]),
            end_to_end("value", [scan.value for scan in parts]),
            end_to_end("sigma", [scan.sigma for scan in parts]),
            tuple(each for scan in parts for each in scan.parameters),
            _joined_sigmas(scan.common_sigma for scan in parts),
        )

    @property
    def kind(self) -> np.ndarray:
        """Each row's kind as a table has it, such as "vm" or "p", or "custom"."""
        return self.layout.kind_names

    @property
    def bus(self) -> np.ndarray:
        """The identifier of the bus at which each row's meter sits, on a branch too. A feeder's row
        that reads several phases has its site, and a row of a custom function has None."""
        return self.layout.bus_ids

    @property
    def branch(self) -> np.ndarray:
        """The identifier of the branch that each row reads, or None."""
        return self.layout.branch_ids

    @property
    def device(self) -> np.ndarray:
        """The name of each row's device, or ""."""
        return self.layout.device

    @property
    def name(self) -> np.ndarray:
        """Each row's own name, or ""."""
        return self.layout.name

    def to_frame(self, network: Network) -> Any:
        """The scan's table as a pandas data frame, with each row in the unit that it was given in.
        The index is the rows' positions."""
        check_type("network", network, Network)
        self.layout.check_network(network.topology)
        refuse_traced("A table", "Make it outside.", scan=(self.value, self.sigma))
        if self.value.ndim > 1 or self.sigma.ndim > 1:
            raise InputError("A table takes one scan. Of a batch, pick one with scan.replace.")
        with np.errstate(over="ignore"):
            value, sigma = (self.layout.scale * np.asarray(a) for a in (self.value, self.sigma))
        return data_frame(self.layout.columns() | {"value": value, "sigma": sigma})

    def select(self, rows: ArrayLike | slice) -> "Measurements":
        """The scan of some rows: a list of their positions from 0, a slice, or a mask.

        A magnitude or an angle that is taken without the other half of its phasor stands alone.
        The scan's numbers may be traced, but `rows` may not.

        >>> import jaxcse
        >>> scan = jaxcse.simulate(jaxcse.load_network("case14"), 0)
        >>> scan.select([0, 1, -1])
        Measurements(3 rows: 1 vm, 1 p, 1 q)
        """
        positions = row_positions(rows, len(self))
        layout, sites = selected(self.layout, positions)

        def at_sites(kept: np.ndarray, leaf: jax.Array) -> jax.Array:
            if kept.all() or not leaf.ndim:
                return leaf
            if self.value.ndim > 1:  # The parameter's first axis could be that of the batch
                raise InputError("To select among a function's sites in a batch, use jax.vmap.")
            return taken(leaf, np.flatnonzero(kept), 0)

        parameters = tuple(
            jax.tree.map(partial(at_sites, kept), own)
            for own, kept in zip(self.parameters, sites, strict=True)
            if kept.any()
        )
        value, sigma = (taken(array, positions, -1) for array in (self.value, self.sigma))
        return Measurements(layout, value, sigma, parameters, self.common_sigma)

    def with_function(
        self,
        network: Network,
        function: Callable[..., Any],
        *,
        value: ArrayLike,
        sigma: ArrayLike,
        buses: Any = None,
        ends: Any = None,
        injections: Any = None,
        parameters: Any = None,
        name: str | None = None,
    ) -> "Measurements":
        """This scan, followed by readings of your own function at one or more sites.

        `buses` lists each site's bus identifiers, `ends` its (branch, "from" or "to") pairs, and
        `injections` the buses whose injected currents it reads. The function takes one site's
        complex voltages; then its currents, those of `ends` first; then its `parameters`. Either of
        the last two is left out if not given. The sites' lists may differ in length. A parameter is
        a scalar, or has one entry for each site along its first axis.

        The function returns one number, in per unit or radians like `value` and `sigma`. A complex
        one makes two rows for each site: the real part, then the imaginary part.

        >>> import jax.numpy as jnp, jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scan = jaxcse.Measurements.from_arrays(network, kind="vm", bus=1, value=1, sigma=0.01)
        >>> def angle_difference(u):
        ...     return jnp.angle(u[0] * u[1].conj())
        >>> scan.with_function(
        ...     network, angle_difference, buses=[[1, 2], [1, 5]], value=[0.087, 0.153], sigma=0.002
        ... )
        Measurements(3 rows: 1 vm, 2 custom)
        """
        layout, parameters, is_complex = add_custom(
            self.layout, network.topology, function, buses, ends, injections, parameters, name
        )
        sites = len(layout.custom[-1].rows)
        z, spread = jnp.asarray(value), jnp.asarray(sigma, float)
        if {z.shape, spread.shape} - {(), (sites,)}:
            raise InputError(
                f"value and sigma must be scalars, or have {sites} entries: one a site."
            )
        if jnp.iscomplexobj(z) and not is_complex:
            raise InputError("The function is real, so its values must be real.")
        z, spread = jnp.broadcast_to(z, sites), jnp.broadcast_to(spread, sites)
        if is_complex:
            z = jnp.where(jnp.isnan(z)[:, None], jnp.nan, jnp.stack([z.real, z.imag], 1))
            spread = spread.repeat(2)
        longer = jnp.append(self.value, z), jnp.append(self.sigma, spread)
        return Measurements(layout, *longer, (*self.parameters, parameters), self.common_sigma)

    def with_common_error(self, rows: Any, *, kind: str, sigma: ArrayLike) -> "Measurements":
        """This scan, in which some rows share one Gaussian error of mean 0, besides their own.

        A "bias" adds to what the rows read, in per unit or radians: on angles it is the error of a
        PMU's clock. A "gain" multiplies what they read by 1 plus the error. An `Estimator` then
        estimates the error too, and gives it in `Estimate.common_errors`.

        `rows` are positions from 0, a slice or a mask; or a list of such groups, each with an error
        of its own. `sigma` is one standard deviation, or one for each group, and may be traced.

        >>> import jaxcse
        >>> network = jaxcse.load_network("case14")
        >>> scan = jaxcse.simulate(network, 0).with_common_error([0, 1], kind="gain", sigma=0.01)
        >>> jaxcse.estimate(network, scan).common_errors.shape
        (1,)
        """
        if not isinstance(kind, str) or kind not in common.KINDS:
            raise InputError(f'kind must be "bias" or "gain", not {kind!r}.')
        layout = self.layout
        added = common.CommonErrors.of(row_groups(rows, len(self)), kind == "gain")
        if kind == "gain" and len(
            angles := added.row[np.isin(layout.kind[added.row], ANGLE_KINDS)]
        ):
            raise InputError(
                f'rows: position {listing(angles)} reads an angle, which can have a "bias" but no '
                '"gain".'
            )
        # The sigmas of a series have its axis of time, so that `vmap` can take the whole scan.
        batch = constant(np.zeros((*self.sigma.shape[:-1], 0)))
        sigmas = _joined_sigmas([batch, self.common_sigma, common.checked_sigma(sigma, len(added))])
        layout = dataclasses.replace(layout, common=layout.common.followed_by(added))
        return dataclasses.replace(self, layout=layout, common_sigma=sigmas)

    def replace(self, **arrays: Any) -> "Measurements":
        """A copy with a new `value`, `sigma`, `parameters` or `common_sigma`, which needs no
        recompilation."""
        scan = self
        if "parameters" in arrays:
            given, custom = arrays.pop("parameters"), self.layout.custom
            if not isinstance(given, tuple | list) or len(given) != len(custom):
                raise InputError(f"parameters needs {len(custom)} entries: one for each function.")
            new = (
                checked_parameters("parameters", p, len(c.rows))
                for p, c in zip(given, custom, strict=True)
            )
            scan = dataclasses.replace(self, parameters=tuple(new))
        further = () if self.common_sigma is None else ("common_sigma",)
        return replaced(scan, arrays, ("value", "sigma", *further))

    def __len__(self) -> int:
        return len(self.layout)

    def __repr__(self) -> str:
        counts = Counter(self.layout.kind.tolist())
        kinds = ", ".join(f"{counts[kind]} {kind.name.lower()}" for kind in Kind if counts[kind])
        errors = f"; common errors: {len(self.layout.common)}" * bool(self.layout.common)
        return f"Measurements({len(self)} rows{kinds and ': '}{kinds}{errors})"


def _joined_sigmas(each: Iterable[jax.Array | None]) -> jax.Array | None:
    given = [sigma for sigma in each if sigma is not None]
    return end_to_end("common_sigma", given) if given else None


def data_frame(columns: dict[str, np.ndarray]) -> Any:
    try:
        import pandas
    except ImportError:
        raise JaxcseError(
            "Data frames need pandas: install the `frames` extra, or run `pip install pandas`."
        ) from None
    return pandas.DataFrame(columns)


def new_scan(layout: Layout, value: Any, sigma: Any) -> Measurements:
    """From NumPy arrays, in per unit. `jnp.asarray` would compile a copy for each new size."""
    return Measurements(layout, to_jax(value), to_jax(sigma))
