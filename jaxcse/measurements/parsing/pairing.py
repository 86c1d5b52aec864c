"""Pair magnitudes and angles into polar phasors, and other rows that belong together."""

import numpy as np

from jaxcse.measurements.kinds import MAGNITUDE_KINDS, PMU_ANGLE_KINDS, VOLTAGE_KINDS
from jaxcse.measurements.parsing.cells import Labels, folded, group, occurrence


def pair(
    kind: np.ndarray, side: np.ndarray, index: np.ndarray, device: Labels, *scopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each angle with the magnitude of the same quantity, place, device and `scopes`.

    Returns each row's partner, and a number that is shared by the rows among which several pairs
    would fit. Both are -1 where there is none.
    """
    rows = np.flatnonzero(np.isin(kind, MAGNITUDE_KINDS + PMU_ANGLE_KINDS))
    keys = np.isin(kind, VOLTAGE_KINDS), side, index, device.merged(folded).code, *scopes
    site = group(*(key[rows] for key in keys))
    is_angle = np.isin(kind[rows], PMU_ANGLE_KINDS)
    angles, magnitudes = (np.bincount(site, part)[site] for part in (is_angle, ~is_angle))

    partner, clash = np.full((2, len(kind)), -1)
    other = np.bincount(site, rows)[site] - rows  # At a site of two rows, their sum less this one
    partner[rows] = np.where(angles * magnitudes == 1, other, -1)
    clash[rows] = np.where(angles * magnitudes > 1, site, -1)
    return partner, clash


def pair_up(place: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Match the k-th `first` row at each place with the k-th `second` row there, or with -1."""
    rows = [np.flatnonzero(chosen) for chosen in (first, second)]
    keys = [place[row].astype(np.int64) * len(place) + occurrence(place[row]) for row in rows]
    meters = np.union1d(*keys)
    matched = np.full((len(meters), 2), -1)
    for part in range(2):
        matched[np.searchsorted(meters, keys[part]), part] = rows[part]
    return matched
