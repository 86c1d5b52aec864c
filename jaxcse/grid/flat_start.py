"""The flat start: the voltages that a network would have if no load drew a current.

It depends on the islands, so it is found in NumPy for the analysed network, and in JAX for one that
is passed to a call. Both give two arrays of shape (buses,): the complex voltages, and whether each
bus holds its angle as long as no PMU reads one in its island.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import take, unit_phasor
from jaxcse.grid.islands import Islands


class BalancedStart(NamedTuple):
    """Every voltage has size 1. Its angle is that of its island's reference, plus the phase shifts
    on the way from there."""

    case_va: np.ndarray  # (buses,) As in `Topology`

    def in_numpy(self, islands: Islands, shift: Array | None) -> tuple[np.ndarray, np.ndarray]:
        angle, reference = islands.no_load_angle(np.asarray(shift)), islands.reference
        flat = np.exp(1j * (angle + (self.case_va - angle)[reference]))
        return flat, reference == np.arange(len(reference))

    def in_jax(
        self, islands: Islands, shift: Array | None, reference: Array
    ) -> tuple[Array, Array]:
        """`reference` is that of the present islands, so only the forest of `islands` is read. The
        loop is that of `Islands.no_load_angle`."""

        def double(_: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
            angle, ancestor = path
            return angle + take(angle, ancestor), take(ancestor, ancestor)

        shift = lax.stop_gradient(jnp.asarray(shift))
        to_parent = islands.parent_sign * take(shift, islands.parent_link)
        angle = lax.fori_loop(0, len(shift).bit_length(), double, (to_parent, islands.parent))[0]
        flat = unit_phasor(angle + take(self.case_va - angle, reference))
        return flat, reference == jnp.arange(len(reference))


class FeederStart(NamedTuple):
    """The feeder's no-load voltages, scaled so that each island's reference has size 1. The
    reference holds its angle, and so do the other buses of a source at the reference."""

    voltage: np.ndarray  # (buses,) `Topology.start`
    source_site: np.ndarray  # (buses,) The site of a bus that belongs to a source, and otherwise -1

    def in_numpy(self, islands: Islands, shift: Array | None) -> tuple[np.ndarray, np.ndarray]:
        return self._for_references(islands.reference)

    def in_jax(
        self, islands: Islands, shift: Array | None, reference: Array
    ) -> tuple[Array, Array]:
        flat, holds_angle = self._for_references(reference)
        return jnp.asarray(flat), jnp.asarray(holds_angle)

    def _for_references(self, reference: Array | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This is arithmetic alone, so it works on JAX's arrays as well."""
        size, site = abs(self.voltage[reference]), self.source_site
        is_reference = reference == np.arange(len(reference))
        holds_angle = is_reference | ((site >= 0) & (site == site[reference]))
        return self.voltage / (size + (size == 0)), holds_angle & (self.voltage != 0)


FlatStart = BalancedStart | FeederStart
