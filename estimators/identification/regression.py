"""Static models of one quantity: principal components, partial least squares or a network.

PCR and PLS both regress y on a few directions W of the standardised inputs Z:

    b = W (W' Z' Z W)^-1 W' Z' y

PCR takes the leading right singular vectors of Z. For one output, the directions of PLS span the
successive gradients of the squared error (Helland, Commun. Statist. Simul. Comput. 17, 1988).
"""

import warnings
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.identification.regressors import RANK_TOLERANCE
from plant_configs.schema.errors import InputError

METHODS = ("pcr", "pls", "nn")
_FOLDS = 5
_PENALTY_PER_COMPONENT = 1.01  # one more must gain a hundredth of the squared error
_HIDDEN_UNITS = 6
_NETWORK_STARTS = 3  # as its cost has local minima
_NETWORK = {"activation": "tanh", "solver": "lbfgs", "alpha": 0.05, "max_iter": 2000, "tol": 1e-7}


@dataclass(frozen=True)
class HiddenLayer:
    """tanh(weights x + bias), with a row of weights for each unit."""

    weights: Array
    bias: Array


@dataclass(frozen=True)
class Regression:
    """offset + weights . x; or with a hidden layer, its units in place of x."""

    order: int
    offset: float
    weights: Array
    hidden: HiddenLayer | None = None

    def __call__(self, x: Array) -> Array:
        if self.hidden:
            x = np.tanh(x @ self.hidden.weights.T + self.hidden.bias)
        return self.offset + x @ self.weights


def regress(x: Array, y: Array, method: str, order: int | None) -> Regression:
    """`order` counts components or hidden units. Components are otherwise cross-validated."""
    if method == "nn":
        return _network(x, y, order or _HIDDEN_UNITS)
    if not order:
        order = min(range(1, x.shape[1] + 1), key=lambda n: _cross_validated(x, y, method, n))
    mean, sd = _mean_and_sd(x)
    Z, target = (x - mean) / sd, y - y.mean()
    W = _principal_directions(Z, order) if method == "pcr" else _pls_directions(Z, target, order)
    weights = W @ np.linalg.lstsq(Z @ W, target, RANK_TOLERANCE)[0] / sd
    return Regression(order, float(y.mean() - mean @ weights), weights)


def _mean_and_sd(x: Array) -> tuple[Array, Array]:
    return x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1)


def _principal_directions(Z: Array, order: int) -> Array:
    _, _, Vt = np.linalg.svd(Z, full_matrices=False)
    return Vt[:order].T


def _pls_directions(Z: Array, y: Array, order: int) -> Array:
    W = np.empty((Z.shape[1], 0))
    for _ in range(order):
        residuals = y - Z @ W @ np.linalg.lstsq(Z @ W, y)[0]
        W = np.linalg.qr(np.column_stack([W, Z.T @ residuals]))[0]
    return W


def _cross_validated(x: Array, y: Array, method: str, order: int) -> float:
    """The penalised squared error, leaving out each block of time in turn."""
    squares = 0.0
    for block in np.array_split(np.arange(len(y)), _FOLDS):
        model = regress(np.delete(x, block, axis=0), np.delete(y, block), method, order)
        squares += float(np.sum((model(x[block]) - y[block]) ** 2))
    return squares * _PENALTY_PER_COMPONENT**order


def _network(x: Array, y: Array, units: int) -> Regression:
    """Fitted to standardised signals, and scaled back."""
    try:
        from sklearn.neural_network import MLPRegressor
    except ImportError:
        raise InputError("--method nn: needs scikit-learn; pip install scikit-learn") from None
    mean, sd = _mean_and_sd(x)
    Z, target = (x - mean) / sd, (y - y.mean()) / y.std()
    with warnings.catch_warnings(action="ignore"):  # the held-out data judges it
        networks = [
            MLPRegressor(hidden_layer_sizes=(units,), random_state=seed, **_NETWORK).fit(Z, target)
            for seed in range(_NETWORK_STARTS)
        ]
    best = min(networks, key=lambda network: network.loss_)
    hidden_weights, output_weights = best.coefs_[0].T / sd, best.coefs_[1][:, 0] * y.std()
    hidden = HiddenLayer(hidden_weights, bias=best.intercepts_[0] - hidden_weights @ mean)
    offset = y.mean() + float(best.intercepts_[1][0]) * y.std()
    return Regression(units, offset, output_weights, hidden)
