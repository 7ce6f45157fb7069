"""The rare corrections that follow a step: back inside the bounds, and out of a shut gate."""

import numpy as np

from estimators.arrays import Array


def project(x: Array, P: Array, low: Array, high: Array) -> Array:
    """The most probable point inside the bounds: minimises (z - x)' P^-1 (z - x).

    Unlike clipping, this moves whatever is correlated with the state at its bound. One
    bound is taken up or let go at a time, always the first that is wrong, which ends in
    finitely many rounds for a positive definite P (Murty's rule).
    """
    side = np.zeros(len(x))  # +1 held at the lower bound, -1 at the upper
    force = np.zeros(len(x))
    z = x
    for _ in range(20 * len(x)):
        wrong = np.where(side == 0, (z < low) | (z > high), force * side < 0)
        if not wrong.any():
            break
        i = wrong.argmax()
        side[i] = 0 if side[i] else 1 if z[i] < low[i] else -1
        held = np.flatnonzero(side)
        target = np.where(side > 0, low, high)[held]
        force[held] = np.linalg.solve(P[held][:, held], target - x[held])
        z = x + P[:, held] @ force[held]
        z[held] = target
    return np.minimum(np.maximum(z, low), high)


def regained_variance(initial_sd: Array, states: int, share: float = 1.0) -> Array:
    """What to add to P after a time in which anything may have driven the plant.

    The first `states` entries regain that share of their initial sd. Parameters regain none.
    """
    regained = share * initial_sd
    regained[states:] = 0
    return np.diag(regained**2)


def reopen(P: Array, H: Array, innovations: Array, initial_sd: Array) -> Array:
    """A covariance wide enough to believe the sensors (rows of H) that keep being rejected.

    The states that those sensors read are allowed the whole jump. As its cause is unknown,
    every other sd grows tenfold, though by no more than the initial doubt.
    """
    variance = np.diag(P)
    wider: Array = P + np.diag(np.minimum(100 * variance, initial_sd**2))
    for h, innovation in zip(H, innovations, strict=True):
        if (seen := h @ (variance * h)) > 0:
            jump = variance * h * (innovation / seen)
            # The diagonal term keeps P well conditioned however large the jump.
            wider += np.outer(jump, jump) + np.diag(1e-6 * jump**2)
    return wider
