"""Finding the headings and units above the data, in a text file or a workbook."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.logs.cells import is_number, is_text, is_time_stamp, is_value
from drivers.logs.headings import bare_unit, hints_at_time, names_time, split_heading
from drivers.logs.log import MAX_COLUMNS
from plant_configs.schema.errors import InputError

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
_STATISTICS = {"Smp", "Avg", "Min", "Max", "Tot", "Std"}  # how a logger took each column
HEAD = 500  # rows looked at to find the header
_HEADER_LINES = 6  # above the headings, that may still describe the columns
# A spreadsheet's #DIV/0! is no comment, and PuTTY's banner is one.
COMMENT = re.compile(r"(#(?!N/?[AV]|[A-Z/0]+[!?])|//|%|=~)+\s*")


@dataclass(frozen=True)
class Header:
    headings: list[str]
    units: list[str]
    line: int
    """The last line before the data."""
    named: bool
    heading_line: int = 0
    optional_cells: int = 0
    """How many cells a row may lack at its end."""
    spare: int = 0
    """How many of the last headings had no cells below them in the first rows."""
    notes: list[str] = field(default_factory=list)


def find_header(head: list[Row], source: str) -> Header:
    """The row above the data that names its columns best, and any units near it."""
    rows = [(line, cells) for line, cells in head if any(cells)]
    with_values = [(line, cells) for line, cells in rows if is_data(cells)]
    if not with_values:
        raise InputError(f"{source}: has no row of numbers; is this a log?")
    # Titles hold numbers too, so the shape of the data is taken from the later half.
    body = [cells for _, cells in with_values[len(with_values) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise InputError(f"{source}: {width} columns are more than the limit of {MAX_COLUMNS}")
    numeric = {j for cells in body for j, cell in enumerate(cells[:width]) if is_value(cell)}
    if not numeric:  # the values are all in rows that are wider than most
        numeric = {width - 1}

    data_lines = (line for line, cells in with_values if _is_full_row(cells, numeric))
    first_data_line = next(data_lines, with_values[0][0])
    first_cells = dict(with_values)[first_data_line]
    is_first_line = first_data_line == rows[0][0]
    if (
        0 in numeric
        and len(with_values) > 1
        and _are_numbered_headings(first_cells, with_values[1][1], body, is_first_line)
    ):
        return _with_units_below(first_data_line, first_cells, dict(rows))
    above = [(line, _uncommented(cells)) for line, cells in rows if line < first_data_line]
    fewest_words = min(len(numeric), max(2, len(numeric) / 2))  # one word alone may be a title
    candidates = [(line, cells) for line, cells in above if _words(cells, numeric) >= fewest_words]
    if not candidates:
        doubt = f"line {first_data_line} is read as data; delete it if it only numbers the columns"
        notes = [doubt] if _counts_columns(first_cells) else []
        return Header([""] * width, [""] * width, first_data_line - 1, named=False, notes=notes)
    not_units = [(line, cells) for line, cells in candidates if not as_units(cells)]
    heading_line, headings = _best_headings(not_units or candidates[:1], above, numeric, width)

    units: list[str] = []
    last_line, unused = heading_line, []
    for line, cells in above:
        is_text_line = as_units(cells) or not has_values(cells)
        if line > heading_line and (is_text_line or _describes_columns(cells, numeric)):
            found = as_units(cells, if_any=line == heading_line + 1) if is_text_line else []
            unused += [line] if units or not found else []
            units, last_line = units or found, line
    headings, units = _filled_from_above(heading_line, headings, units, above, numeric)

    lacks_one_heading = len(headings) == width - 1 and width - 1 in numeric
    if lacks_one_heading and _have_row_numbers(body, has_time_heading(headings[:1])):
        headings, units = ["", *headings], ["", *units]  # R leaves its row names unnamed
    while not headings[-1] and len(headings) - 1 not in numeric:  # trailing separators
        headings = headings[:-1]
    units += [""] * len(headings)
    notes = [f"line {line}, below the headings, is passed over" for line in unused[:3]]
    return Header(headings, units[: len(headings)], last_line, True, heading_line, notes=notes)


def fitted(header: Header, head: list[Row], source: str, may_be_split: bool) -> Header:
    """For data that has fewer columns than headings. Refuses what cannot be paired safely.

    `may_be_split` says that a name with a space in it would have become two headings.
    """
    data = [cells for line, cells in head if line > header.line and is_data(cells)]
    headings, count = header.headings, len(header.headings)
    if not header.named or not data:
        return header
    width = Counter(map(len, data)).most_common(1)[0][0]
    first = next(cells for cells in data if len(cells) == width)
    stamps = {j for j, cell in enumerate(first) if is_time_stamp(cell)}
    clocks = {j for j, heading in enumerate(headings) if names_time(*split_heading(heading))}
    is_shifted = bool(stamps and clocks - stamps and min(clocks - stamps) <= max(stamps) + 1)
    has_split_names = may_be_split or any(len(h) > 1 and bare_unit(h) for h in headings[1:])
    if width < count and not is_shifted and not has_split_names:
        return replace(header, optional_cells=count - width, spare=count - width)
    if not any(len(cells) >= count and not any(cells[count:]) for cells in data):
        raise InputError(
            f"{source}: line {header.heading_line}: {count} headings stand over rows of {width} "
            "fields; correct or delete that line, or name the --delimiter"
        )
    return header


def has_values(cells: list[str]) -> bool:
    return any(map(is_value, cells))


def is_data(cells: list[str]) -> bool:
    return has_values(cells) and not COMMENT.match(cells[0])


def has_time_heading(cells: list[str]) -> bool:
    return any(names_time(*split_heading(cell)) for cell in cells)


def as_units(cells: list[str], if_any: bool = False) -> list[str]:
    """The row as units, if most of its cells are; or if any is."""
    units = [bare_unit(cell) for cell in cells]
    known, unknown = sum(map(bool, units)), units.count(None)
    if known < (1 if if_any else max(unknown, 1)) or set(cells) - {""} <= _STATISTICS:
        return []
    return [cell if unit is None else unit for unit, cell in zip(units, cells, strict=True)]


def _filled_from_above(
    heading_line: int, headings: list[str], units: list[str], above: list[Row], numeric: set[int]
) -> tuple[list[str], list[str]]:
    """Recorders put each channel's tag and unit above a header that names only the time."""
    for line, cells in reversed(above):
        if not heading_line - _HEADER_LINES <= line < heading_line or len(cells) != len(headings):
            continue
        if re.fullmatch(r"(?i)units?|einheit", cells[0]):
            units = units or ["", *as_units(cells[1:], if_any=True)]
        else:
            pairs = enumerate(zip(headings, cells, strict=True))
            headings = [
                a or (b if j and j in numeric and is_text(b) else "") for j, (a, b) in pairs
            ]
    return headings, units


