"""From a table's clock to seconds, one row for each time."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from drivers.logs.channel_clocks import merge_channel_clocks
from drivers.logs.clocks import choose_clock, stated_unit
from drivers.logs.direction import make_forward, picked, rearrange
from drivers.logs.headings import zone_in
from drivers.logs.log import Array, Column, Log, LogOptions, Table, uniform_times
from drivers.logs.long_tables import may_be_long, spread_series
from drivers.logs.median import median
from drivers.logs.series import (
    BLOCK_ROWS,
    Block,
    Series,
    Texts,
    blocks,
    collected,
    first_entry,
    first_true,
    spans,
    steps,
)
from drivers.logs.stamp_forms import stamp_parts
from drivers.logs.time_stamps import DAY, GAP, MICROSECONDS, epoch_unit, parse_time_stamps
from drivers.logs.unit_names import seconds_in
from plant_configs.schema.errors import InputError, quoted

_RESOLUTION = 1 / MICROSECONDS  # seconds; times that are closer count as the same
_MIDNIGHT_JUMP = 0.9 * DAY  # a time of day that falls by more has passed midnight
_LONGEST_RUN = 1e8  # seconds, or three years; a first time beyond that is an epoch
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")  # as a workbook puts after a date
# A spreadsheet counts days from 1900: these are 1982 and 2091. Under 0.05, a step in days is
# about an hour or less, as in most logs; in seconds it would be over 20 Hz.
_FIRST_SPREADSHEET_DAY, _LAST_SPREADSHEET_DAY = 30_000, 70_000
_LONGEST_SPREADSHEET_STEP = 0.05


def add_time(table: Table, options: LogOptions) -> Log:
    if options.period is not None:
        log = _spread_by_any_clock(table, options)
        log.time = uniform_times(log.lines, options.period)
        return log
    if not any(name == "time" or name.endswith("_time") for name in options.map):
        merge_channel_clocks(table, options)
    log = _timed_and_spread(table, options)
    if log.time is not None:
        make_forward(log, options)
        _note_irregularities(log)
    return log


def _timed_and_spread(table: Table, options: LogOptions) -> Log:
    log = Log(**vars(table))
    if clock := choose_clock(log, options):
        log.understood["time"] = " + ".join(column.heading for column in clock)
        log.time = _elapsed(log, clock, options)
    spread_series(log, clock, options)
    return log


def _spread_by_any_clock(table: Table, options: LogOptions) -> Log:
    """`--period` replaces the clock, even an unreadable one. A long table is still paired by it."""
    log = Log(**vars(table))
    if not may_be_long(log, options):
        return log
    with suppress(InputError):
        columns = [replace(column) for column in table.columns]
        trial = _timed_and_spread(Table(table.source, columns, table.lines, {}, []), options)
        if "series" in trial.understood:
            log.columns, log.lines = trial.columns, trial.lines
            log.understood["series"] = trial.understood["series"]
            log.notes += trial.notes
        return log
    spread_series(log, [], options)
    return log


def drawn_times(log: Log, name: str, options: LogOptions) -> Series | None:
    """From a column `NAME_time`, on the log's clock: when each of a sensor's samples was drawn."""
    heading = f"{name}_time"
    stated = options.map.get(heading)
    column = log.find(stated, f"--map {heading}") if stated else log.match([heading])
    if column is None:
        return None
    if column.text is None:
        stated_times = (block * log.time_unit - log.start for block in blocks(log.numbers(column)))
    else:
        stamps, _ = _stamps(log, [column], options)
        start = round(log.start * MICROSECONDS)
        stated_times = ((block - start) / MICROSECONDS for block in blocks(stamps))
    time = log.seconds()
    drawn: Series = collected((_snapped(block, time) for block in stated_times), time)
    beginning = time[0]
    for wrong, cause in (
        ((drawn[rows] > time[rows] for rows in spans(len(time))), "after its row"),
        ((block < beginning for block in blocks(drawn)), "before the log begins"),
    ):
        row = first_true(wrong)
        if row is not None:
            raise InputError(
                f"{log.source}: line {log.lines[row]}: {quoted(column.heading)} is "
                f"{cause}; correct it, or empty the result"
            )
    return drawn


def _snapped(drawn: Array, time: Series) -> Array:
    """Rounding must not turn the time of a row into one just beside it."""
    earliest = drawn - _RESOLUTION
    if np.isnan(earliest).all():
        return drawn
    first, last = (
        bisect_left(time, bound, hi=len(time) - 1)
        for bound in (np.nanmin(earliest), np.nanmax(earliest))
    )
    nearby = time[first : last + 1]
    nearest = nearby[np.searchsorted(nearby, earliest).clip(max=len(nearby) - 1)]
    return np.where(abs(drawn - nearest) <= _RESOLUTION, nearest, drawn)


def _elapsed(log: Log, columns: list[Column], options: LogOptions) -> Series:
    """Seconds since the start. Sets the log's `start`, `dated` and `time_unit`."""
    first, last = columns[0], columns[-1]
    if first.text is None:
        ticks = log.numbers(first)
        log.time_unit = unit = _numeric_unit(log, first, options)
        if unit == 1 and not (first.unit or "time" in options.unit) and _is_packed_clock(ticks):
            log.notes.append(f"{quoted(first.heading)} is read as hhmmss; see --unit time=")
            ticks = collected(map(_unpacked, blocks(ticks)), ticks)
    else:
        ticks, log.dated = _stamps(log, columns, options)
        unit = 1 / MICROSECONDS
    if last is not first and last.text is None:
        scale, fractions = (stated_unit(last) or 1) / unit, log.numbers(last)
        ticks = collected((ticks[r] + fractions[r] * scale for r in spans(len(ticks))), ticks)
    ticks = _without_timeless_rows(log, ticks, options)
    is_time_of_day = first.text is not None and not log.dated
    if is_time_of_day:
        ticks = collected(_past_midnights(ticks), ticks)
    is_absolute = log.dated or abs(ticks[0]) * unit > _LONGEST_RUN
    origin = float(ticks[0]) if is_absolute else 0.0
    log.start = origin * unit
    if first.zero is not None:
        log.start, log.dated = log.start + first.zero, True
    elapsed = (block - origin for block in blocks(ticks))
    # Dividing by a whole number keeps 100 ms exactly the 0.1 s that a clean file would hold.
    seconds = (block / round(1 / unit) if unit < 1 else block * unit for block in elapsed)
    time: Series = collected(seconds, ticks)
    return time


