"""Long logs as means over blocks, so that calibration can go through them thousands of times.

Each block gives two rows. The first, at its start, has the mean of each input. The second, in its
middle, has the mean of each reading. So both means are over the same time, and neither is late.

The mean of k readings has 1 / sqrt(k) of their white noise. A setting that is tuned on blocks and
scaled back therefore makes the filter as sure as the blocks allow, however fast the log is.
Means hide how the errors within a block are correlated, so none counts for more than one reading.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.filters.inputs import held_inputs
from estimators.filters.plausibility import input_range, measuring_range
from estimators.model.angles import shortest
from estimators.runtime.tables import split_samples
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant

_ROWS_WANTED = 12_000  # of all logs together
_FEWEST_IN_BLOCK = 4  # fewer would save less than half of the rows
_FEWEST_TO_TRIM = 5  # readings, of which the highest and the lowest may be spikes
_MAD_TO_SD = 1.4826  # of normal errors; the median ignores spikes
_TOLERANCE = 300  # an error in Q of 3 % and in a state of a few hundredths of its sd at the worst


@dataclass(frozen=True)
class Thinning:
    interval: float
    """Between the rows of the logs, in seconds."""
    count: int
    """Of rows in a block; 1 leaves the logs as they are."""

    @classmethod
    def of(cls, plant: Plant, runs: Sequence[Array], seconds: float | None) -> Self:
        """With blocks of so many `seconds`; by default, as long as the size of the logs asks."""
        intervals = np.concatenate([np.diff(run[:, 0]) for run in runs])
        interval = float(np.median(intervals[intervals > 0])) if intervals.any() else plant.period
        by_size = 2 * len(intervals) / _ROWS_WANTED
        count = round(by_size if seconds is None else seconds / interval)
        has_fixed_step = plant.discrete or plant.integrator == "euler"
        return cls(interval, 1 if has_fixed_step or count < _FEWEST_IN_BLOCK else count)

    @property
    def seconds(self) -> float:
        return self.count * self.interval

    def samples(self, plant: Plant, samples: Array) -> Array:
        if self.count == 1:
            return samples
        times, inputs, readings = split_samples(plant, samples)
        starts = self._starts(times)
        thinned = np.full((2 * len(starts), samples.shape[1]), np.nan)
        new_times, new_inputs, new_readings = split_samples(plant, thinned)
        new_times[::2] = times[starts]
        new_times[1::2] = np.add.reduceat(times, starts) / np.diff(starts, append=len(times))
        new_times[:] = np.maximum.accumulate(new_times)  # against rounding

        ranges = np.reshape([input_range(entry) for entry in plant.inputs.values()], (-1, 2))
        held = held_inputs(inputs, ranges, np.array([e.initial for e in plant.inputs.values()]))
        lasts = np.maximum(np.diff(times, append=times[-1]), 1e-9 * self.interval)[:, None]
        new_inputs[::2] = np.add.reduceat(held * lasts, starts) / np.add.reduceat(lasts, starts)
        new_inputs[1::2] = new_inputs[::2]

        for j, (name, sensor) in enumerate(plant.measurements.items()):
            low, high = measuring_range(plant, name)
            in_range = (readings[:, j] >= low) & (readings[:, j] <= high)
            known = np.where(in_range, readings[:, j], np.nan)
            new_readings[:, j] = self.readings(times, known, sensor.wrap)
        return thinned

    def readings(self, times: Array, values: Array, wrap: float | None = None) -> Array:
        """One for each row that `samples` gives."""
        if self.count == 1:
            return values
        starts = self._starts(times)
        known = np.isfinite(values)
        values = np.where(known, values, np.nan)
        if wrap:
            values[known] = np.unwrap(values[known], period=wrap)
        counts, sums = (
            np.add.reduceat(each, starts) for each in (1.0 * known, np.nan_to_num(values))
        )
        trimmed = counts >= _FEWEST_TO_TRIM
        extremes = np.fmin.reduceat(values, starts) + np.fmax.reduceat(values, starts)
        sums, counts = np.where(trimmed, sums - extremes, sums), counts - 2 * trimmed
        means = np.full(2 * len(starts), np.nan)
        means[1::2] = sums / np.where(counts > 0, counts, np.nan)
        return (means + wrap / 2) % wrap - wrap / 2 if wrap else means

    def scatter(self, plant: Plant, samples: Array) -> dict[str, float]:
        """By sensor: the sd of its readings about the line through their blocks' means."""
        if self.count == 1:
            return {}
        times, _, readings = split_samples(plant, samples)
        mean_times, _, means = split_samples(plant, self.samples(plant, samples))
        found = {}
        for j, (name, sensor) in enumerate(plant.measurements.items()):
            known = np.isfinite(means[:, j])
            if sensor.every_tick and known.any():
                path = means[known, j]
                path = np.unwrap(path, period=sensor.wrap) if sensor.wrap else path
                errors = readings[:, j] - np.interp(times, mean_times[known], path)
                found[name] = _MAD_TO_SD * float(np.nanmedian(abs(shortest(errors, sensor.wrap))))
        return found

    def plant(self, plant: Plant) -> Plant:
        """The same plant, as the blocks see it."""
        period = plant.period if self.count == 1 else self.seconds / 2
        changes = self._rescaled(plant, period, 1 / self.count)
        return overridden(plant, changes | {"estimator.tolerance": _TOLERANCE})

    def restored(self, thinned: Plant, like: Plant) -> Plant:
        """The reverse of `plant`."""
        changes = self._rescaled(thinned, like.period, self.count)
        settings = like.written.estimator.model_dump(exclude_unset=True)
        return overridden(thinned, changes | {"estimator": settings})

    def _rescaled(self, plant: Plant, period: float, sensor_variance: float) -> dict[str, Any]:
        """A fluctuation lasts one period, so its effect goes with the root of that."""
        if self.count == 1:
            return {}
        sd = {
            f"measurements.{name}.noise": sensor.noise * math.sqrt(sensor_variance)
            for name, sensor in plant.measurements.items()
            if sensor.every_tick
        }
        sd |= {
            f"parameters.{name}.fluctuation": entry.fluctuation * math.sqrt(plant.period / period)
            for name, entry in plant.written.parameters.items()
            if entry.fluctuation
        }
        return {key: float(f"{value:.4g}") for key, value in sd.items()} | {"period": period}

    def _starts(self, times: Array) -> NDArray[np.intp]:
        """The first row of each block. Their edges lie between rows, so jitter moves none."""
        block = np.floor((times - times[0] + self.interval / 2) / self.seconds)
        return np.flatnonzero(np.diff(block, prepend=-1))
