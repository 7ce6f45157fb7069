"""A linear model in innovation form, which is its own stationary Kalman predictor."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array

_SURVEYED = 5000  # rows


@dataclass(frozen=True)
class InnovationModel:
    """x+ = Phi x + Gamma (u - u0) + drift + L e and y = y0 + C x + e, with e white."""

    Phi: Array
    Gamma: Array
    L: Array
    C: Array
    drift: Array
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
        Phi, pushes = self.Phi, (u - self.u0) @ self.Gamma.T + self.drift
        if y is not None:
            Phi = Phi - self.L @ self.C
            pushes = pushes + (y - self.y0) @ self.L.T
        path = np.empty((len(u), len(x)))
        with np.errstate(all="ignore"):
            for k, push in enumerate(pushes):
                path[k], x = x, Phi @ x + push
        return path

    def outputs(self, states: Array) -> Array:
        return self.y0 + states @ self.C.T

    def start(self, u: Array, y: Array) -> Array:
        """The initial state that predicts the first rows best.

        The predictor forgets some directions too fast to see them, though a free run does not.
        So the state is also held to the range that it keeps to later on.
        """
        n = len(self.Phi)
        path = self.states(np.zeros(n), u[:_SURVEYED], y[:_SURVEYED])
        miss = y[:_SURVEYED] - self.outputs(path)
        later = slice(len(path) // 10, None)
        noise = np.maximum(miss[later].std(axis=0), 1e-9 * y.std(axis=0))
        centre = path[later].mean(axis=0)
        spread = 4 * np.atleast_2d(np.cov(path[later].T))
        effects = [self.C / noise[:, None]]
        for _ in miss[1:300]:
            effects.append(effects[-1] @ (self.Phi - self.L @ self.C))
        H, z = np.vstack(effects), (miss[:300] / noise).ravel()
        move = np.linalg.solve(np.eye(n) + spread @ H.T @ H, spread @ H.T @ (z - H @ centre))
        return np.asarray(centre + move)


def lagged(signals: Array, lags: range, first: int) -> Array:
    """From row `first` on, the signals at each of these delays side by side."""
    return np.hstack(
        [signals[first - lag : len(signals) - lag] for lag in lags] or [signals[first:, :0]]
    )


def input_blur(error: float) -> float:
    """How much white noise to suppose on the inputs, given a one-step error; both relative.

    A smooth input says nothing about fast changes, where plain least squares then invents huge
    gains. This holds them down, and is too small to matter where the input has steps.
    """
    return min(3 * error, 0.02)


def regressed(causes: Array, effects: Array, blur: Array) -> Array:
    """Least squares, as if each cause had white noise of that size on it."""
    causes = np.vstack([causes, np.diag(blur * np.sqrt(len(causes)))])
    effects = np.pad(effects, ((0, len(blur)), (0, 0)))
    return np.asarray(np.linalg.lstsq(causes, effects, rcond=1e-10)[0], float)
