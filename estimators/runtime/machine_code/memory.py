"""The memory of matrix code: numbered cells that each hold a number, and tables of cell numbers."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.arrays import Array
from estimators.runtime.machine_code.loops import LANES
from estimators.runtime.machine_code.operations import Unsupported

Cells = NDArray[np.int64]
"""Where the nonzeros of a matrix are, column by column."""
ZERO = 0
"""The cell that always holds zero."""
_MOST_ENTRIES = 2**23  # cells and table entries, so at most 64 MB
_CACHE_LINE = 64  # bytes; a vector that straddles two takes twice as long to load


class Memory:
    def __init__(self) -> None:
        self._cell_count, self._table_length = LANES, 0
        self._constants: list[tuple[Cells, Array]] = []
        self._tables: list[Cells] = [np.zeros(0, np.int64)]

    def new_cells(self, count: int) -> Cells:
        """In a row, with room after them for a loop to run over."""
        first = self._cell_count
        self._cell_count += -(-count // LANES) * LANES
        self.require_room(0)
        return np.arange(first, first + count)

    def constant(self, values: ArrayLike) -> Cells:
        numbers = np.array(values, float)
        cells = self.new_cells(len(numbers))
        self._constants.append((cells, numbers))
        return cells

    def table(self, entries: Cells) -> int:
        """Where it begins."""
        self.require_room(len(entries))
        self._tables.append(entries)
        self._table_length += len(entries)
        return self._table_length - len(entries)

    def require_room(self, entries: int) -> None:
        if self._cell_count + self._table_length + entries > _MOST_ENTRIES:
            raise Unsupported("its matrices are too large")

    def allocate(self) -> tuple[Array, NDArray[np.int32]]:
        """The cells, with the constants in place; and the tables."""
        spare = np.zeros(self._cell_count + LANES + _CACHE_LINE // 8)
        work = spare[-spare.ctypes.data % _CACHE_LINE // 8 :]
        for cells, numbers in self._constants:
            work[cells] = numbers
        return work, np.concatenate(self._tables).astype(np.int32)
