"""A log made ready for a fit: its gaps filled, its inputs held, and its readings weighted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.arrays import Array, Mask
from estimators.filters.inputs import held_inputs
from estimators.filters.plausibility import input_range, measuring_range
from estimators.model.equations import Model
from estimators.model.integration import has_fixed_step
from estimators.model.transition import goes_by_periods
from estimators.runtime.tables import split_samples
from estimators.sampling import missed_ticks, nearest_tick
from plant_configs.schema.errors import InputError

MAX_SENSITIVITIES = 150_000_000  # of one log: 1.2 GB
_MAX_BLANK_ROWS = MAX_SENSITIVITIES / 20  # in all its gaps, at some 20 numbers to a row
_MAX_ROWS_PER_GAP = 2000  # where the integrator is free to take longer steps instead


@dataclass(frozen=True)
class FittingData:
    """Each array has a row for every sample."""

    samples: Array
    """With blank rows in the gaps."""
    times: Array
    """For a discrete-time model, those of its ticks."""
    inputs: Array
    readings: Array
    weights: Array
    """1 / sd of each reading, and 0 for one that is missing or out of range."""

    @classmethod
    def of(cls, model: Model, samples: Array) -> Self:
        plant = model.plant
        samples = _with_gaps_filled(model, samples)
        times, inputs, readings = split_samples(plant, samples)
        if readings.size * model.order > MAX_SENSITIVITIES:
            raise InputError(
                f"{len(times)} rows are too many to fit at once; use a part of the log"
            )
        if plant.discrete:
            times = nearest_tick((times - times[0]) / plant.period) * plant.period
        plausible = np.reshape([input_range(entry) for entry in plant.inputs.values()], (-1, 2))
        known = _within(readings, [measuring_range(plant, name) for name in plant.measurements])
        noise = np.array([sensor.noise for sensor in plant.measurements.values()])
        return cls(
            samples,
            times=times,
            inputs=held_inputs(inputs, plausible, model.nominal_inputs[: len(plant.inputs)]),
            readings=np.where(known, readings, 0),
            weights=np.where(known, 1 / noise, 0),
        )


def _within(columns: Array, ranges: list[tuple[float, float]]) -> Mask:
    low, high = np.reshape(ranges, (-1, 2)).T
    return np.asarray(np.isfinite(columns) & (columns >= low) & (columns <= high))


def _with_gaps_filled(model: Model, samples: Array) -> Array:
    times, period = samples[:, 0], model.plant.period
    gaps = np.diff(times)
    ticks = nearest_tick((times - times[0]) / period)
    if model.plant.discrete:
        missed = missed_ticks(np.diff(ticks))
    elif goes_by_periods(model) or not len(gaps):
        missed = missed_ticks(gaps / period)
    else:  # a log that is slower than the plant's period all through has no gaps
        missed = missed_ticks(gaps / max(period, 2 * float(np.median(gaps))))
    counts = missed.astype(int).clip(0)
    if not has_fixed_step(model):
        counts = counts.clip(max=_MAX_ROWS_PER_GAP)
    elif counts.sum() > _MAX_BLANK_ROWS:
        raise InputError("the log's gaps span too many periods to fit; split it there")

    # For each blank row: the gap that it lies in, and its place there, from 1.
    gap = np.repeat(np.arange(len(gaps)), counts)
    blanks_before = np.cumsum(counts) - counts
    place = np.arange(len(gap)) - blanks_before[gap] + 1
    blanks = np.full((len(gap), samples.shape[1]), np.nan)
    if model.plant.discrete:
        blanks[:, 0] = times[0] + (ticks[gap] + place) * period
    else:
        blanks[:, 0] = times[gap] + place * gaps[gap] / (counts[gap] + 1)
    return np.insert(samples, gap + 1, blanks, axis=0)
