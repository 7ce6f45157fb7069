"""Parquet files, by pyarrow, which is an extra because of its size."""

from typing import BinaryIO

import numpy as np

from drivers.logs.arrays import array_column, check_size
from drivers.logs.log import LogOptions, Table
from plant_configs.schema.errors import InputError


def read_parquet(file: BinaryIO, source: str, options: LogOptions) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{source}: Parquet needs softsense's extra `parquet`; run pip install pyarrow"
        ) from None
    try:
        stored = parquet.ParquetFile(file)
        check_size(source, stored.metadata.num_rows, stored.metadata.num_columns)
        read = stored.read(use_threads=False)
        arrays = [column.to_numpy() for column in read.columns]  # stamps with a zone come as UTC
    except InputError:
        raise
    except Exception as error:  # pyarrow raises many kinds on a damaged file
        raise InputError(f"{source}: not a readable Parquet file: {error}") from None
    columns = list(map(array_column, read.column_names, arrays))
    return Table(source, columns, np.arange(1, read.num_rows + 1), {"format": "parquet"}, [])
