"""One tick as a single CasADi function: predict, judge the readings, correct, describe."""

import math

import casadi as ca
import numpy as np

from estimators.filters.correction import innovation_solver, joseph
from estimators.filters.ekf import Ekf
from estimators.filters.gating import PATIENCE, VERDICTS, judge_inputs, quality, supervisor
from estimators.model.equations import Model, Symbol, column, function
from estimators.model.noise import Noise, noise_sizes
from estimators.model.time_update import time_update
from estimators.runtime.records import SENSOR_MEMORY, Layout, width
from estimators.runtime.symbolic_rows import (
    UNROLL_ORDER,
    diagonal_of,
    fold_symbols,
    split,
    unfold_symbols,
    unrolled,
)
from estimators.runtime.triangles import places


def build_step(method: Ekf, layout: Layout, batch: bool, steps: int) -> ca.Function:
    """(state, sample, noise sizes) -> state, estimate, trouble; rows are packed by `layout`.

    `trouble[0]` is at most 1 when the step is accurate and finite. `trouble[1]` is zero
    unless something rare is left for the caller: a bound to restore or a gate to reopen.
    """
    model, plant, n = method.model, method.model.plant, layout.order
    state = ca.MX.sym("state", width(layout.state))
    sample = ca.MX.sym("z", width(layout.sample))
    sizes = ca.MX.sym("noise", len(noise_sizes(plant)))
    old = split(state, layout.state)
    given = split(sample, layout.sample)
    noise = Noise.of(plant, sizes)

    elapsed = old["started"] * (given["time"] - old["time"])
    P = unfold_symbols(old["covariance"], n)
    motion, Q, lead, error = time_update(model, steps, old, elapsed, ca.diag(P), noise)
    prior, P = method.predict(old["mean"], P, motion)
    prior_covariance = fold_symbols(P := P + Q)
    if n <= UNROLL_ORDER:  # unrolled, the upper triangle then costs nothing
        P = unfold_symbols(prior_covariance, n)

    u, held = judge_inputs(plant, given["inputs"], old["inputs"])
    expected, H, R = method.expect(prior, P, u, noise.sensors)
    PHt = P @ H.T
    S = H @ PHt + R
    memory = ca.horzcat(*(old[name] for name in SENSOR_MEMORY))
    judged = supervisor(model)(given["readings"], expected, diagonal_of(S), memory, elapsed)
    verdict = dict(zip(VERDICTS, judged, strict=True))

    solve = innovation_solver(len(layout.sensors))
    S_inverse, log_likelihood = solve(S, verdict["used"], verdict["fused"])
    K = method.gain(PHt @ S_inverse, verdict["fused"])
    x = prior + K @ verdict["used"]
    P = joseph(P, PHt, H, R, K)
    # Rounding cannot take an eigenvalue below zero from here.
    covariance, diagonal = fold_symbols(P), places(n).diagonal().tolist()
    covariance[diagonal] = (1 + 1e-13) * covariance[diagonal] + model.variance_floor
    x, outside = _bounded(model, batch and n <= UNROLL_ORDER)(x, covariance)
    shown = (prior, prior_covariance) if plant.estimator.form == "predictor" else (x, covariance)
    value, sd = describer(model)(*shown, u)

    parts = verdict | {"time": given["time"], "inputs": u, "resets": old["resets"], "lead": lead}
    parts |= {"started": 1, "mean": x, "covariance": covariance, "value": value, "sd": sd}
    parts |= {"held": held, "notice": 0, "log_likelihood": log_likelihood}
    parts["quality"] = quality(verdict["fused"], verdict["out"], held)

    sound = ca.sum1(ca.fabs(x)) + ca.sum1(sd[:n]) + ca.sum1(verdict["power"]) < 1e150
    sound *= (elapsed >= 0) * (ca.fabs(given["time"]) < math.inf)
    rare = outside + ca.sum1(ca.fabs(verdict["streak"]) >= PATIENCE)
    published = parts | {"misfit": verdict["alarm"]}
    results = [
        column(parts[name] for name in layout.state),
        column(published[name] for name in layout.estimate),
        column([ca.if_else(sound, error, math.inf), rare]),
    ]
    return unrolled(ca.Function("step", [state, sample, sizes], results), n, steps)


def describer(model: Model) -> ca.Function:
    """(x, packed covariance, u) -> the value and sd of everything that is published."""
    n = model.order
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", len(model.plant.inputs))
    covariance = ca.SX.sym("covariance", n * (n + 1) // 2)
    P = unfold_symbols(covariance, n)
    outputs, G = model.derive(x, u)
    own = column(output.noise**2 for output in model.plant.outputs.values())
    spread = ca.fabs(ca.sum2((G @ P) * G)) + own
    results = [column([x, outputs]), ca.sqrt(column([ca.diag(P), spread]))]
    return function("describe", [x, covariance, u], results)


def _bounded(model: Model, restore: bool) -> ca.Function:
    """(x, packed covariance) -> x, and whether it is still outside its bounds.

    Machine code cannot afford to hand back every row of an empty tank. So it may `restore` a
    single bound, just as `recovery.project` would.
    """
    n, (low, high) = model.order, model.bounds
    x = ca.SX.sym("x", n)
    covariance = ca.SX.sym("covariance", n * (n + 1) // 2)
    limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()

    def clipped(point: Symbol, i: int) -> Symbol:
        above = ca.if_else(point[i] < low[i], low[i], point[i]) if low[i] > -math.inf else point[i]
        return ca.if_else(above > high[i], high[i], above) if high[i] < math.inf else above

    def strays(point: Symbol) -> Symbol:
        below = sum(point[i] < low[i] for i in limited if low[i] > -math.inf)
        return below + sum(point[i] > high[i] for i in limited if high[i] < math.inf)

    if not limited or not restore:
        return function("bounded", [x, covariance], [x, ca.SX(strays(x))])
    P = unfold_symbols(covariance, n)
    moved = x + sum(P[:, i] * ((clipped(x, i) - x[i]) / P[i, i]) for i in limited)
    for i in limited:
        moved[i] = ca.if_else(clipped(x, i) != x[i], clipped(x, i), moved[i])
    exact = (strays(x) <= 1) * (strays(moved) == 0)
    return function("bounded", [x, covariance], [ca.if_else(exact, moved, x), 1 - exact])
