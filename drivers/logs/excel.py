"""Excel workbooks. openpyxl loads only when one comes."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import Any, BinaryIO

from drivers.logs.header import HEAD, Row, find_header
from drivers.logs.log import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, LogOptions, Table, choose_sheet
from drivers.logs.table_builder import TableBuilder
from plant_configs.schema.errors import InputError

_EXCEL_ROWS = 1_048_576
_BLOCK_ROWS = 10_000  # held as text at a time


def read_workbook(file: BinaryIO, source: str, options: LogOptions) -> Table:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MAX_BYTES:
            raise InputError(f"{source}: unpacks to more than the limit of {MAX_BYTES >> 30} GB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly
            sheets = {s.title: s for s in book.worksheets if _holds_data(s)}
            name, sheet, notes = choose_sheet(sheets, source, options)
            rows: Iterator[Row] = (
                (line, list(map(_text, cells))) for line, cells in _filled_rows(sheet, source)
            )
            head = list(islice(rows, HEAD))
            width = max(len(cells) for _, cells in head)
            head = [(line, cells + [""] * (width - len(cells))) for line, cells in head]
            builder = TableBuilder(source, find_header(head, source), head, options)
            builder.optional_cells = builder.width
            rest = chain(head, rows)
            while block := list(islice(rest, _BLOCK_ROWS)):
                builder.add_rows(block)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML raise
        raise InputError(
            f"{source}: not a readable .xlsx workbook ({error}); save it as CSV"
        ) from None
    table = builder.table(format="xlsx", sheet=name)
    table.notes += notes
    return table


def _filled_rows(sheet: Any, source: str) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """With their numbers. openpyxl makes up every row and cell before one that the file names."""
    last = 0
    for line, cells in enumerate(sheet.values, 1):
        if not cells:
            if line - last > _EXCEL_ROWS or line > MAX_ROWS:
                raise InputError(
                    f"{source}: sheet {sheet.title!r}: the row after row {last} has a number "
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
        yield line, cells[:MAX_COLUMNS]


def _holds_data(sheet: Any) -> bool:
    return any(map(_has_number, islice(sheet.values, HEAD)))


def _has_number(cells: tuple[Any, ...]) -> bool:
    return any(isinstance(c, int | float) or str(c)[:1].isdecimal() for c in cells[:MAX_COLUMNS])


def _text(cell: object) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return f"{cell:.16e}"  # with an exponent, 1.234 cannot be taken for a thousand
    return "" if cell is None else str(cell).strip()
