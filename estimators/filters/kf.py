"""The Kalman filter, on the model linearised once about its operating point.

    predict    x = Phi x + Gamma u         P = Phi P Phi' + Q
    correct    K = P C' (C P C' + R)^-1    x = x + K (y - C x - D u)

Kalman, "A new approach to linear filtering and prediction problems", J. Basic Eng. 82(1), 1960.
"""

from estimators.analysis.observer_design import stationary_gain
from estimators.arrays import Array
from estimators.filters.ekf import Ekf
from estimators.filters.luenberger import Luenberger
from estimators.model.linear import Linear


class KalmanFilter(Ekf):
    """On a linear model, the EKF's `predict` and `correct` are these very equations."""


class StationaryKalmanFilter(Luenberger):
    """An observer whose fixed gain is the one that K settles to, from the Riccati equation."""

    def design_gain(self, linear: Linear) -> Array:
        return stationary_gain(linear)
