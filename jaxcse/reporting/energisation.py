"""Whether the readings agree with the network on what is energised.

An estimate ignores the readings on an open branch or a dead bus, since no voltage can fit them. But
the network says that they read 0, and must answer for that. It also says that a bus with a running
generator has a voltage.

`agrees` takes a batch, and works under JAX's transforms. The other tests take one known estimate.
"""

from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxcse._compile import uncompiled
from jaxcse.errors import listing
from jaxcse.measurements.kinds import FLOW_KINDS, VOLTAGE_KINDS, Kind
from jaxcse.measurements.layout import Layout, is_present
from jaxcse.problem.masks import DEAD_VOLTAGE
from jaxcse.reporting.consistency import NOISE_REACH
from jaxcse.reporting.tables import Estimate

LEAST_SIGMA = 1e-6  # This stands in for the sigma of an exact reading on a dead element.
FALSE_ALARM = 1e-4  # Noise on dead elements fails the test of its sum with at most this chance.
NOTABLE = 0.25  # A message names the rows whose residuals are this share of the largest, or more.
MOST_NAMED = 5

# An angle, a power factor or a user's function has no known value where nothing is energised.
_VANISHING_KINDS = tuple({*FLOW_KINDS, *VOLTAGE_KINDS} - {Kind.VA})


def agrees(estimate: Estimate) -> Array:
    """Whether noise explains the ignored readings, and each running generator has a voltage."""
    scan, plants = estimate.scan, _plants(estimate)
    arrays = scan.value, scan.sigma, estimate.used, estimate.voltage
    return uncompiled(partial(_agrees, scan.layout, plants), *arrays)


def disagreements(estimate: Estimate) -> list[str]:
    """A sentence for each of the two tests of `agrees` that fails."""
    return [said for said in (live_readings(estimate), dead_generators(estimate)) if said]


def live_readings(estimate: Estimate) -> str:
    """The sentence that names the ignored readings which noise does not explain, or ""."""
    residual, counts = _ignored(estimate)
    if _is_noise(residual, counts):
        return ""
    size, layout, topology = abs(residual), estimate.scan.layout, estimate.network.topology
    rows = np.argsort(-size, kind="stable")[: np.sum(size >= NOTABLE * size.max())]
    named = [f"{layout.describe(k, topology)}, by {size[k]:.3g} sigmas" for k in rows[:MOST_NAMED]]
    more = f"; and {len(rows) - MOST_NAMED} more" if len(rows) > MOST_NAMED else ""
    return (
        "The network has a branch open or a bus de-energised where readings differ from 0: "
        f"{'; '.join(named)}{more}."
    )


def dead_generators(estimate: Estimate) -> str:
    """The sentence that names the buses of running generators that have no voltage, or ""."""
    plants = _plants(estimate)
    dead = plants[abs(np.asarray(estimate.voltage))[plants] <= DEAD_VOLTAGE]
    if not len(dead):
        return ""
    buses = listing(estimate.network.bus_ids[k] for k in dead)
    return f"The readings leave no voltage at bus {buses}, where a generator is in service."


def ignored_residuals(estimate: Estimate) -> np.ndarray:
    """(rows,) The weighted residuals of the ignored rows, which should read 0; and 0 elsewhere."""
    return _ignored(estimate)[0]


def shows_flow(value: Any, sigma: Any) -> Any:
    """Whether a power or a current is so far from 0 that it alone would fail `agrees` on a dead
    element. A reader that drops the readings of dead elements must keep such a one."""
    return abs(value) > NOISE_REACH * np.maximum(sigma, LEAST_SIGMA)


def shows_voltage(value: Any, sigma: Any) -> Any:
    """The same for the magnitude of a voltage, in per unit. A reader cannot keep such a one, since
    an estimate would take its island to be live."""
    return shows_flow(np.maximum(value - DEAD_VOLTAGE, 0), sigma)


def _ignored(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    scan = estimate.scan
    return _residuals(scan.layout, *map(np.asarray, (scan.value, scan.sigma, estimate.used)))


def _plants(estimate: Estimate) -> np.ndarray:
    """The positions of the buses that have a generator in service."""
    topology = estimate.network.topology
    return np.unique(topology.generator_bus[topology.generator_in_service])


def _agrees(
    layout: Layout, plants: np.ndarray, value: Any, sigma: Any, used: Any, voltage: Any
) -> Any:
    has_voltages = ~(abs(voltage[..., plants]) <= DEAD_VOLTAGE).any(axis=-1)
    if isinstance(used, np.ndarray) and (used | np.isnan(value)).all():
        return has_voltages
    return has_voltages & _is_noise(*_residuals(layout, value, sigma, used))


@np.errstate(over="ignore", invalid="ignore")
def _residuals(layout: Layout, value: Any, sigma: Any, used: Any) -> tuple[Any, Any]:
    """The weighted residuals of the ignored rows, and whether each row is such a one. The arrays
    are (..., rows), and are all NumPy's or all JAX's."""
    xp, present = used.__array_namespace__(), is_present(value, sigma)
    is_whole = (layout.partner < 0) | present[..., layout.partner]
    counts = present & is_whole & ~used & np.isin(layout.kind, _VANISHING_KINDS)

    # A voltmeter on a dead bus may show some induced voltage.
    allowed = DEAD_VOLTAGE * np.isin(layout.kind, VOLTAGE_KINDS)
    excess = value - xp.clip(value, -allowed, allowed)
    return xp.where(counts, excess / xp.maximum(sigma, LEAST_SIGMA), 0), counts


@np.errstate(over="ignore")
def _is_noise(residual: Any, counts: Any) -> Any:
    """The limit of the sum is Laurent and Massart's bound on the tail of a chi-square, which needs
    no special function. One reading alone reaches it at 5 sigmas."""
    freedom, tail = counts.sum(axis=-1), -np.log(FALSE_ALARM)
    limit = freedom + 2 * (freedom * tail) ** 0.5 + 2 * tail
    return ((residual**2).sum(axis=-1) <= limit) & (abs(residual) <= NOISE_REACH).all(axis=-1)
