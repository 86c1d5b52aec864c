"""A fast, differentiable power-system state estimator in JAX."""

import jax

from jaxcse.analysis.power_flow import power_flow
from jaxcse.analysis.simulation import simulate
from jaxcse.errors import (
    ConvergenceError,
    EstimationError,
    InputError,
    JaxcseError,
    JaxcseWarning,
    UnobservableError,
)
from jaxcse.estimation.estimator import Estimator, estimate
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.status import Status
from jaxcse.estimation.uncertainty import Diagnosis
from jaxcse.grid.network import Network
from jaxcse.io.networks import load_network
from jaxcse.io.scans import read_measurements, read_series, write_measurements
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.wirtinger import wirtinger

# The gain's condition number reaches 1e12. No module makes an array as it is imported.
jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Diagnosis",
    "Estimate",
    "EstimationError",
    "Estimator",
    "InputError",
    "JaxcseError",
    "JaxcseWarning",
    "Measurements",
    "Network",
    "Status",
    "UnobservableError",
    "estimate",
    "load_network",
    "power_flow",
    "read_measurements",
    "read_series",
    "simulate",
    "wirtinger",
    "write_measurements",
]
