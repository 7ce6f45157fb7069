"""One tick of a filter as a single CasADi function of packed rows."""

import math

import casadi as ca
import numpy as np

from estimators.filters.bounds import Projection, count_outside
from estimators.filters.covariance import ROUNDING_MARGIN
from estimators.filters.gating import must_reopen
from estimators.filters.inputs import believed_inputs
from estimators.filters.interface import Filter, Gaussian
from estimators.filters.outputs import value_and_sd
from estimators.model.equations import Model
from estimators.model.noise import Noise, noise_variances
from estimators.model.symbols import Symbol, all_of, column, function, not_
from estimators.model.transition import Interval, transition
from estimators.model.triangles import (
    fold_symbols,
    places_in_triangle,
    triangle_size,
    unfold_symbols,
)
from estimators.runtime.packed_gate import PackedGate
from estimators.runtime.records import QUALITIES, Layout, width
from estimators.runtime.symbolic_rows import UNROLL_ORDER, split, unrolled

NEEDS_ITERATION = 2**20
"""Added to `trouble[1]`, where it is more than all else can come to."""
_DIVERGED = 1e150  # the square of anything less is finite
_PROJECTED_ORDER = 40  # beyond it, the code for the bounds would take longer to build than the rest


def build_step(
    method: Filter, layout: Layout, projection: Projection | None, substeps: int
) -> ca.Function:
    """(state, sample, noise variances) -> state, estimate, trouble; rows are packed by `layout`.

    The state is all that the filter remembers; `Layout` names its parts.

    `trouble[0]` is at most 1 when the step is accurate and finite. `trouble[1]` is zero
    unless something rare is left for the caller: a bound to restore, a gate to reopen, or a
    correction to iterate.
    """
    model, plant, n = method.model, method.model.plant, layout.order
    state_row = ca.MX.sym("state", width(layout.state))
    sample_row = ca.MX.sym("sample", width(layout.step))
    variances = ca.MX.sym("noise", len(noise_variances(plant)))
    state, sample = split(state_row, layout.state), split(sample_row, layout.step)
    noise = Noise.of(plant, variances)

    before = Gaussian(state["mean"], unfold_symbols(state["covariance"], n))
    interval = _interval(state, sample["time"])
    moved = transition(model, substeps, before.mean, ca.diag(before.covariance), interval, noise)
    prior = method.predict(before, moved)
    prior_triangle = fold_symbols(prior.covariance)
    if n <= UNROLL_ORDER:  # P is symmetric, so unrolled code need only work out one triangle
        prior = Gaussian(prior.mean, unfold_symbols(prior_triangle, n))

    u, held = believed_inputs(plant, sample["inputs"], sample["delayed"], state["inputs"])
    gate = PackedGate(method, sample["readings"], state, interval.elapsed)
    correction = method.correct(prior, u, noise.measurement, gate)
    triangle = _kept_positive(model, fold_symbols(correction.posterior.covariance))
    keep_bounds = _keep_bounds(model, projection if n <= _PROJECTED_ORDER else None)
    x, out_of_bounds = keep_bounds(correction.posterior.mean, triangle)

    shown = (prior.mean, prior_triangle) if plant.estimator.form == "predictor" else (x, triangle)
    value, sd = build_outputs(model)(*shown, u)
    in_both = {"time": sample["time"], "resets": state["resets"]}
    new_state = in_both | gate.memory | {"inputs": u}
    new_state |= {"started": 1, "lead": moved.phase, "mean": x, "covariance": triangle}
    estimate = in_both | gate.reported | {"value": value, "sd": sd, "held": held, "notice": 0}
    estimate["inputs"] = u[: len(layout.inputs), 0]
    estimate["quality"] = _quality(gate.decided["fused"], gate.decided["degrades"], held)
    estimate["log_likelihood"] = correction.log_likelihood

    excess_nis, rejections = gate.memory["power"], gate.memory["streak"]
    finite = ca.sum1(ca.fabs(x)) + ca.sum1(sd[:n]) + ca.sum1(excess_nis) < _DIVERGED
    time_is_valid = all_of(interval.elapsed >= 0, ca.fabs(sample["time"]) < math.inf)
    error = ca.if_else(all_of(finite, time_is_valid), moved.error, math.inf)
    needs_recovery = out_of_bounds + ca.sum1(must_reopen(rejections))
    needs_recovery += NEEDS_ITERATION * correction.needs_iteration
    results = [
        column(new_state[name] for name in layout.state),
        column(estimate[name] for name in layout.estimate),
        column([error, needs_recovery]),
    ]
    return unrolled(ca.Function("step", [state_row, sample_row, variances], results), n, substeps)


def build_transition(model: Model, layout: Layout, substeps: int) -> ca.Function:
    """(state, time) -> the mean then, Phi, Q, and the integrator's error: for looking back."""
    state_row, time = ca.MX.sym("state", width(layout.state)), ca.MX.sym("time")
    state = split(state_row, layout.state)
    variance = ca.diag(unfold_symbols(state["covariance"], layout.order))
    moved = transition(
        model, substeps, state["mean"], variance, _interval(state, time), Noise.of(model.plant)
    )
    # CasADi stores by columns, so NumPy reads a transpose as the matrix itself.
    results = [ca.densify(each) for each in (moved.end, moved.Phi.T, moved.Q, moved.error)]
    return unrolled(ca.Function("transition", [state_row, time], results), layout.order, substeps)


def build_outputs(model: Model) -> ca.Function:
    """(x, the covariance's triangle, u) -> the value and sd of everything that is published."""
    x, triangle, P = _mean_and_covariance(model)
    u = ca.SX.sym("u", len(model.plant.model_inputs))
    return function("publish", [x, triangle, u], list(value_and_sd(model, Gaussian(x, P), u)))


def _interval(state: dict[str, Symbol], time: Symbol) -> Interval:
    """Before the first sample no time has passed."""
    return Interval(state["started"] * (time - state["time"]), state["inputs"], state["lead"])


def _kept_positive(model: Model, triangle: Symbol) -> Symbol:
    diagonal = places_in_triangle(model.order).diagonal().tolist()
    triangle[diagonal] = (1 + ROUNDING_MARGIN) * triangle[diagonal] + model.variance_floor
    return triangle


def _keep_bounds(model: Model, projection: Projection | None) -> ca.Function:
    """(x, the covariance's triangle) -> x, and whether it is still outside its bounds.

    An empty tank is at its bound on every row, and Python's projection takes far longer than a
    step in machine code. So with a `projection`, the step itself handles the usual cases.
    """
    x, triangle, P = _mean_and_covariance(model)
    if projection and np.isfinite(model.bounds).any():
        projected, done = projection(x, P, *model.bounds)
        return function("bounded", [x, triangle], [projected, not_(done)])
    return function("bounded", [x, triangle], [x, count_outside(x, *model.bounds)])


def _quality(fused: Symbol, degrades: Symbol, held: Symbol) -> Symbol:
    """An index into QUALITIES."""
    any_fused = ca.sumsqr(column([fused]))
    any_trouble = ca.sign(ca.sumsqr(column([degrades, held])))
    with_readings = any_trouble * QUALITIES.index("degraded")  # `good` is 0
    return ca.if_else(any_fused, with_readings, QUALITIES.index("coasting"))


def _mean_and_covariance(model: Model) -> tuple[Symbol, Symbol, Symbol]:
    """Fresh symbols for x and for the triangle, and P made of the latter."""
    triangle = ca.SX.sym("covariance", triangle_size(model.order))
    return ca.SX.sym("x", model.order), triangle, unfold_symbols(triangle, model.order)
