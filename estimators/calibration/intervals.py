"""The doubt about least-squares parameters when the residuals are correlated in time.

In a cosine transform, the residuals at different frequencies are nearly independent. Their
covariance is estimated octave by octave, less what the fit itself has absorbed there, and
each octave is charged as much as the parameters lean on it. Few low frequencies carry a slow
error, so the intervals use Student's t with Satterthwaite's degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from estimators.arrays import Array

_LOWEST_BAND = 7  # cosines


@dataclass(frozen=True)
class Doubt:
    covariance: Array
    half_width: Array
    """Of the 95 % intervals; infinite where the data says nothing."""


def doubt(series: list[Array], prior: Array, wanted: int) -> Doubt:
    """About the first `wanted` unknowns.

    Each of `series` is time by sensor by (sensitivities, residual), with no gaps. `prior` is
    the information about each unknown from elsewhere.
    """
    information = np.diag(prior)
    for table in series:
        J = table[:, :, :-1].reshape(-1, len(prior))
        information = information + J.T @ J
    size = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    strengths, directions = np.linalg.eigh(information / np.outer(size, size))
    seen = strengths > 1e-12 * strengths[-1]
    inverse = (directions[:, seen] / strengths[seen]) @ directions[:, seen].T / np.outer(size, size)
    blind = np.linalg.norm(directions[:wanted, ~seen], axis=1) > 1e-3

    covariance = inverse[:wanted] * prior @ inverse[:, :wanted]
    unsteadiness = np.zeros(wanted)
    for table in series:
        edges = _LOWEST_BAND * 2 ** np.arange(40)
        for band in np.split(dct(table, axis=0, norm="ortho"), edges[1.5 * edges < len(table)]):
            J, residuals = band[:, :, :-1], band[:, :, -1]
            influence = J @ inverse
            # A fit absorbs the strongest cosines, so its share counts more than once. On the
            # simulated heater, once covers 93 % and twice makes the sd a quarter too large.
            freedom = np.maximum(len(band) - 1.5 * np.einsum("fsi,fsi->s", influence, J), 1)
            power = residuals.T @ residuals / np.sqrt(np.outer(freedom, freedom))
            if len(band) < _LOWEST_BAND:  # too short to speak for itself
                power += np.diag(np.maximum(1 - np.diag(power), 0))
            own = influence[:, :, :wanted]
            share = np.tensordot(own, power @ own, axes=([0, 1], [0, 1]))
            covariance = covariance + share
            unsteadiness = unsteadiness + np.diag(share) ** 2 / freedom.min()
    variance = np.diag(covariance).clip(0)
    degrees = np.maximum(variance**2 / np.maximum(unsteadiness, 1e-300), 1)
    half_width = np.where(blind, np.inf, stdtrit(degrees.clip(max=1e6), 0.975) * np.sqrt(variance))
    return Doubt((covariance + covariance.T) / 2, half_width)
