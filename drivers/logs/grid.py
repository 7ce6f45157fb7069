"""From rows of cells, as text files and workbooks have them, to named columns."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers.logs.cells import Numerals, is_moment, is_text, is_value
from drivers.logs.log import MAX_COLUMNS, MAX_ROWS, Array, Column, LogOptions, Table
from drivers.logs.units import bare_unit, split_heading
from plant_configs.schema.errors import InputError, quoted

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
    plain = [(line, cells) for line, cells in rows if not COMMENT.match(cells[0])]
    valued = [(line, cells) for line, cells in plain if _has_values(cells)]
    if not valued:
        raise InputError(f"{source}: no row of numbers in the first {HEAD} lines; is this a log?")
    body = [cells for _, cells in valued[len(valued) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise InputError(f"{source}: {width} columns are more than the limit of {MAX_COLUMNS}")
    numeric = {j for cells in body for j, cell in enumerate(cells[:width]) if is_value(cell)}

    def texts(cells: list[str]) -> int:
        return sum(is_text(cell) for j, cell in enumerate(cells) if j in numeric)

    def is_data(cells: list[str]) -> bool:
        values = sum(map(is_value, cells))
        return len(cells) > max(numeric) and values > texts(cells)

    first = next((line for line, cells in valued if is_data(cells)), valued[0][0])
    above = [(line, _uncommented(cells)) for line, cells in rows if line < first]
    enough = min(len(numeric), max(2, len(numeric) / 2))
    naming = [(line, c) for line, c in above if texts(c) >= enough]
    if not naming:
        return Header([""] * width, [""] * width, first - 1, named=False)
    line, headings = next((row for row in reversed(naming) if not _units(row[1])), naming[0])
    units = next((u for at, cells in above if at > line and (u := _units(cells))), [])
    last = max(at for at, cells in above if at == line or not _has_values(cells) or _units(cells))
    if (
        len(headings) == width - 1
        and width - 1 in numeric
        and _counts([cells[0] for cells in body])
    ):
        headings, units = ["", *headings], ["", *units]  # R leaves its row names unnamed
    while not headings[-1] and len(headings) - 1 not in numeric:
        headings = headings[:-1]
    return Header(headings, (units + [""] * len(headings))[: len(headings)], last, named=True)


def _uncommented(cells: list[str]) -> list[str]:
    """NumPy and MATLAB write their header as a comment."""
    mark = COMMENT.match(cells[0])
    return [cells[0][mark.end() :], *cells[1:]] if mark and cells[0] != "%" else cells


def _has_values(cells: list[str]) -> bool:
    return any(map(is_value, cells))


def _counts(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and set(np.diff(list(map(float, cells)))) <= {1}


def _units(cells: list[str]) -> list[str]:
    """The row as units, if most of its cells are."""
    units = [bare_unit(cell) for cell in cells]
    known, strange = sum(map(bool, units)), units.count(None)
    if known < max(strange, 1):
        return []
    return [cell if unit is None else unit for unit, cell in zip(units, cells, strict=True)]


class TableBuilder:
    """Takes the rows after the header, a block at a time."""

    def __init__(self, source: str, header: Header, head: list[Row], options: LogOptions) -> None:
        self._source, self._header, self._options = source, header, options
        self.width = len(header.headings)
        self.optional = 0
        """How many cells a row may lack at its end."""
        sample = [c for line, c in head if line > header.line and c and not COMMENT.match(c[0])]
        self._numerals = Numerals.of((cell for cells in sample for cell in cells), options.decimal)
        self._columns = []
        for j, (heading, unit) in enumerate(zip(header.headings, header.units, strict=True), 1):
            name, stated = split_heading(heading or str(j))
            self._columns.append(Column(heading or str(j), name, stated or unit))
        self._undecided = set(range(self.width))  # columns with no entry so far
        self._blocks: list[list[Array]] = [[] for _ in self._columns]
        self._lines: list[NDArray[np.int64]] = []
        self._rows = 0
        self._skipped: dict[str, int] = {}

    def add_rows(self, rows: Iterable[Row]) -> None:
        kept = [(line, cells) for line, cells in rows if self._keeps(line, cells)]
        if kept:
            padded = ((cells + [""] * self.optional)[: self.width] for _, cells in kept)
            self.add_columns([line for line, _ in kept], list(zip(*padded, strict=True)))

    @property
    def plain(self) -> bool:
        """Whether every column so far holds numbers, with no decimal comma."""
        numeric = all(column.text is None for column in self._columns)
        return numeric and not self._undecided and self._numerals.mark != ","

    def add_numbers(self, lines: NDArray[np.int64], rows: Array) -> None:
        self._add_lines(lines)
        for blocks, values in zip(self._blocks, rows.T, strict=True):
            blocks.append(values.copy())

    def add_columns(self, lines: Sequence[int], cells: Sequence[Sequence[str]]) -> None:
        self._add_lines(np.array(lines))
        for j, (column, blocks, texts) in enumerate(
            zip(self._columns, self._blocks, cells, strict=True)
        ):
            if j in self._undecided and (entry := next(filter(None, map(str.strip, texts)), "")):
                self._undecided.remove(j)
                column.text = [""] * sum(map(len, blocks)) if is_moment(entry) else None
            if column.text is not None:
                column.text += map(str.strip, texts)
                continue
            values, fault = self._numerals.read(texts)
            blocks.append(values)
            if fault and self._options.skip_bad_rows and "--decimal" not in fault[1]:
                what = f"text in column {quoted(column.heading)} is taken as empty"
                self._skipped.setdefault(what, lines[fault[0]])
            elif fault and not column.fault:
                column.fault = (
                    f"line {lines[fault[0]]}: column {quoted(column.heading)}: {fault[1]}"
                )

    def table(self, **understood: str | int | bool) -> Table:
        if not self._rows:
            raise InputError(f"{self._source}: has no rows of data")
        for column, blocks in zip(self._columns, self._blocks, strict=True):
            if column.text is None:
                column.values = np.concatenate(blocks)
            blocks.clear()
        notes = [f"{what}, first on line {line}" for what, line in self._skipped.items()]
        understood |= {"header": self._header.named, "decimal": self._numerals.mark or "."}
        lines = np.concatenate(self._lines).astype(np.int64)
        return Table(self._source, self._columns, lines, understood, notes)

    def _add_lines(self, lines: NDArray[np.int64]) -> None:
        self._rows += len(lines)
        if self._rows > MAX_ROWS:
            raise InputError(f"{self._source}: more than the limit of {MAX_ROWS} rows; split it")
        self._lines.append(lines)

    def _keeps(self, line: int, cells: list[str]) -> bool:
        if line <= self._header.line or not any(cells) or COMMENT.match(cells[0]):
            return False
        fits = len(cells) >= self.width - self.optional and not any(cells[self.width :])
        if not _has_values(cells) and any(map(is_text, cells)):
            headings = self._header.headings
            if any(headings) and cells[: self.width] != headings and set(cells) >= set(headings):
                raise InputError(
                    f"{self._source}: line {line}: the columns change order; split the file here"
                )
            skipped = "lines of text are skipped"
        elif fits:
            return True
        elif self._options.skip_bad_rows:
            skipped = "rows with the wrong number of fields are skipped"
        else:
            raise InputError(
                f"{self._source}: line {line}: has {len(cells)} fields, not {self.width}; "
                "correct it, or pass --skip-bad-rows"
            )
        self._skipped.setdefault(skipped, line)
        return False
