"""How estimates compare with a reference, and whether a filter's innovations are consistent.

An optimal filter's innovations are white, so the sample autocorrelations of N of them have a
standard error of 1 / sqrt(N) (Mehra, IEEE Trans. Automatic Control 15, 1970).
"""

import math
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array

BAND = 1.959964
"""Standard deviations to either side that make a 95 % band."""

# With 2 / 0.05, the score is least for a true 95 % band (Gneiting and Raftery, JASA 102, 2007).
_COST_OF_A_MISS = 40
_BY_CHANCE = 3.5  # standard errors; white noise exceeds it at one of 30 lags in 1 log of 70
_HARMLESS_CORRELATION = 0.08  # explains under 1 % of the variance
_FEWEST_INNOVATIONS = 10
_MAX_LAGS = 30  # and a quarter of the series, beyond which too few products are left


@dataclass(frozen=True)
class Score:
    rmse: float
    bias: float
    coverage: float
    """The share of the reference inside the 95 % band."""
    band: float
    """The band's mean half-width."""
    rows: int
    interval_score: float = math.nan
    """The band's width, plus 40 times the distance by which the reference lies outside it."""


@dataclass
class ScoreSums:
    """What a Score is made of, so that a long run can be scored in parts."""

    rows: int = 0
    error: float = 0.0
    squared_error: float = 0.0
    covered: int = 0
    band: float = 0.0
    outside: float = 0.0

    def add(self, value: Array, sd: Array, reference: Array) -> None:
        """Only the rows that have all three count."""
        error = value - reference
        known = np.isfinite(error + sd)
        error, band = error[known], BAND * sd[known]
        self.rows += len(error)
        self.error += float(error.sum())
        self.squared_error += float(np.sum(error**2))
        self.covered += int(np.count_nonzero(abs(error) <= band))
        self.band += float(band.sum())
        self.outside += float(np.maximum(abs(error) - band, 0).sum())

    def score(self) -> Score | None:
        if not self.rows:
            return None
        return Score(
            rmse=math.sqrt(self.squared_error / self.rows),
            bias=self.error / self.rows,
            coverage=self.covered / self.rows,
            band=self.band / self.rows,
            rows=self.rows,
            interval_score=(2 * self.band + _COST_OF_A_MISS * self.outside) / self.rows,
        )


def score(value: Array, sd: Array, reference: Array) -> Score | None:
    """Over the rows that have all three; None if there are none."""
    sums = ScoreSums()
    sums.add(value, sd, reference)
    return sums.score()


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
        standard_error = 1 / self.count**0.5
        limit = max(_BY_CHANCE * standard_error, _HARMLESS_CORRELATION)
        return max(map(abs, self.autocorrelation)) < limit


def innovations(z: Array) -> Innovations | None:
    """None for too few to judge."""
    z = z[np.isfinite(z)]
    if len(z) < _FEWEST_INNOVATIONS:
        return None
    centred = z - z.mean()
    power = float(centred @ centred) or 1.0
    lags = range(1, min(len(z) // 4, _MAX_LAGS) + 1)
    correlations = [float(centred[lag:] @ centred[:-lag]) / power for lag in lags]
    return Innovations(len(z), float(z.mean()), float(np.sqrt(np.mean(z**2))), correlations)
