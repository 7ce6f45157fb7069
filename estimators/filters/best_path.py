"""The most probable path through a window of samples, by Gauss-Newton with a line search.

The path x and the noise w that drives it minimise the cost

    w' S^-1 w + v' R^-1 v,    subject to    x_0 = arrival + w_0,    x_k = f(x_k-1) + w_k,

within bounds, where v is the readings' residual. S holds the arrival covariance and each
interval's Q. It may be singular, so w is kept as S times the constraints' multipliers.

Between rounds the constraints need not hold. A step is therefore judged by the cost plus a
penalty on their defects: the l1 merit function of Nocedal and Wright, Numerical Optimization, 18.3.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import project

_SETTLED = 1e-2  # standard deviations; the round after that would move far less again
_SHARES = 0.5 ** np.arange(10)  # of a Gauss-Newton step, tried in turn
_SUFFICIENT = 0.1  # the share of its promised decrease that a step must deliver
_SAME_COST = 1e-2
_NUDGE = 1e-12  # of a variance, to keep a covariance from being singular


@dataclass(frozen=True)
class Linearised:
    """A window about one path. Vectors run through its states, time after time."""

    path: Array
    defect: Array
    """Where the model puts each state, from the one before, less where the path has it."""
    transition: Array
    """How a change of each state moves that one and all later ones."""
    S: Array
    residual: Array
    H: Array


@dataclass(frozen=True)
class _Step:
    path: Array
    multipliers: Array
    residual: Array
    settled: bool


def best_path(
    start: Array,
    linearise: Callable[[Array], Linearised | None],
    R: Array,
    bounds: list[Array],
    rounds: int,
) -> Array | None:
    """None unless it settles, at no more cost than `start`. Raises LinAlgError."""
    if (first := linearise(start)) is None:
        return None
    weights = np.linalg.inv(R + np.diag(_NUDGE * np.diag(R)))
    here, multipliers, penalty = first, np.zeros(len(start)), np.zeros(len(start))

    def cost(noise: Array, multipliers: Array, residual: Array) -> float:
        return float(noise @ multipliers + residual @ weights @ residual)

    def merit(at: Linearised, multipliers: Array) -> float:
        noise = here.S @ multipliers
        return cost(noise, multipliers, at.residual) + float(penalty @ abs(at.defect + noise))

    for _ in range(rounds):
        step = _gauss_newton(here, R, bounds)
        promised = cost(here.S @ step.multipliers, step.multipliers, step.residual)
        if step.settled:
            at_start = cost(first.defect, _weighted_defect(first), first.residual)
            return step.path if promised <= at_start + _SAME_COST else None

        least = 2 * abs(step.multipliers)  # for the step to go downhill
        penalty = np.maximum(least, (penalty + least) / 2)  # Powell's rule
        before = merit(here, multipliers)
        for share in _SHARES:
            trial = linearise(step.path + (1 - share) * (here.path - step.path))
            blend = multipliers + share * (step.multipliers - multipliers)
            if trial and merit(trial, blend) <= before - _SUFFICIENT * share * (before - promised):
                here, multipliers = trial, blend
                break
        else:
            return None
    return None


def _gauss_newton(at: Linearised, R: Array, bounds: list[Array]) -> _Step:
    """Condition the Gaussian over the whole path on all readings, and project it onto bounds."""
    shift = at.transition @ at.defect
    P = at.transition @ at.S @ at.transition.T
    PHt = P @ at.H.T
    inverse = np.linalg.inv(at.H @ PHt + R)
    K, innovation = PHt @ inverse, at.residual - at.H @ shift
    free = at.path + shift + K @ innovation
    P += np.diag(_NUDGE * np.diag(P)) - K @ PHt.T
    path = project(free, P, *bounds)

    pull = at.H.T @ (inverse @ innovation)  # on each state, by the readings and then the bounds
    if (held := (path == bounds[0]) | (path == bounds[1])).any():
        force = np.linalg.solve(P[held][:, held], (path - free)[held])
        pull -= at.H.T @ (K[held].T @ force)
        pull[held] += force
    move = path - at.path
    settled = (abs(move) <= _SETTLED * np.sqrt(np.diag(P)) + 1e-12 * abs(path)).all()
    return _Step(path, at.transition.T @ pull, at.residual - at.H @ move, bool(settled))


def _weighted_defect(at: Linearised) -> Array:
    """S^-1 defect; very large where the path needs noise that the plant does not have."""
    floor = _NUDGE * np.diag(at.S) + (_NUDGE * at.path) ** 2 + np.finfo(float).tiny ** 0.5
    return np.asarray(np.linalg.solve(at.S + np.diag(floor), at.defect), float)
