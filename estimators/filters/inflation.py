"""Widening the covariance, when the plant may be somewhere that the model does not explain."""

import numpy as np

from estimators.arrays import Array
from estimators.model.equations import Model

FORGETTING_PERIODS = 100
"""After so long with unknown inputs, the states are as uncertain as at the start."""
_SD_GROWTH = 10
_CONDITIONING = 1e-6  # on the diagonal, it keeps P well conditioned however large the jump


def after_outage(P: Array, model: Model, seconds: float) -> Array:
    """Anything may have driven the states, so they regain initial sd. Parameters regain none."""
    share = min(seconds / (FORGETTING_PERIODS * model.plant.period), 1)
    regained_sd = share * model.initial_sd
    regained_sd[len(model.plant.states) :] = 0
    return P + np.diag(regained_sd**2)


def after_jump(P: Array, model: Model, H: Array, innovations: Array) -> Array:
    """Wide enough to reopen the gate for the sensors (rows of H) that keep being rejected.

    The states that those sensors read are allowed the whole jump. As its cause is unknown,
    every other sd grows tenfold, though by no more than its initial value.
    """
    variance = np.diag(P)
    wider: Array = P + np.diag(np.minimum(_SD_GROWTH**2 * variance, model.initial_sd**2))
    for h, innovation in zip(H, innovations, strict=True):
        variance_of_reading = h @ (variance * h)
        if variance_of_reading > 0:
            jump = variance * h * (innovation / variance_of_reading)
            wider += np.outer(jump, jump) + np.diag(_CONDITIONING * jump**2)
    return wider
