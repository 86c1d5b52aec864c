"""A network's numbers, padded, and the values of a `Circuit`'s entries that follow from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import constant, unit_phasor


class Parameters(NamedTuple):
    """The arrays of a balanced `Network` that make its admittances. Each is (capacity,)."""

    r: Array
    x: Array
    g: Array
    b: Array
    tap: Array
    shift: Array
    in_service: Array
    series_asymmetry: Array
    shunt_asymmetry: Array
    shunt: Array

    def values_in_numpy(self, is_coupler: np.ndarray, siemens: float) -> np.ndarray:
        """The circuit's values. The arguments are as in `branch_model`."""
        return np.concatenate(branch_model(self, np.exp(1j * self.shift), is_coupler, siemens))

    def values_in_jax(self, is_coupler: Array, siemens: Array) -> Array:
        return jnp.concatenate(branch_model(self, unit_phasor(self.shift), is_coupler, siemens))

    def is_in_range(self) -> Array | bool:
        """False if a number makes no sense, although it gives finite values."""
        return (self.tap > 0).all()


class TappedParameters(Parameters):
    """The parameters of a circuit that has unknown taps. A ninth array of values, 1 / tap, turns
    the change of a ratio into a share of that ratio."""

    def values_in_numpy(self, is_coupler: np.ndarray, siemens: float) -> np.ndarray:
        return np.append(super().values_in_numpy(is_coupler, siemens), 1 / self.tap)

    def values_in_jax(self, is_coupler: Array, siemens: Array) -> Array:
        return jnp.append(super().values_in_jax(is_coupler, siemens), 1 / self.tap)


# The parameters are padded with 0, except for these. That makes branches that are out of service.
FILL = {"r": 1, "tap": 1}


class FeederParameters(NamedTuple):
    """What a feeder has in place of `Parameters`, with the same methods. Its values are linear in
    its admittances, so they are computed at once, and only the switching is left to do."""

    closed: Array  # (values,) The circuit's values if every branch were in service
    owner: Array  # (values,) The conductor that must be in service for a value to count, or -1
    in_service: Array  # (capacity,) By conductor
    shift: None = None  # A feeder's phase shifts are part of its admittances.

    def values_in_numpy(self, is_coupler: np.ndarray, siemens: float) -> np.ndarray:
        return np.asarray(self._switched())

    def values_in_jax(self, is_coupler: Array, siemens: Array) -> Array:
        return self._switched()

    def is_in_range(self) -> Array | bool:
        return True

    def _switched(self) -> Array:
        return self.closed * ((self.owner < 0) | self.in_service[self.owner])


CircuitParameters = Parameters | FeederParameters


@np.errstate(all="ignore")  # An admittance that is not finite gets an error message of our own.
def branch_model(
    network: Parameters,
    phasor: Array | np.ndarray,
    is_coupler: Array | np.ndarray | np.bool_,
    siemens: Array | float,
) -> list[Array]:
    """MATPOWER's branch model, as eight arrays that are the circuit's values once they are joined.

    `phasor` is exp(j shift), `is_coupler` is by branch, and `siemens` is 1 / `Circuit.ohms`. This
    is arithmetic alone, so it gives NumPy's arrays if it is given those.
    """
    on, impedance = network.in_service, network.r + 1j * network.x
    conducts, coupled = on & ~is_coupler, (on & is_coupler) * siemens
    series_from = _admittance(impedance, conducts)
    series_to = _admittance(impedance + network.series_asymmetry, conducts)
    charging_from = 0.5 * on * (network.g + 1j * network.b)
    charging_to = charging_from + 0.5 * on * network.shunt_asymmetry
    turns = 1 / network.tap
    ratio = turns * phasor.conj()  # The ratio of the voltages across the ideal transformer
    return [
        constant(np.ones(len(on), complex)),
        network.shunt,
        (series_from + charging_from) * turns**2,  # y_ff
        (coupled - series_from) * ratio.conj(),  # y_ft, or the factor of a coupler's current
        -series_to * ratio - coupled,  # y_tf, or the factor of a coupler's current
        series_to + charging_to,  # y_tt
        -ratio,  # In a coupler's law, the factor of the from bus's voltage
        impedance * siemens,  # In a coupler's law, the factor of its current
    ]


def _admittance(impedance: Array, conducts: Array) -> Array:
    """1 / impedance, or 0. XLA takes far longer to compile a complex quotient than a real one."""
    z = conducts * impedance + ~conducts
    return z.conj() * (conducts / (z.real**2 + z.imag**2))
