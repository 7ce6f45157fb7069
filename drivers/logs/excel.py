"""Excel workbooks. openpyxl loads only when an .xlsx comes, and xlrd when an .xls does."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

from drivers.logs.header import HEAD, Row
from drivers.logs.log import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, LogOptions, Table, choose_sheet
from drivers.logs.sections import Reading, Sections
from plant_configs.schema.errors import InputError

_EXCEL_ROWS = 1_048_576
_BLOCK_ROWS = 10_000  # held as text at a time
_FIRST_DATE = 367  # a cell's day number; below it, a time is a duration and no day in 1900

Sheet = Callable[[], Iterable[Sequence[object]]]
"""Gives the rows anew."""


def read_workbook(file: BinaryIO, source: str, options: LogOptions) -> Table:
    kind = "xlsx" if file.read(2) == b"PK" else "xls"
    file.seek(0)
    reading = Reading(source, options, is_sheet=True)
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _xlsx_sheets(file, source) if kind == "xlsx" else _xls_sheets(file)
            sheets = {name: sheet for name, sheet in sheets.items() if _holds_data(sheet)}
            if len(sheets) > 1 and options.period is None:  # a sheet of settings may come first
                timed_first = sorted(sheets, key=lambda n: not _has_clock(sheets[n], n, reading))
                sheets = {name: sheets[name] for name in timed_first}
            wanted, _, wanted_table = (options.sheet or "").partition(":")  # no name has a colon
            name, sheet, notes = choose_sheet(sheets, source, wanted)
            sections, rows = Sections(reading), _rows(sheet, name, source)
            while block := list(islice(rows, _BLOCK_ROWS)):
                sections.add_rows(block)
    except InputError:
        raise
    except Exception as error:  # both libraries pass on whatever zip, XML and struct raise
        raise InputError(
            f"{source}: not a readable .{kind} workbook ({error}); save it as CSV"
        ) from None
    table = sections.table(wanted_table, prefix=f"{name}:")
    table.understood = {"format": kind, "sheet": name, **table.understood}
    table.notes += notes
    return table


def _xlsx_sheets(file: BinaryIO, source: str) -> dict[str, Sheet]:
    import openpyxl

    if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MAX_BYTES:
        raise InputError(f"{source}: unpacks to more than the limit of {MAX_BYTES >> 30} GB")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets}


def _xls_sheets(file: BinaryIO) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype != xlrd.XL_CELL_DATE:
            is_whole = isinstance(cell.value, float) and cell.value.is_integer()
            return int(cell.value) if is_whole else cell.value
        stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.value >= _FIRST_DATE:
            return stamp
        return f"{24 * int(cell.value) + stamp.hour}:{stamp:%M:%S.%f}"

    def rows(sheet: Any) -> Iterator[list[object]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _has_clock(sheet: Sheet, name: str, reading: Reading) -> bool:
    with suppress(InputError):
        sections = Sections(reading)
        sections.add_rows(islice(_rows(sheet, name, reading.source), HEAD))
        return sections.has_clock()
    return False


def _rows(sheet: Sheet, name: str, source: str) -> Iterator[Row]:
    """With their numbers. openpyxl makes up every row and cell before one that the file names."""
    last = 0
    for line, cells in enumerate(sheet(), 1):
        if not cells:
            if line - last > _EXCEL_ROWS or line > MAX_ROWS:
                raise InputError(
                    f"{source}: sheet {name!r}: the row after row {last} has a number "
                    f"beyond Excel's limit of {_EXCEL_ROWS}; save it as CSV"
                )
            continue
        beyond = cells[MAX_COLUMNS:]
        if beyond.count(None) < len(beyond):
            raise InputError(
                f"{source}: line {line}: {len(cells)} columns are more than the limit of "
                f"{MAX_COLUMNS}"
            )
        last = line
        yield line, list(map(_text, cells[:MAX_COLUMNS]))


def _holds_data(sheet: Sheet) -> bool:
    return any(map(_has_number, islice(sheet(), HEAD)))


def _has_number(cells: Sequence[object]) -> bool:
    return any(isinstance(c, int | float) or str(c)[:1].isdecimal() for c in cells[:MAX_COLUMNS])


def _text(cell: object) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return f"{cell:.16e}"  # with an exponent, 1.234 cannot be taken for a thousand
    return "" if cell is None else str(cell).strip()
