"""One plan for a scan's rows and the drift's rows together, so that they share the matrix.

The drift's rows follow the scan's. They read nothing, so the plan analyses them as absent, and they
must not do what a reading does besides: cancel a zero injection, or show that an island is live.
"""

import dataclasses
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcse._compile import eagerly
from jaxcse._padding import padded
from jaxcse._structure import digest
from jaxcse.measurements.kinds import ANGLE_KINDS
from jaxcse.measurements.scan import Measurements
from jaxcse.planning import constraints
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import STATIC, MeterGroup, Plan
from jaxcse.planning.setup import Setup, make_setup
from jaxcse.planning.zero_injections import idle_buses
from jaxcse.tracking.starting import rotation

# Up to so many rows, the drift's covariance is a dense matrix: see elimination.py. `load_drift` has
# at most three rows to a bus.
MOST_DENSE_ROWS = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DriftRows:
    """Where the drift's rows are in the plan."""

    place: Array  # (drift,) Each row's position among all the groups' parts, as `joined` has them
    row: tuple[Array, ...]  # For each group, (2, meters): each part's row of the drift, or -1
    is_angle: Array  # (drift,)
    has_angle: Array  # () Whether any row changes when all the phasors turn by one angle
    reads_angle: Array  # (rows,) Whether each of the plan's rows is such a row of the scan
    scale: Array  # (drift,) The constraint scale that the row would have: see constraints.py
    first: Array  # () The number of the scan's rows, which come before the drift's
    groups: int = dataclasses.field(metadata=STATIC)  # The later groups have none of these rows.
    is_dense: bool = dataclasses.field(metadata=STATIC)  # Whether elimination.py solves the steps


class Joint(NamedTuple):
    setup: Setup
    rows: DriftRows


_LATEST: weakref.WeakKeyDictionary[Setup, tuple[bytes, Joint]] = weakref.WeakKeyDictionary()


def plan_jointly(setup: Setup, drift: Measurements, step_sigma: np.ndarray | None) -> Joint:
    """The joint plan for an estimator's `setup`, which remembers its latest one. `step_sigma` is
    the drift's over the shortest step, or None if a transform hides that."""
    is_dense = len(drift) <= MOST_DENSE_ROWS
    is_stiff = np.zeros(len(drift), bool) if is_dense else _is_stiff(setup, drift, step_sigma)
    key, latest = digest(drift.layout, is_stiff, is_dense), _LATEST.get(setup)
    if latest is None or latest[0] != key:
        with eagerly():
            latest = _LATEST[setup] = key, _plan(setup, drift, is_stiff, is_dense)
    return latest[1]


def _port_sizes(setup: Setup) -> np.ndarray:
    return constraints.port_sizes(setup.circuit, jax.device_get(setup.parameters))[0]


def _is_stiff(setup: Setup, drift: Measurements, step_sigma: np.ndarray | None) -> np.ndarray:
    """(drift,) Whether a row needs a multiplier in the matrices of modes.py, as a reading with half
    of that sigma would. A multiplier does no harm, so a row gets one if its sigma is unknown."""
    if step_sigma is None:
        return np.ones(len(drift), bool)
    base, size = float(setup.settings.base_weight), _port_sizes(setup)
    limit = size[drift.layout.port(setup.circuit)] / np.sqrt(
        constraints.CONSTRAINED_STIFFNESS * base
    )
    return step_sigma / 2 <= np.maximum(limit, constraints.lone_limit(base))


def _plan(setup: Setup, drift: Measurements, is_stiff: np.ndarray, is_dense: bool) -> Joint:
    first, analysed = len(setup.layout), jax.device_get(setup.readings)
    scan = Measurements(setup.layout, analysed.value[:first], analysed.sigma[:first], *analysed[2:])

    # The plan needs only the shapes of a custom function's parameters, which may be traced.
    shaped = jax.tree.map(lambda own: np.ones(own.shape, own.dtype), drift.parameters)
    numbers = np.full(len(drift), np.nan), np.where(is_stiff, 0, np.inf)
    absent = Measurements(drift.layout, *numbers, shaped)  # type: ignore[arg-type]
    both = jax.device_get(Measurements.concatenate([scan, absent]))

    # Each row of the drift stands alone, and is never half of a phasor.
    partner = np.append(setup.layout.partner, np.full(len(drift), -1, np.int32))
    both = dataclasses.replace(both, layout=dataclasses.replace(both.layout, partner=partner))
    joint = make_setup(jax.device_get(setup.network), both, zero_injections(setup), setup.options)

    plan = jax.device_get(joint.plan)
    kept = {name: getattr(setup.settings, name) for name in ("automatic_zeros", "pseudo_sigma")}
    plan = dataclasses.replace(
        plan.with_settings(**kept), groups=tuple(_as_drift(g, first) for g in plan.groups)
    )
    rows = _drift_rows(joint, plan, first, is_dense)
    return Joint(dataclasses.replace(joint, plan=jax.device_put(plan)), jax.device_put(rows))


def zero_injections(setup: Setup) -> np.ndarray:
    """The positions of the buses that the estimator may take for zero injections."""
    if setup.settings.automatic_zeros:
        return idle_buses(setup.network, setup.layout)
    groups = jax.device_get(setup.plan.groups)
    return np.sort(np.concatenate([g.bus[g.source == Source.ZERO_INJECTION, 0] for g in groups]))


def _as_drift(group: MeterGroup, first: int) -> MeterGroup:
    """The group, with the flags of a reading only on the meters that have a row of the scan."""
    rows = np.stack(group.rows)
    is_read = ((rows >= 0) & (rows < first)).any(axis=0) | (rows < 0).all(axis=0)
    return dataclasses.replace(
        group,
        reads_voltage=group.reads_voltage & is_read,
        is_near_flat=group.is_near_flat & is_read,
        reads_injection=group.reads_injection & is_read,
    )


def _drift_rows(joint: Setup, plan: Plan, first: int, is_dense: bool) -> DriftRows:
    place = np.asarray(plan.row_place)[first : len(joint.layout)]
    row = [np.maximum(np.stack(group.rows) - first, -1) for group in plan.groups]
    size = _port_sizes(joint)
    by_part = [
        np.tile(padded(size[ports].max(axis=1), own.shape[1]), 2)
        for ports, own in zip(joint.meter_ports, row, strict=True)
    ]
    scale = np.concatenate(by_part)[place] * constraints.unit_scale(
        float(plan.settings.base_weight)
    )
    groups = 1 + max(g for g, own in enumerate(row) if (own >= 0).any())
    is_angle = np.isin(joint.layout.kind[first:], ANGLE_KINDS)
    is_absolute = rotation.is_absolute(joint.layout)
    angles = is_absolute[first:].any(), padded(is_absolute[:first], len(plan.row_place))
    arrays = place, tuple(row), is_angle, *angles, scale, np.int32(first)
    return DriftRows(*arrays, groups, is_dense)  # type: ignore[arg-type]
