"""A linear model in innovation form, which is its own stationary Kalman predictor."""

from dataclasses import dataclass, field

import numpy as np

from estimators.records import Array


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
    poles: Array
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
            Phi, pushes = Phi - self.L @ self.C, pushes + (y - self.y0) @ self.L.T
        path = np.empty((len(u), len(x)))
        with np.errstate(all="ignore"):
            for k, push in enumerate(pushes):
                path[k], x = x, Phi @ x + push
        return path

    def outputs(self, states: Array) -> Array:
        return self.y0 + states @ self.C.T

    def start(self, u: Array, y: Array) -> Array:
        """The initial state that predicts the first rows best."""
        u, y, n = u[:300], y[:300], len(self.Phi)
        miss = y - self.outputs(self.states(np.zeros(n), u, y))
        effects = [self.C]
        for _ in y[1:]:
            effects.append(effects[-1] @ (self.Phi - self.L @ self.C))
        size = np.tile(np.where(y.std(axis=0) > 0, y.std(axis=0), 1), len(y))
        return np.asarray(
            np.linalg.lstsq(np.vstack(effects) / size[:, None], miss.ravel() / size, 1e-8)[0]
        )


def lagged(signals: Array, lags: range, first: int) -> Array:
    """From row `first` on, the signals at each of these delays side by side."""
    return np.hstack(
        [signals[first - lag : len(signals) - lag] for lag in lags] or [signals[first:, :0]]
    )
