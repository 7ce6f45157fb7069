"""Minimising a cost over the logarithms of noise settings.

Far from its optimum a setting has no slope to follow. So a coarse search along each axis
alternates with L-BFGS-B (Byrd, Lu, Nocedal and Zhu, SIAM J. Sci. Comput. 16, 1995).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from estimators.arrays import Array

Cost = Callable[[Array], float]

_COARSE_STEPS = np.log([1 / 30, 1 / 5, 5, 30])
_WORTH_A_DESCENT = 30  # tolerances that a later coarse search must gain
_MAX_ROUNDS, _MAX_ITERATIONS = 12, 25
# Finite differences are wide, as the integrator's choice of step makes the cost slightly rough.
_SLOPE_STEP, _CURVATURE_STEP, _CURVATURE_STEP_SQUARED = 1e-3, 0.2, 0.04
_CURVATURES = (1, 1e12)  # beyond these the cost is flat, or the filter has broken down


def minimise(
    cost: Cost, x: Array, low: Array, high: Array, first_direction: Array, tolerance: float
) -> Array:
    """From `x`, within the bounds. The coarse search tries `first_direction` before the axes."""
    least = cost(x)
    for round_ in range(_MAX_ROUNDS):
        before = least
        for direction in (first_direction, *np.eye(len(x))):
            for trial in np.clip(x + np.outer(_COARSE_STEPS, direction), low, high):
                found = cost(trial)
                if found < least:
                    x, least = trial, found
        if round_ > 0 and least > before - _WORTH_A_DESCENT * tolerance:
            break
        trial = _descend(cost, x, least, low, high, tolerance)
        found = cost(trial)
        if found < least:
            x, least = trial, found
    return x


def _descend(cost: Cost, x: Array, at_x: float, low: Array, high: Array, tolerance: float) -> Array:
    # A sensor's noise is a thousand times sharper than a drift; scaling by curvature evens that.
    steps = _CURVATURE_STEP * np.eye(len(x))
    differences = np.array([cost(x + step) + cost(x - step) - 2 * at_x for step in steps])
    scale = np.sqrt(np.clip(differences / _CURVATURE_STEP_SQUARED, *_CURVATURES))
    # At a curvature of 1, a slope g promises a gain of g^2 / 2. That alone ends the descent.
    options: Any = {
        "eps": _SLOPE_STEP,
        "gtol": tolerance**0.5,
        "ftol": 1e-12,
        "maxiter": _MAX_ITERATIONS,
    }

    def scaled_cost(z: Array) -> float:
        return cost(z / scale) - at_x

    bounds = Bounds(low * scale, high * scale)
    found = minimize(scaled_cost, x * scale, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(found.x / scale)
