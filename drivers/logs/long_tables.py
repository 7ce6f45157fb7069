"""Long tables, with a row for each series and time, as databases export them. They become wide."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from drivers.logs.alignment import Part, aligned, earlier_repeats
from drivers.logs.direction import refusal_to_go_back
from drivers.logs.headings import split_heading
from drivers.logs.log import MAX_COLUMNS, Array, Column, Log, LogOptions, fold_name
from drivers.logs.series import BLOCK_ROWS, steps
from plant_configs.schema.errors import InputError, quoted

_SERIES = re.compile(
    r"(series|sensor|entity|topic|tags?|metric|field|variable|channel|parameter|signal|measurement"
    r"|device|node|probe|point|item|quantity|key)(name|id|no|number)?|name|id|address"
)
_VALUE = re.compile(r"value|val|reading|state|payload|wert|messwert")
_UNIT = re.compile(r"units?|uom|einheit|unitofmeasurement")
_NO_SERIES = re.compile(r"status|quality|comments?|notes?|flags?|events?|result|table|start|stop")
_MOSTLY, _NEARLY_ALL = 0.5, 0.9
_FAR_SMOOTHER = 0.1  # the steps within the series, over those from row to row
_LONGEST_ROUND = 8  # series; a longer cycle of numbers is a counter
_FEWEST_ROUNDS = 5  # through all series, to show that they take turns
_SHARED_TIMES = 0.75  # distinct times for each row; two series on one clock give a half
_OFTEN = 0.1  # of the rows; a slow series among fast ones changes the name no more often

Groups = NDArray[np.intp]
"""For each row, the number of its series, in the order in which they first come."""


def may_be_long(log: Log, options: LogOptions) -> bool:
    return options.series != "none" and bool(options.series or _labels(log, []))


def spread_series(log: Log, clock: list[Column], options: LogOptions) -> bool:
    """Gives each series columns of its own, and says whether there were any."""
    if options.series == "none":
        return False
    if options.series:
        keys = [log.find(name.strip(), "--series") for name in options.series.split("+")]
    else:
        keys = _find_keys(log, clock, options)
    if not keys:
        return False
    groups = _groups(keys, slice(None))
    if groups.max() >= MAX_COLUMNS or any(len(key.words) > MAX_COLUMNS for key in keys):
        raise InputError(f"{log.source}: more than the limit of {MAX_COLUMNS} series")
    lines = log.lines[:]
    time = earlier_repeats(groups).astype(float) if log.time is None else log.time[:]
    rows_of_series = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
    units = [c for c in log.columns if c.words and _is(_UNIT, c)]
    readings = [
        replace(c, values=c.values[:], word_numbers=_word_numbers(c, slice(None)))
        for c in _readings(log, [*clock, *keys, *units])
    ]
    if not readings:
        raise InputError(f"{log.source}: --series: no column of numbers is left")
    labels = [(key, key.values[:], _word_numbers(key, slice(None))) for key in [*keys, *units[:1]]]
    parts: list[Part] = []
    for rows in rows_of_series:
        words = [_word(key, values[rows[0]], numbers[rows[0]]) for key, values, numbers in labels]
        name = " ".join(filter(None, words[: len(keys)]))
        if _moves_back(time[rows], np.zeros(len(rows), np.intp)) and options.backwards != "sort":
            raise refusal_to_go_back(log.source, time[rows], lines[rows], series=name)
        unit = words[-1] if units else ""
        columns = [_of_series(c, rows, lines, name, unit, len(readings), options) for c in readings]
        if units and len(set(labels[-1][2][rows].tolist())) > 1:
            columns = [replace(c, fault=f"the unit of {quoted(name)} changes") for c in columns]
        parts.append((time[rows], columns))
    merged, log.columns, origins = aligned(parts, log.source)
    log.lines = lines[np.concatenate(rows_of_series)[origins]]
    if log.time is not None:
        shift = merged[0] if log.start else 0.0
        log.start, log.time = log.start + shift, merged - shift
    log.understood["series"] = " + ".join(key.heading for key in keys)
    log.notes.append(
        f"{len(parts)} series, told apart by {quoted(log.understood['series'])}, have become "
        "columns; --series names another column, or none"
    )
    return True


def _is(names: re.Pattern[str], column: Column) -> bool:
    return bool(names.fullmatch(fold_name(column.name)))


def _is_influx(log: Log) -> bool:
    return {"_value", "_field"} <= {column.heading for column in log.columns}


def _readings(log: Log, used: list[Column]) -> list[Column]:
    """The columns that each series has a share of."""
    headings = {column.heading for column in used}
    others = [c for c in log.columns if c.text is None and c.heading not in headings]
    if _is_influx(log):
        return [column for column in others if column.heading == "_value"]
    numbers = [c for c in others if np.isfinite(c.values[:BLOCK_ROWS]).any() or _is(_VALUE, c)]
    return [column for column in numbers if column.heading != "table"]


def _labels(log: Log, clock: list[Column]) -> list[Column]:
    """The columns that could name series, with InfluxDB's field first."""
    in_clock = {column.heading for column in clock}
    found = []
    for column in log.columns:
        is_other = any(_is(names, column) for names in (_VALUE, _UNIT, _NO_SERIES))
        is_query = _is_influx(log) and column.heading == "result"  # as `mean` and `max`
        if column.text is not None or column.heading in in_clock or (is_other and not is_query):
            continue
        numbers = column.values[:BLOCK_ROWS]
        is_filled = np.mean(_word_numbers(column, slice(BLOCK_ROWS)) >= 0) > _MOSTLY
        is_numbered = _is(_SERIES, column) and (numbers == np.floor(numbers)).all()
        if _is_influx(log) or ((is_filled or is_numbered) and _recurs(column)):
            found.append(column)
    return sorted(found, key=lambda c: (c.heading != "_field", c.heading == "result"))


