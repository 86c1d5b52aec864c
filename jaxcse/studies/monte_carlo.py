"""Many noisy scans, estimated chunk by chunk in bounded memory."""

import dataclasses
import sys
from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcse._devices import Device, accelerators_for, is_cpu
from jaxcse._display import summary
from jaxcse._keys import as_key
from jaxcse._traced import refuse_jit, refuse_traced
from jaxcse.errors import InputError, check_type, warn
from jaxcse.estimation import checks
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.reporting.summary import count_statuses
from jaxcse.solving.accelerators import largest_chunk
from jaxcse.solving.solution import Status
from jaxcse.studies.draws import Study, check_agreement, is_moments, run_chunks
from jaxcse.studies.moments import Moments

CHUNK_ENTRIES = 2**22  # Rows and buses, over all the draws of a default chunk
LARGEST_CHUNK = 256  # By default. A small network gains nothing from more
MOST_DRAWS = 2**32  # `fold_in` tells no more apart


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """The result of `monte_carlo`, in NumPy arrays.

    Attributes:
        mean: The sample mean of the statistic over the draws that converged, in its own pytree and
            shapes; NaN if those are too few.
        std: Likewise the standard deviation, with n - 1. For a complex array, it is that of the
            real part plus j times that of the imaginary part.
        draws: With `keep_draws`, the statistic of every draw, failed ones too, along a new first
            axis. Otherwise None.
        status: The `Status` of every draw.
    """

    mean: Any
    std: Any
    draws: Any
    status: np.ndarray

    @property
    def count(self) -> int:
        """How many draws there were."""
        return len(self.status)

    @property
    def converged(self) -> np.ndarray:
        """Whether each draw converged, and so is in the moments."""
        return self.status == Status.CONVERGED

    @property
    def failed(self) -> int:
        """How many draws did not converge."""
        return self.count - int(self.converged.sum())

    def __repr__(self) -> str:
        return f"MonteCarlo({self.count} draws, {self.failed} failed)"

    def _repr_html_(self) -> str:
        each = zip(jax.tree.leaves_with_path(self.mean), jax.tree.leaves(self.std), strict=True)
        rows = (
            (f"mean{jax.tree_util.keystr(path)}", np.shape(mean), _span(mean), _span(std))
            for (path, mean), std in each
        )
        headings = "Statistic", "Shape", "Mean", "Standard deviation"
        return summary(
            f"Monte Carlo: {self.count} draws", count_statuses(self.status), headings, rows
        )


def _span(array: np.ndarray) -> str:
    """The range of the entries, or of their sizes if they are complex."""
    numbers = np.ravel(abs(array) if np.iscomplexobj(array) else array)
    if not len(numbers := numbers[~np.isnan(numbers)]):
        return "unknown"
    ends = dict.fromkeys(f"{end:.4g}" for end in (numbers.min(), numbers.max()))
    return " to ".join(ends) + " in size" * np.iscomplexobj(array)


def monte_carlo(
    estimator: Estimator,
    scan: Measurements,
    key: Array | int,
    count: int,
    *,
    statistic: Callable[[Estimate], Any] | None = None,
    network: Network | None = None,
    keep_draws: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | Callable[[int, int], object] = True,
) -> MonteCarlo:
    """Estimate `count` copies of a scan, each with Gaussian noise of the rows' sigmas added.

    Draw k takes its noise from `jax.random.fold_in(key, k)`, whatever the chunks and the devices.
    Draws that fail are counted and left out of the moments, with a warning.

    Args:
        scan: The values to draw around: usually exact ones, from `simulate(network, None)`.
        key: A JAX key, or a seed n for `jax.random.key(n)`.
        statistic: A JAX function from one `Estimate` to any pytree of arrays. By default, the
            complex voltages. With a `mesh` it is compiled, and so must be pure, as for `jax.jit`.
        network: The network to estimate on, if not the one that the estimator analysed.
        keep_draws: Whether to return every draw's statistic besides the moments.
        chunk_size: How many draws a device holds at a time. The default suits the network's
            size, and an accelerator's memory.
        mesh: Devices that share the draws, in place of this host's accelerators. If they belong
            to several processes, each must make the same call, and each gets the whole result.
        progress: Whether to count the draws on standard error; or a function to call after each
            chunk with the number of draws done and the number of those that failed.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> exact = jaxcse.simulate(network, None)
    >>> estimator = jaxcse.Estimator(network, exact)
    >>> study = jaxcse.monte_carlo(estimator, exact, 0, 200)
    >>> study, study.std.shape
    (MonteCarlo(200 draws, 0 failed), (14,))
    """
    _check_options(count, statistic, chunk_size, mesh)
    _check_scenario(estimator, scan, network, key)
    key = as_key(key)
    study = Study(estimator, scan, network, key, statistic or _voltage, bool(keep_draws))
    accelerators = _accelerators(study, mesh)
    fitting = [largest_chunk(setup_of(estimator), device) for device in accelerators]
    count = int(count)
    size = int(chunk_size or min(fitting, default=_default_chunk(estimator.network, scan)))
    if mesh is not None and mesh.is_multi_process:
        check_agreement(mesh, key, count, size, study.keep_draws)
    report = _Counter(count) if progress is True else progress

    tally = _Tally(count)
    for chunks in run_chunks(study, size, count, mesh, accelerators):
        for chunk in chunks:
            tally.add(*chunk)
        if callable(report):
            report(tally.done, tally.failed)

    if tally.failed:
        usual = Status(int(np.bincount(tally.status)[1:].argmax()) + 1)
        warn(
            f"{tally.failed} of {count} draws failed, and are left out of the moments. "
            f"{usual.advice}"
        )
    return tally.result()


