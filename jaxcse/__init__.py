"""A fast, differentiable power-system state estimator in JAX."""

import importlib
from types import ModuleType

import jax

from jaxcse.analysis.bad_data import Cleaning, remove_bad_data
from jaxcse.analysis.calibration.calibrate import Calibration, calibrate
from jaxcse.analysis.identification.identify import identify_errors
from jaxcse.analysis.identification.phasing import Phasing, identify_phases
from jaxcse.analysis.identification.report import Identification, Suspect
from jaxcse.analysis.observability import Observability, observe
from jaxcse.analysis.partial import PartialEstimator, estimate_observable
from jaxcse.analysis.single import estimate
from jaxcse.errors import (
    ConvergenceError,
    EstimationError,
    InputError,
    JaxcseError,
    JaxcseWarning,
    UnobservableError,
)
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.linearization import Linearization
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import Network
from jaxcse.io.networks import load_network, write_network
from jaxcse.io.scans import read_measurements, read_series, write_measurements
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.wirtinger import wirtinger
from jaxcse.solving.solution import Status
from jaxcse.studies.accuracy import sigma_x_squared, xi_z
from jaxcse.studies.monte_carlo import MonteCarlo, monte_carlo
from jaxcse.studies.placement.choice import MeterChoice, choose_meters
from jaxcse.studies.placement.pmus import Placement, place_pmus
from jaxcse.studies.power_flow import power_flow
from jaxcse.studies.pseudo import pseudo_measurements
from jaxcse.studies.simulation import simulate
from jaxcse.tracking.drift import load_drift
from jaxcse.tracking.result import Track
from jaxcse.tracking.track import track

# The gain's condition number reaches 1e12. No module makes an array as it is imported.
jax.config.update("jax_enable_x64", True)

__version__ = "0.3.0"

__all__ = [
    "Calibration",
    "Cleaning",
    "ConvergenceError",
    "Diagnosis",
    "Estimate",
    "EstimationError",
    "Estimator",
    "Feeder",
    "Identification",
    "InputError",
    "JaxcseError",
    "JaxcseWarning",
    "Linearization",
    "Measurements",
    "MeterChoice",
    "MonteCarlo",
    "Network",
    "Observability",
    "PartialEstimator",
    "Phasing",
    "Placement",
    "Status",
    "Suspect",
    "Track",
    "UnobservableError",
    "calibrate",
    "choose_meters",
    "estimate",
    "estimate_observable",
    "identify_errors",
    "identify_phases",
    "load_drift",
    "load_network",
    "monte_carlo",
    "observe",
    "place_pmus",
    "power_flow",
    "pseudo_measurements",
    "read_measurements",
    "read_series",
    "remove_bad_data",
    "sigma_x_squared",
    "simulate",
    "track",
    "wirtinger",
    "write_measurements",
    "write_network",
    "xi_z",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxcse.pandapower` and `jaxcse.plot` need optional extras, so they load on first use."""
    if name not in ("pandapower", "plot"):
        raise AttributeError(f"module 'jaxcse' has no attribute {name!r}")
    return importlib.import_module(f"jaxcse.{name}")
