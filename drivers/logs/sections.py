"""The tables in a text file or a sheet, and which of them is the log.

Rows come in runs: some lines of text, then rows of data. A run goes on with a table that is
there already, or begins a new one. A fault in a table matters only if that table is chosen.
"""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

from drivers.logs.cells import is_number, is_text, is_time_stamp, is_value
from drivers.logs.header import (
    HEAD,
    Header,
    Row,
    as_units,
    find_header,
    fitted,
    has_time_heading,
    is_data,
)
from drivers.logs.headings import hints_at_time, split_heading
from drivers.logs.log import LogOptions, Table
from drivers.logs.series import Scratch
from drivers.logs.table_builder import TableBuilder
from plant_configs.schema.errors import InputError, quoted, unknown

MAX_TABLES = 1000
_LONGEST_PREAMBLE = 10_000  # lines with no number at all
_SAMPLE = 5  # rows of data that show a table's shape
_SURELY_THE_LOG = 50_000  # rows; a fault in so long a table is reported without reading on
CLOCK_WEIGHT = 10  # a table with a clock counts as much as one so many times larger with none
_TABLES_SHOWN = 8


@dataclass(frozen=True)
class Reading:
    """What all tables of a file share."""

    source: str
    options: LogOptions
    scratch: Scratch | None = None
    is_sheet: bool = False
    """A sheet's rows end at their last cell."""
    is_spaced: bool = False


class _Section:
    def __init__(self, reading: Reading, title: str) -> None:
        self._reading, self.title = reading, title
        self.builder: TableBuilder | None = None
        self.error: InputError | None = None
        self.first: list[Row] = []
        self.latest: deque[list[str]] = deque(maxlen=_SAMPLE)
        self.rows = 0
        self._waiting: list[Row] = []
        self._header: Header | None = None

    def add(self, text: list[Row], data: list[Row]) -> None:
        self._waiting += text + data
        if len(self.first) < _SAMPLE and not self.builder:
            self._header = None
        self.first += data[: _SAMPLE - len(self.first)]
        self.latest.extend(cells for _, cells in data[-_SAMPLE:])
        self.rows += len(data)

    @property
    def header(self) -> Header:
        if self._header is None:
            self._header = _header_of(self._waiting[: 2 * HEAD], self._reading)
        return self._header

    def continue_under(self, header: Header) -> None:
        if header.headings != self.header.headings:
            self.build(even_if_short=True)
            self._header = header
            if self.builder and not self.error:
                self.builder.continue_under(header)

    def build(self, even_if_short: bool = False) -> None:
        """Hands on the waiting rows, once there are enough to find the header."""
        if not (self.builder or self.error or even_if_short or self.rows >= HEAD):
            return
        try:
            if not self.builder and not self.error:
                self.builder = self._new_builder()
            if self.builder and not self.error:
                self.builder.add_rows(self._waiting)
        except InputError as error:
            self.error = error
        self._waiting = []
        if self.error and self.rows > _SURELY_THE_LOG and not self._reading.options.sheet:
            raise self.error

    def _new_builder(self) -> TableBuilder:
        reading = self._reading
        last_line = self.first[0][0] + HEAD
        head = [row for k, row in enumerate(self._waiting) if row[0] < last_line or k < HEAD]
        self._header = header = _header_of(head, reading)
        if not reading.is_sheet:
            header = fitted(header, head, reading.source, reading.is_spaced)
        return TableBuilder(reading.source, header, head, reading.options, reading.scratch)

    def has_shape_of(self, data: list[Row]) -> bool:
        own = [*self.latest, *(cells for _, cells in self.first)]
        is_sheet = self._reading.is_sheet
        return any(_alike(a, b, is_sheet) for a in own for _, b in data[:_SAMPLE])

    @property
    def has_clock(self) -> bool:
        names = map(split_heading, self.header.headings)
        if self.rows < 2:
            return False
        ends = zip(self.first[0][1], self.latest[-1], strict=False)
        stamps_move = any(is_time_stamp(first) and first != last for first, last in ends)
        is_named = has_time_heading(self.header.headings) or any(hints_at_time(*n) for n in names)
        has_stamps = any(map(is_time_stamp, self.latest[-1]))
        return stamps_move or (is_named and not has_stamps) or (is_named and self.rows > HEAD)

    @property
    def weight(self) -> float:
        """Its numbers, for less if they stand among words, as settings and events do."""
        cells = [cell for row in self.latest for cell in row if cell]
        share = sum(map(is_value, cells)) / len(cells)
        has_readings = len(cells) > len(self.latest) or any(map(is_number, cells))
        rows = max(self.rows, self.builder.rows if self.builder else 0)
        numbers = rows * share * len(cells) / len(self.latest)
        return numbers * share * (CLOCK_WEIGHT if self.has_clock and has_readings else 1)


