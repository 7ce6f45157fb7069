"""Finding a table's time, and making sure that it runs forwards."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from drivers.logs.log import Array, Column, Log, LogOptions, Table, fold_name, uniform_times
from drivers.logs.median import median
from drivers.logs.series import Block, Series, Texts, blocks, collected, first_true, spans, steps
from drivers.logs.time_stamps import DAY, MICROSECONDS, epoch_unit, parse_time_stamps
from drivers.logs.units import canonical, conversion
from plant_configs.schema.errors import InputError, quoted

_NAMES = re.compile(
    r"(elapsed|unix|epoch|date|run|rel(ative)?)?time(stamp)?|elapsed|epoch|unix|date|xvalue|tout"
    r"|zeit|temps|tiempo|tempo|tijd|tid"
)
_GAP = 10  # times the usual step
_RESOLUTION = 1 / MICROSECONDS  # seconds; times that are closer count as the same
_MIDNIGHT_JUMP = 0.9 * DAY  # a time of day that falls by more has passed midnight
_LONGEST_RUN = 1e8  # seconds, or three years; a first time beyond that is an epoch
_DATE_SAMPLE = 1000  # rows looked at to tell whether a column holds dates alone
# A spreadsheet counts days from 1900: these are 1982 and 2091. Under 0.05, a step in days is
# about an hour or less, as in most logs; in seconds it would be over 20 Hz.
_FIRST_SPREADSHEET_DAY, _LAST_SPREADSHEET_DAY = 30_000, 70_000
_LONGEST_SPREADSHEET_STEP = 0.05


def add_time(table: Table, options: LogOptions) -> Log:
    log = Log(**vars(table))
    if options.period is not None:
        log.time = uniform_times(log.lines, options.period)
    elif columns := _time_columns(table, options):
        log.understood["time"] = " + ".join(column.heading for column in columns)
        log.time = _elapsed(log, columns, options)
        _make_forward(log, options)
        _note_irregularities(log)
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
        stamps, _ = parse_time_stamps(log, column.text, options.dates)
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


def _time_columns(table: Table, options: LogOptions) -> list[Column]:
    if stated := options.map.get("time"):
        parts = [stated] if table.match([stated]) else stated.split("+")
        return [table.find(part.strip(), "--map time") for part in parts[:2]]
    for column in table.columns:
        if not column.text and _is_called_time(column):
            return [column]
    if stamped := [column for column in table.columns if column.text]:
        is_split = len(stamped) > 1 and _are_date_and_time_of_day(stamped[0], stamped[1])
        return stamped[:2] if is_split else stamped[:1]
    has_header = table.understood.get("header", True)
    if has_header or not _rises(table.columns[0]):
        return []
    first, *others = table.columns
    may_be_row_number = (
        others and _rises(others[0]) and all((step == 1).all() for step in steps(first.values))
    )
    if may_be_row_number:
        return []
    table.notes.append("there is no header; column 1 rises, and is taken as seconds")
    return [first]


def _is_called_time(column: Column) -> bool:
    name = column.name
    if name == "T":  # a temperature, unless its unit says otherwise
        return conversion(column.unit, "s") is not None
    # `millis` and `seconds` are times, but a bare `h` or `min` is not.
    is_unit_in_words = len(name) > 2 and canonical(name) in ("s", "ms", "us")
    return name == "t" or is_unit_in_words or bool(_NAMES.fullmatch(fold_name(name)))


def _are_date_and_time_of_day(first: Column, second: Column) -> bool:
    dates = (first.text or [])[:_DATE_SAMPLE]
    all_at_midnight = not any(re.search(r":(?!00(:00)?$)", text) for text in dates)
    entry = next(filter(None, chain.from_iterable(blocks(second.text or []))), "")
    return all_at_midnight and bool(re.match(r"\d+:", entry))


def _rises(column: Column) -> bool:
    return len(column.values) > 1 and all((step > 0).all() for step in steps(column.values))


def _elapsed(log: Log, columns: list[Column], options: LogOptions) -> Series:
    """Seconds since the start. Sets the log's `start`, `dated` and `time_unit`."""
    texts = columns[0].text
    if texts is None:
        ticks = log.numbers(columns[0])
        log.time_unit = unit = _numeric_unit(log, columns[0], options)
    else:
        if len(columns) == 2 and columns[1].text is not None:
            pairs = map(_dates_with_clocks, blocks(texts), blocks(columns[1].text))
            texts = collected(pairs, texts)
        ticks, log.dated = parse_time_stamps(log, texts, options.dates)
        unit = 1 / MICROSECONDS
    ticks = _without_timeless_rows(log, ticks, options)
    is_time_of_day = texts is not None and not log.dated
    if is_time_of_day:
        ticks = collected(_past_midnights(ticks), ticks)
    is_absolute = log.dated or abs(ticks[0]) * unit > _LONGEST_RUN
    origin = float(ticks[0]) if is_absolute else 0.0
    log.start = origin * unit
    elapsed = (block - origin for block in blocks(ticks))
    # Dividing by a whole number keeps 100 ms exactly the 0.1 s that a clean file would hold.
    seconds = (block / round(1 / unit) if unit < 1 else block * unit for block in elapsed)
    time: Series = collected(seconds, ticks)
    return time


