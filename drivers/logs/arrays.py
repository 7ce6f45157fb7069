"""Columns from the typed arrays that binary formats and DataFrames hold."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.logs.cells import NumberFormat, is_time_stamp
from drivers.logs.log import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Column
from drivers.logs.units import split_heading
from plant_configs.schema.errors import InputError, quoted


def check_size(source: str, rows: int, columns: int) -> None:
    if not rows or not columns:
        raise InputError(f"{source}: has no rows of data")
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{source}: over the limit of {MAX_ROWS} rows, {MAX_COLUMNS} columns or "
            f"{MAX_CELLS} cells"
        )


def array_column(heading: str, data: NDArray[Any], stated_unit: str = "") -> Column:
    name, unit = split_heading(heading)
    column = Column(heading, name, unit or stated_unit)
    if data.dtype.kind in "fiub":  # floats, signed and unsigned integers, booleans
        column.values = data.astype(float)
    elif data.dtype.kind == "m":
        column.values, column.unit = data / np.timedelta64(1, "s"), "s"
    elif data.dtype.kind == "M":
        stamps = np.datetime_as_string(data, "us")
        column.text = np.where(np.isnat(data), "", stamps).tolist()
    else:
        _read_cells(column, [_text(cell) for cell in data.tolist()])
    return column


def _read_cells(column: Column, cells: list[str]) -> None:
    if is_time_stamp(next(filter(None, cells), "")):
        column.text = cells
        return
    column.values, fault = NumberFormat(".").read(cells)
    if fault:
        row, _ = fault
        column.fault = (
            f"row {row + 1}: column {quoted(column.heading)}: {quoted(cells[row])} is not a number"
        )


def _text(cell: object) -> str:
    is_missing = cell is None or (isinstance(cell, float) and math.isnan(cell))
    return "" if is_missing else str(cell).strip()
