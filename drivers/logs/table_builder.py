"""From rows of cells, as text files and workbooks have them, to named columns."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.logs.cells import NumberFormat, is_text, is_time_stamp
from drivers.logs.header import COMMENT, Header, Row, has_values
from drivers.logs.log import MAX_ROWS, Array, Column, LogOptions, Table
from drivers.logs.series import Scratch, SeriesBuilder, spans
from drivers.logs.units import split_heading
from plant_configs.schema.errors import InputError, quoted


class TableBuilder:
    """Takes the rows after the header, a block at a time."""

    def __init__(
        self,
        source: str,
        header: Header,
        head: list[Row],
        options: LogOptions,
        scratch: Scratch | None = None,
    ) -> None:
        self._source, self._header, self._options = source, header, options
        self.width = len(header.headings)
        self.optional_cells = 0
        """How many cells a row may lack at its end."""
        sample = [c for line, c in head if line > header.line and c and not COMMENT.match(c[0])]
        self._number_format = NumberFormat.of(
            (cell for cells in sample for cell in cells), options.decimal
        )
        self._columns = []
        for j, (heading, unit) in enumerate(zip(header.headings, header.units, strict=True), 1):
            name, stated = split_heading(heading or str(j))
            self._columns.append(Column(heading or str(j), name, stated or unit))
        self._undecided = set(range(self.width))  # columns with no entry so far
        self._stamped: set[int] = set()  # columns of time stamps, which are kept as text
        self._scratch = scratch
        self._series = [SeriesBuilder(scratch) for _ in self._columns]
        self._lines = SeriesBuilder(scratch)
        self._rows = 0
        self._skipped: dict[str, int] = {}

    def add_rows(self, rows: Iterable[Row]) -> None:
        kept = [(line, cells) for line, cells in rows if self._keeps(line, cells)]
        if kept:
            padded = ((cells + [""] * self.optional_cells)[: self.width] for _, cells in kept)
            self.add_columns([line for line, _ in kept], list(zip(*padded, strict=True)))

    @property
    def all_numeric(self) -> bool:
        """Whether every column so far holds numbers, with no decimal comma."""
        return not self._stamped and not self._undecided and self._number_format.mark != ","

    def add_numbers(self, lines: NDArray[np.int64], rows: Array) -> None:
        self._add_lines(lines)
        for series, values in zip(self._series, rows.T, strict=True):
            series.append(values.copy())

    def add_columns(self, lines: Sequence[int], cells: Sequence[Sequence[str]]) -> None:
        self._add_lines(np.array(lines, np.int64))
        for j, (column, texts) in enumerate(zip(self._columns, cells, strict=True)):
            if j in self._undecided:
                self._decide_kind(j, texts)
            if j in self._stamped:
                self._series[j].append(list(map(str.strip, texts)))
                continue
            values, fault = self._number_format.read(texts)
            self._series[j].append(values)
            if fault:
                row, cause = fault
                self._note_fault(column, lines[row], cause)

    def table(self, **understood: str | int | bool) -> Table:
        if not self._rows:
            raise InputError(f"{self._source}: has no rows of data")
        for j, (column, series) in enumerate(zip(self._columns, self._series, strict=True)):
            if j in self._stamped:
                column.text = series.finish()
            else:
                column.values = series.finish()
        notes = [f"{what}, first on line {line}" for what, line in self._skipped.items()]
        understood |= {"header": self._header.named, "decimal": self._number_format.mark or "."}
        return Table(self._source, self._columns, self._lines.finish(), understood, notes)

    def _decide_kind(self, j: int, texts: Sequence[str]) -> None:
        """A column's first entry says whether it holds time stamps or numbers."""
        entry = next(filter(None, map(str.strip, texts)), "")
        if not entry:
            return
        self._undecided.remove(j)
        if is_time_stamp(entry):
            self._stamped.add(j)
            self._series[j] = SeriesBuilder(self._scratch)
            for empty in spans(self._rows - len(texts)):
                self._series[j].append([""] * (empty.stop - empty.start))

    def _note_fault(self, column: Column, line: int, cause: str) -> None:
        is_ambiguous_number = "--decimal" in cause  # skipping those would thin out good data
        if self._options.skip_bad_rows and not is_ambiguous_number:
            skipped = f"text in column {quoted(column.heading)} is taken as empty"
            self._skipped.setdefault(skipped, line)
        elif not column.fault:
            column.fault = f"line {line}: column {quoted(column.heading)}: {cause}"

    def _add_lines(self, lines: NDArray[np.int64]) -> None:
        self._rows += len(lines)
        if self._rows > MAX_ROWS:
            raise InputError(f"{self._source}: more than the limit of {MAX_ROWS} rows; split it")
        self._lines.append(lines)

    def _keeps(self, line: int, cells: list[str]) -> bool:
        if line <= self._header.line or not any(cells) or COMMENT.match(cells[0]):
            return False
        fits = len(cells) >= self.width - self.optional_cells and not any(cells[self.width :])
        if not has_values(cells) and any(map(is_text, cells)):
            headings = self._header.headings
            repeats_headings = any(headings) and set(cells) >= set(headings)
            if repeats_headings and cells[: self.width] != headings:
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
