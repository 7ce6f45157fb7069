"""The Luenberger observer: a linear model, and a fixed gain L that places the error's poles.

    predict    x = Phi x + Gamma u         P = Phi P Phi' + Q
    correct    x = x + L (y - C x - D u)   P = (I - L C) P (I - L C)' + L R L'

The estimate does not depend on P, which is kept for the bands and the gate.
Luenberger, "An introduction to observers", IEEE Trans. Automatic Control 16(6), 1971.
"""

import casadi as ca

from estimators.analysis.observer_design import placed_gain
from estimators.arrays import Array
from estimators.filters.covariance import inverse_and_likelihood, joseph_form, propagate
from estimators.filters.interface import Correction, Gate, Gaussian
from estimators.model.equations import Model
from estimators.model.linear import Linear, linearise
from estimators.model.symbols import Symbol
from estimators.model.transition import Transition


class Luenberger:
    fuses_readings = True

    def __init__(self, model: Model) -> None:
        self.model = model
        self.L = self.design_gain(linearise(Model.of(model.plant)))

    def design_gain(self, linear: Linear) -> Array:
        return placed_gain(linear)

    def predict(self, posterior: Gaussian, transition: Transition) -> Gaussian:
        x = transition.end
        P = propagate(posterior.covariance, transition.Phi) + transition.Q
        return Gaussian(x, P)

    def correct(self, prior: Gaussian, u: Symbol, R: Symbol, gate: Gate) -> Correction:
        x, P = prior
        expected, C = self.model.measure(x, u)
        PCt = P @ C.T
        S = C @ PCt + R
        innovation = gate(expected, S)

        # With other sensors than it was designed for L may be unstable; the Kalman gain is not.
        S_inverse, log_likelihood = inverse_and_likelihood(S, innovation)
        designed_for = ca.DM([each.every_tick for each in self.model.plant.measurements.values()])
        as_designed = ca.sumsqr(innovation.fused - designed_for) == 0
        L = ca.if_else(as_designed, ca.DM(self.L), PCt @ S_inverse)
        x = x + L @ innovation.value
        P = joseph_form(P, PCt, C, R, L)
        return Correction(Gaussian(x, P), log_likelihood)
