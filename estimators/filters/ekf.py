"""The extended Kalman filter.

    predict    x = f(x, u)                 P = Phi P Phi' + Q
    correct    e = y - h(x, u)             S = H P H' + R
               K = P H' S^-1
               x = x + K e                 P = (I - K H) P (I - K H)' + K R K'

f carries the state over the interval, Phi is its Jacobian, and H is that of h. The gate
holds the readings y, and gives e for those that it believes. All values are symbols (interface.py).
Simon, Optimal State Estimation (Wiley, 2006), chapter 13.
"""

import casadi as ca

from estimators.filters.covariance import inverse_and_likelihood, joseph_form, propagate
from estimators.filters.interface import Correction, Gate, Gaussian, Innovation
from estimators.model.angles import shortest_by_row, wraps
from estimators.model.equations import Model
from estimators.model.symbols import Symbol, diagonal_of
from estimators.model.transition import Transition

_CURVED_IN_SD = 3.0  # of a sensor's noise, by which the straight line may miss h before it matters


class Ekf:
    fuses_readings = True
    iterates = True

    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, posterior: Gaussian, transition: Transition) -> Gaussian:
        x = transition.end
        P = propagate(posterior.covariance, transition.Phi) + transition.Q
        return Gaussian(x, P)

    def correct(self, prior: Gaussian, u: Symbol, R: Symbol, gate: Gate) -> Correction:
        x, P = prior
        expected, H = self.model.measure(x, u)
        PHt = P @ H.T
        S = H @ PHt + R
        innovation = gate(expected, S)

        S_inverse, log_likelihood = inverse_and_likelihood(S, innovation)
        K = PHt @ S_inverse
        x = x + K @ innovation.value
        P = joseph_form(P, PHt, H, R, K)
        on_line = expected + H @ (x - prior.mean)
        return Correction(
            Gaussian(x, P), log_likelihood, self._is_off(on_line, x, u, R, innovation)
        )

    def _is_off(
        self, on_line: Symbol, x: Symbol, u: Symbol, R: Symbol, innovation: Innovation
    ) -> Symbol:
        """Whether, at the corrected x, a fused sensor reads far from what its slope foretold."""
        model = self.model
        is_linear = model.measure.jac_sparsity(1, 0).nnz() == 0
        if is_linear or not self.iterates or model.plant.estimator.iterations == 1:
            return 0
        missed = shortest_by_row(model.measure(x, u)[0] - on_line, wraps(model.plant))
        return ca.sum1(innovation.fused * (missed**2 > _CURVED_IN_SD**2 * diagonal_of(R))) > 0
