"""The unscented Kalman filter, with alpha = 1, beta = 2 and kappa = 0.

No weight is then negative, so covariances are sums of squares and stay positive. The
measurement is cast as a linear one with extra noise, which lets it share the EKF's update.
"""

import math
from collections.abc import Callable

import casadi as ca

from estimators.filters.ekf import Ekf, Motion
from estimators.model.equations import Symbol, function
from estimators.model.integration import bare_flow


class Ukf(Ekf):
    def predict(self, x: Symbol, P: Symbol, motion: Motion) -> tuple[Symbol, Symbol]:
        carry = bare_flow(self.model, motion.steps)
        root, _ = _roots(x.shape[0])(P)
        mean, slope, curvature = _transform(lambda X: carry(X, motion.u, motion.dt), x, root)
        return mean, slope @ slope.T + curvature

    def expect(self, x: Symbol, P: Symbol, u: Symbol, R: Symbol) -> tuple[Symbol, Symbol, Symbol]:
        if not self.model.plant.measurements:
            return super().expect(x, P, u, R)
        read = self.model.measure.slice("read", [0, 1], [0])
        root, inverse = _roots(x.shape[0])(P)
        mean, slope, curvature = _transform(lambda X: read(X, u), x, root)
        return mean, slope @ inverse, R + curvature


def _transform(
    f: Callable[[Symbol], Symbol], x: Symbol, root: Symbol
) -> tuple[Symbol, Symbol, Symbol]:
    """Over the points x +/- sqrt(n) root: f's mean, its slope along root, and what that misses."""
    n = x.shape[0]
    reach = math.sqrt(n) * ca.densify(root)
    around = ca.repmat(x, 1, n)
    points = ca.horzcat(x, around + reach, around - reach)
    images = f(points)
    centre = images[:, 0]
    plus = images[:, 1 : n + 1]
    minus = images[:, n + 1 :]
    bend = (plus + minus) / 2 - ca.repmat(centre, 1, n)
    shift = ca.sum2(bend) / n
    bend -= ca.repmat(shift, 1, n)
    slope = (plus - minus) / (2 * math.sqrt(n))
    return centre + shift, slope, bend @ bend.T / n + 2 * shift @ shift.T


def _roots(n: int) -> ca.Function:
    """P -> its Cholesky factor, and the inverse of that."""
    P = ca.SX.sym("P", n, n)
    D, upper, _ = ca.ldl(ca.tril2symm(ca.tril(P)), False)
    lower = upper.T + ca.SX.eye(n)
    size = ca.sqrt(ca.fmax(D, 1e-15 * ca.diag(P)))
    inverse = ca.diag(1 / size) @ ca.solve(lower, ca.SX.eye(n))
    return function("roots", [P], [lower @ ca.diag(size), inverse])
