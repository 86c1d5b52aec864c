"""Where to write a name so that it covers no data. A direction on the page is a complex number."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcse.plot import canvas
from jaxcse.plot.canvas import Axes

FONT = 8.5  # The size of a point's name, in points
LETTER = 0.6  # The mean width of a letter, as a share of the font's size
REACH = 6.0  # From a point to its name, in points
MARKER = 3.0  # The radius of a point's marker, in points
STRAIGHT = 0.38  # A unit direction whose part along an axis is below this is centred on that axis.


def write(ax: Axes, text: str, point: ArrayLike, side: complex, reach: float, **font: Any) -> None:
    """Write on this side of a point, starting `reach` points away from it."""
    offset, (across, up) = reach * side / abs(side), _signs(side)
    ax.annotate(
        text, point, (offset.real, offset.imag), textcoords="offset points",
        ha=("right", "center", "left")[across + 1], va=("top", "center", "bottom")[up + 1],
        **font, **canvas.AS_TEXT,
    )  # fmt: skip


def name_points(
    ax: Axes, points: np.ndarray, names: Mapping[int, str], levels: Iterable[float]
) -> None:
    """Name some of the `points`, of shape (points, 2), by their positions in that array.

    A name keeps clear of every point, of the earlier names, and of the horizontal lines at
    `levels`. The first name is always written, and a later one only if there is room for it.
    """
    size = ax.bbox.size * 72 / ax.figure.dpi  # In points, as all the lengths below are
    at = ax.transLimits.transform(points) * size
    heights = [ax.transLimits.transform((0, level))[1] * size[1] for level in levels]
    lines = [[(0, height), (size[0], height)] for height in heights]
    # Each obstacle is a box, given by its lower left and its upper right corner.
    obstacles = np.concatenate([np.stack([at - MARKER, at + MARKER], 1), lines])
    for rank, (k, text) in enumerate(names.items()):
        inward, outward = (1 if at[k, 0] < 0.7 * size[0] else -1), 1j * np.sign(points[k, 1])
        sides = [inward, -inward, outward, outward + inward, outward - inward]
        boxes = [_box(at[k], side, text) for side in sides]
        is_free = [_is_free(box, obstacles, size) for box in boxes]
        if any(is_free) or not rank:
            first = int(np.argmax(is_free))
            write(ax, text, tuple(points[k]), sides[first], REACH, fontsize=FONT)
            obstacles = np.concatenate([obstacles, [boxes[first]]])


def clearing(point: np.ndarray, branches: np.ndarray, rank: int = 0) -> complex:
    """The middle of the widest angle between the branches at a point, or of the next for `rank` 1.

    `branches`, of shape (branches, 2, 2), has the places of both ends of every branch.
    """
    is_here = (branches == point).all(axis=-1)
    away = (branches[:, ::-1][is_here] - point) @ [1, 1j]
    angles = np.unique(np.angle(away[abs(away) > 0]))
    if len(angles) <= rank:  # A bus with one branch has room on both sides of it.
        return complex(np.exp(1j * angles.sum()) * (1j if rank else -1))
    widths = np.diff(angles, append=angles[0] + 2 * np.pi)
    k = np.argsort(-widths)[rank]
    return complex(np.exp(1j * (angles[k] + widths[k] / 2)))


def across(ends: np.ndarray, buses: np.ndarray) -> complex:
    """The side of a branch on which the buses are farther away."""
    (start, end), others = ends @ [1, 1j], buses @ [1, 1j]
    normal = 1j * (end - start) or 1
    room = [abs(others - (start + end + side) / 2).min() for side in (normal, -normal)]
    return complex(normal if room[0] >= room[1] else -normal)


def _signs(side: complex) -> tuple[int, int]:
    """Whether a direction goes left or right, and down or up, each as -1, 0 or 1."""
    across, up = (
        int(np.sign(part)) if abs(part) > STRAIGHT * abs(side) else 0
        for part in (side.real, side.imag)
    )
    return across, up


def _box(at: np.ndarray, side: complex, text: str) -> np.ndarray:
    """The corners of about the room that `write` takes for a point's name."""
    half, offset = np.array([LETTER * len(text), 1]) * FONT / 2, REACH * side / abs(side)
    centre = at + np.array([offset.real, offset.imag]) + half * _signs(side)
    return np.stack([centre - half, centre + half])


def _is_free(box: np.ndarray, obstacles: np.ndarray, size: np.ndarray) -> bool:
    overlaps = ((obstacles[:, 0] < box[1]) & (obstacles[:, 1] > box[0])).all(axis=1)
    return bool((box[0] >= 0).all() and (box[1] <= size).all() and not overlaps.any())
