"""Excel workbooks and LabVIEW TDMS. Their libraries load only when such a file comes."""

import logging
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import Any, BinaryIO, TypeVar

import numpy as np

from drivers.logs.grid import HEAD, Row, TableBuilder, find_header
from drivers.logs.log import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, Column, LogOptions, Table, evenly
from drivers.logs.units import split_heading
from plant_configs.schema.errors import InputError, unknown

T = TypeVar("T")
_EXCEL_ROWS = 1_048_576
_MAX_CELLS = MAX_BYTES // 8  # as float64, once the short channels are padded to the longest


def _choose(parts: Mapping[str, T], source: str, options: LogOptions) -> tuple[str, T, list[str]]:
    """The sheet or group that was asked for, or else the first with data; and a note."""
    if not parts:
        raise InputError(f"{source}: has no rows of data")
    name = options.sheet or next(iter(parts))
    if name not in parts:
        raise InputError(f"{source}: --sheet: {unknown('sheet', name, parts)}")
    note = f"{name!r} is read, of {', '.join(map(repr, parts))}; --sheet chooses another"
    return name, parts[name], [note] * (len(parts) > 1 and not options.sheet)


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
            name, sheet, notes = _choose(sheets, source, options)
            rows: Iterator[Row] = (
                (line, list(map(_text, cells))) for line, cells in _filled_rows(sheet, source)
            )
            head = list(islice(rows, HEAD))
            width = max(len(cells) for _, cells in head)
            head = [(line, cells + [""] * (width - len(cells))) for line, cells in head]
            builder = TableBuilder(source, find_header(head, source), head, options)
            builder.optional = builder.width
            rest = chain(head, rows)
            while block := list(islice(rest, 10_000)):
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
    if isinstance(cell, float | timedelta):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return f"{cell.total_seconds() if isinstance(cell, timedelta) else cell:.16e}"
    return "" if cell is None else str(cell).strip()


def read_tdms(file: BinaryIO, source: str, options: LogOptions) -> Table:
    import nptdms

    nptdms.log.log_manager.set_level(logging.ERROR)
    try:
        with nptdms.TdmsFile.open(file) as tdms:
            groups = {
                g.name: full for g in tdms.groups() if (full := [c for c in g.channels() if len(c)])
            }
            name, channels, notes = _choose(groups, source, options)
            rows = max(map(len, channels))
            if rows > MAX_ROWS or len(channels) > MAX_COLUMNS or rows * len(channels) > _MAX_CELLS:
                raise InputError(
                    f"{source}: over the limit of {MAX_ROWS} rows, {MAX_COLUMNS} columns or "
                    f"{_MAX_CELLS} cells"
                )
            columns = [_tdms_column(channel, rows) for channel in channels]
            steps = {channel.properties.get("wf_increment") for channel in channels} - {None}
            if tdms.file_status.incomplete_final_segment:
                notes.append("the file ends in the middle of a segment; what is whole is read")
    except InputError:
        raise
    except Exception as error:  # npTDMS raises many kinds on a damaged file
        raise InputError(f"{source}: not a readable TDMS file: {error}") from None
    if len(steps) > 1 and options.period is None:
        raise InputError(f"{source}: its channels have different rates; export one rate to CSV")
    if steps and not any(c.text or c.name.lower() == "time" for c in columns):
        columns.insert(0, Column("time", "time", "s", evenly(rows, float(steps.pop()))))
    return Table(source, columns, np.arange(1, rows + 1), {"format": "tdms", "sheet": name}, notes)


def _tdms_column(channel: Any, rows: int) -> Column:
    name, unit = split_heading(channel.name)
    column = Column(channel.name, name, unit or str(channel.properties.get("unit_string", "")))
    data, column.values = channel[:], np.full(rows, np.nan)
    if data.dtype.kind == "M":
        column.text = [*np.datetime_as_string(data, "us").tolist(), *[""] * (rows - len(data))]
    elif data.dtype.kind in "fiub":
        column.values[: len(data)] = data
    else:
        column.fault = f"channel {channel.name!r} holds no numbers"
    return column
