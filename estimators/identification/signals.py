"""Signals as they were logged, and on the even grid that a discrete-time model needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.sampling import zero_order_hold
from plant_configs.schema.errors import InputError

MAX_STEPS = 300_000
_JITTER = 0.3  # of a period. Rows within it stay as they are, since interpolation colours noise.
_LEAST_KNOWN = 0.7  # of an output's steps; with fewer, the model would fit the interpolation
_NEARLY_ALL = 0.99  # of them; a smaller share is worth a note


@dataclass(frozen=True)
class Signal:
    """Only the finite values, in order of time."""

    name: str
    time: Array
    values: Array

    def held_at(self, times: Array) -> Array:
        return zero_order_hold(self.time, self.values, times, before=self.values[0])

    def mean_over(self, starts: Array, period: float) -> Array:
        """Of the held signal, over the period that follows each start."""
        edges = np.append(starts, starts[-1] + period)
        knots = np.union1d(self.time, edges)
        integral = np.append(0, np.cumsum(self.held_at(knots)[:-1] * np.diff(knots)))
        return np.asarray(np.diff(np.interp(edges, knots, integral)) / period)


@dataclass(frozen=True)
class Resampled:
    time: Array
    u: Array
    y: Array
    notes: list[str]


def inputs_on_grid(
    source: str, times: Array, inputs: list[Signal], period: float
) -> tuple[Array, Array]:
    """The time of each step, and the inputs' mean up to the next."""
    count = round((times[-1] - times[0]) / period) + 1
    if count > MAX_STEPS:
        raise InputError(
            f"{source}: {count} steps are more than the limit of {MAX_STEPS}; see --every"
        )
    evenly_spaced = (abs(np.diff(times) / period - 1) < _JITTER).all()
    if evenly_spaced:
        return times, np.column_stack([signal.held_at(times) for signal in inputs])
    grid = times[0] + period * np.arange(count)
    return grid, np.column_stack([signal.mean_over(grid, period) for signal in inputs])


def nearest_results(output: Signal, grid: Array) -> tuple[NDArray[np.int_], Array]:
    """The steps that have a value within half a step, and the nearest value to each."""
    half_step = np.ptp(grid) / max(len(grid) - 1, 1) / 2
    inside = (output.time >= grid[0] - half_step) & (output.time <= grid[-1] + half_step)
    time, values = output.time[inside], output.values[inside]
    ticks = np.searchsorted((grid[1:] + grid[:-1]) / 2, time)
    nearest_first = np.argsort(abs(time - grid[ticks]), kind="stable")
    ticks, first = np.unique(ticks[nearest_first], return_index=True)
    return ticks, values[nearest_first][first]


def resample(
    source: str, times: Array, inputs: list[Signal], outputs: list[Signal], period: float
) -> Resampled:
    """Each input is its mean up to the next step, and each output is interpolated."""
    grid, u = inputs_on_grid(source, times, inputs, period)
    notes = []
    for signal in outputs:
        known = len(np.unique(np.round((signal.time - times[0]) / period))) / len(grid)
        if known < _LEAST_KNOWN:
            raise InputError(
                f"{source}: {signal.name} is known at only {known:.0%} of the steps; lengthen "
                "them with --every, or use --method ridge"
            )
        if known < _NEARLY_ALL:
            notes.append(f"{1 - known:.0%} of {signal.name} is missing, and is interpolated")
    y = [np.interp(grid, signal.time, signal.values) for signal in outputs]
    return Resampled(grid, u, np.column_stack(y), notes)
