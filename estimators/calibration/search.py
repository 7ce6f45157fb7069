"""Minimising a negative log-likelihood over the logarithms of noise settings.

Far from its optimum a setting has no slope to follow. So a coarse search along each axis
alternates with Fisher's scoring: Newton's method, with the curvature taken as the information

    I = sum over prediction errors e of  (de de' / sd^2 + 2 d(log sd) d(log sd)')

where d is the slope by the settings (Harvey, Forecasting, Structural Time Series Models and the
Kalman Filter, 1989, 3.4). The passes that give the cost's slope give I as well.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from estimators.arrays import Array

_NEAR, _FAR = np.log([5, 30])  # the coarse search's steps
_WORTH_A_DESCENT = 30  # tolerances that a later coarse search must gain
_MAX_ROUNDS, _MAX_ITERATIONS = 12, 25
# A finite difference is this share of the setting's standard error, within limits: the cost is
# slightly rough, from the integrator's choice of step.
_DIFFERENCE_IN_SD, _NARROWEST, _WIDEST = 0.02, 1e-5, 1e-2
_LONGEST_MOVE = 1.5  # in one iteration; the information says little about further away
_LEAST_INFORMATION = 1e-3  # keeps a setting that has no effect where it is
_MOST_DOUBLINGS, _MOST_HALVINGS = 4, 6


@dataclass(frozen=True)
class Evaluation:
    cost: float
    errors: Array
    """A fair sample of the prediction errors; NaN for none."""
    sd: Array
    weights: Array
    """How many times each counts in the cost."""


Evaluate = Callable[[Array], Evaluation]
Point = tuple[Array, Evaluation]


def minimise(
    evaluate: Evaluate, x: Array, low: Array, high: Array, first_direction: Array, tolerance: float
) -> Array:
    """From `x`, within the bounds. The coarse search tries `first_direction` before the axes."""
    best = evaluate(x)
    for round_ in range(_MAX_ROUNDS):
        before = best.cost
        for direction in (first_direction, *np.eye(len(x))):
            x, best = _coarse_search(evaluate, (x, best), direction, low, high, tolerance)
        if round_ > 0 and best.cost > before - _WORTH_A_DESCENT * tolerance:
            break
        x, best = _descend(evaluate, (x, best), low, high, tolerance)
    return x


def _coarse_search(
    evaluate: Evaluate, start: Point, direction: Array, low: Array, high: Array, tolerance: float
) -> Point:
    """The best of two steps either way. The far one is spared if the near one is clearly worse."""
    points = [start]
    for way in (-direction, direction):
        for length in (_NEAR, _FAR):
            trial = np.clip(start[0] + length * way, low, high)
            points.append((trial, evaluate(trial)))
            if points[-1][1].cost > start[1].cost + tolerance:
                break
    return min(points, key=lambda point: point[1].cost)


def _descend(evaluate: Evaluate, start: Point, low: Array, high: Array, tolerance: float) -> Point:
    x, here = start
    differences = np.full(len(x), np.sqrt(_NARROWEST * _WIDEST))
    for _ in range(_MAX_ITERATIONS):
        slope, information = _slope_and_information(evaluate, (x, here), differences)
        if not np.isfinite(information + slope).all():
            break
        standard_errors = 1 / np.sqrt(np.diag(information))
        differences = np.clip(_DIFFERENCE_IN_SD * standard_errors, _NARROWEST, _WIDEST)

        # With I = L L', the quadratic model of the cost is |L' move + L^-1 slope|^2 / 2.
        L = np.linalg.cholesky(information)
        room = (np.maximum(low - x, -_LONGEST_MOVE), np.minimum(high - x, _LONGEST_MOVE))
        move = lsq_linear(L.T, -np.linalg.solve(L, slope), room, "bvls").x

        before = here.cost
        x, here = _best_along(evaluate, (x, here), move, low, high)
        if here.cost > before - tolerance:
            break
    return x, here


@np.errstate(all="ignore")
def _slope_and_information(evaluate: Evaluate, at: Point, steps: Array) -> tuple[Array, Array]:
    x, here = at
    rises, changes = [], []
    for step in np.diag(steps):
        there = evaluate(x + step)
        of_errors = (there.errors - here.errors) / here.sd
        of_sd = np.sqrt(2) * np.log(there.sd / here.sd)
        both = np.sqrt(here.weights) * np.stack([of_errors, of_sd])
        changes.append(np.where(np.isfinite(of_errors + of_sd), both, 0).ravel())
        rises.append(there.cost - here.cost)
    J = np.array(changes) / steps[:, None]
    information = J @ J.T
    information += np.diag(_LEAST_INFORMATION + 1e-9 * np.diag(information))
    # A forward difference also holds half a step's worth of the curvature.
    return np.array(rises) / steps - steps * np.diag(information) / 2, information


def _best_along(evaluate: Evaluate, start: Point, move: Array, low: Array, high: Array) -> Point:
    """The move is doubled while that helps, or else halved until it does."""

    def at(length: float) -> Point:
        trial = np.clip(start[0] + length * move, low, high)
        return trial, evaluate(trial)

    best = at(1)
    if best[1].cost < start[1].cost:
        for doublings in range(1, _MOST_DOUBLINGS + 1):
            further = at(2.0**doublings)
            if further[1].cost >= best[1].cost:
                break
            best = further
        return best
    for halvings in range(1, _MOST_HALVINGS + 1):
        nearer = at(0.5**halvings)
        if nearer[1].cost < start[1].cost:
            return nearer
    return start
