"""One scan or many, each estimated on its own for the same trial values of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcse._threads import Threads, cores
from jaxcse.analysis.calibration.pattern import find_sparsity, padded_slopes
from jaxcse.analysis.calibration.unknowns import Unknowns
from jaxcse.errors import InputError, JaxcseError, check_type
from jaxcse.estimation import checks
from jaxcse.estimation.estimator import Estimator, estimate_as_analysed, setup_of
from jaxcse.estimation.linearization import Linearized
from jaxcse.estimation.result import Estimate
from jaxcse.inference.information import Evidence, corrected
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.setup import Setup


def one_by_one(work: str, setup: Setup, scans: Any) -> tuple[list[Measurements], bool]:
    """The scans of a list or a batch, of NumPy arrays, and whether there was just a single scan.
    `work` names the function that takes them."""
    if isinstance(scans, Sequence):
        for scan in scans:
            check_type("scan", scan, Measurements)
        found, is_single = [jax.tree.map(np.asarray, scan) for scan in scans], False
    else:
        check_type("scans", scans, Measurements)
        found, is_single = _unstack(setup, scans)
    if not found:
        raise InputError(f"{work} needs at least one scan.")
    for scan in found:
        checks.check_call(setup, None, scan)
    return found, is_single


def _unstack(setup: Setup, scans: Measurements) -> tuple[list[Measurements], bool]:
    """An array without the batch's axis serves every scan."""
    analysed = jax.tree.leaves(setup.readings)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(scans)]
    batches = [
        leaf.shape[: leaf.ndim - one.ndim] for leaf, one in zip(leaves, analysed, strict=False)
    ]
    if not (shapes := set(batches) - {()}):
        return [jax.tree.map(np.asarray, scans)], True
    if len(shapes) > 1 or len(max(shapes)) > 1:
        raise InputError(
            "A batch of scans has one leading axis of one length, but its arrays have the shapes "
            f"{', '.join(str(leaf.shape) for leaf in leaves)}."
        )
    tree: Any = jax.tree.structure(scans)
    return [
        tree.unflatten(
            leaf[k] if batch else leaf for leaf, batch in zip(leaves, batches, strict=False)
        )
        for k in range(max(shapes)[0])
    ], False


class Scans:
    """The scans' loss as a function of the vector of `Unknowns`, with their states eliminated."""

    def __init__(self, estimator: Estimator, scans: list[Measurements], unknowns: Unknowns) -> None:
        self.estimator, self.scans, self.unknowns = estimator, scans, unknowns
        self.sparsity = find_sparsity(setup_of(estimator), unknowns)

    def estimate(self, values: np.ndarray, throw: bool) -> list[Estimate]:
        """Each starts flat. The last voltages would drive huge flows through a changed tap."""
        network, gain, bias = self.unknowns.apply(values)

        def one(k: int) -> Estimate:
            scan = self.scans[k]
            value, sigma = corrected(scan.value, scan.sigma, gain, bias)
            scan = scan.replace(value=value, sigma=sigma)
            try:
                return estimate_as_analysed(self.estimator, scan, network, throw)
            except JaxcseError as error:
                if len(self.scans) > 1:
                    error.args = (f"Scan {k}: {error}",)
                raise

        return list(self._each(one))

    def weigh(self, values: np.ndarray, estimates: list[Estimate], passes: int) -> Evidence:
        """The sum over the scans. With no `passes` of a solve, it lacks the information."""
        count, (network, gain, bias) = len(values), self.unknowns.apply(values)
        slopes = padded_slopes(setup_of(self.estimator).circuit, self.unknowns.slopes(network))
        given = network, gain, bias, slopes, self.sparsity

        def one(k: int) -> Evidence:
            at = Linearized.at(estimates[k])
            return at.evidence(self.scans[k], *given, count if passes else 0, passes)

        total: Any = (0.0,) * len(Evidence._fields)
        for found in self._each(one):
            total = [a + b[(slice(count),) * b.ndim] for a, b in zip(total, found, strict=True)]
        return Evidence(*total)

    def _each(self, function: Callable[[int], Any]) -> Iterator[Any]:
        """On all the cores, but for the first scan, which may have to compile a program."""
        yield function(0)
        with Threads(cores()) as pool:
            yield from pool.map(function, range(1, len(self.scans)))
