"""Finding a table's time, and making sure that it runs forwards."""

import re

import numpy as np

from drivers.logs.log import Array, Column, Log, LogOptions, Table, fold_name, uniform_times
from drivers.logs.time_stamps import DAY, MICROSECONDS, epoch_unit, parse_time_stamps
from drivers.logs.units import canonical, conversion
from plant_configs.schema.errors import InputError, quoted

_NAMES = re.compile(
    r"(elapsed|unix|epoch|date|run|rel(ative)?)?time(stamp)?|elapsed|epoch|unix|date|xvalue"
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
        log.time = uniform_times(len(log.lines), options.period)
    elif columns := _time_columns(table, options):
        log.understood["time"] = " + ".join(column.heading for column in columns)
        log.time = _elapsed(log, columns, options)
        _make_forward(log, options)
        _note_irregularities(log)
    return log


def drawn_times(log: Log, name: str, options: LogOptions) -> Array | None:
    """From a column `NAME_time`, on the log's clock: when each of a sensor's samples was drawn."""
    heading = f"{name}_time"
    stated = options.map.get(heading)
    column = log.find(stated, f"--map {heading}") if stated else log.match([heading])
    if column is None:
        return None
    if column.text is None:
        drawn = log.numbers(column) * log.time_unit - log.start
    else:
        stamps, _ = parse_time_stamps(log, column.text, options.dates)
        drawn = (stamps - round(log.start * MICROSECONDS)) / MICROSECONDS
    time = log.seconds()
    # Rounding must not turn the time of a row into one just beside it.
    nearest = time[np.searchsorted(time, drawn - _RESOLUTION).clip(max=len(time) - 1)]
    drawn = np.where(abs(drawn - nearest) <= _RESOLUTION, nearest, drawn)
    for wrong, cause in (
        (drawn > time, "after its row"),
        (drawn < time[0], "before the log begins"),
    ):
        if wrong.any():
            raise InputError(
                f"{log.source}: line {log.lines[wrong.argmax()]}: {quoted(column.heading)} is "
                f"{cause}; correct it, or empty the result"
            )
    return drawn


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
    may_be_row_number = others and _rises(others[0]) and (np.diff(first.values) == 1).all()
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
    entry = next(filter(None, second.text or []), "")
    return all_at_midnight and bool(re.match(r"\d+:", entry))


def _rises(column: Column) -> bool:
    return len(column.values) > 1 and bool((np.diff(column.values) > 0).all())


def _elapsed(log: Log, columns: list[Column], options: LogOptions) -> Array:
    """Seconds since the start. Sets the log's `start`, `dated` and `time_unit`."""
    texts = columns[0].text
    if texts is None:
        ticks = log.numbers(columns[0])
        log.time_unit = unit = _numeric_unit(log, columns[0], options)
    else:
        if len(columns) == 2 and columns[1].text is not None:
            pairs = zip(texts, columns[1].text, strict=True)
            texts = [
                f"{day.removesuffix('T00:00:00')} {clock}" if clock else "" for day, clock in pairs
            ]
        ticks, log.dated = parse_time_stamps(log, texts, options.dates)
        unit = 1 / MICROSECONDS
    has_time = np.isfinite(ticks)
    if not has_time.all():
        line = log.lines[has_time.argmin()]
        if not options.skip_bad_rows or not has_time.any():
            raise InputError(
                f"{log.source}: line {line}: has no time; correct it, or pass --skip-bad-rows"
            )
        log.notes.append(f"rows with no time are skipped, first on line {line}")
        _keep_rows(log, np.flatnonzero(has_time))
        ticks = ticks[has_time]
    is_time_of_day = texts is not None and not log.dated
    if is_time_of_day:
        passes_midnight = np.diff(ticks, prepend=ticks[0]) < -_MIDNIGHT_JUMP * MICROSECONDS
        ticks = ticks + np.cumsum(passes_midnight) * DAY * MICROSECONDS
    is_absolute = log.dated or abs(ticks[0]) * unit > _LONGEST_RUN
    origin = float(ticks[0]) if is_absolute else 0.0
    log.start = origin * unit
    # Dividing by a whole number keeps 100 ms exactly the 0.1 s that a clean file would hold.
    return (ticks - origin) / round(1 / unit) if unit < 1 else (ticks - origin) * unit


def _numeric_unit(log: Log, column: Column, options: LogOptions) -> float:
    stated = options.unit.get("time") or column.unit or (canonical(column.name) or "")
    if factor := conversion(stated, "s"):
        return factor[0]
    if "time" in options.unit:
        raise InputError(f"--unit time={stated}: choose from ns, us, ms, s, min, h, d")
    known = column.values[np.isfinite(column.values)]
    first = abs(known[0]) if len(known) else 0
    if unit := epoch_unit(first):
        log.notes.append(f"time is taken as an epoch in units of {unit:g} s")
        return unit
    may_be_day_number = _FIRST_SPREADSHEET_DAY < first < _LAST_SPREADSHEET_DAY and len(known) > 1
    if may_be_day_number and 0 < np.median(np.diff(known)) < _LONGEST_SPREADSHEET_STEP:
        raise InputError(
            f"{log.source}: line {log.lines[0]}: time {first:g} may be a spreadsheet's date; "
            "pass --unit time=d if so, or else --unit time=s"
        )
    if stated:
        log.notes.append(f"time's unit {quoted(stated)} is taken as seconds; see --unit time=")
    return 1.0


def _make_forward(log: Log, options: LogOptions) -> None:
    time = log.seconds()
    steps = np.diff(time)
    back = steps < 0
    if not back.any():
        return
    line = log.lines[back.argmax() + 1]
    if options.backwards == "join":
        steps[back] = log.period or 0
        log.time = np.concatenate([time[:1], time[0] + np.cumsum(steps)])
        log.notes.append(f"the clock restarts on line {line}; the parts are joined")
    elif options.backwards == "sort" or not (steps > 0).any():
        order = np.argsort(time, kind="stable")
        _keep_rows(log, order)
        log.time = time[order]
        log.notes.append("the rows are sorted by time")
    else:
        raise InputError(
            f"{log.source}: line {line}: time goes back by {-steps[back.argmax()]:g} s; pass "
            "--backwards join if the clock restarted, or --backwards sort if rows are out of order"
        )


def _keep_rows(log: Log, rows: np.ndarray) -> None:
    log.lines = log.lines[rows]
    for column in log.columns:
        if column.text is None:
            column.values = column.values[rows]
        else:
            column.text = [column.text[row] for row in rows]


def _note_irregularities(log: Log) -> None:
    steps = np.diff(log.seconds())
    repeats, gaps = steps == 0, steps > _GAP * (log.period or np.inf)
    log.understood |= {"repeated_stamps": int(repeats.sum()), "gaps": int(gaps.sum())}
    if repeats.any():
        log.notes.append(
            f"{repeats.sum()} rows repeat the time before them, first on line "
            f"{log.lines[repeats.argmax() + 1]}; if the stamps are too coarse, pass --period"
        )
    if gaps.any():
        log.notes.append(
            f"{gaps.sum()} gaps, the longest of {steps.max():g} s before line "
            f"{log.lines[steps.argmax() + 1]}; the model bridges them with the inputs held"
        )
