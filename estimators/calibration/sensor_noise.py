"""A sensor's noise from its readings alone.

A smooth signal hardly shows in the second difference y[k+1] - 2 y[k] + y[k-1], while white noise
of variance R gives it a variance of 6 R. Rounding to steps of q adds q^2 / 12 at the least.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array

_FEWEST_DIFFERENCES = 10  # for a variance that means anything
_SPIKE = 4  # times the 90th percentile, which is 6.6 sd of normal noise


@dataclass(frozen=True)
class SensorNoise:
    sd: float
    least_sd: float
    """What rounding alone would give."""


def sensor_noise(runs: Sequence[Array], wrap: float | None = None) -> SensorNoise | None:
    """None if the readings are too few, or never change."""
    series = [run[np.isfinite(run)] for run in runs]
    if wrap:
        series = [np.unwrap(each, period=wrap) for each in series]
    steps = abs(np.concatenate([np.diff(each) for each in series]))
    second = np.concatenate([np.diff(each, 2) for each in series])
    if len(second) < _FEWEST_DIFFERENCES or not steps.any():
        return None
    without_spikes = second[abs(second) <= _SPIKE * np.quantile(abs(second), 0.9)]
    sd = float(np.sqrt(np.mean(without_spikes**2) / 6))
    # The least step of what never stands still, such as a shaft's angle, is motion and no rounding.
    shows_its_resolution = not steps.all() or not sd
    rounding_sd = float(steps[steps > 0].min()) / np.sqrt(12) if shows_its_resolution else 0.0
    return SensorNoise(max(sd, rounding_sd), rounding_sd)
