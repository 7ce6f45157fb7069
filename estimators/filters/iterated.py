"""The iterated EKF's correction, for the rare step in which a sensor's slope changes on the way.

From a vague prior, the plain correction follows the slope at the prior a long way, ends in the
wrong place, and is sure of it. This searches for the most probable state, by Gauss-Newton steps

    x = prior + P a,    a = H' (H P H' + R)^-1 (y - h(x) + H (x - prior))

that are halved until the cost a' P a + e' R^-1 e falls. The covariance has the slope at the end.
Bell and Cathey, IEEE Trans. Automatic Control 38(2), 1993.
"""

from collections.abc import Callable

import numpy as np

from estimators.arrays import Array
from estimators.filters.interface import Gaussian

_STEP_LENGTHS = 0.5 ** np.arange(12)
_CONVERGED = 1e-4  # a fall in cost, where 1 is a move of one sd
_ROUNDING = 1e-12  # added to variances as a share, it keeps R from being singular


def iterated_correction(
    prior: Gaussian, residual: Callable[[Array], tuple[Array, Array]], R: Array, iterations: int
) -> Gaussian:
    """`residual` gives e = y - h(x) and H, of the sensors that are fused. Raises LinAlgError."""
    start, P = prior
    R_inverse = np.linalg.inv(R + np.diag(_ROUNDING * np.diag(R)))
    a = np.zeros(len(start))
    e, H = residual(start)
    cost = e @ R_inverse @ e
    for _ in range(iterations):
        step = H.T @ np.linalg.solve(H @ P @ H.T + R, e + H @ P @ a) - a
        for length in _STEP_LENGTHS:
            trial = a + length * step
            trial_e, trial_H = residual(start + P @ trial)
            fall = cost - (trial @ P @ trial + trial_e @ R_inverse @ trial_e)
            if fall > 0:
                a, e, H, cost = trial, trial_e, trial_H, cost - fall
                break
        if not fall > _CONVERGED:
            break
    K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    A = np.eye(len(start)) - K @ H
    return Gaussian(start + P @ a, A @ P @ A.T + K @ R @ K.T)
