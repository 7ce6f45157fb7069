"""Moving-horizon estimation: the most probable path through the last samples, within bounds.

The path x and the noise w that drives it minimise

    w' Q^-1 w + v' R^-1 v,    subject to    x_0 = arrival + w_0,    x_k = f(x_k-1) + w_k,

where v is the readings' residual, and Q holds the arrival covariance and each interval's process
noise. Rao, Rawlings and Mayne, IEEE Trans. Automatic Control 48(2), 2003.

An EKF runs underneath. It judges the readings, keeps the covariance and is the fallback. Its state
before the window gives the arrival cost, and its states within are where the search starts.

The search is Gauss-Newton with a line search. Q may be singular, so w is kept as Q times the
constraints' multipliers. Between iterations the constraints need not hold, so a step is judged by
the cost plus a penalty on their defects: the l1 merit function of Nocedal and Wright, Numerical
Optimization, 18.3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import project
from estimators.filters.ekf import Ekf
from estimators.model.angles import shortest, wraps
from estimators.model.equations import Model
from estimators.model.noise import Noise

_CONVERGED_IN_SD = 1e-2  # the iteration after that would move far less again
_STEP_LENGTHS = 0.5 ** np.arange(10)  # of a Gauss-Newton step, tried in turn
_SUFFICIENT_DECREASE = 0.1  # the share of its predicted decrease that a step must deliver
_SAME_COST = 1e-2
_ROUNDING = 1e-12  # added to variances as a share, it keeps a covariance from being singular


@dataclass(frozen=True)
class Window:
    """Vectors run through the window's samples, time after time."""

    filtered: Array
    """The filter's means: first the arrival, and then one for each sample."""
    arrival_covariance: Array
    readings: Array
    """NaN where none was fused."""


class AlongPath(NamedTuple):
    """The model along one path, a block for each sample."""

    ends: Array
    """f of the state before."""
    Phi: Array
    Q: Array
    expected: Array
    H: Array


@dataclass(frozen=True)
class _Linearised:
    path: Array
    defect: Array
    """Where the model puts each state, from the one before, less where the path has it."""
    transition: Array
    """How a change of each state moves that one and all later ones."""
    Q: Array
    residual: Array
    H: Array


@dataclass(frozen=True)
class _Step:
    path: Array
    multipliers: Array
    residual: Array
    converged: bool


class Mhe(Ekf):
    iterates = False  # its own search does that, over the whole window

    def __init__(self, model: Model) -> None:
        from scipy.linalg.lapack import dtrtri  # a service with an EKF does without SciPy

        super().__init__(model)
        self.horizon = model.plant.estimator.horizon
        self._invert_triangle = dtrtri
        self._wraps = {j: wrap for j, wrap in enumerate(wraps(model.plant)) if wrap}
        self._bounds = [np.tile(bound, self.horizon + 1) for bound in model.bounds]
        self._R = np.kron(np.eye(self.horizon), Noise.of(model.plant).measurement.full())

    @np.errstate(all="ignore")
    def solve(self, window: Window, evaluate: Callable[[Array], AlongPath | None]) -> Array | None:
        """The newest state of the best path; None if it is not found."""
        n, size = self.model.order, len(window.filtered)
        arrival, fused = window.filtered[:n], np.isfinite(window.readings)

        def linearise(path: Array) -> _Linearised | None:
            along = evaluate(path)
            if along is None:
                return None
            constraints, Q = np.eye(size), np.zeros((size, size))
            constraints[n:, :-n] -= along.Phi
            Q[:n, :n], Q[n:, n:] = window.arrival_covariance, along.Q
            defect = np.concatenate([arrival, along.ends]) - path
            transition, _ = self._invert_triangle(constraints, lower=True, unitdiag=True)
            residual = window.readings - along.expected
            for j, wrap in self._wraps.items():
                of_sensor = slice(j, None, len(self.model.plant.measurements))
                residual[of_sensor] = shortest(residual[of_sensor], wrap)
            return _Linearised(path, defect, transition, Q, residual[fused], along.H[fused])

        R, iterations = self._R[fused][:, fused], self.model.plant.estimator.iterations
        try:
            path = _best_path(window.filtered, linearise, R, self._bounds, iterations)
        except np.linalg.LinAlgError:
            return None
        return None if path is None else path[-n:]


