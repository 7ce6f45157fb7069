"""One tick as a single CasADi function: predict, judge the readings, correct, describe."""

import math

import casadi as ca
import numpy as np

from estimators.correction import innovation_solver, joseph
from estimators.ekf import Ekf
from estimators.integration import flow
from estimators.model import Model, Symbol, column, function
from estimators.records import SENSOR_MEMORY, Layout, width
from estimators.supervision import PATIENCE, VERDICTS, quality, supervisor

DRIFT_PERIODS = 10_000
"""A parameter that no sensor can see stops gaining variance after this much drift."""

# Up to this order, straight-line scalar code beats matrix operations.
_UNROLL_ORDER = 10
_UNROLL_STEPS = (1, 4)


def build_step(method: Ekf, layout: Layout, steps: int) -> ca.Function:
    """(state, sample, noise) -> state, estimate, trouble; all but `noise` packed by `layout`.

    `trouble[0]` is at most 1 when the step is accurate and finite. `trouble[1]` is zero
    unless something rare is left for the caller: a bound to restore or a gate to reopen.
    """
    model, n, m = method.model, layout.order, len(layout.sensors)
    state, sample = ca.MX.sym("state", width(layout.state)), ca.MX.sym("z", width(layout.sample))
    noise = ca.MX.sym("noise", n + m)
    old, given = _split(state, layout.state), _split(sample, layout.sample)
    wander, sensor_variance = ca.vertsplit(noise, [0, n, n + m])

    dt = old["started"] * (given["time"] - old["time"])
    P = _unfold(old["covariance"], n)
    gained = _process_variance(model, ca.diag(P), wander, dt)
    doubt = ca.sqrt(ca.diag(P) + gained)
    x, P, error = method.predict(flow(model, steps), old["mean"], P, old["inputs"], dt, doubt)
    P = _unfold(_fold(P + ca.diag(gained)), n)

    u = ca.if_else(ca.fabs(given["inputs"]) < math.inf, given["inputs"], old["inputs"])
    held = ca.fabs(given["inputs"]) == math.inf
    expected, H, R = method.expect(x, P, u, ca.diag(sensor_variance))
    PHt = P @ H.T
    S = H @ PHt + R
    memory = ca.horzcat(*(old[name] for name in SENSOR_MEMORY))
    judged = supervisor(model.plant)(given["readings"], expected, _diagonal(S), memory)
    verdict = dict(zip(VERDICTS, judged, strict=True))

    S_inverse, log_likelihood = innovation_solver(m)(S, verdict["used"], verdict["fused"])
    K = method.gain(PHt @ S_inverse)
    x = x + K @ verdict["used"]
    P = joseph(P, PHt, H, R, K)
    # Rounding cannot take an eigenvalue below zero from here.
    covariance = _fold(P + ca.diag(1e-13 * ca.diag(P) + model.variance_floor))
    value, sd = describer(model)(x, covariance, u)

    parts = verdict | {"time": given["time"], "inputs": u, "resets": old["resets"]}
    parts |= {"started": 1, "mean": x, "covariance": covariance, "value": value, "sd": sd}
    parts |= {"held": held, "notice": 0, "log_likelihood": log_likelihood}
    parts["quality"] = quality(model.plant, verdict["status"], held)

    sound = (ca.sum1(ca.fabs(x)) + ca.sum1(sd[:n]) + ca.sum1(verdict["power"]) < 1e150) * (dt >= 0)
    sound *= ca.fabs(given["time"]) < math.inf
    low, high = model.bounds
    rare = ca.sum1(x < low) + ca.sum1(x > high) + ca.sum1(ca.fabs(verdict["streak"]) >= PATIENCE)
    results = [column(parts[name] for name in row) for row in (layout.state, layout.estimate)]
    results.append(column([ca.if_else(sound, error, math.inf), rare]))
    step = ca.Function("step", [state, sample, noise], results)
    unroll = n <= _UNROLL_ORDER and steps in _UNROLL_STEPS
    return step.expand("step", {"cse": True}) if unroll else step


def describer(model: Model) -> ca.Function:
    """(x, packed covariance, u) -> the value and sd of everything that is published."""
    n = model.order
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", len(model.plant.inputs))
    covariance = ca.SX.sym("covariance", n * (n + 1) // 2)
    P = _unfold(covariance, n)
    outputs, G = model.derive(x, u)
    spread = ca.fabs(ca.sum2((G @ P) * G))
    results = [column([x, outputs]), ca.sqrt(column([ca.diag(P), spread]))]
    return function("describe", [x, covariance, u], results)


def _process_variance(model: Model, variance: Symbol, wander: Symbol, dt: Symbol) -> Symbol:
    """What the interval adds to each variance. A parameter's grows only to its ceiling."""
    first = len(model.plant.states)
    ceiling = model.initial_sd**2 + wander * DRIFT_PERIODS * model.plant.period
    gained = wander * dt
    limited = ca.fmin(gained, ca.fmax(ceiling - variance, 0))
    return column([gained[:first], limited[first:]]) if first < model.order else gained


def _split(row: Symbol, parts: dict[str, slice]) -> dict[str, Symbol]:
    edges = [0, *(part.stop for part in parts.values())]
    return dict(zip(parts, ca.vertsplit(row, edges), strict=True))


def _diagonal(matrix: Symbol) -> Symbol:
    return ca.densify(ca.diag(matrix)) if matrix.numel() else ca.MX(0, 1)


def _fold(matrix: Symbol) -> Symbol:
    """The lower triangle, row by row. Keeping no more makes symmetry exact."""
    rows, columns = np.tril_indices(matrix.shape[0])
    return ca.vec(ca.densify(matrix))[(rows + columns * matrix.shape[0]).tolist()]


def _unfold(triangle: Symbol, n: int) -> Symbol:
    rows, columns = np.indices((n, n))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return ca.reshape(triangle[(high * (high + 1) // 2 + low).ravel().tolist()], n, n)
