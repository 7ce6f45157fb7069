"""Results that arrive after the time they speak of: rewind, fuse, catch up.

The filter goes back to a state from before the result, and runs forward again with the result in
its place among the samples. It ends where it would have, had the result come without delay.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.progress import Progress
from estimators.runtime.estimator import Estimator
from estimators.runtime.records import STATUSES, FilterState, Status, width

_TIME = 0  # the column of a packed sample


@dataclass(frozen=True, order=True)
class LateResult:
    time: float
    """When the sample was drawn."""
    column: int
    """Its sensor's place in a packed sample."""
    value: float


@dataclass(frozen=True)
class Rerun:
    """A run of the filter over samples with late results among them."""

    state: FilterState
    """At its end."""
    samples: Array
    estimates: Array
    is_original: NDArray[np.bool]
    """False for the rows that were inserted for a result."""

    def status_of(self, result: LateResult) -> Status | None:
        """Whether the filter fused or rejected it; None if it is in none of the samples."""
        same_time = self.samples[:, _TIME] == result.time
        same_value = self.samples[:, result.column] == result.value
        rows = np.flatnonzero(same_time & same_value)
        if len(rows) == 0:
            return None
        layout = self.state.layout
        sensor = result.column - layout.sample["readings"].start
        statuses = self.estimates[rows[-1], layout.estimate["status"]]
        return STATUSES[int(statuses[sensor])]


def insert_results(samples: Array, results: Iterable[LateResult]) -> tuple[Array, NDArray[np.bool]]:
    """The samples as if each result had come when drawn; and which rows are the original ones.

    A result joins a sample of exactly its time, and otherwise gets one of its own.
    """
    samples = samples.copy()
    inserted = []
    for result in sorted(results):
        row = np.searchsorted(samples[:, _TIME], result.time, side="right") - 1
        same_time = row >= 0 and samples[row, _TIME] == result.time
        if same_time and np.isnan(samples[row, result.column]):
            samples[row, result.column] = result.value
        else:
            own_row = np.full(samples.shape[1], np.nan)
            own_row[_TIME], own_row[result.column] = result.time, result.value
            inserted.append(own_row)
    merged = np.vstack([samples, *inserted])
    order = np.argsort(merged[:, _TIME], kind="stable")
    return merged[order], order < len(samples)


def catch_up(
    estimator: Estimator, state: FilterState, samples: Array, results: Iterable[LateResult]
) -> Rerun:
    """Run forward from a state that is older than all of the samples and results."""
    merged, is_original = insert_results(samples, results)
    state, estimates = estimator.run(state, merged)
    return Rerun(state, merged, estimates, is_original)


def run_with_late(
    estimator: Estimator, samples: Array, arrivals: list[tuple[int, LateResult]], progress: Progress
) -> Array:
    """The estimates that a live run would publish, if each result arrived with that row."""
    results = [result for _, result in arrivals]
    arrives_with = np.array([row for row, _ in arrivals], dtype=int)
    # A result belongs to the first row that is not before it.
    belongs_to = np.searchsorted(samples[:, _TIME], np.array([each.time for each in results]))

    def rerun(state: FilterState, start: int, stop: int, now: int) -> Rerun:
        """Of the rows from `start` to before `stop`, with what has arrived by the row `now`."""
        known = (arrives_with <= now) & (start <= belongs_to) & (belongs_to < stop)
        known_results = [results[index] for index in np.flatnonzero(known)]
        return catch_up(estimator, state, samples[start:stop], known_results)

    estimates = np.empty((len(samples), width(estimator.layout.estimate)))
    # The filter before the oldest row that a result which is still to come belongs to.
    checkpoint, checkpoint_row = estimator.initial_state(), 0
    boundaries = sorted({0, *arrives_with.tolist(), len(samples)})
    for now, next_arrival in pairwise(boundaries):
        oldest_needed = int(belongs_to[arrives_with >= now].min(initial=now))
        checkpoint = rerun(checkpoint, checkpoint_row, oldest_needed, now).state
        checkpoint_row = oldest_needed
        caught_up = rerun(checkpoint, checkpoint_row, next_arrival, now)
        from_checkpoint = caught_up.estimates[caught_up.is_original]
        estimates[now:next_arrival] = from_checkpoint[now - checkpoint_row :]
        progress(next_arrival / len(samples))
    return estimates
