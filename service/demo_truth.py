"""A simulator's true values, for the demo's page alone: the loop process never sees them."""

import threading
import time
from collections.abc import Iterable, Mapping

import numpy as np

from estimators.arrays import Array

_MOST_ROWS = 40_000  # then every second one goes, so that a demo can run for any length of time


class Truth:
    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self._rows = np.empty((_MOST_ROWS, 1 + len(self._names)))  # Unix time, then the values
        self._count = 0
        self._lock = threading.Lock()

    def add(self, _plant_time: float, values: Mapping[str, float]) -> None:
        with self._lock:
            if self._count == _MOST_ROWS:
                self._count //= 2
                self._rows[: self._count] = self._rows[::2]
            self._rows[self._count] = [time.time(), *(values[name] for name in self._names)]
            self._count += 1

    def at(self, times: Array) -> dict[str, Array]:
        with self._lock:
            if self._count == 0:
                return {}
            known_times, *columns = self._rows[: self._count].T
            return {
                name: np.interp(times, known_times, column, left=np.nan)
                for name, column in zip(self._names, columns, strict=True)
            }
