"""The chi-square test of whether noise alone explains a fit's residuals.

If it does, the sum of the N squared residuals, each in units of its sd, is chi-square with N - p
degrees of freedom, for p fitted unknowns.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from estimators.arrays import Array


@dataclass(frozen=True)
class LackOfFit:
    ratio: float
    """The residuals' root mean square, in units of the noise that should explain them."""
    p: float
    """The chance of so large a ratio from that noise alone."""
    sensors: dict[str, float]


def lack_of_fit(residuals: Array, sensors: Iterable[str], unknowns: int) -> LackOfFit:
    """`residuals` go by row and sensor, in standard deviations, with NaN for none."""
    squares = residuals**2
    counts, sums = np.isfinite(squares).sum(axis=0), np.nansum(squares, axis=0)
    chi_square, degrees = sums.sum(), max(counts.sum() - unknowns, 1)
    return LackOfFit(
        ratio=float(np.sqrt(chi_square / degrees)),
        p=float(chdtrc(degrees, chi_square)),
        sensors={
            name: float(np.sqrt(total / count))
            for name, total, count in zip(sensors, sums, counts, strict=True)
            if count
        },
    )
