"""What a cell holds: a number in any local spelling, a time stamp, nothing, or text."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from drivers.logs.log import Array
from drivers.logs.stamp_forms import stamp_parts
from plant_configs.schema.errors import quoted

_MISSING = ("", "-", "--", "---", "na", "n/a", "#n/a", "<na>", "#nv", "nan", "nat", "null", "none")
_MISSING_IN_EXPORTS = ("undefined", "unavailable", "unknown")  # Grafana, Home Assistant
_WORDS = {
    **dict.fromkeys(_MISSING + _MISSING_IN_EXPORTS, math.nan),
    "true": 1.0,
    "on": 1.0,
    "false": 0.0,
    "off": 0.0,
}
_NUMBER = re.compile(
    r"([-+\u2212] {0,3})?"
    r"(\d{1,3}([.,' \u00a0\u202f\u2019]\d{3})+|\d*)"  # in groups of thousands, or not
    r"([.,]\d*)?"
    r"([eE][-+]?\d+)?",
    re.ASCII,
)
_HAS_DIGITS = re.compile(r"[^eE\d]*\d")  # before any exponent
_DIGIT = re.compile(r"\d")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # decimals, or thousands?


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) and _HAS_DIGITS.match(cell))


def is_time_stamp(cell: str) -> bool:
    return bool(_DIGIT.search(cell) and stamp_parts(cell)) and not is_number(cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_value(cell: str) -> bool:
    return is_number(cell) or bool(_DIGIT.search(cell) and stamp_parts(cell))


def is_text(cell: str) -> bool:
    return not is_value(cell) and cell.lower() not in (*_WORDS, "inf", "-inf")


@dataclass(frozen=True)
class NumberFormat:
    """How a file writes numbers. `mark` is its decimal mark, if that is known."""

    mark: str | None
    stated: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], decimal: str | None) -> Self:
        if decimal:
            return cls("," if decimal == "comma" else ".", stated=True)
        numbers = (cell for cell in cells if is_number(cell) and not _AMBIGUOUS.fullmatch(cell))
        marks = {_decimal_mark(cell) for cell in numbers} - {None}
        return cls(marks.pop() if len(marks) == 1 else None)

    def read_plain(self, cells: Sequence[str]) -> Array | None:
        """The quick way, if each cell is empty or a bare number."""
        plain = cells
        if self.mark == ",":
            joined = "\0".join(cells)
            if "." in joined or joined.count("\0") >= len(cells):
                return None
            plain = joined.replace(",", ".").split("\0")
        for attempt in (plain, (cell or "nan" for cell in plain)):
            with suppress(ValueError):
                return np.fromiter(map(float, attempt), float, len(cells))
        return None

    def number(self, cell: str) -> float:
        """Raises ValueError, with the cause and the flag."""
        if not is_number(cell):
            with suppress(ValueError):
                return _WORDS[cell.lower()] if cell.lower() in _WORDS else float(cell)
            raise ValueError(f"{quoted(cell)} is not a number; correct it, or pass --skip-bad-rows")
        cell = cell.replace("\u2212", "-")
        mark = _decimal_mark(cell)
        ambiguous = _AMBIGUOUS.fullmatch(cell)
        may_be_thousands = ambiguous and ambiguous[1] != (self.mark or ".")
        if may_be_thousands:
            if not self.stated:
                raise ValueError(
                    f"{cell} may have decimals or thousands; pass --decimal comma or point"
                )
            mark = None
        digits = re.sub(rf"[^-+\deE{mark or ''}]", "", cell)
        return float(digits.replace(",", "."))


def _decimal_mark(number: str) -> str | None:
    """The last point or comma, unless it comes twice and so groups thousands."""
    last = max(number.rfind("."), number.rfind(","))
    return number[last] if last >= 0 and number.count(number[last]) == 1 else None
