"""Lagged regressors, and ridge regression on them (Hoerl and Kennard, Technometrics 12, 1970)."""

import numpy as np

from estimators.arrays import Array

RANK_TOLERANCE = 1e-10  # of the largest singular value; a smaller one is rounding error
_NOISE_PER_ERROR, _MAX_INPUT_NOISE = 3, 0.02  # see `assumed_input_noise`


def lagged(signals: Array, lags: range, first: int) -> Array:
    """From row `first` on, the signals at each of these delays side by side."""
    if not lags:
        return signals[first:, :0]
    return np.hstack([signals[first - lag : len(signals) - lag] for lag in lags])


def assumed_input_noise(one_step_error: float) -> float:
    """The sd of white noise to suppose on the inputs. Both are relative to their signal's sd.

    A smooth input says nothing about fast changes, where plain least squares then invents huge
    gains. This holds them down, and is too small to matter where the input has steps.
    """
    return min(_NOISE_PER_ERROR * one_step_error, _MAX_INPUT_NOISE)


def ridge(regressors: Array, targets: Array, noise: Array) -> Array:
    """Minimises |targets - regressors b|^2 + N |noise b|^2 over b, for N rows.

    That is least squares as if each regressor had white noise of that sd on it.
    """
    regressors = np.vstack([regressors, np.diag(noise * np.sqrt(len(regressors)))])
    targets = np.pad(targets, ((0, len(noise)), (0, 0)))
    return np.asarray(np.linalg.lstsq(regressors, targets, rcond=RANK_TOLERANCE)[0], float)