class Sections:
    """Takes all rows of a file or sheet, a block at a time."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._sections: list[_Section] = []
        self._current: _Section | None = None
        self._text: list[Row] = []
        self._data: list[Row] = []

    @property
    def builder(self) -> TableBuilder | None:
        """Where rows of data may be put directly, if the table in hand is settled."""
        current = self._current
        return None if not current or current.error or self._text else current.builder

    def add_rows(self, rows: Iterable[Row]) -> None:
        for row in rows:
            if is_data(row[1]):
                self._data.append(row)
                continue
            if self._data:
                self._place_run()
            self._text.append(row)
            if len(self._text) > 2 * HEAD:
                self._shorten_text()
        if self._data and (not self._text or len(self._data) >= _SAMPLE):
            self._place_run()
        if self._current:
            self._current.build()

    def has_clock(self) -> bool:
        self._finish()
        return any(section.has_clock for section in self._sections)

    def table(self, wanted: str | None, prefix: str = "") -> Table:
        """The one `wanted`, or the first that is nearly the weightiest; with notes on the rest."""
        self._finish()
        source = self._reading.source
        if not self._sections:
            raise InputError(f"{source}: has no row of numbers; is this a log?")
        heaviest = max(section.weight for section in self._sections)
        chosen = next(section for section in self._sections if section.weight >= heaviest / 2)
        # Titles with numbers in them make a section too, but no table that anyone would ask for.
        tables: dict[str, _Section] = {}
        for section in self._sections:
            if section is chosen or _is_table(section):
                is_free = section.title and section.title not in tables
                tables[section.title if is_free else str(len(tables) + 1)] = section
        if wanted and len(tables) > 1:
            by_number = {str(number): table for number, table in enumerate(tables.values(), 1)}
            if wanted not in by_number | tables:
                raise InputError(f"{source}: --sheet: {unknown('table', wanted, tables)}")
            chosen = (by_number | tables)[wanted]
        if chosen.error or not chosen.builder:
            raise chosen.error or InputError(f"{source}: has no rows of data")
        table = chosen.builder.table()
        if len(tables) > 1:
            name = next(name for name, section in tables.items() if section is chosen)
            table.understood["table"] = name
            others = [
                f"{quoted(prefix + other)} (line {section.first[0][0]}, {section.rows} rows)"
                for other, section in tables.items()
                if section is not chosen
            ]
            shown = others[:_TABLES_SHOWN] + ["..."] * (len(others) > _TABLES_SHOWN)
            table.notes.append(
                f"of {len(tables)} tables, {quoted(prefix + name)} is read; --sheet chooses "
                f"another: {', '.join(shown)}"
            )
        return table

    def _finish(self) -> None:
        if self._data:
            self._place_run()
        if self._current:
            self._current.add(self._text, [])
        self._text = []
        for section in self._sections:
            section.build(even_if_short=True)

    def _shorten_text(self) -> None:
        """A header is among the last lines before its data."""
        early, self._text = self._text[:HEAD], self._text[HEAD:]
        if self._current:
            self._current.add(early, [])
            self._current.build(even_if_short=True)
        elif early[-1][0] >= _LONGEST_PREAMBLE and any(any(cells) for _, cells in early):
            raise InputError(
                f"{self._reading.source}: no row of numbers in the first {_LONGEST_PREAMBLE} "
                "lines; is this a log?"
            )

    def _place_run(self) -> None:
        text, data = self._text, self._data
        self._text, self._data = [], []
        section = self._section_for(text, data)
        if section is None:
            if len(self._sections) == MAX_TABLES:
                raise InputError(
                    f"{self._reading.source}: more than the limit of {MAX_TABLES} tables"
                )
            section = _Section(self._reading, _title(text))
            self._sections.append(section)
        if self._current and section is not self._current and self._current.builder:
            self._current.build()
        section.add(text, data)
        self._current = section

    def _section_for(self, text: list[Row], data: list[Row]) -> _Section | None:
        current = self._current
        if current is None:
            return None
        last = current.latest[-1]
        is_units_row = len(text) == 1 and len(text[0][1]) == len(last) and as_units(text[0][1])
        if is_units_row and current.rows == 1:  # below headings that are numbers
            return current
        has_words = any(is_text(cell) for _, cells in text for cell in cells)
        header = _header_of(text + data[: 4 * _SAMPLE], self._reading) if has_words else None
        if header is None or not _could_head(header, data):
            if not text or len(self._sections) == 1 or current.has_shape_of(data):
                return current
            alike = (s for s in reversed(self._sections[-_SAMPLE:]) if s.has_shape_of(data))
            return next(alike, current)
        for section in chain([current], reversed(self._sections)):
            if _goes_on_under(section, header):
                is_other_run = _title(text) not in ("", section.title) and section.title
                if (
                    is_other_run
                    and _restarts(section, data)
                    and not self._reading.options.backwards
                ):
                    return None
                section.continue_under(header)
                return section
        return None if _begins_table(current, header, text, data) else current


def _header_of(rows: list[Row], reading: Reading) -> Header:
    if not reading.is_sheet:
        return find_header(rows, reading.source)
    width = max(len(cells) for _, cells in rows)
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    header = find_header(padded, reading.source)
    return replace(header, optional_cells=len(header.headings))


def _could_head(header: Header, data: list[Row]) -> bool:
    """A status line is shorter than the rows, and a row of faults repeats its word."""
    names = [heading for heading in header.headings if heading]
    fewest_cells = min(len(_without_empty_end(cells)) for _, cells in data[:_SAMPLE])
    is_varied = len(set(names)) > len(names) / 2 or has_time_heading(names)
    return header.named and is_varied and len(header.headings) >= fewest_cells - 1


def _goes_on_under(section: _Section, header: Header) -> bool:
    """With the same columns in any order, with more of them, or with other tags in InfluxDB's."""
    own = section.header
    earlier, later = set(own.headings), set(header.headings)
    units = dict(zip(own.headings, own.units, strict=True))
    stated = zip(header.headings, header.units, strict=True)
    if not own.named or any(unit and units.get(name, unit) != unit for name, unit in stated):
        return own.headings == header.headings and own.units == header.units
    are_distinct = len(earlier) == len(own.headings) and len(later) == len(header.headings)
    has_grown = earlier < later and section.rows > 2 and section.has_clock
    are_influx = {"_time", "_value"} <= earlier & later
    return own.headings == header.headings or (
        are_distinct and (earlier == later or has_grown or are_influx)
    )


