"""Parsing time stamps: dates and times of day however they are written, and numeric epochs."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from drivers.logs.log import Array, Table
from drivers.logs.series import Series, Texts, blocks, collected, first_true, spans
from plant_configs.schema.errors import InputError, quoted

DAY = 86_400  # seconds
MICROSECONDS = 10**6  # in a second
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_EARLIEST_EPOCH, _LATEST_EPOCH = 1e9, 5e9  # Unix seconds of the years 2001 and 2128
_CENTURY = 2000  # of a year that is written with two digits
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_USUAL_ISO_FORM = re.compile(r"0000-00-00[T ]00:00:00(\.0{1,6})?Z?")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?i:{'|'.join(_MONTHS)})[A-Za-z]*"
_DATE = (
    r"(?:[A-Za-z]{3,9},? )??"  # a weekday
    rf"(?P<first>\d{{1,4}}|{_MONTH})[-./ ] ?"
    rf"(?P<middle>\d{{1,2}}|{_MONTH})(?:[-./ ]|[.,] )"
    r"(?P<last>\d{1,4})"
)
_TIME_OF_DAY = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,](?P<decimals>\d+))?"
    r"\s?(?P<am_pm>[AaPp]\.?[Mm]\.?)?"
    r"\s?(?:Z|UTC|GMT|(?P<zone_sign>[-+])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?)?"
)
TIME_STAMP = re.compile(rf"(?:{_DATE}(?:[T_ ]|,? +|$))?(?:{_TIME_OF_DAY})?", re.ASCII)


class _BadStamp(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def parse_time_stamps(table: Table, texts: Texts, order: str | None) -> tuple[Series, bool]:
    """Microseconds (exact as floats; NaN for an empty cell), and whether they have dates.

    Dates count from 1970, with local ones taken as UTC; times of day count from midnight.
    `order` is "dmy" or "mdy", if the user has said which.
    """
    with suppress(ValueError):
        return collected(map(_parse_iso_block, blocks(texts)), texts), True
    candidates = _parse_in_each_order(table, texts, order)
    stamps, alternative = candidates[0], candidates[-1]
    first_row = first_true(~np.isnan(block) for block in blocks(stamps)) or 0
    first_text = texts[first_row]
    # Within one day the order changes no interval, so it need not be asked.
    shift = stamps[first_row] - alternative[first_row]
    order_changes_intervals = any(
        (abs(stamps[rows] - alternative[rows] - shift) > 0).any() for rows in spans(len(stamps))
    )
    if order_changes_intervals:
        raise InputError(
            f"{table.source}: line {table.lines[first_row]}: {quoted(first_text)} may have "
            "the day or the month first; pass --dates dmy or --dates mdy"
        )
    if shift:
        table.notes.append(
            f"{quoted(first_text)} is read day first; --dates mdy changes only the stamps"
        )
    parts = TIME_STAMP.fullmatch(first_text)
    has_dates = bool(parts and parts["first"])
    return stamps, has_dates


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


def _parse_in_each_order(table: Table, texts: Texts, order: str | None) -> list[Series]:
    """The whole column for each order of day and month in which every stamp is valid."""
    candidates, failed_rows = [], []
    for attempt in [order] if order else ["dmy", "mdy"]:
        try:
            parsed = (_parse_block(texts, rows, attempt) for rows in spans(len(texts)))
            candidates.append(collected(parsed, texts))
        except _BadStamp as bad:
            failed_rows.append(bad.row)
    if not candidates:
        row = max(failed_rows)  # the order that got furthest is probably the right one
        in_order = f" in the order {order}" if order else ""
        raise InputError(
            f"{table.source}: line {table.lines[row]}: {quoted(texts[row])} is no date or "
            f"time{in_order}; correct it"
        )
    return candidates


def _parse_block(texts: Texts, rows: slice, order: str) -> Array:
    stamps = []
    for row, text in enumerate(texts[rows], rows.start):
        try:
            stamps.append(_parse_stamp(text, order))
        except (ValueError, OverflowError):
            raise _BadStamp(row) from None
    return np.array(stamps, float)


def _parse_stamp(text: str, order: str) -> float:
    """Raises ValueError."""
    if not text:
        return math.nan
    parts = TIME_STAMP.fullmatch(text)
    if not parts:
        raise ValueError
    seconds = _seconds_since_midnight(parts) - _zone_offset(parts)
    if parts["first"]:
        seconds += DAY * _days_since_1970(parts["first"], parts["middle"], parts["last"], order)
    fraction = float(f"0.{parts['decimals'] or 0}")
    return seconds * MICROSECONDS + round(fraction * MICROSECONDS)


def _seconds_since_midnight(parts: re.Match[str]) -> int:
    hour = int(parts["hour"] or 0)
    minute = int(parts["minute"] or 0)
    second = int(parts["second"] or 0)
    is_stopwatch = parts["decimals"] and not parts["second"]  # 12:34.5
    if is_stopwatch:
        hour, minute, second = 0, hour, minute
    # A leap second is number 60, and with no date the hours may run on past a day.
    if minute > 59 or second > 60 or (parts["first"] and hour > 24):
        raise ValueError
    if parts["am_pm"]:
        if not 1 <= hour <= 12:
            raise ValueError
        is_afternoon = parts["am_pm"][0] in "Pp"
        hour = hour % 12 + (12 if is_afternoon else 0)
    return hour * 3600 + minute * 60 + second


def _zone_offset(parts: re.Match[str]) -> int:
    """Seconds ahead of UTC."""
    if not parts["zone_sign"]:
        return 0
    offset = int(parts["zone_hours"]) * 3600 + int(parts["zone_minutes"] or 0) * 60
    return -offset if parts["zone_sign"] == "-" else offset


@lru_cache(maxsize=1024)
def _days_since_1970(first: str, middle: str, last: str, order: str) -> int:
    if first.isdecimal() and len(first) == 4:
        year, month, day = first, middle, last
    elif first.isalpha() or (order == "mdy" and middle.isdecimal()):
        month, day, year = first, middle, last
    else:
        day, month, year = first, middle, last
    year_number = int(year) + (_CENTURY if len(year) <= 2 else 0)
    month_number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    return (date(year_number, month_number, int(day)) - _EPOCH.date()).days
