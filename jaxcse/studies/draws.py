"""One chunk of Monte Carlo draws, on one device or shared among a host's or a mesh's."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxcse._compile import compiled
from jaxcse._devices import Device
from jaxcse._threads import Threads
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.studies.moments import Moments, moments_of
from jaxcse.studies.simulation import add_common_errors, add_noise


class Chunk(NamedTuple):
    """What one device returns."""

    status: Any
    moments: Any  # The statistic's pytree, with `Moments` for leaves
    draws: Any  # The statistic of each draw, or None


class Study(eqx.Module):
    """All that a draw depends on, besides its number."""

    estimator: Estimator
    scan: Measurements
    network: Network | None
    key: Array
    statistic: Callable[[Estimate], Any]
    keep_draws: bool

    def readings(self, numbers: Any) -> Array:
        if self.scan.common_sigma is not None:
            return _with_common_errors(self.key, numbers, self.scan)
        return _readings(self.key, numbers, self.scan.value, self.scan.sigma)

    def estimate(self, value: Array) -> tuple[Array, Array, Any]:
        estimate = self.estimator(self.scan.replace(value=value), network=self.network, throw=False)
        return estimate.status, estimate.converged, self.statistic(estimate)

    def chunk(self, readings: Array, wanted: Any) -> Chunk:
        """The estimates of a batch of readings, and the moments of those that are `wanted`."""
        status, converged, values = jax.vmap(self.estimate)(readings)
        counted = converged & wanted
        moments = jax.tree.map(lambda leaf: moments_of(leaf, counted), values)
        return Chunk(status, moments, values if self.keep_draws else None)


def run_chunks(
    study: Study, size: int, count: int, mesh: Mesh | None, accelerators: Sequence[Device]
) -> Iterator[list[Chunk]]:
    """`size` draws at a time on each device, as NumPy arrays. So that every chunk has one shape,
    places beyond `count` repeat the last draw, and are left out of the moments."""
    step, ahead = size * (max(len(accelerators), 1) if mesh is None else mesh.size), None

    def numbers(first: int) -> np.ndarray:
        return np.minimum(first + np.arange(step), count - 1).astype(np.uint32)

    for first in range(0, count, step):
        wanted = first + np.arange(step) < count
        places = [x.reshape(-1, size) for x in (numbers(first), wanted)]
        if mesh is not None:
            gathered = _to_host(_on_mesh(study, mesh, *places))
            yield [jax.tree.map(lambda x, k=k: x[k], gathered) for k in range(mesh.size)]
        elif len(accelerators) > 1:
            needed = accelerators[: places[1][:, 0].sum()]
            with Threads(len(needed)) as threads:
                chunks = list(threads.map(partial(_on_accelerator, study), needed, *places))
            yield chunks
        else:
            # With no jit around it, the estimator's own program serves every statistic. JAX draws
            # the next chunk's noise meanwhile.
            readings = study.readings(numbers(first)) if ahead is None else ahead
            ahead = study.readings(numbers(first + step)) if first + step < count else None
            yield [_to_host(study.chunk(readings, wanted))]


def check_agreement(mesh: Mesh, key: Array, *settings: int) -> None:
    """Processes that disagree would mix two studies, or wait for each other for ever."""
    own = np.append(jax.random.key_data(key), settings)
    if (np.asarray(_from_every_device(mesh, own)) != own).any():
        raise InputError("Every process must give the same key, count, chunk_size and keep_draws.")


def is_moments(node: Any) -> bool:
    return isinstance(node, Moments)


def _to_host(chunk: Chunk) -> Chunk:
    refuse_traced("monte_carlo", "It must not use a traced array.", statistic=chunk.moments)
    return jax.device_get(chunk)


@compiled
def _readings(key: Array, numbers: Array, value: Array, sigma: Array) -> Array:
    """A CPU takes one draw at a time, which then stays in its cache."""

    def draw(number: Array) -> Array:
        return add_noise(jax.random.fold_in(key, number), value, sigma)

    return lax.platform_dependent(numbers, cpu=partial(lax.map, draw), default=jax.vmap(draw))


@compiled
def _with_common_errors(key: Array, numbers: Array, scan: Measurements) -> Array:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return lax.map(lambda own: add_noise(own, add_common_errors(own, scan), scan.sigma), keys)


def _on_accelerator(study: Study, device: Device, numbers: np.ndarray, wanted: np.ndarray) -> Chunk:
    with jax.default_device(device):
        return _to_host(study.chunk(study.readings(numbers), wanted))


@eqx.filter_jit
def _on_mesh(study: Study, mesh: Mesh, numbers: Any, wanted: Any) -> Chunk:
    arrays, rest = eqx.partition(study, eqx.is_array)

    def share(arrays: Study, numbers: Array, wanted: Array) -> Chunk:
        device, own = lax.axis_index(mesh.axis_names), eqx.combine(arrays, rest)
        return own.chunk(own.readings(numbers[device]), wanted[device])

    return _gather(mesh, share, arrays, numbers, wanted)


@eqx.filter_jit
def _from_every_device(mesh: Mesh, array: Any) -> Array:
    return _gather(mesh, lambda own: own, array)


def _gather(mesh: Mesh, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a function on every device, and give each of them all the results, stacked."""

    def gathered(*arguments: Any) -> Any:
        return lax.all_gather(function(*arguments), mesh.axis_names)

    # The kernel's primitive has no rule for which of its results vary between devices.
    whole = PartitionSpec()
    mapped = jax.shard_map(gathered, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(*arguments)
