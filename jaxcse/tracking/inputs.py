"""From the arguments of `track` to the problem of a series, with errors in the user's terms."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import constant, take
from jaxcse._compile import compiled, uncompiled
from jaxcse._padding import pad
from jaxcse._traced import is_traced, known
from jaxcse.errors import InputError, check_type
from jaxcse.estimation import checks
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import ABSENT_SIGMA, is_present
from jaxcse.measurements.parsing.row_errors import RowErrors
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.stamps import SECOND, read_stamps
from jaxcse.planning.plan import Admittances, Inputs, Plan, Readings, Switching
from jaxcse.planning.setup import Setup
from jaxcse.problem import network as traced
from jaxcse.problem.masks import IMAGINARY, REAL, Masks
from jaxcse.problem.unknowns import all_masks
from jaxcse.tracking.joint import DriftRows, Joint
from jaxcse.tracking.series import SeriesProblem, at_time

# A smaller sigma of the drift, over one second, has a weight that the steps cannot hold.
LEAST_DRIFT = 1e-15


def numbers_of(array: Any) -> np.ndarray | None:
    """An array's numbers, or None if `jit` or `vmap` hides them."""
    return known(array) if is_traced(array) else np.asarray(array)


def read_times(times: Any) -> tuple[Any, tuple[str, ...] | None]:
    """The times in seconds, and their texts if they are stamps and not numbers."""
    if is_traced(times):
        times = jnp.asarray(times, float)
        given = np.zeros(times.shape)
    else:
        given = np.asarray(times, None if hasattr(times, "dtype") else object)
    if given.ndim != 1 or not len(given):
        raise InputError("times must be a list, with one time for each scan of the series.")
    if is_traced(times):
        return times, None
    if given.dtype == object and not any(isinstance(each, str) for each in given):
        given = np.array(given.tolist())
    if given.dtype.kind in "iufm":
        return (given / np.timedelta64(1, "s") if given.dtype.kind == "m" else given * 1.0), None
    texts = tuple(map(str, given))
    stamps = read_stamps(texts, RowErrors("times", np.arange(len(texts)) + 1), in_seconds=True)
    return (stamps.instant - stamps.instant[0]) / SECOND, texts


def check_times(seconds: np.ndarray, labels: list[str]) -> None:
    if (wrong := ~np.isfinite(seconds)).any():
        raise InputError(f"times: scan {wrong.argmax() + 1} has the time {labels[wrong.argmax()]}.")
    if (wrong := np.diff(seconds) <= 0).any():
        k = int(wrong.argmax())
        raise InputError(
            f"The times must rise, but scan {k + 2}, at {labels[k + 1]}, does not come after scan "
            f"{k + 1}, at {labels[k]}. Sort the scans by time, and join any that have one time."
        )


def by_time(name: str, tree: Any, single: Any, count: int) -> Any:
    """The tree with a first axis of time on every array, of length 1 where it had none. `single` is
    the same tree for one time."""

    def with_axis(array: Array, one: Array) -> Array:
        if array.shape not in (one.shape, (count, *one.shape)):
            raise InputError(
                f"{name}: an array has the shape {array.shape}, but {count} times need "
                f"{(count, *one.shape)}, or {one.shape} if it never changes."
            )
        return uncompiled(lambda own: own.reshape(-1, *one.shape), array) if one.size else one[None]

    found = map(with_axis, jax.tree.leaves(tree), jax.tree.leaves(single))
    return jax.tree.unflatten(jax.tree.structure(tree), found)


def checked_scans(setup: Setup, scans: Measurements, labels: list[str]) -> Measurements:
    """The scans, as `by_time` gives them."""
    check_type("scans", scans, Measurements)
    count, rows = len(labels), np.zeros(len(scans))
    checks.check_call(setup, None, scans.replace(value=rows, sigma=rows))
    if scans.value.shape != (count, len(scans)):
        raise InputError(
            f"There are {count} times, so scans.value must have the shape {(count, len(scans))}, "
            f"and not {scans.value.shape}."
        )
    scans = by_time("scans", scans, (rows, rows, *setup.readings[2:]), count)
    value, sigma = numbers_of(scans.value), numbers_of(scans.sigma)
    if value is not None and sigma is not None:
        value, sigma = np.broadcast_arrays(value, sigma)
        is_wrong = is_present(value, sigma) & (np.isinf(value) | ~(sigma >= 0))
        for t in np.flatnonzero(is_wrong.any(axis=1)):
            _check_numbers(setup.network, Measurements(scans.layout, value[t], sigma[t]), labels[t])
    return scans


def checked_network(setup: Setup, network: Network, labels: list[str]) -> Network:
    """The network, as `by_time` gives it."""
    check_type("network", network, Network)
    ones = constant(np.ones(len(setup.layout)))
    scan = Measurements(setup.layout, ones, ones)
    checks.check_call(setup, dataclasses.replace(setup.network, topology=network.topology), scan)
    network = by_time("network", network, setup.network, len(labels))
    if not is_traced(network):
        arrays = jax.device_get(network)
        for t in range(max(map(len, jax.tree.leaves(arrays)))):
            _check_numbers(pick(arrays, t), scan, labels[t], setup)
    return network


def pick(tree: Any, t: int) -> Any:
    """One time of known arrays that are as `by_time` gives them."""
    return jax.tree.map(lambda array: np.asarray(array)[min(t, len(array) - 1)], tree)


