"""Identified models as the tables of a plant file, so that running them takes nothing new."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from estimators.arrays import Array
from estimators.identification.innovation import InnovationModel
from estimators.identification.regression import Regression

Tables = dict[str, Any]


def dynamic_tables(
    model: InnovationModel,
    inputs: Sequence[str],
    outputs: Sequence[str],
    u: Array,
    y: Array,
    period: float,
) -> Tables:
    """Each innovation is a state that is pure noise, and the sensors are all but exact.

    A Kalman filter on that settles to the model's own predictor. Unlike a fixed gain it stays
    right when readings are missing, and its bands widen as they should.
    """
    start = model.start(u, y)
    path = model.states(start, u, y)
    e = y - model.outputs(path)
    covariance = e.T @ e / len(e)
    covariance += np.diag(1e-6 * np.diag(covariance) + (1e-9 * y.std(axis=0)) ** 2)
    sd = np.sqrt(np.diag(covariance)).tolist()
    x = _fresh("z", len(start), [*inputs, *outputs])
    errors = _fresh("e", len(outputs), [*inputs, *outputs])
    rows = np.hstack([model.Phi, model.Gamma, model.L])
    constants = model.drift - model.Gamma @ model.u0
    spreads = path.std(axis=0) + abs(start - path.mean(axis=0))
    states = {
        name: {
            "next": _sum(c, row, [*x, *inputs, *errors]),
            "initial": float(x0),
            "sd": float(f"{s:.3g}"),
        }
        for name, c, row, x0, s in zip(x, constants, rows, start, spreads, strict=True)
    }
    for name, output, size in zip(errors, outputs, sd, strict=True):
        states[name] = {"next": "0", "initial": 0.0, "sd": size, "about": f"innovation of {output}"}
    readings = np.hstack([model.C, np.eye(len(outputs))])
    return {
        "inputs": {
            name: {"nominal": float(value)} for name, value in zip(inputs, u[0], strict=True)
        },
        "helpers": {
            n: _sum(c, row, x + errors)
            for n, c, row in zip(outputs, model.y0, readings, strict=True)
        },
        "states": states,
        "measurements": {
            name: {"noise": 1e-5 * size} for name, size in zip(outputs, sd, strict=True)
        },
        "outputs": {name: {"equals": name} for name in outputs},
        "estimator": {"gate": 10.0},  # a linear model errs further than its sd suggests
        "covariance": {"process": {"names": errors, "matrix": (covariance / period).tolist()}},
    }


def static_tables(
    models: dict[str, tuple[Regression, float]], inputs: Sequence[str], x: Array
) -> Tables:
    """Each model comes with its validation error, which has the sensors' noise in it already."""
    valid = {name: [float(c.min()), float(c.max())] for name, c in zip(inputs, x.T, strict=True)}
    helpers, outputs = {}, {}
    for name, (model, error) in models.items():
        features = list(inputs)
        if model.inner is not None and model.bias is not None:
            features = _fresh(f"{name[:50]}_unit", len(model.bias), [*inputs, *models])
            for unit, bias, row in zip(features, model.bias, model.inner, strict=True):
                helpers[unit] = f"tanh({_sum(bias, row, inputs)})"
        equals = _sum(model.offset, model.weights, features)
        outputs[name] = {"equals": equals, "noise": float(f"{error:.3g}"), "valid": valid}
    sensors = {
        name: {"noise": float(f"{1e-5 * column.std():.1g}"), "stuck_after": False}
        for name, column in zip(inputs, x.T, strict=True)
    }
    return {
        "helpers": helpers,
        "measurements": sensors,
        "outputs": outputs,
        "estimator": {"gate": False},
    }


def _sum(constant: float, factors: Iterable[float], names: Sequence[str]) -> str:
    terms = (f"{float(a)!r}*{name}" for a, name in zip(factors, names, strict=True) if a)
    return " + ".join([repr(float(constant)), *terms]).replace("+ -", "- ")


def _fresh(prefix: str, count: int, taken: Collection[str]) -> list[str]:
    names = [f"{prefix}{i}" for i in range(1, count + 1)]
    return _fresh(f"{prefix}_", count, taken) if set(names) & set(taken) else names
