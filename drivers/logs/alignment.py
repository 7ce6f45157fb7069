"""Series that each have times of their own, put side by side on all of those times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from drivers.logs.arrays import check_size
from drivers.logs.log import Array, Column, Table
from drivers.logs.series import Series, spans

Part = tuple[Array, list[Column]]
"""Times in seconds, and the columns that were read at them."""

_SKEW = 0.05  # of a step
_SAMPLE = 1000  # rows that show the step
_DECIMALS = 9  # times that agree to a nanosecond are the same


def on_one_clock(
    table: Table, clocks: Sequence[Series], heading: str, lengths: Sequence[int] = ()
) -> bool:
    """Puts a column of times before the table's, and says whether their rows had to be moved.

    Each column has a clock, which is NaN in rows that it lacks, and perhaps a length.
    """
    first = clocks[0]
    others = {id(clock): clock for clock in clocks if clock is not first}
    if all(_agree(first, clock) for clock in others.values()):
        table.columns = [Column(heading, heading, "s", first), *table.columns]
        return False
    parts: list[Part] = []
    lines = []
    for k, (clock, column) in enumerate(zip(clocks, table.columns, strict=True)):
        time = clock[: lengths[k] if lengths else None]
        rows = np.flatnonzero(np.isfinite(time))
        parts.append((time[rows], [_taken(column, rows)]))
        lines.append(table.lines[:][rows])
    time, columns, origins = aligned(parts, table.source)
    table.columns = [Column(heading, heading, "s", time), *columns]
    table.lines = np.concatenate(lines)[origins]
    table.notes.append("the channels have times of their own; each is empty at those of the others")
    return True


def _agree(first: Series, other: Series) -> bool:
    """Wherever the other has a time, to within the skew of one scan of the channels."""
    early_steps = np.diff(first[:_SAMPLE])
    early_steps = early_steps[early_steps > 0]
    skew = _SKEW * np.median(early_steps) if len(early_steps) else 0
    return all(
        ((abs(first[rows] - other[rows]) <= skew) | np.isnan(other[rows])).all()
        for rows in spans(len(first))
    )


def _taken(column: Column, rows: NDArray[np.intp]) -> Column:
    if column.text is not None:
        return replace(column, text=np.array(column.text[:], object)[rows].tolist())
    return replace(column, values=column.values[:][rows])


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
    return replace(column, values=values, words=[], word_numbers=None)
