"""From the rows below a header, as text files and workbooks have them, to named columns."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.logs.cells import NumberFormat, is_text, is_value
from drivers.logs.column_builder import ColumnBuilder
from drivers.logs.header import COMMENT, Header, Row, has_values
from drivers.logs.log import MAX_COLUMNS, MAX_ROWS, Array, LogOptions, Table
from drivers.logs.series import Scratch, SeriesBuilder, is_empty
from plant_configs.schema.errors import InputError, quoted

TEXT_LINES = "lines of text are skipped"
_SUMMARY = re.compile(
    r"(?i)(grand )?(totals?|sum|summe|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|mittelwert|st(andar)?d?\.? ?(dev(iation)?)?|sd)[.:]?"
)


class TableBuilder:
    """Takes the rows after the header, a block at a time. `head` is the first of them."""

    def __init__(
        self,
        source: str,
        header: Header,
        head: list[Row],
        options: LogOptions,
        scratch: Scratch | None = None,
    ) -> None:
        self._source, self._options, self._scratch = source, options, scratch
        sample = [c for line, c in head if line > header.line and c and not COMMENT.match(c[0])]
        self._number_format = NumberFormat.of(
            (cell for cells in sample for cell in cells), options.decimal
        )
        first_cells = [cells[0] for cells in sample if has_values(cells)]
        self._begins_with_values = sum(map(is_value, first_cells)) > sum(map(is_text, first_cells))
        self._first_header = header
        self._columns: list[ColumnBuilder] = []
        self._lines = SeriesBuilder(scratch)
        self.rows = 0
        self._skipped: dict[str, int] = {}
        self._cut_row: tuple[int, InputError] | None = None
        """A short row's line, and the error if it was not the last, as a stopped logger leaves."""
        self.continue_under(header)

    def continue_under(self, header: Header) -> None:
        """The rows from here on have these headings, which may be new or in another order."""
        self._header, self.width = header, len(header.headings)
        earlier = self._columns.copy()
        self._present = []
        for j, (stated, unit) in enumerate(zip(header.headings, header.units, strict=True), 1):
            heading = stated or str(j)
            column = next((c for c in earlier if c.goes_on_under(heading, unit)), None)
            if column:
                earlier.remove(column)
            else:
                column = ColumnBuilder(heading, unit, self._number_format, self._scratch)
                column.add_empty(self.rows)
                self._columns.append(column)
            self._present.append(column)
        self._absent = earlier
        if len(self._columns) > MAX_COLUMNS:
            raise InputError(f"{self._source}: more than the limit of {MAX_COLUMNS} columns")

    @property
    def all_numeric(self) -> bool:
        """Whether every column so far holds numbers."""
        return all(column.holds_plain_numbers for column in self._present)

    @property
    def has_decimal_commas(self) -> bool:
        return self._number_format.mark == ","

    def add_rows(self, rows: Iterable[Row]) -> None:
        kept = [(line, cells) for line, cells in rows if self._keeps(line, cells)]
        if kept:
            padding = [""] * self._header.optional_cells
            padded = ((cells + padding)[: self.width] for _, cells in kept)
            self.add_columns([line for line, _ in kept], list(zip(*padded, strict=True)))

    def add_numbers(self, lines: NDArray[np.int64], rows: Array) -> None:
        self._add_lines(lines)
        for column, values in zip(self._present, rows.T, strict=True):
            column.add_numbers(values.copy())

    def add_columns(self, lines: Sequence[int], cells: Sequence[Sequence[str]]) -> None:
        self._add_lines(np.array(lines, np.int64))
        for column, texts in zip(self._present, cells, strict=True):
            column.add_cells(lines, texts)

    def skip(self, line: int, what: str) -> None:
        self._skipped.setdefault(what, line)

    def table(self) -> Table:
        if not self.rows:
            raise InputError(f"{self._source}: has no rows of data")
        header, may_skip_text = self._first_header, self._options.skip_bad_rows
        columns = [column.finish(may_skip_text) for column in self._columns]
        for built in self._columns:
            if may_skip_text and built.first_fault and not built.column.fault:
                heading = quoted(built.column.heading)
                self.skip(built.first_fault[0], f"text in column {heading} is taken as empty")
        notes = [f"{what}, first on line {line}" for what, line in self._skipped.items()]
        spare: list[str] = []
        while len(spare) < header.spare and not columns[-1].text and not columns[-1].fault:
            if not is_empty(columns[-1].values):
                break
            spare.insert(0, quoted(columns.pop().heading))
        if spare:
            notes.append(
                f"the last {len(spare)} headings have no data: {', '.join(spare[:10])}; "
                "the others are paired with the columns from the left"
            )
        understood: dict[str, str | int | bool] = {"header": header.named}
        if header.heading_line:
            understood["header_line"] = header.heading_line
        understood["decimal"] = self._number_format.mark or "."
        return Table(self._source, columns, self._lines.finish(), understood, header.notes + notes)

    def _add_lines(self, lines: NDArray[np.int64]) -> None:
        if self._cut_row and lines[-1] > self._cut_row[0]:
            raise self._cut_row[1]
        self.rows += len(lines)
        if self.rows > MAX_ROWS:
            raise InputError(f"{self._source}: more than the limit of {MAX_ROWS} rows; split it")
        self._lines.append(lines)
        for column in self._absent:
            column.add_empty(len(lines))

    def _keeps(self, line: int, cells: list[str]) -> bool:
        if line <= self._header.line or not any(cells) or COMMENT.match(cells[0]):
            return False
        fewest_cells = self.width - self._header.optional_cells
        fits = len(cells) >= fewest_cells and not any(cells[self.width :])
        begins_oddly = self._begins_with_values and cells[0][:1].isalpha() and is_text(cells[0])
        if begins_oddly and _SUMMARY.fullmatch(cells[0]):
            skipped = "rows of totals are skipped"
        elif (begins_oddly and not fits) or (not has_values(cells) and any(map(is_text, cells))):
            skipped = TEXT_LINES
        elif fits:
            return True
        elif self._options.skip_bad_rows:
            skipped = "rows with the wrong number of fields are skipped"
        else:
            error = InputError(
                f"{self._source}: line {line}: has {len(cells)} fields, not {self.width}; "
                "correct it, or pass --skip-bad-rows"
            )
            if self._cut_row or len(cells) > self.width:
                raise self._cut_row[1] if self._cut_row else error
            self._cut_row, skipped = (line, error), "the last row is cut short and skipped"
        self.skip(line, skipped)
        return False
