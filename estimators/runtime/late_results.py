"""Results that arrive after the time they speak of: rewind, fuse, catch up."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.progress import Progress
from estimators.runtime.estimator import Estimator
from estimators.runtime.records import width


@dataclass(frozen=True, order=True)
class LateResult:
    time: float
    """When the sample was drawn."""
    column: int
    """Its sensor's place in a packed sample."""
    value: float


def timely(samples: Array, results: Iterable[LateResult]) -> tuple[Array, NDArray[np.bool]]:
    """The samples as if each result had come when drawn; and which rows are the old ones.

    A result joins a sample of exactly its time, and otherwise gets one of its own.
    """
    samples, extra = samples.copy(), []
    for result in sorted(results):
        row = np.searchsorted(samples[:, 0], result.time, "right") - 1
        if row >= 0 and samples[row, 0] == result.time and np.isnan(samples[row, result.column]):
            samples[row, result.column] = result.value
        else:
            extra.append(own := np.full(samples.shape[1], np.nan))
            own[[0, result.column]] = result.time, result.value
    merged = np.vstack([samples, *extra])
    order = np.argsort(merged[:, 0], kind="stable")
    return merged[order], order < len(samples)


def run_with_late(
    estimator: Estimator, samples: Array, arrivals: list[tuple[int, LateResult]], progress: Progress
) -> Array:
    """The estimates that a live run would publish, if each result came with that row."""
    estimates = np.empty((len(samples), width(estimator.layout.estimate)))
    times, arrivals = samples[:, 0], sorted(arrivals)
    came, drawn = np.array([(row, result.time) for row, result in arrivals]).reshape(-1, 2).T
    # A result belongs to the first row that is not before it.
    belongs = np.atleast_1d(np.searchsorted(times, drawn))

    def between(start: int, stop: int, now: int) -> tuple[Array, NDArray[np.bool]]:
        known = np.flatnonzero((came <= now) & (start <= belongs) & (belongs < stop))
        return timely(samples[start:stop], [arrivals[i][1] for i in known])

    settled, state = 0, estimator.initial_state()  # no later result reaches back before this row
    edges = sorted({0, *map(int, came), len(samples)})
    for now, following in pairwise(edges):
        safe = int(belongs[came >= now].min(initial=now))
        state, _ = estimator.run(state, between(settled, safe, now)[0])
        rows, own = between(settled := safe, following, now)
        estimates[now:following] = estimator.run(state, rows)[1][own][now - safe :]
        progress(following / len(samples))
    return estimates