def _begins_table(current: _Section, header: Header, text: list[Row], data: list[Row]) -> bool:
    """Or are its headings a message in the midst of the data, such as `WARNING,hot`?"""
    is_set_apart = any(not any(cells) for _, cells in text) or bool(_title(text))
    is_full = len(header.headings) == len(data[0][1])
    return (
        not current.has_shape_of(data)
        or has_time_heading(header.headings)
        or any(header.units)
        or bool(set(header.headings) & set(current.header.headings) - {""})
        or (is_full and not current.header.named and current.rows <= 2)
        or (is_full and len(header.headings) > 1 and is_set_apart and _restarts(current, data))
    )


def _restarts(section: _Section, data: list[Row]) -> bool:
    """Unless the first value of a row, which is mostly its time or number, goes on rising."""
    last, following = (next(filter(is_value, cells)) for cells in (section.latest[-1], data[0][1]))
    if is_number(last) and is_number(following):
        try:
            return float(following.replace(",", ".")) <= float(last.replace(",", "."))
        except ValueError:
            return True
    return following <= last


def _title(text: list[Row]) -> str:
    """The last line of one cell, if headings follow it."""
    filled = [list(filter(None, cells)) for _, cells in text if any(cells)]
    titles = [cells[0] for cells in filled[:-1] if len(cells) == 1]
    title = titles[-1] if titles and not titles[-1].startswith("sep=") else ""
    return re.sub(r"^[\[#\s]+|[\]:\s]+$", "", title[:60])


def _is_table(section: _Section) -> bool:
    begins_with_values = sum(is_value(cells[0]) for cells in section.latest) > 1
    return section.rows > 1 and (section.header.named or begins_with_values)


def _alike(one: list[str], other: list[str], may_be_shorter: bool) -> bool:
    """Whether each column holds the same kind of thing in both rows."""
    pairs = zip(map(_kind, one), map(_kind, other), strict=False)
    clash = any(a and b and a != b for a, b in pairs)
    return not clash and (may_be_shorter or len(one) == len(other))


def _kind(cell: str) -> str:
    if is_number(cell):
        return "number"
    return "stamp" if is_time_stamp(cell) else "text" if is_text(cell) else ""


def _without_empty_end(cells: list[str]) -> list[str]:
    filled = [j for j, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1]
