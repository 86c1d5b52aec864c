"""What power-grid-model's symmetric estimator makes of each sensor's numbers.

A table has a leading axis of scenarios. An asymmetric sensor's fields have a last axis of phases.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcse.io.pgm.datasets import Dataset

_TO_PHASE_A = np.exp(2j * np.pi / 3 * np.arange(3))


class Readings(NamedTuple):
    """Two real parts for each sensor, in volts between lines, watts, vars or amperes."""

    ids: np.ndarray
    measured: np.ndarray  # The identifier of what each sensor is on
    terminal: np.ndarray  # Its `measured_terminal_type`
    value: np.ndarray  # (2, scenarios, sensors)
    variance: np.ndarray  # Of the same shape, and infinite where the sensor is absent


NODE = 9  # A terminal type


@np.errstate(all="ignore")  # An infinite sigma is valid, and marks its sensor as absent.
def read_quantity(quantity: str, tables: Mapping[str, np.ndarray], dataset: Dataset) -> Readings:
    """The symmetric and then the asymmetric sensors of "voltage", "power" or "current"."""
    parts = []
    for name in f"sym_{quantity}_sensor", f"asym_{quantity}_sensor":
        table = tables[name]
        value, variance = map(np.array, _CONVERTERS[quantity](table))
        is_off = np.isinf(variance[0]) | np.isinf(variance[1])
        is_absent = is_off | np.isnan(value[0])
        _check_numbers(dataset, name, table, is_off)
        dataset.refuse(name, table, np.isnan(variance.sum(0)) & ~is_absent, "a sigma is missing")
        first = table[0]
        terminal = np.full(len(first), NODE)
        if quantity != "voltage":
            terminal = first["measured_terminal_type"]
        variance = np.where(is_absent, np.inf, variance)
        parts.append((first["id"], first["measured_object"], terminal, value, variance))
    return Readings(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _check_numbers(dataset: Dataset, name: str, table: np.ndarray, is_off: np.ndarray) -> None:
    """A reading is whole or missing as a whole, except that a voltage needs no angle."""
    has_some, has_all = np.zeros(table.shape, bool), np.ones(table.shape, bool)
    for field in table.dtype.names or ():
        column = _by_phase(table, field)
        if field.endswith("_sigma"):
            dataset.refuse(name, table, (column <= 0).any(-1), f"{field} must be positive")
        elif field.endswith("_measured"):
            dataset.refuse(name, table, np.isinf(column).any(-1), f"{field} is infinite")
            has_some |= ~np.isnan(column).all(-1)
            has_all &= ~np.isnan(column).any(-1) | (field == "u_angle_measured")
    dataset.refuse(name, table, has_some & ~has_all & ~is_off, "a part of the reading is missing")


def _by_phase(table: np.ndarray, field: str) -> np.ndarray:
    return table[field] if table[field].ndim > table.ndim else table[field][..., None]


def _voltage(table: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The magnitude and the angle: of the positive sequence if there are angles."""
    size, angle = _by_phase(table, "u_measured"), _by_phase(table, "u_angle_measured")
    phases = size.shape[-1]
    phasor = (size * np.exp(1j * angle) * _TO_PHASE_A[:phases]).mean(axis=-1)
    magnitude = np.sqrt(phases) * np.where(np.isnan(phasor), size.mean(axis=-1), abs(phasor))
    return [magnitude, np.angle(phasor)], [phases * table["u_sigma"] ** 2] * 2


def _power(table: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """P and Q. The library adds the phases' errors as if they were one error three times."""
    has_own = ~np.isnan(_by_phase(table, "p_sigma")).all(axis=-1)
    values, variances = [], []
    for part in "pq":
        power, sigma = _by_phase(table, f"{part}_measured"), _by_phase(table, f"{part}_sigma")
        variance = np.where(has_own, (sigma**2).mean(axis=-1), table["power_sigma"] ** 2 / 2)
        values.append(power.sum(axis=-1))
        variances.append(power.shape[-1] ** 2 * variance)
    return values, variances


def _current(table: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The real and imaginary parts, taken as independent, with variances to the second order."""
    size, angle = _by_phase(table, "i_measured"), _by_phase(table, "i_angle_measured")
    of_size, of_angle = (_by_phase(table, field) ** 2 for field in ("i_sigma", "i_angle_sigma"))
    phases = size.shape[-1]
    unit = np.exp(1j * angle) * _TO_PHASE_A[:phases]
    along = of_size + size**2 * of_angle**2 / 2
    across = (size**2 + of_size) * of_angle
    is_off = np.isinf(of_size) | np.isinf(of_angle)
    variances = [
        np.where(is_off, np.inf, along * own**2 + across * other**2).sum(axis=-1) / phases**2
        for own, other in ((unit.real, unit.imag), (unit.imag, unit.real))
    ]
    phasor = (size * unit).mean(axis=-1)
    return [phasor.real, phasor.imag], variances


_CONVERTERS = {"voltage": _voltage, "power": _power, "current": _current}