def _is_packed_clock(ticks: Series) -> bool:
    """As 115959, 120000: numbers that jump at each minute, and are even once they are unpacked."""
    sample = ticks[:BLOCK_ROWS]
    if len(sample) < 4 or not ((sample >= 10_000) & (sample < 240_000)).all():
        return False
    are_valid = (sample % 100 < 60).all() and (sample % 10_000 < 6000).all()
    packed, unpacked = np.diff(sample), np.diff(_unpacked(sample))
    is_even = 0 < unpacked.max() <= 1.5 * np.median(unpacked)
    differ_at_minutes_alone = 0 < np.mean(packed != unpacked) < 0.5
    return bool(are_valid and is_even and differ_at_minutes_alone)


def _unpacked(hhmmss: Array) -> Array:
    return hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100


def _stamps(log: Log, columns: list[Column], options: LogOptions) -> tuple[Series, bool]:
    """As `parse_time_stamps`, with what the headings say of the zone and of minutes."""
    texts, *clocks = (column.text for column in columns if column.text is not None)
    if clocks:
        texts = collected(map(_dates_with_clocks, blocks(texts), blocks(clocks[0])), texts)
    heading = " ".join(f"{column.heading} {column.unit}" for column in columns)
    if re.search(r"(?i)(?<![:\w])(mm?|min):(ss?|sec)\b", heading):
        texts = collected(map(_as_stopwatch, blocks(texts)), texts)
    stamps, are_dated = parse_time_stamps(log, texts, options)
    first = stamp_parts(first_entry(texts)[1])
    if are_dated and zone_in(heading) and not (first and first["zone"]):
        offset = zone_in(heading) * MICROSECONDS
        stamps = collected((block - offset for block in blocks(stamps)), stamps)
    return stamps, are_dated


