"""How estimates compare with a reference."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array

BAND = 1.959964
"""Standard deviations to either side that make a 95 % band."""


@dataclass(frozen=True)
class Score:
    rmse: float
    bias: float
    coverage: float
    """The share of the reference inside the 95 % band."""
    band: float
    """The band's mean half-width."""
    rows: int


def score(value: Array, sd: Array, reference: Array) -> Score | None:
    """Over the rows that have all three; None if there are none."""
    error = value - reference
    known = np.isfinite(error + sd)
    if not known.any():
        return None
    error, band = error[known], BAND * sd[known]
    figures = np.sqrt(np.mean(error**2)), error.mean(), np.mean(abs(error) <= band), band.mean()
    rmse, bias, coverage, half_width = map(float, figures)
    return Score(rmse, bias, coverage, half_width, len(error))


@dataclass(frozen=True)
class Innovations:
    """Of one sensor, in standard deviations. A right filter's are white, with mean 0 and size 1."""

    count: int
    mean: float
    size: float
    autocorrelation: list[float]
    """From lag 1."""

    @property
    def white(self) -> bool:
        """No lag stands out, by more than chance allows or than could matter in a long log."""
        return max(map(abs, self.autocorrelation)) < max(3.5 / self.count**0.5, 0.08)


def innovations(z: Array) -> Innovations | None:
    """None for too few to judge."""
    z = z[np.isfinite(z)]
    if len(z) < 10:
        return None
    centred = z - z.mean()
    power = float(centred @ centred) or 1.0
    lags = range(1, min(len(z) // 4, 30) + 1)
    correlations = [float(centred[lag:] @ centred[:-lag]) / power for lag in lags]
    return Innovations(len(z), float(z.mean()), float(np.sqrt(np.mean(z**2))), correlations)
