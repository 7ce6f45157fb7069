"""A log once it is understood, and the options that settle what a file leaves open."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from drivers.logs.median import median
from drivers.logs.series import Series, Texts, collected, spans, steps
from plant_configs.schema.errors import InputError, quoted, unknown

Array = NDArray[np.float64]
Sheet = TypeVar("Sheet")
MAX_BYTES = 4 * 2**30
MAX_ROWS = 20_000_000
MAX_COLUMNS = 1000
MAX_CELLS = MAX_BYTES // 8  # of a table that is held in memory, as float64


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Each field is the command-line flag of that name."""

    map: Mapping[str, str] = field(default_factory=dict)
    unit: Mapping[str, str] = field(default_factory=dict)
    period: float | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    backwards: Literal["join", "sort"] | None = None
    decimal: Literal["point", "comma"] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    series: str | None = None
    keep_fault_codes: bool = False

    def __post_init__(self) -> None:
        if self.period is not None and not 0 < self.period < math.inf:
            raise InputError(f"--period: expected seconds above 0, not {self.period}")


@dataclass
class Column:
    heading: str
    """As written; a column with none has its number, from 1."""
    name: str
    """The heading without its unit."""
    unit: str = ""
    values: Series = field(default_factory=lambda: np.empty(0))
    """NaN where a cell is empty."""
    text: Texts | None = None
    """Kept in place of `values` for dates and times of day."""
    fault: str = ""
    """The first cell that is no number. It matters only if the column is used."""
    words: list[str] = field(default_factory=list, repr=False)
    """The cells that are no numbers, each once, up to one more than MAX_COLUMNS."""
    word_numbers: Series | None = field(default=None, repr=False)
    """For each row, which of the `words` it has, or -1."""
    field_number: int | None = field(default=None, repr=False)
    """Its place in the line, where labels and marks stand in fields of their own."""
    zero: float | None = field(default=None, repr=False)
    """For a clock in seconds that a format has dated: its zero, as seconds since 1970."""
    with_codes: Series | None = field(default=None, repr=False)
    """The `values` as written, if fault codes have been taken out of them."""

    def cells(self) -> Any:
        """Its numbers; or if it has stamps or words, all of its cells as objects."""
        if self.text is not None:
            return [text or None for text in self.text[:]]
        if self.word_numbers is None or not self.fault:
            return self.values[:]
        numbers = self.word_numbers[:]
        return np.where(numbers >= 0, np.array(self.words, object)[numbers], self.values[:])

    def is_called(self, name: str, exactly: bool) -> bool:
        if exactly:
            return name in (self.heading, self.name)
        return fold_name(name) in (fold_name(self.heading), fold_name(self.name))


@dataclass
class Table:
    """What a file format gives: columns, with no meaning yet."""

    source: str
    columns: list[Column]
    lines: Series
    """The line of the file that each row stands on."""
    understood: dict[str, str | int | bool]
    notes: list[str]

    def find(self, wanted: str, flag: str) -> Column:
        """By heading, name or number."""
        numbers = {str(number): column for number, column in enumerate(self.columns, 1)}
        numbers |= {str(c.field_number): c for c in self.columns if c.field_number}
        if column := self.match([wanted]) or numbers.get(wanted):
            return column
        cause = unknown("column", wanted, [column.heading for column in self.columns])
        raise InputError(f"{self.source}: {flag}: {cause}")

    def match(self, names: Sequence[str], taken: Sequence[str] = ()) -> Column | None:
        """An exact match wins over one that ignores case and spaces. Two alike are an error."""
        for exactly in (True, False):
            for name in filter(None, names):
                numbers = [
                    number
                    for number, column in enumerate(self.columns, 1)
                    if column.is_called(name, exactly) and (exactly or column.name not in taken)
                ]
                whole = [number for number in numbers if self.columns[number - 1].heading == name]
                has_bare_name = len(whole) == 1 and self.columns[whole[0] - 1].name == name
                numbers = whole if has_bare_name else numbers
                if len(numbers) > 1:
                    raise InputError(
                        f"{self.source}: columns {numbers[0]} and {numbers[1]} could both be "
                        f"{quoted(name)}; choose one by its number, as in --map NAME={numbers[0]}"
                    )
                if numbers:
                    return self.columns[numbers[0] - 1]
        return None

    def numbers(self, column: Column) -> Series:
        if column.text is not None:
            raise InputError(f"{self.source}: column {quoted(column.heading)} holds no numbers")
        if column.fault:
            raise InputError(f"{self.source}: {column.fault}")
        return column.values


