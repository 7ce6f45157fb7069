"""Writing CSV. Floats read back exactly, and a missing value is an empty cell.

No cell is quoted, so none may hold anything but a number, a time, a name or a fixed word.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

try:
    import orjson
except ImportError:  # it has no wheel for Python 3.15
    orjson = None  # type: ignore[assignment]

Cells = NDArray[Any] | Sequence[object]
"""A column: an array of numbers or times, with NaN for none; or a list, with None for none."""

_BLOCK_ROWS = 500  # so few that their text reuses the same memory, which is faster than asking anew


def csv_chunks(columns: Mapping[str, Cells]) -> Iterator[bytes]:
    yield csv_header(columns).encode()
    yield from csv_body(columns)


def csv_body(columns: Mapping[str, Cells]) -> Iterator[bytes]:
    length = len(next(iter(columns.values())))
    for start in range(0, length, _BLOCK_ROWS):
        yield _encoded_rows([cells[start : start + _BLOCK_ROWS] for cells in columns.values()])


def csv_header(names: Iterable[str]) -> str:
    return ",".join(names) + "\n"


def csv_rows(columns: Sequence[Cells]) -> str:
    return _encoded_rows(columns).decode() if len(columns[0]) else ""


def _encoded_rows(columns: Sequence[Cells]) -> bytes:
    if all(map(_is_numeric, columns)):  # long logs are, and this spares a string for each row
        return _numbers(columns)
    texts: list[list[str]] = []  # for each column, or run of numeric ones, its text in each row
    for numeric, neighbours in groupby(columns, _is_numeric):
        if numeric:
            texts.append(_numbers(list(neighbours)).decode().split("\n")[:-1])
        else:
            texts.extend(map(_words, neighbours))
    return ("\n".join(map(",".join, zip(*texts, strict=True))) + "\n").encode()


def _is_numeric(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"


def _numbers(columns: Sequence[Any]) -> bytes:
    # The JSON encoder prints floats twenty times faster than `repr` does. It gives one flat list,
    # in which the closing bracket and the comma after each row become line ends.
    numbers = np.stack(columns, axis=1, dtype=float).ravel()
    if orjson:
        json = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    else:
        json = to_json(numbers.tolist(), inf_nan_mode="null")
    characters = np.frombuffer(json, np.uint8)[len("[") :].copy()
    commas = np.flatnonzero(characters == ord(","))
    characters[commas[len(columns) - 1 :: len(columns)]] = characters[-1] = ord("\n")
    lines = characters.tobytes()
    return lines if np.isfinite(numbers).all() else lines.replace(b"null", b"")


def _words(cells: Cells) -> list[str]:
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        return list(np.datetime_as_string(cells, timezone="UTC").tolist())
    return ["" if cell is None else str(cell) for cell in cells]