def _recurs(column: Column) -> bool:
    groups = _groups([column], slice(BLOCK_ROWS))
    return bool(groups.max() < len(groups) * _MOSTLY) and len(column.words) <= MAX_COLUMNS


def _find_keys(log: Log, clock: list[Column], options: LogOptions) -> list[Column]:
    """The columns that tell series apart, if the rows show that there are several."""
    falls = log.time is not None and any((step < 0).any() for step in steps(log.time))
    labels = _labels(log, clock)
    named = [key for key in labels if _is(_SERIES, key) or _is_influx(log)]
    if falls and options.backwards == "join" and not named:
        return []
    readings = _readings(log, [*clock, *labels])
    has_value = any(_is(_VALUE, column) for column in readings)
    # Series that take turns show it in the first rows; those that follow each other do not.
    rows = slice(None) if labels and (falls or (named and has_value)) else slice(BLOCK_ROWS)
    time = np.arange(len(log.lines[rows]), dtype=float) if log.time is None else log.time[rows]
    keys = _needed(labels, named, time, rows)
    if _is_influx(log):
        return keys or labels[:1]
    if keys and readings:
        groups, as_one = _groups(keys, rows), np.zeros(len(time), np.intp)
        is_named = any(key is other for key in keys for other in named)
        changes = np.mean(np.diff(groups) != 0)
        take_turns = changes > (_OFTEN if is_named else _MOSTLY)
        orders_time = _disorder(time, groups) < _disorder(time, as_one) * _MOSTLY
        follow_each_other = _moves_back(time, groups) < _moves_back(time, as_one) * _MOSTLY
        are_distinct = orders_time or has_value or _are_smoother(readings, groups, rows)
        # A slow series comes a row at a time among the others; a mode of the rig stays a while.
        come_singly = np.count_nonzero(np.diff(groups)) > len(groups) - np.bincount(groups).max()
        is_interleaved = come_singly and _are_smoother(readings, groups, rows, _FAR_SMOOTHER)
        is_mixed = (take_turns and are_distinct) or is_interleaved or follow_each_other
        if (is_named and has_value) or is_mixed:
            return keys
    if log.time is not None and options.period is None and not options.backwards:
        _refuse_numbered_series(log, readings, falls)
        _refuse_nameless_series(log, readings)
    return []


def _needed(labels: list[Column], named: list[Column], time: Array, rows: slice) -> list[Column]:
    """Without those that add nothing: no more series, or if unnamed, no more order in time."""
    keys = [key for key in labels if _groups([key], rows).any()]
    for key in reversed(keys.copy()):
        others = [other for other in keys if other is not key]
        if not others:
            break
        with_it, without = _groups(keys, rows), _groups(others, rows)
        is_named = any(key is other for other in named)
        adds_order = _disorder(time, with_it) < _disorder(time, without)
        if with_it.max() == without.max() or not (is_named or adds_order):
            keys = others
    return keys


def _refuse_numbered_series(log: Log, readings: list[Column], falls: bool) -> None:
    """A column of whole numbers may tell series apart, or be a signal. Only the user knows."""
    time = log.seconds()[:BLOCK_ROWS]
    as_one = np.zeros(len(time), np.intp)
    disorder = _disorder(time, as_one)
    share_times = len(np.unique(time)) < len(time) * _SHARED_TIMES
    come_again = share_times and (falls or disorder > len(time) / 3)
    for column in readings if len(readings) > 1 else ():
        numbers = column.values[:BLOCK_ROWS]
        if (numbers != np.floor(numbers)).any() or not _recurs(column):
            continue
        groups = _groups([column], slice(BLOCK_ROWS))
        others = [other for other in readings if other is not column]
        if come_again:
            looks_like_series = falls or _are_smoother(others, groups, slice(BLOCK_ROWS))
        else:
            is_switch = groups.max() == 1 and not numbers.all()  # on and off
            looks_like_series = not is_switch and _take_strict_turns(others, groups)
        if looks_like_series and not _disorder(time, groups):
            restart = ", with --backwards join if the clock restarted" if falls else ""
            cause = "times come again" if come_again else "the readings jump"
            raise InputError(
                f"{log.source}: {cause} with another {quoted(column.heading)}; pass "
                f"--series {quoted(column.heading)} if it tells series apart, or else "
                f"--series none{restart}"
            )


