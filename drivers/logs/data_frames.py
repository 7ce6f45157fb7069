"""A pandas DataFrame as a table. pandas is never imported: who has a DataFrame has done that."""

import sys
from typing import Any, Protocol

import numpy as np

from drivers.logs.arrays import array_column, check_size
from drivers.logs.log import Table


class DataFrame(Protocol):
    """For annotations, which must not need pandas."""

    def reset_index(self) -> Any: ...


def is_data_frame(source: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame)


def read_data_frame(frame: Any) -> Table:
    """An index with a name, or of dates or durations, is a column like the others."""
    check_size("DataFrame", *frame.shape)
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    named = [
        (level.name or "time", level)
        for level in levels
        if (level.name or level.dtype.kind in "mM") and level.name not in frame.columns
    ]
    units = frame.attrs.get("units", {})
    columns = [
        array_column(_heading(name), _array(cells), str(units.get(name, "")))
        for name, cells in [*named, *frame.items()]
    ]
    return Table("DataFrame", columns, np.arange(1, len(frame) + 1), {"format": "DataFrame"}, [])


def _heading(name: object) -> str:
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _array(cells: Any) -> Any:
    """pandas's own types would come as objects: dates with a zone, and numbers that may lack."""
    if cells.dtype.kind == "M":
        return cells.to_numpy("datetime64[us]")  # in UTC
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(float, na_value=np.nan)
    return cells.to_numpy()
