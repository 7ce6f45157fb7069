"""From the cells of one column, a block at a time, to its numbers, time stamps or words."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import count

import numpy as np

from drivers.logs.cells import NumberFormat, is_missing, is_number, is_time_stamp
from drivers.logs.headings import bare_unit, names_time, split_heading
from drivers.logs.log import MAX_COLUMNS, Array, Column
from drivers.logs.series import Scratch, SeriesBuilder, spans
from drivers.logs.stamp_forms import stamp_parts
from drivers.logs.unit_names import is_common_unit
from drivers.logs.units import UnitError, conversion
from plant_configs.schema.errors import quoted

_NO_WORD = -1
_WITH_UNIT = re.compile(r"([-+]?[\d.,]{1,30}) ?([^\d\s.,][^.,]{0,12})")  # as Grafana formats it
_WITH_PREFIX = re.compile(r"[-+\d.,]+ ?[kKM]")


class ColumnBuilder:
    def __init__(
        self, heading: str, unit: str, numbers: NumberFormat, scratch: Scratch | None = None
    ) -> None:
        name, stated = split_heading(heading)
        prefers_own = stated and (is_common_unit(stated) or not is_common_unit(unit))
        self.column = Column(heading, name, stated if prefers_own else unit)
        self.first_fault: tuple[int, str] | None = None
        """The line of the first cell that is no number, and why."""
        self.ambiguity: tuple[int, str] | None = None
        """The same, among cells that `--decimal` would settle."""
        self._numbers, self._scratch = numbers, scratch
        self._unit_below, self._rows = unit, 0
        self._has_entry = self._holds_stamps = self._has_bare_number = False
        self._prefixed: tuple[int, str] | None = None
        """The first cell such as `1.2 K`, which among bare numbers is Grafana's 1200."""
        self._series = SeriesBuilder(scratch)
        self._word_numbers: dict[str, int] = {}
        self._word_series: SeriesBuilder | None = None

    def goes_on_under(self, heading: str, unit: str) -> bool:
        """In another unit, the same heading begins another column."""
        return heading == self.column.heading and unit in ("", self._unit_below)

    @property
    def holds_plain_numbers(self) -> bool:
        return self._has_entry and not self._holds_stamps

    def add_numbers(self, values: Array) -> None:
        self._series.append(values)
        self._has_bare_number = self._has_bare_number or bool((abs(values) > 0).any())
        if self._word_series:
            self._word_series.append(np.full(len(values), _NO_WORD, np.int16))
        self._rows += len(values)

    def add_empty(self, rows: int) -> None:
        for span in spans(rows):
            self.add_cells((), [""] * (span.stop - span.start))

    def add_cells(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        if not self._has_entry:
            self._decide_kind(cells)
        if self._holds_stamps:
            self._series.append(list(map(str.strip, cells)))
            self._rows += len(cells)
            return
        values = self._numbers.read_plain(cells)
        if values is None:
            self._add_mixed(lines, cells)
        else:
            self.add_numbers(values)

    def finish(self, may_skip_text: bool = False) -> Column:
        column = self.column
        if self._holds_stamps:
            column.text = self._series.finish()
            return column
        column.values = self._series.finish()
        if self._word_series:
            column.words, column.word_numbers = list(self._word_numbers), self._word_series.finish()
        # Skipping ambiguous numbers would thin out good data.
        fault = self.ambiguity if may_skip_text else self.first_fault
        if self._prefixed and self._has_bare_number:
            line, cell = self._prefixed
            fault = line, f"{quoted(cell)} stands among bare numbers; export them unformatted"
        if fault:
            line, cause = fault
            column.fault = f"line {line}: column {quoted(column.heading)}: {cause}"
        return column

    def _decide_kind(self, cells: Sequence[str]) -> None:
        """The first entry says whether the column holds time stamps or numbers."""
        entry = next((cell for cell in map(str.strip, cells) if not is_missing(cell)), "")
        self._has_entry = bool(entry)
        is_packed_date = names_time(self.column.name) and stamp_parts(entry)  # 20240302120102
        if is_time_stamp(entry) or (is_packed_date and entry[:14].isdecimal()):
            self._holds_stamps, self._series = True, SeriesBuilder(self._scratch)
            for span in spans(self._rows):
                self._series.append([""] * (span.stop - span.start))

    def _number_with_unit(self, cell: str) -> float | None:
        """In the column's unit, which is that of the first such cell if the heading has none."""
        found = _WITH_UNIT.fullmatch(cell)
        if not found or is_number(cell) or not is_common_unit(found[2]) or not bare_unit(found[2]):
            return None
        number = self._numbers.number(found[1])
        self.column.unit = self.column.unit or found[2]
        with suppress(UnitError):
            if linear := conversion(found[2], self.column.unit):
                factor, offset = linear
                return number * factor + offset
        return None

    def _add_mixed(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        """Each distinct cell is read once. One that is no number is NaN, and kept as a word."""
        places: defaultdict[str, int] = defaultdict(count().__next__)
        rows = np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))
        values, words = np.full(len(places), np.nan), np.full(len(places), _NO_WORD, np.int16)
        for place, cell in enumerate(map(str.strip, places)):
            try:
                with_unit = self._number_with_unit(cell)
                values[place] = self._numbers.number(cell) if with_unit is None else with_unit
                if with_unit is None:
                    self._has_bare_number |= bool(abs(values[place]) > 0)
                elif not self._prefixed and _WITH_PREFIX.fullmatch(cell):
                    self._prefixed = lines[int(np.argmax(rows == place))], cell
            except ValueError as error:
                words[place] = self._word_number(cell)
                is_ambiguous = "--decimal" in str(error)
                if not self.first_fault or (is_ambiguous and not self.ambiguity):
                    fault = lines[int(np.argmax(rows == place))], str(error)
                    self.first_fault = self.first_fault or fault
                    self.ambiguity = fault if is_ambiguous else None
        if self.first_fault and not self._word_series:
            self._word_series = SeriesBuilder(self._scratch)
            for span in spans(self._rows):
                self._word_series.append(np.full(span.stop - span.start, _NO_WORD, np.int16))
        if self._word_series:
            self._word_series.append(words[rows])
        self._series.append(values[rows])
        self._rows += len(cells)

    def _word_number(self, word: str) -> int:
        """Words may name the series of a long table, of which there can be only so many."""
        known = self._word_numbers
        if len(known) <= MAX_COLUMNS:
            known.setdefault(word, len(known))
        return known.get(word, MAX_COLUMNS)
