"""One filter over several logs, again and again with other noise, on all cores."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from estimators.arrays import Array
from estimators.runtime.offline_filter import OfflineFilter
from estimators.runtime.tables import EstimateTable
from plant_configs.schema.tables import Plant

_USUAL_PASSES = 300  # by which to judge whether compiling pays
_ROWS_PER_THREAD = 10_000  # with fewer, building its filter takes longer than a thread saves


class FilterOverRuns:
    """Machine code runs without Python's lock, so threads do. Each has a filter of its own."""

    def __init__(self, plant: Plant, runs: Sequence[Array]) -> None:
        self._runs = runs
        rows = sum(map(len, runs))
        threads = max(min(os.cpu_count() or 1, len(runs), rows // _ROWS_PER_THREAD), 1)
        self._filters = [OfflineFilter(plant) for _ in range(threads)]
        for kalman in self._filters:
            kalman.prepare_for(_USUAL_PASSES * rows)
        self._estimates: dict[int, EstimateTable] = {}

    def run(self, variances: Array) -> list[EstimateTable]:
        """With these `all_variances`. The next call overwrites the tables."""
        runs, estimates = self._runs, self._estimates
        longest_first = iter(sorted(range(len(runs)), key=lambda i: -len(runs[i])))

        def work(kalman: OfflineFilter) -> None:
            kalman.set_all_variances(variances)
            for i in longest_first:
                estimates[i] = kalman.run(runs[i], reuse=estimates.get(i))

        with ThreadPoolExecutor() as pool:
            others = pool.map(work, self._filters[1:])
            work(self._filters[0])
            list(others)
        return [estimates[i] for i in range(len(runs))]
