"""Static models of one quantity: principal components, partial least squares or a network."""

import warnings
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from plant_configs.schema.errors import InputError

METHODS = ("pcr", "pls", "nn")
_FOLDS, _UNITS = 5, 6


@dataclass(frozen=True)
class Regression:
    """offset + weights . tanh(inner x + bias); with no `bias`, offset + weights . x."""

    order: int
    offset: float
    weights: Array
    inner: Array | None = None
    bias: Array | None = None

    def __call__(self, x: Array) -> Array:
        features = (
            x if self.inner is None or self.bias is None else np.tanh(x @ self.inner.T + self.bias)
        )
        return self.offset + features @ self.weights


def regress(x: Array, y: Array, method: str, order: int | None) -> Regression:
    """`order` counts components or hidden units. Components are otherwise cross-validated."""
    centre = x.mean(axis=0)
    size = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    z, target = (x - centre) / size, y - y.mean()
    if method == "nn":
        inner, bias, weights, offset = _network(z, target / y.std(), order or _UNITS)
        inner, offset = inner / size, y.mean() + offset * y.std()
        return Regression(len(bias), offset, weights * y.std(), inner, bias - inner @ centre)
    order = order or min(range(1, x.shape[1] + 1), key=lambda n: _cross_validated(x, y, method, n))
    if method == "pcr":
        basis = np.linalg.svd(z, full_matrices=False)[2][:order].T
    else:  # for one target, PLS's weights are successive gradients of the squared error
        basis = np.empty((x.shape[1], 0))
        for _ in range(order):
            gradient = z.T @ (target - z @ basis @ np.linalg.lstsq(z @ basis, target)[0])
            basis = np.linalg.qr(np.column_stack([basis, gradient]))[0]
    weights = basis @ np.linalg.lstsq(z @ basis, target, 1e-10)[0] / size
    return Regression(order, float(y.mean() - centre @ weights), weights)


def _cross_validated(x: Array, y: Array, method: str, order: int) -> float:
    """In blocks of time. One more component must gain a hundredth."""
    squares = 0.0
    for block in np.array_split(np.arange(len(y)), _FOLDS):
        model = regress(np.delete(x, block, axis=0), np.delete(y, block), method, order)
        squares += float(np.sum((model(x[block]) - y[block]) ** 2))
    return squares * 1.01**order


def _network(z: Array, target: Array, units: int) -> tuple[Array, Array, Array, float]:
    try:
        from sklearn.neural_network import MLPRegressor
    except ImportError:
        raise InputError("--method nn: needs scikit-learn; pip install scikit-learn") from None
    settings = {
        "activation": "tanh",
        "solver": "lbfgs",
        "alpha": 0.05,
        "max_iter": 2000,
        "tol": 1e-7,
    }
    with warnings.catch_warnings(action="ignore"):  # the held-out data judges it
        tries = [
            MLPRegressor(hidden_layer_sizes=(units,), random_state=seed, **settings).fit(z, target)
            for seed in range(3)
        ]
    best = min(tries, key=lambda network: network.loss_)
    return (
        best.coefs_[0].T,
        best.intercepts_[0],
        best.coefs_[1][:, 0],
        float(best.intercepts_[1][0]),
    )
