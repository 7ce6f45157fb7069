"""How estimates compare with a reference."""

from dataclasses import dataclass

import numpy as np

from estimators.records import Array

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
