"""Finding the headings and units above the data, in a text file or a workbook."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from drivers.logs.cells import is_text, is_value
from drivers.logs.log import MAX_COLUMNS
from drivers.logs.units import bare_unit
from plant_configs.schema.errors import InputError

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
HEAD = 500  # rows looked at to find the header
COMMENT = re.compile(r"(#(?!N/?[AV]|[A-Z/0]+[!?])|//|%)+\s*")  # a spreadsheet's #DIV/0! is none


@dataclass(frozen=True)
class Header:
    headings: list[str]
    units: list[str]
    line: int
    """The last line before the data."""
    named: bool


def find_header(head: list[Row], source: str) -> Header:
    """The last row before the data that has a word for most columns, and any units below it."""
    rows = [(line, cells) for line, cells in head if any(cells)]
    with_values = [
        (line, cells) for line, cells in rows if has_values(cells) and not COMMENT.match(cells[0])
    ]
    if not with_values:
        raise InputError(f"{source}: no row of numbers in the first {HEAD} lines; is this a log?")
    # Titles hold numbers too, so the shape of the data is taken from the later half.
    body = [cells for _, cells in with_values[len(with_values) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise InputError(f"{source}: {width} columns are more than the limit of {MAX_COLUMNS}")
    numeric = {j for cells in body for j, cell in enumerate(cells[:width]) if is_value(cell)}

    data_lines = (line for line, cells in with_values if _is_data(cells, numeric))
    first_data_line = next(data_lines, with_values[0][0])
    above = [(line, _uncommented(cells)) for line, cells in rows if line < first_data_line]
    fewest_words = min(len(numeric), max(2, len(numeric) / 2))  # one word alone may be a title
    candidates = [(line, cells) for line, cells in above if _words(cells, numeric) >= fewest_words]
    if not candidates:
        return Header([""] * width, [""] * width, first_data_line - 1, named=False)
    not_units = [(line, cells) for line, cells in candidates if not _units(cells)]
    heading_line, headings = not_units[-1] if not_units else candidates[0]

    units: list[str] = []
    last_line = heading_line
    for line, cells in above:
        if line > heading_line and (_units(cells) or not has_values(cells)):
            units, last_line = units or _units(cells), line

    lacks_one_heading = len(headings) == width - 1 and width - 1 in numeric
    if lacks_one_heading and _are_row_numbers([cells[0] for cells in body]):
        headings, units = ["", *headings], ["", *units]  # R leaves its row names unnamed
    while not headings[-1] and len(headings) - 1 not in numeric:  # trailing separators
        headings = headings[:-1]
    units += [""] * len(headings)
    return Header(headings, units[: len(headings)], last_line, named=True)


def has_values(cells: list[str]) -> bool:
    return any(map(is_value, cells))


def _words(cells: list[str], numeric: set[int]) -> int:
    """How many of the numeric columns have text in this row."""
    return sum(is_text(cell) for j, cell in enumerate(cells) if j in numeric)


def _is_data(cells: list[str], numeric: set[int]) -> bool:
    is_long_enough = len(cells) > max(numeric)
    return is_long_enough and sum(map(is_value, cells)) > _words(cells, numeric)


def _uncommented(cells: list[str]) -> list[str]:
    """NumPy and MATLAB write their header as a comment."""
    mark = COMMENT.match(cells[0])
    return [cells[0][mark.end() :], *cells[1:]] if mark and cells[0] != "%" else cells


def _are_row_numbers(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and set(np.diff(list(map(float, cells)))) <= {1}


def _units(cells: list[str]) -> list[str]:
    """The row as units, if most of its cells are."""
    units = [bare_unit(cell) for cell in cells]
    known, unknown = sum(map(bool, units)), units.count(None)
    if known < max(unknown, 1):
        return []
    return [cell if unit is None else unit for unit, cell in zip(units, cells, strict=True)]
