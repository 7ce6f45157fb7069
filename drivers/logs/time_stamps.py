"""Dates and times of day, however they are written, as seconds."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from drivers.logs.cells import MOMENT, MONTHS
from drivers.logs.log import Array, Table
from plant_configs.schema.errors import InputError, quoted

DAY = 86_400
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)


def read_moments(table: Table, texts: list[str], order: str | None) -> tuple[Array, bool]:
    """Microseconds (exact as floats; NaN for an empty cell), and whether they have dates.

    Dates count from 1970, with local ones taken as UTC; times of day count from midnight.
    """
    with suppress(ValueError):
        return np.fromiter(map(_iso, texts), float, len(texts)), True
    readings, failures = [], []
    for attempt in [order] if order else ["dmy", "mdy"]:
        micros, row = np.empty(len(texts)), 0
        try:
            for row, text in enumerate(texts):
                micros[row] = _local(text, attempt)
            readings.append(micros)
        except (ValueError, OverflowError):
            failures.append(row)
    if not readings:
        row = max(failures)
        cause = (
            f"{quoted(texts[row])} is no date or time{f' in the order {order}' if order else ''}"
        )
        raise InputError(f"{table.source}: line {table.lines[row]}: {cause}; correct it")
    known = np.flatnonzero(~np.isnan(readings[0]))
    # Within one day the order changes no interval, so it need not be asked.
    if np.ptp((readings[0] - readings[-1])[known]):
        raise InputError(
            f"{table.source}: line {table.lines[known[0]]}: {quoted(texts[known[0]])} may have "
            "the day or the month first; pass --dates dmy or --dates mdy"
        )
    first = texts[known[0]]
    if readings[0][known[0]] != readings[-1][known[0]]:
        table.notes.append(
            f"{quoted(first)} is read day first; --dates mdy changes only the stamps"
        )
    return readings[0], bool((found := MOMENT.fullmatch(first)) and found[1])


def _iso(text: str) -> float:
    if not text:
        return math.nan
    moment = datetime.fromisoformat(text)
    return (moment - (_EPOCH_UTC if moment.tzinfo else _EPOCH)) // datetime.resolution


def _local(text: str, order: str) -> float:
    if not text:
        return math.nan
    if not (found := MOMENT.fullmatch(text)):
        raise ValueError
    a, b, c, hours, minutes, seconds, fraction, half, zone = found.groups()
    if fraction and not seconds:  # a stopwatch's 12:34.5
        hours, minutes, seconds = "0", hours, minutes
    hour, minute, second = (int(part or 0) for part in (hours, minutes, seconds))
    if minute > 59 or second > 60 or (a and hour > 24) or (half and not 1 <= hour <= 12):
        raise ValueError
    if half:
        hour = hour % 12 + 12 * (half[0] in "Pp")
    whole = (_days(a, b, c, order) * DAY if a else 0) + hour * 3600 + minute * 60 + second
    if offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)?", zone or ""):
        whole -= int(offset[1] + "1") * (int(offset[2]) * 3600 + int(offset[3] or 0) * 60)
    return whole * 10**6 + round(float(f"0.{(fraction or '.0')[1:]}") * 1e6)


@lru_cache(maxsize=1024)
def _days(a: str, b: str, c: str, order: str) -> int:
    if a.isdecimal() and len(a) == 4:
        year, month, day = a, b, c
    elif a.isalpha() or (order == "mdy" and b.isdecimal()):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    number = MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    return (date(int(year) + 2000 * (len(year) <= 2), number, int(day)) - _EPOCH.date()).days