class _Tally:
    """What is kept of the chunks so far."""

    def __init__(self, count: int) -> None:
        self.done = self.failed = 0
        self.status = np.zeros(count, np.int8)
        self.moments: Any = None
        self.draws: Any = None

    def add(self, status: np.ndarray, moments: Any, draws: Any) -> None:
        count = len(self.status)
        if self.done:
            self.moments = jax.tree.map(Moments.merged, self.moments, moments, is_leaf=is_moments)
        else:
            self.moments = moments
            self.draws = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), draws)

        new = min(len(status), count - self.done)
        wholes, parts = jax.tree.leaves((self.status, self.draws)), jax.tree.leaves((status, draws))
        for whole, part in zip(wholes, parts, strict=True):
            whole[self.done : self.done + new] = part[:new]
        self.done += new
        self.failed += int(np.sum(status[:new] != Status.CONVERGED))

    def result(self) -> MonteCarlo:
        mean = jax.tree.map(Moments.sample_mean, self.moments, is_leaf=is_moments)
        std = jax.tree.map(Moments.sample_std, self.moments, is_leaf=is_moments)
        return MonteCarlo(mean, std, self.draws, self.status)


class _Counter:
    """One line on the first process's standard error, rewritten at each new per cent."""

    def __init__(self, count: int) -> None:
        self.count, self.shown = count, -1

    def __call__(self, done: int, failed: int) -> None:
        percent, finished = 100 * done // self.count, done == self.count
        one_chunk = finished and self.shown < 0
        if percent > self.shown and not one_chunk and jax.process_index() == 0:
            line = f"\rMonte Carlo: {done:,} of {self.count:,} draws, {failed:,} failed"
            print(line, end="\n" if finished else "", file=sys.stderr, flush=True)
        self.shown = percent


def _voltage(estimate: Estimate) -> Array:
    return estimate.voltage


def _accelerators(study: Study, mesh: Mesh | None) -> list[Device]:
    """Those of this process that estimate the draws."""
    if mesh is not None:
        return [device for device in mesh.local_devices if not is_cpu(device)]
    return [] if study.estimator.options.backend == "native" else accelerators_for(study)


def _default_chunk(network: Network, scan: Measurements) -> int:
    """For a CPU: a power of two, which the cores divide evenly. It ignores the count, so that a
    trial run compiles the program of the full one."""
    fitting = CHUNK_ENTRIES // (len(scan) + network.n_buses)
    return min(2 ** max(fitting.bit_length() - 1, 0), LARGEST_CHUNK)


def _check_scenario(
    estimator: Estimator, scan: Measurements, network: Network | None, key: Array | int
) -> None:
    check_type("estimator", estimator, Estimator)
    advice = "Transform the statistic, or use jax.vmap of the estimator."
    refuse_traced("monte_carlo", advice, scan=scan, network=network, key=key)
    refuse_jit(f"monte_carlo loops in Python, so it cannot run under jit. {advice}")

    network = estimator.network if network is None else network
    checks.check_types(network, scan)
    checks.check_single(network, scan)
    scan.layout.check_network(network.topology)
    checks.check_numbers(*jax.tree.map(np.asarray, (network, scan)))


def _check_options(count: Any, statistic: Any, chunk_size: Any, mesh: Any) -> None:
    for name, number in (("count", count), ("chunk_size", 1 if chunk_size is None else chunk_size)):
        whole = isinstance(number, Integral) and not isinstance(number, bool)
        if not whole or not 1 <= int(number) <= MOST_DRAWS:
            raise InputError(f"{name} must be a whole number from 1 to 2**32, not {number!r}.")
    if statistic is not None and not callable(statistic):
        raise InputError("statistic must be a function of one Estimate.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}.")
