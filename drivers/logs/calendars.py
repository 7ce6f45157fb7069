"""Dates and times of day that a logger wrote as plain numbers, turned into stamps."""

import numpy as np

from drivers.logs.log import Array, Column, Table
from drivers.logs.series import BLOCK_ROWS, collected, spans
from drivers.logs.time_stamps import DAY
from drivers.logs.unit_names import seconds_in
from plant_configs.schema.errors import quoted

_DATE, _TIME_OF_DAY = ("year", "month", "day"), ("hour", "minute", "second")
_FEWEST_PACKED = 4  # rows; fewer cannot show that their steps are even
_JITTER = 2  # the longest step over the shortest, as where a logger skips a second


def from_parts(table: Table) -> Column | None:
    """Hour, minute and perhaps second, each in a column; and year, month and day if all are."""
    numbers = {c.name.lower()[:3]: c for c in table.columns if c.text is None and _is_part(c)}
    date, clock = (
        [numbers[name[:3]] for name in names if name[:3] in numbers]
        for names in (_DATE, _TIME_OF_DAY)
    )
    if "hou" not in numbers or "min" not in numbers:
        return None
    hours, minutes = (part.values[:BLOCK_ROWS] for part in clock[:2])
    if (hours % 1 > 0).any() or (minutes >= 60).any():  # one elapsed time in several units
        return None
    form = "{:02.0f}:{:02.0f}:{:09.6f}"
    if len(date) < len(_DATE):
        return _as_stamps(table, clock, form)
    return _as_stamps(table, date + clock, "{:.0f}-{:02.0f}-{:02.0f} " + form)


def _is_part(column: Column) -> bool:
    return column.name.lower().removesuffix("s") in (*_DATE, *_TIME_OF_DAY, "min", "sec")


def _as_stamps(table: Table, parts: list[Column], form: str) -> Column:
    def stamps(rows: slice) -> list[str]:
        cells = np.column_stack([part.values[rows] for part in parts]).tolist()
        return [form.format(*row, 0) if np.isfinite(row).all() else "" for row in cells]

    heading = " + ".join(part.heading for part in parts)
    text = collected(map(stamps, spans(len(table.lines))), table.lines)
    return Column(heading, heading, text=text)


def unpacked(table: Table, column: Column) -> Column:
    """As stamps if it runs like 115959, 120000 or like 1150, 1200; or else as it is.

    Such numbers jump at each minute or hour, and are even once they are unpacked.
    """
    sample = column.values[:BLOCK_ROWS]
    is_bare = not (column.unit or column.fault or seconds_in(column.name))
    is_within_a_day = ((sample >= 0) & (sample <= 240_000)).all()
    if not is_bare or len(sample) < _FEWEST_PACKED or not is_within_a_day:
        return column
    form, scale, jitter = ("hhmmss", 1, _JITTER) if sample.max() > 2400 else ("hhmm", 100, 1)
    hours, minutes, seconds = _digit_pairs(sample * scale)
    are_valid = minutes.max() < 60 and seconds.max() < (60 if form == "hhmmss" else 1)
    true_steps = np.diff(hours * 3600 + minutes * 60 + seconds) % DAY
    if not are_valid or _are_even(np.diff(sample), _JITTER) or not _are_even(true_steps, jitter):
        return column
    table.notes.append(f"{quoted(column.heading)} is read as {form}; if not, pass --unit time=s")

    def stamps(rows: slice) -> list[str]:
        cells = np.column_stack(_digit_pairs(column.values[rows] * scale)).tolist()
        return ["{:.0f}:{:02.0f}:{:09.6f}".format(*row) if row[0] >= 0 else "" for row in cells]

    text = collected(map(stamps, spans(len(table.lines))), table.lines)
    return Column(column.heading, column.name, text=text)


def _digit_pairs(hhmmss: Array) -> tuple[Array, Array, Array]:
    return hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100


def _are_even(steps: Array, jitter: float) -> bool:
    forward = steps[steps > 0]
    return not len(forward) or bool(forward.max() <= jitter * forward.min())
