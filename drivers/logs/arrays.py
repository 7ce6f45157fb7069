"""Columns from the typed arrays that binary formats and DataFrames hold."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.logs.cells import NumberFormat, is_missing
from drivers.logs.column_builder import ColumnBuilder
from drivers.logs.log import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Column
from plant_configs.schema.errors import InputError


def check_size(source: str, rows: int, columns: int) -> None:
    if not rows or not columns:
        raise InputError(f"{source}: has no rows of data")
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{source}: over the limit of {MAX_ROWS} rows, {MAX_COLUMNS} columns or "
            f"{MAX_CELLS} cells"
        )


def array_column(heading: str, data: NDArray[Any], unit: str = "", rows: int = 0) -> Column:
    """Padded with empty cells to so many `rows`."""
    builder = ColumnBuilder(heading, unit, NumberFormat("."))
    if data.dtype.kind in "fiub":  # floats, signed and unsigned integers, booleans
        builder.add_numbers(data.astype(float))
    elif data.dtype.kind == "m":
        builder.add_numbers(data / np.timedelta64(1, "s"))
        builder.column.unit = "s"
    else:
        cells = np.datetime_as_string(data, "us") if data.dtype.kind == "M" else data
        builder.add_cells(range(1, len(data) + 1), [_text(cell) for cell in cells.tolist()])
    builder.add_empty(rows - len(data))
    return builder.finish()


def _text(cell: object) -> str:
    text = str(cell).strip()
    return "" if is_missing(text) else text
