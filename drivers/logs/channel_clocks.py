"""Tables in which each channel has its time in a column before it, as in `t1, T1, t2, T2`."""

import re
from dataclasses import replace

import numpy as np

from drivers.logs.alignment import on_one_clock
from drivers.logs.headings import hints_at_time, names_time
from drivers.logs.log import Column, LogOptions, Table
from drivers.logs.series import BLOCK_ROWS, Series, blocks, collected, steps
from drivers.logs.time_stamps import MICROSECONDS, epoch_unit, parse_time_stamps
from drivers.logs.unit_names import seconds_in

_LONGEST_RUN = 1e8  # seconds; a first time beyond that is an epoch


def merge_channel_clocks(table: Table, options: LogOptions) -> None:
    """Puts the channels on one clock. Changes nothing if they have one, or if theirs agree."""
    groups = _clocks_with_channels(table.columns)
    if len(groups) < 2:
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
    """Each clock and the columns after it; none unless all clocks are headed alike."""
    groups: list[list[Column]] = []
    for column in columns:
        name, unit = column.name, column.unit
        if column.text or names_time(name, unit) or hints_at_time(name, unit):
            groups.append([column])
        elif groups:
            groups[-1].append(column)
        else:
            return []
    if any(len(group) == 1 or group[0].fault for group in groups):
        return []
    kinds = {(_own_words(clock, channel), clock.text is None) for clock, channel, *_ in groups}
    return groups if len(kinds) == 1 else []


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
