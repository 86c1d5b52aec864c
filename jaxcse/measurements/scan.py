"""A scan: the readings of one instant."""

from collections import Counter
from typing import Any

import equinox as eqx
import jax

from jaxcse._structure import replaced
from jaxcse.measurements.layout import Kind, Layout


class Measurements(eqx.Module):
    """A scan. `value` and `sigma` have one entry a row, in per unit and radians.

    A row whose value is NaN or whose sigma is infinite is absent. A sigma of 0 makes it exact.
    """

    layout: Layout = eqx.field(static=True)
    value: jax.Array
    sigma: jax.Array
    parameters: tuple[Any, ...] = ()

    def replace(self, **arrays: Any) -> "Measurements":
        """A copy with a new `value` or `sigma`. An `Estimator` takes it without recompiling."""
        return replaced(self, arrays, ("value", "sigma"))

    def __len__(self) -> int:
        return len(self.layout)

    def __repr__(self) -> str:
        counts = Counter(self.layout.kind.tolist())
        kinds = ", ".join(f"{counts[kind]} {kind.name.lower()}" for kind in Kind if counts[kind])
        return f"Measurements({len(self)} rows: {kinds})"