def _as_stopwatch(texts: list[str]) -> list[str]:
    """12:34 is hours and minutes, and 12:34.0 is minutes and seconds."""
    return [f"{text}.0" if re.fullmatch(r"\d+:\d\d", text) else text for text in texts]


def _dates_with_clocks(dates: list[str], clocks: list[str]) -> list[str]:
    pairs = zip(dates, clocks, strict=True)
    return [f"{_MIDNIGHT.sub('', day)} {clock}" if clock else "" for day, clock in pairs]


def _without_timeless_rows(log: Log, ticks: Series, options: LogOptions) -> Series:
    """Drops them from the log too."""
    row = first_true(~np.isfinite(block) for block in blocks(ticks))
    if row is None:
        return ticks
    line = log.lines[row]
    if not options.skip_bad_rows or first_true(map(np.isfinite, blocks(ticks))) is None:
        raise InputError(
            f"{log.source}: line {line}: has no time; correct it, or pass --skip-bad-rows"
        )
    log.notes.append(f"rows with no time are skipped, first on line {line}")

    def timed(series: Series | Texts) -> Iterator[Block]:
        for rows in spans(len(ticks)):
            yield picked(series[rows], np.flatnonzero(np.isfinite(ticks[rows])))

    rearrange(log, timed)
    kept: Series = collected(timed(ticks), ticks)
    return kept


def _past_midnights(clock: Series) -> Iterator[Array]:
    """Times of day in microseconds, counted on from the first day.

    The next series of a long table may go back over a midnight that the last one passed.
    """
    previous, day = clock[0], 0
    for block in blocks(clock):
        step = np.diff(block, prepend=previous)
        days = np.full(len(block), day)
        for row in np.flatnonzero(abs(step) > _MIDNIGHT_JUMP * MICROSECONDS):
            days[row:] = day = max(0, day + (1 if step[row] < 0 else -1))
        yield block + days * DAY * MICROSECONDS
        previous = block[-1]


def _numeric_unit(log: Log, column: Column, options: LogOptions) -> float:
    stated = options.unit.get("time") or column.unit
    if unit := seconds_in(stated or column.name):
        return unit
    if "time" in options.unit:
        raise InputError(f"--unit time={stated}: choose from ns, us, ms, s, min, h, d")
    first_row = first_true(map(np.isfinite, blocks(column.values)))
    first = 0 if first_row is None else abs(column.values[first_row])
    if unit := epoch_unit(first):
        log.notes.append(f"time is taken as an epoch in units of {unit:g} s")
        return unit
    may_be_day_number = _FIRST_SPREADSHEET_DAY < first < _LAST_SPREADSHEET_DAY
    if may_be_day_number and 0 < _median_step(column.values) < _LONGEST_SPREADSHEET_STEP:
        raise InputError(
            f"{log.source}: line {log.lines[0]}: time {first:g} may be a spreadsheet's date; "
            "pass --unit time=d if so, or else --unit time=s"
        )
    if stated:
        log.notes.append(f"time's unit {quoted(stated)} is taken as seconds; see --unit time=")
    return 1.0


def _median_step(ticks: Series) -> float:
    """Between the rows that have a new time; 0 if only one has."""
    known = collected((block[np.isfinite(block)] for block in blocks(ticks)), ticks)
    return median(lambda: (abs(step[step != 0]) for step in steps(known))) or 0.0


def _note_irregularities(log: Log) -> None:
    time, longest_usual = log.seconds(), GAP * (log.period or np.inf)
    repeats, gaps, longest = 0, 0, 0.0
    for step in steps(time):
        repeats += int(np.count_nonzero(step == 0))
        gaps += int(np.count_nonzero(step > longest_usual))
        longest = max(longest, step.max())
    log.understood |= {"repeated_stamps": repeats, "gaps": gaps}

    def line_after_first(length: float) -> int:
        row = first_true(step == length for step in steps(time)) or 0
        return int(log.lines[row + 1])

    if repeats:
        log.notes.append(
            f"{repeats} rows repeat the time before them, first on line "
            f"{line_after_first(0)}; if the stamps are too coarse, pass --period"
        )
    if gaps:
        log.notes.append(
            f"{gaps} gaps, the longest of {longest:g} s before line "
            f"{line_after_first(longest)}; the model bridges them with the inputs held"
        )
