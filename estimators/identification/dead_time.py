"""Finding a dead time: that with which a first-order lag of each input best gives the outputs."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from estimators.arrays import Array

_LONGEST, _SHARE_OF_LOG = 400, 0.1  # steps; a longer one would leave too little to compare
_COMPARED_ROWS = 3000
_FASTEST, _COARSE = 0.2, 12  # so many time constants are tried, from this many steps up
_FINE = 0.01  # the share to which the best of them is then refined


def dead_time(u: Array, y: Array) -> int:
    """Steps before an input acts: 1 if it acts as soon as a state can."""
    longest = max(min(_LONGEST, int(_SHARE_OF_LOG * len(u))), 1)
    rows = np.arange(longest, len(u), 1 + len(u) // _COMPARED_ROWS)
    u, targets = (u - u[0]) / u.std(axis=0), y[rows] - y[rows].mean(axis=0)

    def best_delay(log_time_constant: float) -> tuple[float, int]:
        """The log of what is left unexplained, and the delay."""
        lagged = lfilter([1], [1, -np.exp(-1 / np.exp(log_time_constant))], u, axis=0)
        regressors = np.column_stack([lagged, np.ones(len(u))])
        found = []
        for delay in range(1, longest + 1):
            X = regressors[rows - delay]
            errors = targets - X @ np.linalg.lstsq(X.T @ X, X.T @ targets)[0]
            found.append((float(np.log(np.sum(errors**2, axis=0) + 1e-300).sum()), delay))
        return min(found)

    coarse = np.linspace(np.log(_FASTEST), np.log(len(u) / 2), _COARSE)
    best, spacing = min(coarse, key=best_delay), coarse[1] - coarse[0]
    nearby = (best - spacing, best + spacing)
    fine = minimize_scalar(lambda at: best_delay(at)[0], bounds=nearby, options={"xatol": _FINE})
    return best_delay(fine.x)[1]
