"""The extended Kalman filter.

    predict    x = f(x, u)                 P = Phi P Phi' + Q
    correct    e = y - h(x, u)             S = H P H' + R
               K = P H' S^-1
               x = x + K e                 P = (I - K H) P (I - K H)' + K R K'

f carries the state over the interval, Phi is its Jacobian, and H is that of h. The gate
holds the readings y, and gives e for those that it believes. All values are symbols (interface.py).
Simon, Optimal State Estimation (Wiley, 2006), chapter 13.
"""

from estimators.filters.covariance import inverse_and_likelihood, joseph_form, propagate
from estimators.filters.interface import Correction, Gate, Gaussian
from estimators.model.equations import Model
from estimators.model.symbols import Symbol
from estimators.model.transition import Transition


class Ekf:
    fuses_readings = True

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
        return Correction(Gaussian(x, P), log_likelihood)
