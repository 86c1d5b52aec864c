"""An estimate in one call."""

from typing import Any

from jax.typing import ArrayLike

from jaxcse._compile import eagerly
from jaxcse._traced import is_traced
from jaxcse.analysis.alarm import estimate_and_warn
from jaxcse.estimation.estimator import OneOffEstimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements


def estimate(
    network: Network,
    scan: Measurements,
    *,
    start: ArrayLike | Estimate | None = None,
    throw: bool = True,
    **options: Any,
) -> Estimate:
    """Estimate one scan. The options are those of `Estimator`, which suits many scans.

    If nothing is traced, it warns when the readings cannot all be true, with the likely cause.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> bool(jaxcse.estimate(network, jaxcse.simulate(network, 0)).converged)
    True
    """
    estimator = OneOffEstimator(network, scan, **options)
    if is_traced((network, scan, start)):
        return estimator(scan, start=start, throw=throw)
    with eagerly():
        return estimate_and_warn(estimator, scan, throw=throw, start=start)