def _best_headings(candidates: list[Row], above: list[Row], numeric: set[int], width: int) -> Row:
    """Of a header of several lines, the one that fits, names the time and tells columns apart.

    Of equals, the one that stands over units, or else the last.
    """
    filled = {line for line, cells in above if not has_values(cells) or as_units(cells)}
    over_units = {line - 1 for line, cells in above if as_units(cells)}
    top = candidates[-1][0]
    while top - 1 in filled:
        top -= 1

    def evidence(row: Row) -> tuple[bool, ...]:
        line, cells = row
        fits = len(cells) > max(numeric) - 1 and not any(cells[width:])
        distinct = {cell for j, cell in enumerate(cells) if j in numeric and cell}
        tells_apart = len(distinct) >= len(numeric) - 1
        is_last = line == candidates[-1][0]
        has_few_units = sum(bool(bare_unit(cell)) for cell in cells) < 2
        is_over_units = line in over_units
        has_hint = is_over_units and any(hints_at_time(*split_heading(cell)) for cell in cells)
        has_time = has_time_heading(cells) or has_hint
        return fits or is_last, has_time, tells_apart, has_few_units, is_over_units

    return max((row for row in reversed(candidates) if row[0] >= top), key=evidence)


def _words(cells: list[str], numeric: set[int]) -> int:
    """How many of the numeric columns have text in this row."""
    return sum(is_text(cell) for j, cell in enumerate(cells) if j in numeric)


def _is_full_row(cells: list[str], numeric: set[int]) -> bool:
    is_long_enough = len(cells) > max(numeric)
    return is_long_enough and sum(map(is_value, cells)) > _words(cells, numeric)


def _describes_columns(cells: list[str], numeric: set[int]) -> bool:
    """As `Rate,10` does, with a word where the data begins with a value."""
    begins_with_word = is_text(cells[0]) and not cells[0][0].isdecimal()
    return 0 in numeric and begins_with_word and not any(map(is_time_stamp, cells))


def _are_numbered_headings(
    cells: list[str], below: list[str], body: list[list[str]], is_first_line: bool
) -> bool:
    """As in `Time,101,102`; `Depth,10,20` over stamps; or pandas's `,0,1` and `0,1,2`."""
    others = list(filter(None, cells[1:]))
    if len(set(others)) < len(others) or not all(map(is_number, others[-1:])):
        return False
    heads_values = not is_value(cells[0]) and all(is_value(row[0]) for row in body)
    are_decimals = all("." in "".join(row[1:2]) for row in body)
    counts_from_below = below[0] == "0" and len({row[0] for row in body} - {"0"}) >= len(body) - 1
    heads_data = _counts_columns(cells) and (are_decimals or counts_from_below)
    return has_time_heading(cells[:1]) or (is_first_line and (heads_values or heads_data))


def _counts_columns(cells: list[str]) -> bool:
    return len(cells) > 2 and cells == [str(j) for j in range(len(cells))]


def _with_units_below(line: int, headings: list[str], rows: dict[int, list[str]]) -> Header:
    below = rows.get(line + 1, [""])
    units = [] if has_values(below) else as_units(below)
    padded = (units + [""] * len(headings))[: len(headings)]
    return Header(headings, padded, line + bool(units), True, line)


def _uncommented(cells: list[str]) -> list[str]:
    """NumPy and MATLAB write their header as a comment. PuTTY's banner is none."""
    mark = COMMENT.match(cells[0])
    if cells[0].startswith("=~"):
        return [""]
    return [cells[0][mark.end() :], *cells[1:]] if mark and cells[0] != "%" else cells


def _have_row_numbers(rows: list[list[str]], before_time: bool) -> bool:
    """If the first heading is the time's, the second cell must move, or the first is the time."""
    numbers, seconds = [cells[0] for cells in rows], {"".join(cells[1:2]) for cells in rows}
    are_whole = all(cell.isdecimal() and len(cell) < 10 for cell in numbers)
    count_up = are_whole and set(np.diff(list(map(float, numbers)))) <= {1}
    return count_up and (not before_time or len(seconds) > len(rows) / 2)
