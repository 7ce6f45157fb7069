"""Confidence intervals of least-squares parameters when the residuals are correlated in time.

In a cosine transform, the residuals at different frequencies are nearly independent. Their
covariance R_b is estimated in each octave b, less what the fit itself has absorbed there. With
J_b the sensitivities in that octave and W the information from priors, the sandwich formula is

    M = J'J + W        covariance = M^-1 (W + sum over b of J_b' R_b J_b) M^-1

Few low frequencies carry a slow error, so the intervals use Student's t, with the degrees of
freedom of a sum of variances (Satterthwaite, Biometrics Bulletin 2, 1946).
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from estimators.arrays import Array, Mask

_LOWEST_BAND = 7  # cosines: the fewest from which a variance is worth estimating
_SHORTEST_LAST_BAND = 0.5  # of the cosines below it; a shorter one joins its neighbour
# A fit absorbs the strongest cosines, so its leverage counts more than once. On the simulated
# heater, once covers 93 % and twice makes the sd a quarter too large.
_LEVERAGE_FACTOR = 1.5
_BATCHES = 8  # of a run: long enough to be nearly independent, and enough for a mean
_SINGULAR = 1e-12  # of the largest eigenvalue: below it lies rounding error
_IN_NULL_SPACE = 1e-3  # a parameter with so large a component there is not identifiable
_AS_GOOD_AS_NORMAL = 1e6  # degrees of freedom


@dataclass(frozen=True)
class Uncertainty:
    covariance: Array
    half_width: Array
    """Of the 95 % intervals; infinite where the data says nothing."""


def redundancy(runs: list[Array]) -> float:
    """How many rows are worth one independent reading of the stated noise; by batch means.

    Each run has its errors by row and sensor, in standard deviations, with NaN for none.
    """
    series = (column[np.isfinite(column)] for errors in runs for column in errors.T)
    batches = (batch for each in series for batch in np.array_split(each, _BATCHES) if len(batch))
    return float(np.mean([batch.sum() ** 2 / len(batch) for batch in batches]))


def parameter_uncertainty(
    series: list[Array], prior: Array, wanted: int, prior_weight: float = 1
) -> Uncertainty:
    """Of the first `wanted` unknowns.

    Each of `series` is time by sensor by (sensitivities, residual), with no gaps. `prior` is
    the information about each unknown from elsewhere, and the fit gave it that weight.
    """
    if not wanted:
        return Uncertainty(np.empty((0, 0)), np.empty(0))
    information = np.diag(prior_weight * prior)
    for table in series:
        J = table[:, :, :-1].reshape(-1, len(prior))
        information = information + J.T @ J
    inverse, unidentifiable = _pseudo_inverse(information)

    covariance = inverse[:wanted] * (prior_weight**2 * prior) @ inverse[:, :wanted]
    satterthwaite_sum = np.zeros(wanted)
    for table in series:
        for band in _octaves(table):
            share, freedom = _share_of_covariance(band, inverse, wanted)
            covariance = covariance + share
            satterthwaite_sum = satterthwaite_sum + np.diag(share) ** 2 / freedom
    variance = np.diag(covariance).clip(0)
    degrees = variance**2 / np.maximum(satterthwaite_sum, np.finfo(float).tiny)
    t = stdtrit(degrees.clip(1, _AS_GOOD_AS_NORMAL), 0.975)
    half_width = np.where(unidentifiable[:wanted], np.inf, t * np.sqrt(variance))
    return Uncertainty((covariance + covariance.T) / 2, half_width)


def _pseudo_inverse(information: Array) -> tuple[Array, Mask]:
    """And which unknowns have a part in the null space. It is scaled first, so units drop out."""
    diagonal = np.diag(information)
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scale = np.outer(size, size)
    eigenvalues, vectors = np.linalg.eigh(information / scale)
    regular = eigenvalues > _SINGULAR * eigenvalues[-1]
    inverse = (vectors[:, regular] / eigenvalues[regular]) @ vectors[:, regular].T / scale
    return inverse, np.linalg.norm(vectors[:, ~regular], axis=1) > _IN_NULL_SPACE


def _octaves(table: Array) -> list[Array]:
    edges = _LOWEST_BAND * 2 ** np.arange(len(table).bit_length())
    edges = edges[(1 + _SHORTEST_LAST_BAND) * edges < len(table)]
    return np.split(dct(table, axis=0, norm="ortho"), edges)


def _share_of_covariance(band: Array, inverse: Array, wanted: int) -> tuple[Array, float]:
    """M^-1 J_b' R_b J_b M^-1, and the degrees of freedom that R_b was estimated with."""
    J, residuals = band[:, :, :-1], band[:, :, -1]
    influence = J @ inverse
    leverage = np.einsum("fsi,fsi->s", influence, J)  # by sensor
    freedom = np.maximum(len(band) - _LEVERAGE_FACTOR * leverage, 1)
    R = residuals.T @ residuals / np.sqrt(np.outer(freedom, freedom))
    if len(band) < _LOWEST_BAND:  # too short to claim less than the stated sensor noise
        R += np.diag(np.maximum(1 - np.diag(R), 0))
    on_wanted = influence[:, :, :wanted]
    return np.tensordot(on_wanted, R @ on_wanted, axes=([0, 1], [0, 1])), freedom.min()
