"""The unscented Kalman filter, with alpha = 1, beta = 2 and kappa = 0.

The sigma points are x and x +/- sqrt(n) L, where L L' = P. No weight is then negative, so
covariances are sums of squares and stay positive. Passed through a function they give its mean,
and its covariance in two parts: that of the best straight line, and what that line misses.

    predict    x = mean of f(points)       P = covariance of f(points) + Q
    correct    e = y - mean of h(points)   S = H P H' + R + what the line H misses
               K = P H' S^-1
               x = x + K e                 P in Joseph's form, which equals P - K S K'

Wan and van der Merwe, "The unscented Kalman filter for nonlinear estimation" (2000). For the
straight line, Lefebvre, Bruyninckx and De Schutter, IEEE Trans. Automatic Control 47(8), 2002.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca

from estimators.filters.covariance import inverse_and_likelihood, joseph_form
from estimators.filters.interface import Correction, Gate, Gaussian
from estimators.model.angles import shortest_by_row, wraps
from estimators.model.equations import Model
from estimators.model.symbols import Symbol, function
from estimators.model.transition import Transition

_BETA = 2  # the best for a Gaussian
_LEAST_PIVOT = 1e-15  # of its variance; a smaller one is rounding


class Ukf:
    fuses_readings = True

    def __init__(self, model: Model) -> None:
        self.model = model
        self._cholesky = _cholesky(model.order)

    def predict(self, posterior: Gaussian, transition: Transition) -> Gaussian:
        L, _ = self._cholesky(posterior.covariance)
        x, slope, missed = _unscented_transform(transition.propagate, posterior.mean, L)
        P = slope @ slope.T + missed + transition.Q
        return Gaussian(x, P)

    def correct(self, prior: Gaussian, u: Symbol, R: Symbol, gate: Gate) -> Correction:
        x, P = prior
        if self.model.plant.measurements:
            L, L_inverse = self._cholesky(P)
            expected, slope, missed = _unscented_transform(partial(self._readings, u=u), x, L)
            H, R = slope @ L_inverse, R + missed
        else:
            expected, H = self.model.measure(x, u)
        PHt = P @ H.T
        S = H @ PHt + R
        innovation = gate(expected, S)

        S_inverse, log_likelihood = inverse_and_likelihood(S, innovation)
        K = PHt @ S_inverse
        x = x + K @ innovation.value
        P = joseph_form(P, PHt, H, R, K)
        return Correction(Gaussian(x, P), log_likelihood)

    def _readings(self, points: Symbol, u: Symbol) -> Symbol:
        """At each point. An angle whose formula wraps, as `atan2` does, is joined up again.

        One that counts turns must be left so, however far apart the points lie. The tangent at the
        first point tells the two apart.
        """
        readings = self.model.measure.slice("h", [0, 1], [0])(points, u)
        turns = wraps(self.model.plant)
        if not any(turns):
            return readings
        centre = ca.repmat(readings[:, 0], 1, points.shape[1])
        _, H = self.model.measure(points[:, 0], u)
        tangent = centre + H @ (points - ca.repmat(points[:, 0], 1, points.shape[1]))
        joined = centre + shortest_by_row(readings - centre, turns)
        return ca.if_else(ca.fabs(readings - tangent) < ca.fabs(joined - tangent), readings, joined)


class _Transformed(NamedTuple):
    mean: Symbol
    slope: Symbol
    """Along each column of L."""
    missed: Symbol
    """The covariance that the slope leaves unexplained."""


def _unscented_transform(f: Callable[[Symbol], Symbol], x: Symbol, L: Symbol) -> _Transformed:
    n = x.shape[0]
    offsets = math.sqrt(n) * ca.densify(L)
    repeated = ca.repmat(x, 1, n)
    images = f(ca.horzcat(x, repeated + offsets, repeated - offsets))
    centre, plus, minus = images[:, 0], images[:, 1 : n + 1], images[:, n + 1 :]

    slope = (plus - minus) / (2 * math.sqrt(n))
    curvature = (plus + minus) / 2 - ca.repmat(centre, 1, n)
    bias = ca.sum2(curvature) / n  # of the mean, from f(x)
    scatter = curvature - ca.repmat(bias, 1, n)
    return _Transformed(centre + bias, slope, scatter @ scatter.T / n + _BETA * bias @ bias.T)


def _cholesky(n: int) -> ca.Function:
    """P -> L with L L' = P, and the inverse of L."""
    P = ca.SX.sym("P", n, n)
    D, upper, _ = ca.ldl(ca.tril2symm(ca.tril(P)), False)
    unit_lower = upper.T + ca.SX.eye(n)
    roots = ca.sqrt(ca.fmax(D, _LEAST_PIVOT * ca.diag(P)))
    inverse = ca.diag(1 / roots) @ ca.solve(unit_lower, ca.SX.eye(n))
    return function("cholesky", [P], [unit_lower @ ca.diag(roots), inverse])
