"""A fast, differentiable power-system state estimator in JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from jaxcse.errors import (  # noqa: E402
    ConvergenceError,
    EstimationError,
    InputError,
    JaxcseError,
    JaxcseWarning,
    UnobservableError,
)
from jaxcse.grid.network import Network  # noqa: E402
from jaxcse.measurements.scan import Measurements  # noqa: E402
from jaxcse.io.networks import load_network
from jaxcse.io.scans import read_measurements
