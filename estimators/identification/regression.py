"""Static models of one quantity: principal components, partial least squares or a network.

PCR and PLS both regress y on a few directions W of the standardised inputs Z:

    b = W (W' Z' Z W)^-1 W' Z' y

PCR takes the leading right singular vectors of Z. For one output, the directions of PLS span the
successive gradients of the squared error (Helland, Commun. Statist. Simul. Comput. 17, 1988).
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.identification.regressors import RANK_TOLERANCE
from plant_configs.schema.errors import InputError

METHODS = ("pcr", "pls", "nn")
_FOLDS = 5
_MOST_COMPONENTS = 30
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
    order = order or _cross_validated_order(x, y, method)
    mean, sd = mean_and_sd(x)
    Z, target = (x - mean) / sd, y - y.mean()
    W = _directions(Z, target, method, order)
    weights = W @ np.linalg.lstsq(Z @ W, target, RANK_TOLERANCE)[0] / sd
    return Regression(order, float(y.mean() - mean @ weights), weights)


def mean_and_sd(x: Array) -> tuple[Array, Array]:
    return x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1)


def _principal_directions(Z: Array, order: int) -> Array:
    _, _, Vt = np.linalg.svd(Z, full_matrices=False)
    return Vt[:order].T


def _pls_directions(Z: Array, y: Array, order: int) -> Array:
    W = np.empty((Z.shape[1], 0))
    for _ in range(order):
        scores = Z @ W
        residuals = y - scores @ np.linalg.lstsq(scores, y)[0]
        W = np.linalg.qr(np.column_stack([W, Z.T @ residuals]))[0]
    return W


def _directions(Z: Array, y: Array, method: str, order: int) -> Array:
    """Those of a lower order are the first of them."""
    return _principal_directions(Z, order) if method == "pcr" else _pls_directions(Z, y, order)


def _cross_validated_order(x: Array, y: Array, method: str) -> int:
    """That with the least penalised squared error, leaving out each block of time in turn."""
    orders = np.arange(1, min(x.shape[1], _MOST_COMPONENTS) + 1)
    squares = np.zeros(len(orders))
    for block in blocks_of_time(len(y)):
        x_kept, y_kept = np.delete(x, block, axis=0), np.delete(y, block)
        mean, sd = mean_and_sd(x_kept)
        Z, target = (x_kept - mean) / sd, y_kept - y_kept.mean()
        W = _directions(Z, target, method, len(orders))
        scores, scores_left_out = Z @ W, (x[block] - mean) / sd @ W
        for order in orders:
            b = np.linalg.lstsq(scores[:, :order], target, RANK_TOLERANCE)[0]
            errors = y_kept.mean() + scores_left_out[:, :order] @ b - y[block]
            squares[order - 1] += errors @ errors
    return int(orders[np.argmin(squares * _PENALTY_PER_COMPONENT**orders)])


def blocks_of_time(rows: int) -> list[NDArray[np.int_]]:
    return np.array_split(np.arange(rows), _FOLDS)


def _network(x: Array, y: Array, units: int) -> Regression:
    """Fitted to standardised signals, and scaled back."""
    try:
        from sklearn.neural_network import MLPRegressor
    except ImportError:
        raise InputError("--method nn: needs scikit-learn; pip install scikit-learn") from None
    mean, sd = mean_and_sd(x)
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
