"""Straight lines between the points of a table, for numbers and symbols alike.

Beyond its ends the outer lines go on. Held level, a table would have no slope there, and a filter
whose estimate had strayed off it would learn nothing more from that sensor.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

MAX_POINTS = 1000
"""Values in one table."""


def interpolate(arguments: Sequence[Any], axes: Sequence[Sequence[float]], values: Any) -> Any:
    """`values` is nested once for each axis. A symbol cannot index, so each segment is summed."""
    x, points = arguments[0], axes[0]
    if len(axes) > 1:
        values = [interpolate(arguments[1:], axes[1:], row) for row in values]
    has_passed = [1, *(x >= point for point in points[1:-1]), 0]
    x_left = y_left = slope = 0.0
    for i in range(len(points) - 1):
        in_segment = has_passed[i] - has_passed[i + 1]
        x_left += in_segment * points[i]
        y_left += in_segment * values[i]
        slope += in_segment * ((values[i + 1] - values[i]) / (points[i + 1] - points[i]))
    return y_left + slope * (x - x_left)


def check_axis(points: list[float]) -> list[float]:
    """Raises ValueError."""
    if not 2 <= len(points) <= MAX_POINTS:
        raise ValueError(f"a table takes 2 to {MAX_POINTS} points, not {len(points)}")
    for left, right in pairwise(points):
        if right <= left:
            raise ValueError(f"the points of a table must rise, but {right:g} follows {left:g}")
    return points
