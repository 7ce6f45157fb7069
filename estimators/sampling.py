"""Sampled signals: counting the periods in a gap, and holding a value between samples."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array

Periods = TypeVar("Periods", float, Array)
_SHARE_OF_PERIOD, _SHARE_OF_TIME = 1e-6, 1e-15


def simultaneous(times: Periods, period: float) -> Periods:
    """How far another time may be from each of these by rounding alone."""
    return _SHARE_OF_PERIOD * period + _SHARE_OF_TIME * abs(times)


def nearest_tick(periods: Periods) -> Periods:
    """The tick that a sample belongs to, if it comes so many periods after tick 0.

    Rounding lets a sample jitter by half a period either way. Halves always round up, so that
    the count does not depend on which tick is called 0.
    """
    return (periods + 0.5) // 1


def missed_ticks(periods: Periods) -> Periods:
    """How many ticks lie between tick 0 and that sample; -1 if it belongs to tick 0 itself."""
    return nearest_tick(periods) - 1


def zero_order_hold(
    times: NDArray[np.number], values: Array, wanted: NDArray[np.number], before: float
) -> Array:
    """The latest of the `values` at each `wanted` time, and `before` ahead of the first."""
    return np.append(before, values)[np.searchsorted(times, wanted, "right")]
