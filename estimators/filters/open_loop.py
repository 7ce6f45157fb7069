"""The model alone: the EKF's prediction, and no correction. It shows what the sensors add."""

import casadi as ca

from estimators.filters.ekf import Ekf
from estimators.filters.interface import Correction, Gate, Gaussian
from estimators.model.symbols import Symbol


class OpenLoop(Ekf):
    fuses_readings = False

    def correct(self, prior: Gaussian, u: Symbol, R: Symbol, gate: Gate) -> Correction:
        expected, H = self.model.measure(prior.mean, u)
        S = H @ (prior.covariance @ H.T) + R
        gate(expected, S)  # the innovations are still reported
        return Correction(prior, log_likelihood=ca.MX(0))
