"""Identified models as the tables of a plant file, so that running them takes nothing new."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from estimators.arrays import Array
from estimators.identification.innovation_form import LEAST_NOISE, InnovationModel
from estimators.identification.regression import Regression

Tables = dict[str, Any]

_NEARLY_EXACT = 1e-5  # a sensor's noise, as a share of the error that the model accounts for
_RELATIVE_JITTER = 1e-6  # keeps the covariance regular where two outputs are copies of each other
_WIDE_GATE = 10.0  # standard deviations; a linear model errs further than its sd suggests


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
    start = model.initial_state(u, y)
    trajectory = model.states(start, u, y)
    e = y - model.outputs(trajectory)
    covariance = e.T @ e / len(e)
    jitter = _RELATIVE_JITTER * np.diag(covariance) + (LEAST_NOISE * y.std(axis=0)) ** 2
    covariance += np.diag(jitter)
    innovation_sd = np.sqrt(np.diag(covariance)).tolist()
    initial_sd = trajectory.std(axis=0) + abs(start - trajectory.mean(axis=0))

    x_names = _unused_names("z", len(start), [*inputs, *outputs])
    e_names = _unused_names("e", len(outputs), [*inputs, *outputs])
    state_rows = np.hstack([model.Phi, model.Gamma, model.L])
    state_offsets = model.offset - model.Gamma @ model.u0
    output_rows = np.hstack([model.C, np.eye(len(outputs))])

    states, helpers, measurements = {}, {}, {}
    for i, name in enumerate(x_names):
        states[name] = {
            "next": _affine(state_offsets[i], state_rows[i], [*x_names, *inputs, *e_names]),
            "initial": float(start[i]),
            "sd": float(f"{initial_sd[i]:.3g}"),
        }
    for j, name in enumerate(outputs):
        sd, about = innovation_sd[j], f"innovation of {name}"
        states[e_names[j]] = {"next": "0", "initial": 0.0, "sd": sd, "about": about}
        helpers[name] = _affine(model.y0[j], output_rows[j], x_names + e_names)
        measurements[name] = {"noise": _NEARLY_EXACT * sd}
    return {
        "inputs": {name: {"nominal": float(u[0, j])} for j, name in enumerate(inputs)},
        "helpers": helpers,
        "states": states,
        "measurements": measurements,
        "outputs": {name: {"equals": name} for name in outputs},
        "estimator": {"gate": _WIDE_GATE},
        "covariance": {"process": {"names": e_names, "matrix": (covariance / period).tolist()}},
    }


def static_tables(
    models: dict[str, Regression], rmse: dict[str, float], inputs: Sequence[str], x: Array
) -> Tables:
    """Each model's validation `rmse` has the sensors' noise in it already."""
    valid, measurements = {}, {}
    for name, column in zip(inputs, x.T, strict=True):
        valid[name] = [float(column.min()), float(column.max())]
        noise = float(f"{_NEARLY_EXACT * column.std():.1g}")
        measurements[name] = {"noise": noise, "stuck_after": False}
    helpers, outputs = {}, {}
    for name, model in models.items():
        features = list(inputs)
        if model.hidden:
            prefix = f"{name[:50]}_unit"  # cut, to stay within the length of a name
            features = _unused_names(prefix, model.order, [*inputs, *models])
            for i, unit in enumerate(features):
                activation = _affine(model.hidden.bias[i], model.hidden.weights[i], inputs)
                helpers[unit] = f"tanh({activation})"
        equals = _affine(model.offset, model.weights, features)
        outputs[name] = {"equals": equals, "noise": float(f"{rmse[name]:.3g}"), "valid": valid}
    return {
        "helpers": helpers,
        "measurements": measurements,
        "outputs": outputs,
        "estimator": {"gate": False},
    }


def _affine(constant: float, factors: Iterable[float], names: Sequence[str]) -> str:
    terms = (f"{float(a)!r}*{name}" for a, name in zip(factors, names, strict=True) if a)
    return " + ".join([repr(float(constant)), *terms]).replace("+ -", "- ")


def _unused_names(prefix: str, count: int, taken: Collection[str]) -> list[str]:
    names = [f"{prefix}{i}" for i in range(1, count + 1)]
    return _unused_names(f"{prefix}_", count, taken) if set(names) & set(taken) else names
