"""From a table's clock to seconds, one row for each time."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from drivers.logs.calendars import unpacked
from drivers.logs.channel_clocks import merge_channel_clocks
from drivers.logs.clocks import choose_clock, stated_unit
from drivers.logs.direction import make_forward, picked, rearrange
from drivers.logs.headings import zone_in
from drivers.logs.log import Array, Column, Log, LogOptions, Table, uniform_times
from drivers.logs.long_tables import may_be_long, spread_series
from drivers.logs.median import median
from drivers.logs.series import (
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
_HOUR = 3600  # seconds
_NEARLY_A_TURN = 0.9  # a time of day that falls by more of a day has passed midnight
_LONGEST_RUN = 1e8  # seconds, or three years; a first time beyond that is an epoch
_TWO_PARTS = re.compile(r"\d+:\d\d")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")  # as a workbook puts after a date
# Our decades in days, as a spreadsheet, MATLAB and astronomers count them. Under 0.05, a step in
# days is about an hour or less, as in most logs; in seconds it would be over 20 Hz.
_DAY_NUMBERS = ((30_000, 70_000), (725_000, 750_000), (2_445_000, 2_470_000))
_LONGEST_STEP_IN_DAYS = 0.05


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
    if len(columns) == 1 and columns[0].text is None and "time" not in options.unit:
        columns = [unpacked(log, columns[0])]
    first, last = columns[0], columns[-1]
    if first.text is None:
        ticks = log.numbers(first)
        log.time_unit = unit = _numeric_unit(log, first, options)
    else:
        ticks, log.dated = _stamps(log, columns, options)
        unit = 1 / MICROSECONDS
    if last is not first and last.text is None:
        scale, fractions = (stated_unit(last) or 1) / unit, log.numbers(last)
        ticks = collected((ticks[r] + fractions[r] * scale for r in spans(len(ticks))), ticks)
    ticks = _without_timeless_rows(log, ticks, options)
    if first.text is not None and not log.dated:
        turn = DAY if options.backwards else _turn_of_clock(log, ticks, first.text)
        ticks = collected(_counted_on(ticks, turn), ticks)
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


def _stamps(log: Log, columns: list[Column], options: LogOptions) -> tuple[Series, bool]:
    """As `parse_time_stamps`, with what the headings say of the zone and of minutes."""
    texts, *clocks = (column.text for column in columns if column.text is not None)
    if clocks:
        texts = collected(map(_dates_with_clocks, blocks(texts), blocks(clocks[0])), texts)
    heading = " ".join(f"{column.heading} {column.unit}" for column in columns)
    first_text = first_entry(texts)[1]
    if _TWO_PARTS.fullmatch(first_text):
        unit = options.unit.get("time") or columns[0].unit
        if seconds_in(unit) == 1 or re.search(r"(?i)(?<![:\w])(mm?|min):(ss?|sec)\b", heading):
            texts = collected(map(_as_stopwatch, blocks(texts)), texts)
        elif not unit:
            log.notes.append(
                f"{quoted(first_text)} is read as hours and minutes; if it is minutes and "
                "seconds, pass --unit time=s"
            )
    stamps, are_dated = parse_time_stamps(log, texts, options)
    first = stamp_parts(first_text)
    if are_dated and zone_in(heading) and not (first and first["zone"]):
        offset = zone_in(heading) * MICROSECONDS
        stamps = collected((block - offset for block in blocks(stamps)), stamps)
    return stamps, are_dated


def _as_stopwatch(texts: list[str]) -> list[str]:
    """12:34 is hours and minutes, and 12:34.0 is minutes and seconds."""
    return [f"{text}.0" if _TWO_PARTS.fullmatch(text) else text for text in texts]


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


def _turn_of_clock(log: Log, stamps: Series, texts: Texts) -> int:
    """The seconds after which the clock shows the same again.

    That is a day; or an hour for the 59:58.5 that a spreadsheet leaves of a stamp; or half a day
    with no AM and PM. A log shows those by falling from the top of the range to the bottom.
    """
    lowest = min(block.min() for block in blocks(stamps)) / MICROSECONDS
    highest = max(block.max() for block in blocks(stamps)) / MICROSECONDS
    if highest < _HOUR and first_entry(texts)[1].count(":") == 1:
        turn = _HOUR
    elif lowest >= _HOUR and highest < DAY / 2 + _HOUR:
        turn = DAY // 2
    else:
        return DAY
    if any(step.min() < -_NEARLY_A_TURN * turn * MICROSECONDS for step in steps(stamps)):
        log.notes.append(f"the clock starts anew every {turn // _HOUR} h, and is counted on")
    return turn


def _counted_on(clock: Series, turn: int) -> Iterator[Array]:
    """Times of day in microseconds, counted on past midnight, or each `turn` of the clock.

    The next series of a long table may go back over a midnight that the last one passed.
    """
    previous, passed = clock[0], 0
    for block in blocks(clock):
        step = np.diff(block, prepend=previous)
        turns = np.full(len(block), passed)
        for row in np.flatnonzero(abs(step) > _NEARLY_A_TURN * turn * MICROSECONDS):
            turns[row:] = passed = max(0, passed + (1 if step[row] < 0 else -1))
        yield block + turns * turn * MICROSECONDS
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
    may_be_day_number = any(earliest < first < latest for earliest, latest in _DAY_NUMBERS)
    if may_be_day_number and 0 < _median_step(column.values) < _LONGEST_STEP_IN_DAYS:
        raise InputError(
            f"{log.source}: line {log.lines[0]}: time {first:g} may be a spreadsheet's date or "
            "another count of days; pass --unit time=d if so, or else --unit time=s"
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
