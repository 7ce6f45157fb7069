"""The extended Rauch-Tung-Striebel smoother: each estimate also uses the readings after it.

Backwards from the last filtered estimate, with xs and Ps the smoothed ones of the next sample:

    G = P Phi' (Phi P Phi' + Q)^-1
    x = x + G (xs - f(x))          P = (I - G Phi) P (I - G Phi)' + G (Q + Ps) G'

The last is the usual P + G (Ps - Phi P Phi' - Q) G' as a sum of squares.
Rauch, Tung and Striebel, AIAA Journal 3(8), 1965.
"""

import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import project
from estimators.filters.covariance import ROUNDING_MARGIN
from estimators.filters.interface import Gaussian
from estimators.model.equations import Model


class Smoother:
    def __init__(self, model: Model) -> None:
        self._bounds, self._variance_floor = model.bounds, model.variance_floor

    def step_back(
        self, filtered: Gaussian, smoothed_next: Gaussian, predicted: Array, Phi: Array, Q: Array
    ) -> Gaussian:
        """`predicted` is f of the filtered mean."""
        x, P = filtered
        P_predicted = Phi @ P @ Phi.T + Q
        P_predicted += np.diag(ROUNDING_MARGIN * np.diag(P_predicted) + self._variance_floor)
        G = np.linalg.solve(P_predicted, Phi @ P).T
        x = x + G @ (smoothed_next.mean - predicted)
        A = np.eye(len(x)) - G @ Phi
        P = A @ P @ A.T + G @ (Q + smoothed_next.covariance) @ G.T
        return Gaussian(project(x, P, *self._bounds), P)
