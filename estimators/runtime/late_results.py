"""Results that arrive after the time they speak of: rewind, fuse, catch up.

The filter goes back to a state from before the result, and runs forward again with the result in
its place among the samples. It ends where it would have, had the result come without delay.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.runtime.records import STATUSES, FilterState, Status
from estimators.sampling import simultaneous
from plant_configs.schema.tables import Plant

if TYPE_CHECKING:
    from estimators.runtime.estimator import Estimator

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


def told_of(
    samples: Array, delays: Mapping[int, float], times: Array, period: float
) -> list[LateResult]:
    """The readings in the columns that have `delays`, each at the time that it tells of.

    One that misses one of `times` only by rounding is given that time.
    """
    results = []
    for column, delay in delays.items():
        reported = samples[~np.isnan(samples[:, column])]
        drawn = reported[:, _TIME] - delay
        margin = simultaneous(drawn, period)
        nearest = times[np.minimum(times.searchsorted(drawn - margin), len(times) - 1)]
        drawn = np.where(abs(nearest - drawn) <= margin, nearest, drawn)
        values = zip(drawn.tolist(), reported[:, column].tolist(), strict=True)
        results += [LateResult(time, column, value) for time, value in values]
    return results


def delays_by_column(plant: Plant) -> dict[int, float]:
    """Of the sensors that report late, by their place in a packed sample."""
    columns = ["time", *plant.inputs, *plant.measurements]
    return {columns.index(name): seconds for name, seconds in plant.sensor_delays.items()}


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
    estimator: "Estimator", state: FilterState, samples: Array, results: Iterable[LateResult]
) -> Rerun:
    """Run forward from a state that is older than all of the samples and results."""
    merged, is_original = insert_results(samples, results)
    state, estimates = estimator.run(state, merged)
    return Rerun(state, merged, estimates, is_original)
