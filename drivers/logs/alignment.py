"""Series that each have times of their own, put side by side on all of those times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from drivers.logs.arrays import check_size
from drivers.logs.log import Array, Column

Part = tuple[Array, list[Column]]
"""Times in seconds, and the columns that were read at them."""

_DECIMALS = 9  # times that agree to a nanosecond are the same


def aligned(parts: Sequence[Part], source: str) -> tuple[Array, list[Column], NDArray[np.intp]]:
    """The times in order; the columns, empty where they have no reading; and each time's origin.

    That is its place among the times of all parts, end to end. A time that a part repeats gets
    as many rows, so no reading is lost.
    """
    times = [np.round(time, _DECIMALS) for time, _ in parts]
    # Complex numbers sort by their real part and then by the imaginary one.
    keys = np.concatenate([time + 1j * earlier_repeats(time) for time in times])
    distinct, origins, rows = np.unique(keys, return_index=True, return_inverse=True)
    check_size(source, len(distinct), sum(len(columns) for _, columns in parts))
    rows_of_parts = np.split(rows, np.cumsum([len(time) for time in times[:-1]], dtype=int))
    placed = [
        _placed(column, own_rows, len(distinct))
        for (_, columns), own_rows in zip(parts, rows_of_parts, strict=True)
        for column in columns
    ]
    return distinct.real.copy(), placed, origins


def earlier_repeats(values: NDArray[np.float64 | np.intp]) -> NDArray[np.intp]:
    """For each entry, how many before it are equal to it."""
    order = np.argsort(values, kind="stable")
    in_order = values[order]
    repeats = np.empty(len(values), np.intp)
    repeats[order] = np.arange(len(values)) - np.searchsorted(in_order, in_order)
    return repeats


def _placed(column: Column, rows: NDArray[np.intp], length: int) -> Column:
    if column.text is not None:
        texts = np.full(length, "", object)
        texts[rows] = column.text[:]
        return replace(column, text=texts.tolist())
    values = np.full(length, np.nan)
    values[rows] = column.values[:]
    return replace(column, values=values)
