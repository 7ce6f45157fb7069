"""What a model of the inputs alone leaves unexplained, as a random process with a memory.

With that as states, a late or sparse reading corrects the estimate for as long as errors last,
and the band narrows after it and widens again.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

from estimators.arrays import Array
from estimators.identification.regressors import lagged

_HIGHEST_ORDER = 6
_WORTH_AN_ORDER = 0.98  # times the variance of one step
_FEWEST_WINDOWS = 100  # of unbroken steps, to fit an autoregression to
_LEAST_SHARE = 1e-8  # of the variance, that is new in each step
_MOST_RESULTS = 3000  # of a sparse output; more would only be slower


@dataclass(frozen=True)
class Residual:
    """z+ = Phi z + noise on the last state;  r = C z + white noise. Each z has an sd of 1."""

    Phi: Array
    noise: float
    C: Array
    white_sd: float = 0.0


def residual_model(
    ticks: NDArray[np.int_], errors: Array, blocks: list[NDArray[np.int_]]
) -> Residual:
    """Each of the `blocks` of errors comes from another fit, so they jump between blocks."""
    windows: list[Array] = []
    for block in blocks:
        if len(block) > _HIGHEST_ORDER:
            rows = lagged(errors[block, None], range(_HIGHEST_ORDER + 1), _HIGHEST_ORDER)
            spans = ticks[block][_HIGHEST_ORDER:] - ticks[block][:-_HIGHEST_ORDER]
            windows.extend(rows[spans == _HIGHEST_ORDER])
    is_dense = len(windows) >= max(_FEWEST_WINDOWS, len(errors) / 2)
    found = _autoregression(np.array(windows)) if is_dense else None
    return found or _slow_and_white(ticks[-_MOST_RESULTS:], errors[-_MOST_RESULTS:])


def _autoregression(windows: Array) -> Residual | None:
    """Each row is an error and those before it. None if no order is stable."""
    best, least_variance = None, np.inf
    for order in range(1, _HIGHEST_ORDER + 1):
        now, past = windows[:, 0], windows[:, order:0:-1]
        a = np.linalg.lstsq(past, now)[0]
        variance = float(max(np.mean((now - past @ a) ** 2), _LEAST_SHARE * np.mean(now**2)))
        A = np.vstack([np.eye(order)[1:], a])  # on the last errors, the oldest first
        if 0 < variance < _WORTH_AN_ORDER * least_variance and abs(np.linalg.eigvals(A)).max() < 1:
            best, least_variance = A, variance
    if best is None:
        return None
    # A plant file's states start independent, so these are made so.
    Q = np.diag(np.eye(len(best))[-1] * least_variance)
    L = np.linalg.cholesky(solve_discrete_lyapunov(best, Q))
    Phi = np.asarray(np.linalg.solve(L, best @ L), float)
    return Residual(Phi, float(least_variance**0.5 / L[-1, -1]), L[-1])


def _slow_and_white(ticks: NDArray[np.int_], errors: Array) -> Residual:
    """The likeliest share and memory of a first-order part, by a Kalman filter for each pair."""
    sd, gaps = float(np.sqrt(np.mean(errors**2))) or _LEAST_SHARE, np.diff(ticks, prepend=ticks[0])
    memories = np.geomspace(np.median(gaps[1:]), max(np.ptp(ticks) / 4, gaps.max()), 15)
    shares = [0.001, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999]
    memory, share = (grid.ravel() for grid in np.meshgrid(memories, shares))
    x, P, deviance = np.zeros(len(share)), share, np.zeros(len(share))
    for gap, error in zip(gaps, errors / sd, strict=True):
        decay = np.exp(-gap / memory)
        x, P = decay * x, decay**2 * P + (1 - decay**2) * share
        S = P + 1 - share
        deviance += (error - x) ** 2 / S + np.log(S)
        x, P = x + P / S * (error - x), P - P**2 / S
    best = deviance.argmin()
    pole = np.exp(-1 / memory[best])
    slow_sd, white_sd = sd * np.sqrt([share[best], 1 - share[best]])
    return Residual(np.array([[pole]]), float(np.sqrt(1 - pole**2)), np.array([slow_sd]), white_sd)
