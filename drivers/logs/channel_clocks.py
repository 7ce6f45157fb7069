"""Tables in which each channel has its time in a column before it, as in `t1, T1, t2, T2`."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from drivers.logs.alignment import on_one_clock
from drivers.logs.headings import hints_at_time, names_time
from drivers.logs.log import Column, LogOptions, Table, fold_name
from drivers.logs.series import BLOCK_ROWS, Series, blocks, collected, steps
from drivers.logs.time_stamps import MICROSECONDS, epoch_unit, parse_time_stamps
from drivers.logs.unit_names import seconds_in

_LONGEST_RUN = 1e8  # seconds; a first time beyond that is an epoch


def merge_channel_clocks(table: Table, options: LogOptions) -> None:
    """Puts the channels on one clock. Changes nothing if they have one, or if theirs agree."""
    groups = _clocks_with_channels(table.columns)
    if not groups:
        return
    read = [_ticks(table, clock, options) for clock, *_ in groups]
    if any(np.any(step < 0) for ticks, _, _ in read for step in steps(ticks)):
        return
    first_ticks, first_unit, is_dated = read[0]
    first_tick = float(np.fmin.reduce(first_ticks[:BLOCK_ROWS]))
    origin = first_tick if first_tick * first_unit > _LONGEST_RUN else 0.0
    times, channels = [], []
    for (ticks, unit, _), (_, *own_channels) in zip(read, groups, strict=True):
        seconds = ((block - origin * first_unit / unit) * unit for block in blocks(ticks))
        times += [collected((np.round(block, 9) for block in seconds), ticks)] * len(own_channels)
        channels += own_channels
    merged = replace(table, columns=channels)
    if on_one_clock(merged, times, "time"):
        table.columns, table.lines = merged.columns, merged.lines
        table.columns[0].zero = origin * first_unit if is_dated or origin else None


def _clocks_with_channels(columns: list[Column]) -> list[list[Column]]:
    """Each clock and the columns after it, if the clocks are headed alike or end in different rows.

    `T2_time` beside a clock of the whole log is none: it says when a late result was drawn.
    """
    clocks = [c for c in columns if c.text or names_time(c.name) or hints_at_time(c.name, c.unit)]
    places = [j for j, column in enumerate(columns) if any(column is c for c in clocks)]
    groups = [columns[start:stop] for start, stop in pairwise([*places, len(columns)])]
    if len(groups) < 2 or any(len(group) == 1 or group[0].fault for group in groups):
        return []
    drawn_times = {f"{fold_name(column.name)}time" for column in columns}
    are_drawn = [fold_name(clock.name) in drawn_times for clock in clocks]
    are_alike = len({_own_words(clock, channel) for clock, channel, *_ in groups}) == 1
    have_ended = [all(map(_ends_empty, group)) for group in groups]
    are_of_one_kind = len({clock.text is None for clock in clocks}) == 1
    if not are_of_one_kind or (any(are_drawn) and not are_drawn[0]):
        return []
    groups[0] += columns[: places[0]]  # such as the number of the scan
    return groups if are_alike or (any(have_ended) and not all(have_ended)) else []


def _ends_empty(column: Column) -> bool:
    return not column.text[-1] if column.text else bool(np.isnan(column.values[-1]))


def _own_words(clock: Column, channel: Column) -> str:
    """`Time 2`, `T2_time` and `Time - Plot 2` are all `time`."""
    words, shared = (re.findall(r"[^\W\d_]+", column.name) for column in (clock, channel))
    return "".join(word for word in words if word not in shared).lower()


def _ticks(table: Table, clock: Column, options: LogOptions) -> tuple[Series, float, bool]:
    """With the seconds in one of them, and whether they count from 1970."""
    if clock.text is not None:
        stamps, are_dated = parse_time_stamps(table, clock.text, options)
        return stamps, 1 / MICROSECONDS, are_dated
    stated = seconds_in(options.unit.get("time") or clock.unit or clock.name)
    return clock.values, stated or epoch_unit(np.fmin.reduce(clock.values[:BLOCK_ROWS])) or 1, False
