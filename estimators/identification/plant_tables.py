"""Identified models as the tables of a plant file, so that running them takes nothing new."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import Array
from estimators.identification.innovation_form import LEAST_NOISE, InnovationModel
from estimators.identification.regression import Regression
from estimators.identification.residual_model import Residual

Tables = dict[str, Any]

_NEARLY_EXACT = 1e-5  # a sensor's noise, as a share of the error that the model accounts for
_RELATIVE_JITTER = 1e-6  # keeps the covariance regular where two outputs are copies of each other
_TERMS_PER_HELPER = 50
_WIDE_GATE = 10.0  # standard deviations; a linear model errs further than its sd suggests


def dynamic_tables(
    model: InnovationModel,
    inputs: Sequence[str],
    outputs: Sequence[str],
    u: Array,
    y: Array,
    period: float,
    shift: int,
) -> Tables:
    """Each innovation is a state that is pure noise, and the sensors are all but exact.

    A Kalman filter on that settles to the model's own predictor. Unlike a fixed gain it stays
    right when readings are missing, and its bands widen as they should.

    The model's `u` are the inputs of `shift` steps before. For a shift of -1, those of the next
    step are not known yet, so the states are x - Gamma u, and u reaches the outputs directly.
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
    driving = [_delayed(name, max(shift, 0), period) for name in inputs]
    Gamma, D = model.Gamma, np.zeros((len(outputs), len(inputs)))
    if shift < 0:
        Gamma, D, start = model.Phi @ Gamma, model.C @ Gamma, start - Gamma @ u[0]
        initial_sd += abs(model.Gamma) @ np.ptp(u, axis=0)
    state_rows = np.hstack([model.Phi, Gamma, model.L])
    state_offsets = model.offset - model.Gamma @ model.u0
    output_rows = np.hstack([model.C, np.eye(len(outputs)), D])

    states, helpers, measurements = {}, {}, {}
    for i, name in enumerate(x_names):
        states[name] = {
            "next": _affine(state_offsets[i], state_rows[i], [*x_names, *driving, *e_names]),
            "initial": float(start[i]),
            "sd": float(f"{initial_sd[i]:.3g}"),
        }
    for j, name in enumerate(outputs):
        sd, about = innovation_sd[j], f"innovation of {name}"
        states[e_names[j]] = {"next": "0", "initial": 0.0, "sd": sd, "about": about}
        helpers[name] = _affine(model.y0[j], output_rows[j], x_names + e_names + driving)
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


class LaggedModel(NamedTuple):
    """Of one output. The regressors are all inputs at each of the lags in turn."""

    regression: Regression
    lags: range
    residual: Residual
    is_sparse: bool


def lagged_tables(
    models: dict[str, LaggedModel], inputs: Sequence[str], u: Array, period: float
) -> Tables:
    """Each output is its regression plus its residual, which the readings correct."""
    helpers: dict[str, str] = {}
    states: Tables = {}
    measurements, outputs = {}, {}

    def new_names(prefix: str, count: int) -> list[str]:
        return _unused_names(prefix, count, [*inputs, *models, *helpers, *states])

    def long_sum(prefix: str, constant: float, weights: Array, terms: list[str]) -> str:
        """In helpers of its own, as an expression is limited in length and depth."""
        starts = range(0, len(terms), _TERMS_PER_HELPER)
        parts = new_names(prefix, len(starts))
        for part, i in zip(parts, starts, strict=True):
            some = slice(i, i + _TERMS_PER_HELPER)
            helpers[part] = _affine(0, weights[some], terms[some]).removeprefix("0.0 + ")
        return " + ".join([repr(float(constant)), *parts])

    valid = {name: [float(c.min()), float(c.max())] for name, c in zip(inputs, u.T, strict=True)}
    for name, (regression, lags, residual, is_sparse) in models.items():
        stem = name[:40]  # cut, to stay within the length of a name
        features = [_delayed(each, lag, period) for lag in lags for each in inputs]
        if regression.hidden:
            units = new_names(f"{stem}_unit", regression.order)
            layer = zip(units, regression.hidden.bias, regression.hidden.weights, strict=True)
            for unit, bias, weights in layer:
                helpers[unit] = f"tanh({long_sum(f'{unit}_part', bias, weights, features)})"
            features = units
        of_inputs = long_sum(f"{stem}_part", regression.offset, regression.weights, features)

        z = new_names(f"{stem}_error", len(residual.Phi))
        for state, row in zip(z, residual.Phi, strict=True):
            states[state] = {"next": _affine(0, row, z), "initial": 0.0, "sd": 1.0}
        states[z[-1]]["noise"] = residual.noise / period**0.5
        helpers[name] = f"{of_inputs} + {_affine(0, residual.C, z).removeprefix('0.0 + ')}"
        noise = residual.white_sd or _NEARLY_EXACT * np.linalg.norm(residual.C)
        measurements[name] = {"noise": float(f"{noise:.3g}"), "manual": is_sparse}
        outputs[name] = {"equals": name, "noise": float(f"{residual.white_sd:.3g}"), "valid": valid}
    return {
        "inputs": {name: {"nominal": float(u[0, j])} for j, name in enumerate(inputs)},
        "helpers": helpers,
        "states": states,
        "measurements": measurements,
        "outputs": outputs,
        "estimator": {"gate": _WIDE_GATE},
    }


def _delayed(name: str, steps: int, period: float) -> str:
    return f"delay({name}, {steps * written_period(period):.12g})" if steps else name


def written_period(period: float) -> float:
    return float(f"{period:.6g}")


def _affine(constant: float, factors: Iterable[float], names: Sequence[str]) -> str:
    terms = (f"{float(a)!r}*{name}" for a, name in zip(factors, names, strict=True) if a)
    return " + ".join([repr(float(constant)), *terms]).replace("+ -", "- ")


def _unused_names(prefix: str, count: int, taken: Collection[str]) -> list[str]:
    names = [f"{prefix}{i}" for i in range(1, count + 1)]
    return _unused_names(f"{prefix}_", count, taken) if set(names) & set(taken) else names