def _dates_with_clocks(dates: list[str], clocks: list[str]) -> list[str]:
    pairs = zip(dates, clocks, strict=True)
    return [f"{day.removesuffix('T00:00:00')} {clock}" if clock else "" for day, clock in pairs]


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
            yield _picked(series[rows], np.flatnonzero(np.isfinite(ticks[rows])))

    _rearrange(log, timed)
    kept: Series = collected(timed(ticks), ticks)
    return kept


def _past_midnights(clock: Series) -> Iterator[Array]:
    """Times of day in microseconds, counted on from the first day."""
    previous, days_before = clock[0], 0
    for block in blocks(clock):
        passes_midnight = np.diff(block, prepend=previous) < -_MIDNIGHT_JUMP * MICROSECONDS
        days = days_before + np.cumsum(passes_midnight)
        yield block + days * DAY * MICROSECONDS
        previous, days_before = block[-1], days[-1]


def _numeric_unit(log: Log, column: Column, options: LogOptions) -> float:
    stated = options.unit.get("time") or column.unit or (canonical(column.name) or "")
    if factor := conversion(stated, "s"):
        return factor[0]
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
    """Between the rows that have a time; 0 if only one has."""
    known = collected((block[np.isfinite(block)] for block in blocks(ticks)), ticks)
    return median(lambda: steps(known)) or 0.0


def _make_forward(log: Log, options: LogOptions) -> None:
    time = log.seconds()
    row = first_true(step < 0 for step in steps(time))
    if row is None:
        return
    line = log.lines[row + 1]
    if options.backwards == "join":
        log.time = collected(_with_restarts_joined(time, log.period or 0), time)
        log.notes.append(f"the clock restarts on line {line}; the parts are joined")
    elif options.backwards == "sort" or not any((step > 0).any() for step in steps(time)):
        order = np.argsort(time[:], kind="stable")

        def in_order(series: Series | Texts) -> Iterator[Block]:
            whole = series[:]  # sorting alone needs a whole column in memory
            return (_picked(whole, rows) for rows in blocks(order))

        _rearrange(log, in_order)
        log.time = collected(in_order(time), time)
        log.notes.append("the rows are sorted by time")
    else:
        raise InputError(
            f"{log.source}: line {line}: time goes back by {time[row] - time[row + 1]:g} s; pass "
            "--backwards join if the clock restarted, or --backwards sort if rows are out of order"
        )


def _with_restarts_joined(time: Series, period: float) -> Iterator[Array]:
    """Each step back becomes one period forward."""
    yield time[:1]
    beginning, elapsed = time[0], np.zeros(1)
    for step in steps(time):
        forward = np.where(step < 0, period, step)
        elapsed = np.cumsum(np.concatenate([elapsed[-1:], forward]))[1:]
        yield beginning + elapsed


def _rearrange(log: Log, arranged: Callable[[Series | Texts], Iterator[Block]]) -> None:
    log.lines = collected(arranged(log.lines), log.lines)
    for column in log.columns:
        if column.text is None:
            column.values = collected(arranged(column.values), column.values)
        else:
            column.text = collected(arranged(column.text), column.text)


def _picked(block: Block, rows: np.ndarray) -> Block:
    return [block[row] for row in rows] if isinstance(block, list) else block[rows]


def _note_irregularities(log: Log) -> None:
    time, longest_usual = log.seconds(), _GAP * (log.period or np.inf)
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