def _check_numbers(network: Network, scan: Any, label: str, setup: Setup | None = None) -> None:
    try:
        checks.check_numbers(jax.device_get(network), scan)
        if setup is not None:
            checks.check_extremes(setup, network, scan)
    except InputError as error:
        raise InputError(f"Time {label}: {error}") from None


def check_drift(setup: Setup, drift: Measurements) -> None:
    check_type("drift", drift, Measurements)
    topology = setup.network.topology
    if drift.layout.connectivity_digest != topology.connectivity_digest:
        raise InputError("The drift was made for another network.")
    if not len(drift) or len(drift.layout.common):
        raise InputError("The drift needs one row or more, and can have no common errors.")
    if drift.sigma.ndim != 1:
        raise InputError(f"The drift has one sigma a row, and not the shape {drift.sigma.shape}.")
    if (sigma := numbers_of(drift.sigma)) is not None and not (sigma >= LEAST_DRIFT).all():
        row = int(np.argmin(sigma >= LEAST_DRIFT))
        raise InputError(
            f"{drift.layout.describe(row, topology)}: the sigma of a drift must be at least "
            f"{LEAST_DRIFT:g}, and not {sigma[row]}."
        )


def build_series(
    joint: Joint, scans: Measurements, seconds: Array, drift: Measurements, network: Network | None
) -> tuple[Plan, SeriesProblem, Array]:
    """The plan and the problem, and whether all the numbers are in range. The scans and any network
    are as `by_time` gives them."""
    setup, rows = joint.setup, len(joint.setup.plan.row_place)
    if network is None:
        circuit = jax.tree.map(_for_all_times, (setup.admittances, setup.switching))
    else:
        load = pad(network.load, setup.circuit.capacity)
        circuit = _circuits(setup.plan, setup.network_plan, _parameters(setup, network), load)
    parameters = (*scans.parameters, *jax.tree.map(_for_all_times, drift.parameters))
    readings = Readings(
        pad(scans.value, rows), pad(scans.sigma, rows), parameters, scans.common_sigma
    )
    inputs = Inputs(readings, *circuit)
    holds_slack, series, is_valid = _series(setup.plan, joint.rows, inputs, seconds, drift.sigma)
    settings = setup.plan.settings._replace(holds_slack=holds_slack)
    return dataclasses.replace(setup.plan, settings=settings), series, is_valid


def _for_all_times(array: Array) -> Array:
    return uncompiled(lambda own: own[None], array)


def _parameters(setup: Setup, network: Network) -> Any:
    """The circuit's parameters at each time, or at only one if the network never changes."""
    count = max(map(len, jax.tree.leaves(network)))
    return jax.vmap(setup.circuit.parameters)(at_every_time(network, count))


def at_every_time(tree: Any, count: int) -> Any:
    """The arrays of `by_time`, all with the full length of time."""

    def repeated(array: Any) -> Any:
        return array.__array_namespace__().broadcast_to(array, (count, *array.shape[1:]))

    return jax.tree.map(lambda array: uncompiled(repeated, array), tree)


@compiled
def _circuits(plan: Plan, network_plan: Any, parameters: Any, load: Array) -> Any:
    def one(t: Array) -> tuple[Admittances, Switching]:
        own, loads = at_time((parameters, load), t)
        switching = traced.switching(network_plan, own.in_service, own.shift, loads)
        return traced.admittances(plan, network_plan, own), switching

    return lax.map(one, jnp.arange(len(parameters.in_service)))


@compiled
def _series(
    plan: Plan, rows: DriftRows, inputs: Inputs, seconds: Array, sigma: Array
) -> tuple[Array, SeriesProblem, Array]:
    """The first result is the setting `holds_slack`. Where the drift has an angle, PMUs at any
    time set the angles of all times. Without PMUs the slack's angle stays held."""
    readings, step = inputs.readings, jnp.diff(seconds, prepend=seconds[0] - 1)
    is_valid = jnp.isfinite(seconds).all() & (step > 0).all() & (sigma >= LEAST_DRIFT).all()
    is_valid &= inputs.admittances.valid.all()
    is_given = sigma < ABSENT_SIGMA
    variance = jnp.where(is_given, sigma, 1) ** 2 * step[:, None]
    unit = lax.stop_gradient(
        jnp.sqrt(variance[min(len(step) - 1, 1) :].mean(axis=0) + rows.scale**2)
    )

    has_pmus = (is_present(readings.value, readings.sigma) & rows.reads_angle).any()
    holds_slack = plan.settings.holds_slack | ~has_pmus
    plan = dataclasses.replace(plan, settings=plan.settings._replace(holds_slack=holds_slack))
    of_drift = jnp.broadcast_to(
        jnp.where(is_given, unit, jnp.inf), (len(readings.sigma), len(unit))
    )
    with_drift = lax.dynamic_update_slice_in_dim(readings.sigma, of_drift, rows.first, 1)
    inputs = inputs._replace(readings=readings._replace(sigma=with_drift))

    def masks_at(t: Array) -> tuple[Masks, Array]:
        masks = all_masks(plan, at_time(inputs, t))
        parts = [own & part != 0 for own in masks.used for part in (REAL, IMAGINARY)]
        return masks, take(jnp.concatenate(parts), rows.place)

    masks, is_used = lax.map(masks_at, jnp.arange(len(seconds)))
    is_valid &= jnp.stack([own.max() <= REAL | IMAGINARY for own in masks.used]).all()
    has_step = is_used & jnp.concatenate([jnp.zeros_like(is_used[:1]), is_used[:-1]])
    weight = jnp.where(has_step, unit**2 / variance, 0)
    return holds_slack, SeriesProblem(inputs, masks, weight, unit, rows), is_valid