def _best_path(
    start: Array,
    linearise: Callable[[Array], _Linearised | None],
    R: Array,
    bounds: list[Array],
    iterations: int,
) -> Array | None:
    """None unless it converges, at no more cost than `start`."""
    first = linearise(start)
    if first is None:
        return None
    R_inverse = np.linalg.inv(R + np.diag(_ROUNDING * np.diag(R)))
    here, multipliers, penalty = first, np.zeros(len(start)), np.zeros(len(start))

    def cost(w: Array, multipliers: Array, v: Array) -> float:
        return float(w @ multipliers + v @ R_inverse @ v)

    def merit(at: _Linearised, multipliers: Array) -> float:
        w = here.Q @ multipliers
        return cost(w, multipliers, at.residual) + float(penalty @ abs(at.defect + w))

    for _ in range(iterations):
        step = _gauss_newton(here, R, bounds)
        predicted_cost = cost(here.Q @ step.multipliers, step.multipliers, step.residual)
        if step.converged:
            cost_of_start = cost(first.defect, _weighted_defect(first), first.residual)
            return step.path if predicted_cost <= cost_of_start + _SAME_COST else None

        least_penalty = 2 * abs(step.multipliers)  # for the step to go downhill
        penalty = np.maximum(least_penalty, (penalty + least_penalty) / 2)  # Powell's rule
        merit_here = merit(here, multipliers)
        for length in _STEP_LENGTHS:
            trial = linearise(step.path + (1 - length) * (here.path - step.path))
            trial_multipliers = multipliers + length * (step.multipliers - multipliers)
            required = merit_here - _SUFFICIENT_DECREASE * length * (merit_here - predicted_cost)
            if trial and merit(trial, trial_multipliers) <= required:
                here, multipliers = trial, trial_multipliers
                break
        else:
            return None
    return None


def _gauss_newton(at: _Linearised, R: Array, bounds: list[Array]) -> _Step:
    """Condition the Gaussian over the whole path on all readings, and project it onto bounds."""
    shift = at.transition @ at.defect  # to the path that needs no noise
    P = at.transition @ at.Q @ at.transition.T
    PHt = P @ at.H.T
    S_inverse = np.linalg.inv(at.H @ PHt + R)
    K = PHt @ S_inverse
    innovation = at.residual - at.H @ shift
    unbounded = at.path + shift + K @ innovation
    P += np.diag(_ROUNDING * np.diag(P)) - K @ PHt.T
    path = project(unbounded, P, *bounds)

    gradient = at.H.T @ (S_inverse @ innovation)  # by the readings, and then by the bounds
    active = (path == bounds[0]) | (path == bounds[1])
    if active.any():
        bound_multipliers = np.linalg.solve(P[active][:, active], (path - unbounded)[active])
        gradient -= at.H.T @ (K[active].T @ bound_multipliers)
        gradient[active] += bound_multipliers
    move = path - at.path
    converged = abs(move) <= _CONVERGED_IN_SD * np.sqrt(np.diag(P)) + _ROUNDING * abs(path)
    return _Step(path, at.transition.T @ gradient, at.residual - at.H @ move, bool(converged.all()))


def _weighted_defect(at: _Linearised) -> Array:
    """Q^-1 defect; very large where the path needs noise that the plant does not have."""
    floor = _ROUNDING * np.diag(at.Q) + (_ROUNDING * at.path) ** 2 + np.finfo(float).tiny ** 0.5
    return np.asarray(np.linalg.solve(at.Q + np.diag(floor), at.defect), float)