def _refuse_nameless_series(log: Log, readings: list[Column]) -> None:
    """As a board prints them, one to a line. `--period` would string them together."""
    time = log.seconds()[:BLOCK_ROWS]
    if (np.diff(time) >= 0).all() and _take_strict_turns(readings, earlier_repeats(time)):
        raise InputError(
            f"{log.source}: rows with the same time seem to be of different series, and no column "
            "names them; put them on one line, or pass --series none if they are one"
        )


def _take_strict_turns(readings: list[Column], groups: Groups) -> bool:
    """Whether the groups follow a fixed round, and some reading jumps from each to the next."""
    count = groups.max() + 1
    if not 1 < count <= min(_LONGEST_ROUND, len(groups) / _FEWEST_ROUNDS):
        return False
    is_round = np.mean(groups[1:] == (groups[:-1] + 1) % count) > _NEARLY_ALL
    return bool(is_round) and _are_smoother(readings, groups, slice(BLOCK_ROWS), _FAR_SMOOTHER)


def _word_numbers(column: Column, rows: slice) -> NDArray[np.int16]:
    if column.word_numbers is None:
        return np.full(len(column.values[rows]), -1, np.int16)
    numbers: NDArray[np.int16] = column.word_numbers[rows]
    return numbers


def _word(key: Column, number: float, word_number: int) -> str:
    if word_number >= 0:
        return key.words[word_number]
    return f"{number:.15g}" if np.isfinite(number) else ""


def _groups(keys: list[Column], rows: slice) -> Groups:
    combined = np.zeros(1, np.intp)
    for key in keys:
        if key.text is not None:
            raise InputError(f"--series: {quoted(key.heading)} holds times, not names")
        _, own = np.unique(key.values[rows], return_inverse=True)
        own = own * (MAX_COLUMNS + 2) + _word_numbers(key, rows) + 1
        _, firsts, combined = np.unique(
            combined * (own.max() + 1) + own, return_index=True, return_inverse=True
        )
    return np.argsort(np.argsort(firsts))[combined]


def _steps_within(values: Array, groups: Groups) -> Array:
    order = np.argsort(groups, kind="stable")
    within: Array = np.diff(values[order])[np.diff(groups[order]) == 0]
    return within


def _moves_back(time: Array, groups: Groups) -> int:
    """How often a series goes against the way of most rows, which may be the newest first."""
    step = _steps_within(time, groups)
    return int(min(np.count_nonzero(step > 0), np.count_nonzero(step < 0)))


def _disorder(time: Array, groups: Groups) -> int:
    """How often a series goes back or stands still."""
    return _moves_back(time, groups) + int(np.count_nonzero(_steps_within(time, groups) == 0))


def _are_smoother(
    columns: list[Column], groups: Groups, rows: slice, share: float = _MOSTLY
) -> bool:
    """Whether some column jumps between the series far more than within them."""
    for column in columns:
        values = column.values[rows]
        within = np.nansum(abs(_steps_within(values, groups)))
        if 0 < within < np.nansum(abs(np.diff(values))) * share:
            return True
    return False


def _of_series(
    column: Column,
    rows: Groups,
    lines: NDArray[np.int64],
    series: str,
    unit: str,
    readings: int,
    options: LogOptions,
) -> Column:
    """That series' share of a column of readings."""
    if series and (readings == 1 or _is(_VALUE, column)) and not _has_own_name(column):
        heading = series
        name, own_unit = split_heading(series)
        if column.heading == "_value" and len(rows) == len(lines):
            heading = column.heading
    else:
        heading, name, own_unit = f"{column.heading} {series}", f"{column.name} {series}", ""
    share = Column(
        heading.strip(), name.strip(), unit or own_unit or column.unit, column.values[:][rows]
    )
    word_numbers = _word_numbers(column, slice(None))[rows]
    for row in np.flatnonzero(word_numbers >= 0)[:1]:
        if column.fault:
            word = quoted(column.words[word_numbers[row]])
            cure = "--decimal comma or point" if "--decimal" in column.fault else "--skip-bad-rows"
            share.fault = (
                f"line {lines[rows[row]]}: series {quoted(heading)}: {word} is not a plain number; "
                f"correct it, or pass {cure}"
            )
    return share


def _has_own_name(column: Column) -> bool:
    return not _is(_VALUE, column) and not column.name.isdecimal()
