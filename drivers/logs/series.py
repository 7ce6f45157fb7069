"""A log's columns, in memory or in a scratch file, and going through them a block at a time.

Code that asks a series only for its length, one entry or a slice works on both kinds. If it also
keeps its slices short, its memory does not grow with the log.
"""

import os
import pickle
import tempfile
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from plant_configs.schema.errors import InputError

BLOCK_ROWS = 2**14  # enough to hide the cost of Python, and few enough for the processor's cache
_SPOOLED = 2**24  # bytes that a scratch file holds in memory, so that short logs touch no disk

Block = NDArray[Any] | list[str]


class Scratch:
    """A file of blocks. Read with `read`, not mapped, as mapped pages count as memory in use."""

    def __init__(self, file: IO[bytes], purpose: str) -> None:
        self._file, self._purpose = file, purpose

    def put(self, block: Block) -> int:
        """Gives its place."""
        try:
            place = self._file.seek(0, os.SEEK_END)
            pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise InputError(f"{self._purpose}: cannot be written: {error.strerror}") from None
        return place

    def get(self, place: int) -> Any:
        self._file.seek(place)
        return pickle.load(self._file)


@contextmanager
def scratch_file(folder: str | os.PathLike[str], purpose: str) -> Iterator[Scratch]:
    """The system removes it however the process ends. `purpose` is what an error names."""
    file = tempfile.SpooledTemporaryFile(_SPOOLED, dir=os.fspath(folder))  # noqa: SIM115
    try:
        yield Scratch(file, purpose)
    finally:
        with suppress(OSError):  # on a full disk, closing fails as the last write did
            file.close()


class Spilled:
    """A series in a scratch file."""

    def __init__(self, scratch: Scratch) -> None:
        self.scratch = scratch
        self._places = array("q")
        self._edges = array("q", [0])  # the first row of each block, and then the length
        self._last_read: tuple[int, Any] = (-1, None)

    def append(self, block: Block) -> None:
        self._places.append(self.scratch.put(block))
        self._edges.append(len(self) + len(block))

    def __len__(self) -> int:
        return self._edges[-1]

    def __getitem__(self, rows: int | np.integer | slice) -> Any:
        if not isinstance(rows, slice):
            row = range(len(self))[rows]
            return self[row : row + 1][0]
        start, stop, _ = rows.indices(len(self))
        if start >= stop:
            return self._block(0)[:0]
        first, last = (bisect_right(self._edges, row) - 1 for row in (start, stop - 1))
        parts = [
            self._block(k)[max(start - self._edges[k], 0) : stop - self._edges[k]]
            for k in range(first, last + 1)
        ]
        return _joined(parts)

    def _block(self, number: int) -> Any:
        if self._last_read[0] != number:
            self._last_read = number, self.scratch.get(self._places[number])
        return self._last_read[1]


Series = NDArray[Any] | Spilled
Texts = list[str] | Spilled


class SeriesBuilder:
    """Takes blocks in order; keeps them in memory if there is no scratch file."""

    def __init__(self, scratch: Scratch | None) -> None:
        self._blocks: list[Block] | Spilled = Spilled(scratch) if scratch else []

    def append(self, block: Block) -> None:
        self._blocks.append(block)

    def finish(self) -> Any:
        blocks, self._blocks = self._blocks, []
        return blocks if isinstance(blocks, Spilled) else _joined(blocks)


def _joined(parts: list[Any]) -> Block:
    return list(chain(*parts)) if isinstance(parts[0], list) else np.concatenate(parts)


def scratch_of(series: Series | Texts) -> Scratch | None:
    return series.scratch if isinstance(series, Spilled) else None


def collected(parts: Iterable[Block], beside: Series | Texts) -> Any:
    """The blocks as one series, kept where that other one is."""
    builder = SeriesBuilder(scratch_of(beside))
    for block in parts:
        builder.append(block)
    return builder.finish()


def spans(stop: int, start: int = 0) -> Iterator[slice]:
    """Those rows, a block at a time."""
    return (slice(row, min(row + BLOCK_ROWS, stop)) for row in range(start, stop, BLOCK_ROWS))


def blocks(series: Series | Texts) -> Iterator[Any]:
    return (series[rows] for rows in spans(len(series)))


def steps(series: Series) -> Iterator[NDArray[Any]]:
    """`np.diff`, in blocks."""
    return (np.diff(series[rows.start : rows.stop + 1]) for rows in spans(len(series) - 1))


def first_true(masks: Iterable[NDArray[np.bool]]) -> int | None:
    """Its index, counted through all of the blocks."""
    passed = 0
    for mask in masks:
        if mask.any():
            return passed + int(mask.argmax())
        passed += len(mask)
    return None


def first_entry(texts: Texts) -> tuple[int, str]:
    """The first text that is not empty, and its row."""
    numbered = enumerate(chain.from_iterable(blocks(texts)))
    return next(((row, text) for row, text in numbered if text), (0, ""))


def is_empty(series: Series) -> bool:
    """Whether it holds nothing but NaN."""
    return all(np.isnan(block).all() for block in blocks(series))
