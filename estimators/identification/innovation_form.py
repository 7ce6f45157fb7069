"""A linear model in innovation form, which is its own stationary Kalman predictor.

    x+ = Phi x + Gamma (u - u0) + offset + L e        y = y0 + C x + e

with e white (Ljung, System Identification, 2nd ed., 1999, section 4.3).
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array

LEAST_NOISE = 1e-9  # of an output's sd, so that noiseless data can be weighted too
_SURVEYED_ROWS = 5000  # enough for the mean and covariance of the state
_TRANSIENT_ROWS = 300  # later ones say little of the initial state
_PRIOR_INFLATION = 4  # of that covariance, as a run may start outside its usual range


@dataclass(frozen=True)
class InnovationModel:
    Phi: Array
    Gamma: Array
    L: Array
    C: Array
    offset: Array
    u0: Array
    y0: Array
    poles: NDArray[np.inexact]
    """From the inputs to the outputs; Phi may have more, for the noise."""
    singular_values: list[float] = field(default_factory=list)
    polynomials: list[dict[str, list[float]]] = field(default_factory=list)
    """For each output, in powers of the delay."""

    @property
    def gain(self) -> Array:
        steady = np.linalg.lstsq(np.eye(len(self.Phi)) - self.Phi, self.Gamma, rcond=0)[0]
        return np.asarray(self.C @ steady)

    def states(self, x: Array, u: Array, y: Array | None = None) -> Array:
        """From x on: predicted one step ahead, or with no `y` in a free run."""
        Phi, forcing = self.Phi, (u - self.u0) @ self.Gamma.T + self.offset
        if y is not None:
            Phi = Phi - self.L @ self.C
            forcing = forcing + (y - self.y0) @ self.L.T
        states = np.empty((len(u), len(x)))
        with np.errstate(all="ignore"):  # an unstable model overflows
            for k in range(len(u)):
                states[k] = x
                x = Phi @ x + forcing[k]
        return states

    def outputs(self, states: Array) -> Array:
        return self.y0 + states @ self.C.T

    def initial_state(self, u: Array, y: Array) -> Array:
        """The one that predicts the first rows best.

        The predictor forgets some directions too fast to see them, though a free run does not.
        So the mean m and covariance P of the later states serve as a prior. With z the weighted
        errors of a start from 0, and H their sensitivity to the start,

            x = m + (I + P H' H)^-1 P H' (z - H m)
        """
        n = len(self.Phi)
        states = self.states(np.zeros(n), u[:_SURVEYED_ROWS], y[:_SURVEYED_ROWS])
        errors = y[:_SURVEYED_ROWS] - self.outputs(states)
        later = slice(len(states) // 10, None)
        noise = np.maximum(errors[later].std(axis=0), LEAST_NOISE * y.std(axis=0))
        m = states[later].mean(axis=0)
        P = _PRIOR_INFLATION * np.atleast_2d(np.cov(states[later].T))

        first_errors = errors[:_TRANSIENT_ROWS]
        sensitivities = [self.C / noise[:, None]]
        while len(sensitivities) < len(first_errors):
            sensitivities.append(sensitivities[-1] @ (self.Phi - self.L @ self.C))
        H, z = np.vstack(sensitivities), (first_errors / noise).ravel()
        return np.asarray(m + np.linalg.solve(np.eye(n) + P @ H.T @ H, P @ H.T @ (z - H @ m)))
