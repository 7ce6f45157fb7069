"""Finding a table's time, and making sure that it runs forwards."""

import re

import numpy as np

from drivers.logs.log import Array, Column, Log, LogOptions, Table, evenly, loose
from drivers.logs.time_stamps import DAY, read_moments
from drivers.logs.units import canonical, conversion
from plant_configs.schema.errors import InputError, quoted

_NAMES = re.compile(
    r"(elapsed|unix|epoch|date|run|rel(ative)?)?time(stamp)?|elapsed|epoch|unix|date|xvalue"
    r"|zeit|temps|tiempo|tempo|tijd|tid"
)
_GAP = 10  # times the usual step


def add_time(table: Table, options: LogOptions) -> Log:
    log = Log(**vars(table))
    if options.period is not None:
        log.time = evenly(len(log.lines), options.period)
    elif columns := _time_columns(table, options):
        log.understood["time"] = " + ".join(column.heading for column in columns)
        log.time = _elapsed(log, columns, options)
        _make_forward(log, options)
        _note_irregularities(log)
    return log


def drawn_times(log: Log, name: str, options: LogOptions) -> Array | None:
    """From a column `NAME_time`, on the log's clock: when each of a sensor's samples was drawn."""
    stated = options.map.get(heading := f"{name}_time")
    if not (column := log.find(stated, f"--map {heading}") if stated else log.match([heading])):
        return None
    if column.text is None:
        drawn = log.numbers(column) * log.time_unit - log.start
    else:
        drawn = (read_moments(log, column.text, options.dates)[0] - round(log.start * 1e6)) / 1e6
    time = log.seconds()
    # Rounding must not turn the time of a row into one just beside it.
    nearest = time[np.searchsorted(time, drawn - 1e-6).clip(max=len(time) - 1)]
    drawn = np.where(abs(drawn - nearest) <= 1e-6, nearest, drawn)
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
    moments = [column for column in table.columns if column.text]
    for column in table.columns:
        # A capital T is a temperature, and a bare `h` or `min` no time either.
        called_time = _NAMES.fullmatch(loose(column.name)) or column.name == "t"
        called_time = called_time or (
            len(column.name) > 2 and canonical(column.name) in ("s", "ms", "us")
        )
        if not column.text and (
            called_time or (column.name == "T" and conversion(column.unit, "s"))
        ):
            return [column]
    if moments:
        entries = [next(filter(None, column.text or []), "") for column in moments]
        days_only = not any(
            re.search(r":(?!00(:00)?$)", text) for text in (moments[0].text or [])[:1000]
        )
        clock_next = len(moments) > 1 and re.match(r"\d+:", entries[1])
        return moments[: 2 if days_only and clock_next else 1]
    rising = [c for c in table.columns[:2] if len(c.values) > 1 and (np.diff(c.values) > 0).all()]
    if not table.understood.get("header", True) and rising and rising[0] is table.columns[0]:
        if len(rising) == 2 and (np.diff(rising[0].values) == 1).all():
            return []  # the first may be a row number
        table.notes.append("there is no header; column 1 rises, and is taken as seconds")
        return rising[:1]
    return []


def _elapsed(log: Log, columns: list[Column], options: LogOptions) -> Array:
    if columns[0].text is None:
        ticks = log.numbers(columns[0])
        log.time_unit = unit = _numeric_unit(log, columns[0], options)
    else:
        texts = columns[0].text
        if len(columns) == 2 and columns[1].text is not None:
            pairs = zip(texts, columns[1].text, strict=True)
            texts = [
                f"{day.removesuffix('T00:00:00')} {clock}" if clock else "" for day, clock in pairs
            ]
        (ticks, log.dated), unit = read_moments(log, texts, options.dates), 1e-6
    if not (timed := np.isfinite(ticks)).all():
        line = log.lines[timed.argmin()]
        if not options.skip_bad_rows or not timed.any():
            raise InputError(
                f"{log.source}: line {line}: has no time; correct it, or pass --skip-bad-rows"
            )
        log.notes.append(f"rows with no time are skipped, first on line {line}")
        _keep_rows(log, np.flatnonzero(timed))
        ticks = ticks[timed]
    if columns[0].text is not None and not log.dated:
        midnights = np.cumsum(np.diff(ticks, prepend=ticks[0]) < -0.9e6 * DAY)
        ticks = ticks + midnights * 1e6 * DAY
    origin = float(ticks[0]) if log.dated or abs(ticks[0]) * unit > 1e8 else 0.0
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
    for unit in (1e-9, 1e-6, 1e-3):
        if 1e9 <= first * unit < 5e9:
            log.notes.append(f"time is taken as an epoch in units of {unit:g} s")
            return unit
    if 30_000 < first < 70_000 and len(known) > 1 and 0 < np.median(np.diff(known)) < 0.05:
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
    if not (back := steps < 0).any():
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