@dataclass
class Log(Table):
    """From `softsense.read_log`, each series is a NumPy array and each `text` a list."""

    time: Series | None = None
    """Seconds since `start`, never falling; None if the file does not say."""
    start: float = 0.0
    dated: bool = False
    """Whether `start` is a date, as seconds since 1970."""
    time_unit: float = 1.0
    """Seconds in one unit of a numeric time column."""

    def __repr__(self) -> str:
        return f"<Log {self.source!r}: {len(self.lines)} rows, {len(self.columns)} columns>"

    @property
    def period(self) -> float | None:
        """The median step."""
        time = np.empty(0) if self.time is None else self.time
        usual = median(lambda: (step[step > 0] for step in steps(time)))
        if usual is None:
            return None
        return float(f"{usual:.9g}")  # without the round-off of the differences

    def seconds(self) -> Series:
        if self.time is None:
            raise InputError(
                f"{self.source}: no column gives the time; name one with --map time=COLUMN, "
                "or give the seconds between rows with --period"
            )
        return self.time

    def clock_headings(self) -> list[str]:
        return str(self.understood.get("time", "")).split(" + ")

    def to_pandas(self) -> Any:
        """A DataFrame with the index `time`, in seconds or UTC, and the other columns by name.

        A name that is there twice gives way to the heading. `attrs["units"]` has the units.
        """
        names = [column.name for column in self.columns]
        columns, units = {}, {}
        for number, column in enumerate(self.columns, 1):
            if column.heading in self.clock_headings():
                continue
            name = column.name if names.count(column.name) == 1 else column.heading
            name = f"{name} {number}" if name in columns else name
            columns[name], units[name] = column.cells(), column.unit
        time: Any = None if self.time is None else self.start + self.time[:]
        if self.dated:
            time = np.round(time * 1e6).astype("datetime64[us]")
        return data_frame(time, columns, units)


def data_frame(time: Any, columns: Mapping[str, Any], units: Mapping[str, str]) -> Any:
    """pandas is the user's to install, and loads only here."""
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas; run pip install pandas") from None
    index = None if time is None else pandas.Index(time, name="time")
    if isinstance(index, pandas.DatetimeIndex):
        index = index.tz_localize("UTC")
    frame = pandas.DataFrame(dict(columns), index=index)
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    return frame


def choose_sheet(
    sheets: Mapping[str, Sheet], source: str, wanted: str | None
) -> tuple[str, Sheet, list[str]]:
    """The sheet, group or struct that was asked for, or else the first; and notes on the choice."""
    if not sheets:
        raise InputError(f"{source}: has no rows of data")
    name = wanted or next(iter(sheets))
    if name not in sheets:
        raise InputError(f"{source}: --sheet: {unknown('sheet', name, sheets)}")
    notes = []
    if len(sheets) > 1 and not wanted:
        choices = ", ".join(map(repr, sheets))
        notes.append(f"{name!r} is read, of {choices}; --sheet chooses another")
    return name, sheets[name], notes


def uniform_times(lines: Series, period: float) -> Series:
    """One for each line. Rounded, so that the third of 0.1 is the 0.3 that a file would hold."""
    ticks = (np.arange(rows.start, rows.stop, dtype=np.float64) for rows in spans(len(lines)))
    times: Series = collected((np.round(tick * period, 12) for tick in ticks), lines)
    return times


def fold_name(name: str) -> str:
    """Without case, spaces and punctuation."""
    return re.sub(r"[\s_.-]+", "", name.casefold())
