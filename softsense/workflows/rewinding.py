"""Running a filter through a log a block at a time, going back for each late result."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from drivers.logs.series import Series, blocks, spans
from estimators.arrays import Array
from estimators.progress import Progress
from estimators.runtime.estimator import Estimator
from estimators.runtime.late_results import LateResult, catch_up
from estimators.runtime.records import FilterState


class RewindingRun:
    """Gives the estimates that a live run would publish, if each result arrived with its row.

    `earlier` gives any rows' samples again, so none need be kept however late a result is.
    """

    def __init__(
        self,
        estimator: Estimator,
        time: Series,
        late: list[tuple[int, LateResult]],
        earlier: Callable[[slice], Array],
    ) -> None:
        self._estimator, self._earlier, self._rows = estimator, earlier, len(time)
        late = sorted(late, key=lambda arrival: arrival[1].time)
        self._results = [result for _, result in late]
        self._arrives_with = np.array([row for row, _ in late], dtype=int)
        self._belongs_to = _rows_of(time, np.array([result.time for result in self._results]))
        self._state, self._row = estimator.initial_state(), 0
        # The filter before the oldest row that a result which is still to come belongs to.
        self._checkpoint, self._checkpoint_row = self._state, 0

    def advance(self, samples: Array, progress: Progress) -> Array:
        """The estimates for the log's next rows. `progress` is told the share of the whole log."""
        start, stop = self._row, self._row + len(samples)
        self._row = stop
        arriving = self._arrives_with[(start <= self._arrives_with) & (self._arrives_with < stop)]
        if not len(arriving):
            self._state, estimates = self._estimator.run(
                self._state,
                samples,
                lambda share: progress((start + share * len(samples)) / self._rows),
            )
            return estimates
        arrivals, parts = set(arriving.tolist()), []
        for now, next_arrival in pairwise(sorted({start, *arrivals, stop})):
            if now in arrivals:
                self._rewind(now)
            known = self._known(slice(now, next_arrival), now)
            ahead = samples[now - start : next_arrival - start]
            rerun = catch_up(self._estimator, self._state, ahead, known)
            self._state = rerun.state
            parts.append(rerun.estimates[rerun.is_original])
            progress(next_arrival / self._rows)
        return np.concatenate(parts)

    def _rewind(self, now: int) -> None:
        """Make the state before that row anew, with the results that it brings."""
        oldest = int(self._belongs_to[self._arrives_with >= now].min())
        self._checkpoint = self._rerun(self._checkpoint, self._checkpoint_row, oldest, now)
        self._checkpoint_row = oldest
        self._state = self._rerun(self._checkpoint, oldest, now, now)

    def _rerun(self, state: FilterState, start: int, stop: int, now: int) -> FilterState:
        for rows in spans(stop, start):
            known = self._known(rows, now)
            state = catch_up(self._estimator, state, self._earlier(rows), known).state
        return state

    def _known(self, rows: slice, now: int) -> list[LateResult]:
        """The results that belong to those rows, and have arrived by the row `now`."""
        first, end = np.searchsorted(self._belongs_to, [rows.start, rows.stop])
        return [self._results[k] for k in range(first, end) if self._arrives_with[k] <= now]


def _rows_of(time: Series, drawn: Array) -> np.ndarray:
    """For each result, the last row of exactly its time, or else the first row after it."""
    before, not_after = np.zeros(len(drawn), int), np.zeros(len(drawn), int)
    for block in blocks(time) if len(drawn) else ():
        before += np.searchsorted(block, drawn, "left")
        not_after += np.searchsorted(block, drawn, "right")
    return np.where(not_after > before, not_after - 1, before)
