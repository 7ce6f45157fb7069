"""Parsing time stamps: dates and times of day however they are written, and numeric epochs."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from drivers.logs.log import Array, LogOptions, Table
from drivers.logs.median import median
from drivers.logs.series import (
    Series,
    SeriesBuilder,
    Texts,
    blocks,
    collected,
    first_entry,
    scratch_of,
    spans,
    steps,
)
from drivers.logs.stamp_forms import MONTHS, TIME_STAMP, ZONES, stamp_parts
from plant_configs.schema.errors import InputError, quoted

DAY = 86_400  # seconds
MICROSECONDS = 10**6  # in a second
GAP = 10  # times the usual step
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_EARLIEST_EPOCH, _LATEST_EPOCH = 1e9, 5e9  # Unix seconds of the years 2001 and 2128
_CENTURY = 2000  # of a year that is written with two digits
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_USUAL_ISO_FORM = re.compile(r"0000-00-00[T ]00:00:00(\.0{1,6})?Z?")
_FIRST_IN = {"dmy": "day", "mdy": "month", "ymd": "year"}
_NEARLY_A_YEAR = 300 * DAY * MICROSECONDS  # a step that comes of taking the day for the year

_Dates = dict[tuple[str, ...], int]
"""The three numbers of each date that occurs, and the first row that has it."""


def parse_time_stamps(table: Table, texts: Texts, options: LogOptions) -> tuple[Series, bool]:
    """Microseconds (exact as floats; NaN for an empty cell), and whether they have dates.

    Dates count from 1970, with local ones taken as UTC; times of day count from midnight.
    """
    first_row, first_text = first_entry(texts)
    if TIME_STAMP.fullmatch(first_text):  # `fromisoformat` would take 12-01-02 for 12:00 in a zone
        with suppress(ValueError):
            return collected(map(_parse_iso_block, blocks(texts)), texts), True
    clocks, date_rows, dates = _split_off_dates(table, texts, options)
    if not dates:
        return clocks, False
    candidates = {
        order: _with_dates(clocks, date_rows, dates, days)
        for order, days in _valid_orders(table, texts, dates, options.dates).items()
    }
    order, *others = _likeliest_orders(candidates) if len(dates) > 1 else candidates
    if others and len(dates) > 1:
        raise InputError(
            f"{table.source}: line {table.lines[first_row]}: {quoted(first_text)} may have the "
            f"{_FIRST_IN[order]} or the {_FIRST_IN[others[0]]} first; pass --dates {order} or "
            f"--dates {others[0]}"
        )
    if len(candidates) > 1:
        # Within one day the order changes no interval, so it need not be asked.
        reason = f"--dates {others[0]} changes only the stamps" if others else "others leave gaps"
        table.notes.append(f"{quoted(first_text)} is read {_FIRST_IN[order]} first; {reason}")
    return candidates[order], True


def epoch_unit(stamp: float) -> float | None:
    """The seconds in a ns, us or ms, if the number is a Unix time of our era in that unit."""
    for unit in (1e-9, 1e-6, 1e-3):
        if _EARLIEST_EPOCH <= stamp * unit < _LATEST_EPOCH:
            return unit
    return None


def _parse_iso_block(texts: list[str]) -> Array:
    """Raises ValueError. NumPy is quicker than `datetime`, but trusted with the usual form only."""
    joined = "\n".join(texts)
    form = texts[0].translate(_DIGITS_AS_ZERO)
    is_usual = _USUAL_ISO_FORM.fullmatch(form) and not min(texts).startswith("0000")
    if is_usual and joined.translate(_DIGITS_AS_ZERO) == "\n".join([form] * len(texts)):
        without_zone = joined.replace("Z", "").split("\n")
        return np.array(without_zone, "datetime64[us]").astype(float)
    return np.fromiter(map(_parse_iso, texts), float, len(texts))


def _parse_iso(text: str) -> float:
    if not text:
        return math.nan
    stamp = datetime.fromisoformat(text)
    epoch = _EPOCH_UTC if stamp.tzinfo else _EPOCH
    return (stamp - epoch) // datetime.resolution


def _split_off_dates(
    table: Table, texts: Texts, options: LogOptions
) -> tuple[Series, Series, _Dates]:
    """Microseconds since midnight; for each row, the first row of its date or -1; and the dates."""
    clocks, date_rows = SeriesBuilder(scratch_of(texts)), SeriesBuilder(scratch_of(texts))
    dates: _Dates = {}
    first_bad_row, bad_rows = 0, 0
    for rows in spans(len(texts)):
        clock, date_row = [], []
        for row, text in enumerate(texts[rows], rows.start):
            found = stamp_parts(text)
            parts: tuple[Any, ...] = found.groups() if found else (None,)
            microseconds = _since_midnight(parts) if found else math.nan
            clock.append(microseconds)
            if text and math.isnan(microseconds):
                first_bad_row, bad_rows = first_bad_row if bad_rows else row, bad_rows + 1
            date_row.append(dates.setdefault(parts[:3], row) if parts[0] else -1)
        clocks.append(np.array(clock, float))
        date_rows.append(np.array(date_row))
    if bad_rows and not options.skip_bad_rows:
        are_few = bad_rows < len(texts) / 2
        cure = "correct it, or pass --skip-bad-rows" if are_few else "correct it"
        raise _no_stamp(table, texts, first_bad_row, f"; {cure}")
    return clocks.finish(), date_rows.finish(), dates


def _no_stamp(table: Table, texts: Texts, row: int, ending: str) -> InputError:
    place = f"{table.source}: line {table.lines[row]}"
    return InputError(f"{place}: {quoted(texts[row])} is no date or time{ending}")


def _valid_orders(
    table: Table, texts: Texts, dates: _Dates, stated: str | None
) -> dict[str, list[int]]:
    """The days since 1970 of the dates, for each order in which all exist and that differs."""
    valid: dict[str, list[int]] = {}
    failed_rows = []
    for order in [stated] if stated else _FIRST_IN:
        days = []
        for numbers, row in dates.items():
            try:
                days.append(_days_since_1970(numbers, order))
            except ValueError:
                failed_rows.append(row)
                break
        if len(days) == len(dates) and days not in valid.values():
            valid[order] = days
    if not valid:
        row = max(failed_rows)  # the order that got furthest is probably the right one
        in_order = f" in the order {stated}" if stated else ""
        raise _no_stamp(table, texts, row, f"{in_order}; correct it")
    return valid


def _with_dates(clocks: Series, date_rows: Series, dates: _Dates, days: list[int]) -> Series:
    """Among dated stamps, a time of day alone is on the date above it."""
    first_rows, midnights = np.array(list(dates.values())), np.array(days) * DAY * MICROSECONDS
    stamps, latest = SeriesBuilder(scratch_of(clocks)), first_rows[:1]
    for clock, own in zip(blocks(clocks), blocks(date_rows), strict=True):
        dated_above = np.cumsum(own >= 0)
        filled = np.concatenate([latest, own[own >= 0]])[dated_above]
        stamps.append(clock + midnights[np.searchsorted(first_rows, filled)])
        latest = filled[-1:]
    finished: Series = stamps.finish()
    return finished


def _likeliest_orders(candidates: dict[str, Series]) -> list[str]:
    """Those under which the log jumps least often by a year; and of those, by any gap."""

    def years(stamps: Series) -> int:
        return sum(int(np.count_nonzero(abs(step) > _NEARLY_A_YEAR)) for step in steps(stamps))

    def gaps(stamps: Series) -> int:
        usual = median(lambda: (abs(step[abs(step) > 0]) for step in steps(stamps))) or 0
        return sum(int(np.count_nonzero(abs(step) > GAP * usual)) for step in steps(stamps))

    orders = list(candidates)
    for jumps in (years, gaps):
        if len(orders) > 1:
            counts = {order: jumps(candidates[order]) for order in orders}
            orders = [order for order in orders if counts[order] == min(counts.values())]
    return orders


def _since_midnight(parts: tuple[Any, ...]) -> float:
    """From the groups of TIME_STAMP: microseconds in UTC, or NaN if there is no such time."""
    has_date, _, _, hours, minutes, seconds, decimals, am_pm, zone, sign, zone_h, zone_min = parts
    hour, minute, second = int(hours or 0), int(minutes or 0), int(seconds or 0)
    is_stopwatch = decimals and not seconds  # 12:34.5
    if is_stopwatch:
        hour, minute, second = 0, hour, minute
    # A leap second is number 60, and with no date the hours may run on past a day.
    if (minute > 59 and not is_stopwatch) or second > 60 or (has_date and hour > 24):
        return math.nan
    if am_pm:
        if not 1 <= hour <= 12:
            return math.nan
        is_afternoon = am_pm[0] in "Pp"
        hour = hour % 12 + (12 if is_afternoon else 0)
    whole = hour * 3600 + minute * 60 + second
    if sign:
        whole -= int(f"{sign}1") * (int(zone_h) * 3600 + int(zone_min or 0) * 60)
    elif zone:
        whole -= ZONES.get(zone, 0) * 3600
    fraction = round(float(f"0.{decimals}") * MICROSECONDS) if decimals else 0
    return whole * MICROSECONDS + fraction


def _days_since_1970(numbers: tuple[str, ...], order: str) -> int:
    first, middle, last = numbers
    may_begin_with_year = first.isdecimal() and middle.isdecimal() and len(last) <= 2
    if (first.isdecimal() and len(first) == 4) or (order == "ymd" and may_begin_with_year):
        year, month, day = first, middle, last
    elif first.isalpha() or (order == "mdy" and middle.isdecimal()):
        month, day, year = first, middle, last
    else:
        day, month, year = first, middle, last
    year_number = int(year) + (_CENTURY if len(year) <= 2 else 0)
    month_number = MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    return (date(year_number, month_number, int(day)) - _EPOCH.date()).days
