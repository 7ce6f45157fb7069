"""What an interval does to the filter: the motion, and the process noise that it gathers."""

import math

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from estimators.filters.ekf import Motion
from estimators.model.equations import Model, Symbol
from estimators.model.integration import STIFF, curtailed, flow, has_fixed_step
from estimators.model.noise import Noise, noise_sizes
from estimators.runtime.records import Layout, width
from estimators.runtime.symbolic_rows import split, unfold_symbols, unrolled

DRIFT_PERIODS = 10_000
"""A parameter that no sensor can see stops gaining variance after this much drift."""
_LONG_GAP = 10  # periods


def goes_by_periods(model: Model) -> bool:
    """Whether a step may span only one period, so that the caller must bridge longer gaps."""
    return has_fixed_step(model) or len(model.calm) > 0


def build_transition(model: Model, layout: Layout, steps: int) -> ca.Function:
    """(state, time) -> the mean then, Phi, Q, and the integrator's error: for looking back."""
    state = ca.MX.sym("state", width(layout.state))
    time = ca.MX.sym("time")
    old = split(state, layout.state)
    noise = Noise.of(model.plant, ca.DM(noise_sizes(model.plant)))
    variance = ca.diag(unfold_symbols(old["covariance"], layout.order))
    elapsed = old["started"] * (time - old["time"])
    motion, Q, _, error = time_update(model, steps, old, elapsed, variance, noise)
    # CasADi stores by columns, so NumPy reads a transpose as the matrix itself.
    results = [ca.densify(each) for each in (motion.end, motion.Phi.T, Q, error)]
    return unrolled(ca.Function("transition", [state, time], results), layout.order, steps)


def time_update(
    model: Model,
    steps: int,
    old: dict[str, Symbol],
    elapsed: Symbol,
    variance: Symbol,
    noise: Noise,
) -> tuple[Motion, Symbol, Symbol, Symbol]:
    """The motion, the process noise Q, the new `lead`, and the integrator's error."""
    period, dt, lead = model.plant.period, elapsed, 0
    position = old["lead"] + elapsed / period
    periods = ca.floor(position + 0.5)
    if model.plant.discrete:
        dt, lead = periods * period, position - periods
    lasts = _drifting_share(model, variance, noise.wander, dt)
    unmoved = curtailed(noise.wander, lasts) * dt  # what a plant that stood still would gather
    integrated = np.array([name in model.plant.integrated_noise for name in model.plant.estimated])
    W = _among(noise.wander, integrated)
    end, Phi, G, Q, error = flow(model, steps, W.sparsity())(
        old["mean"], old["inputs"], dt, ca.sqrt(variance + ca.diag(unmoved)), W, lasts
    )
    Q += _among(unmoved, ~integrated)
    if integrated.any() and steps != STIFF and _capped(model):
        # Over a long gap it matters when a drift stops, which only the implicit solver follows.
        shares = lasts[_capped(model)]
        stops_midway = ca.sum1((shares < 1) * (shares * dt > _LONG_GAP * period))
        error += 2 * stops_midway
    if len(model.calm):
        # G grows with dt, so over a part of a period this gives that part of the variance.
        Q += G @ noise.disturbances @ G.T * (period / ca.fmax(dt, 1e-9 * period))
    if goes_by_periods(model):
        error = ca.if_else(periods > 1, math.inf, error)
    return Motion(steps, old["inputs"], dt, end, Phi), Q, lead, error


def _capped(model: Model) -> list[int]:
    """The parameters whose variance has a ceiling."""
    return [i for i, name in enumerate(model.plant.estimated) if name not in model.plant.motions]


def _drifting_share(model: Model, variance: Symbol, wander: Symbol, dt: Symbol) -> Symbol:
    """For each state, the share of dt that passes before its variance is at its ceiling."""
    lasts = ca.MX.ones(model.order)
    if capped := _capped(model):
        rate = ca.densify(ca.diag(wander))[capped]
        ceiling = model.initial_sd[capped] ** 2 + rate * DRIFT_PERIODS * model.plant.period
        room, gain = ca.fmax(ceiling - variance[capped], 0), rate * dt
        lasts[capped] = ca.if_else(gain > room, room / gain, 1)
    return lasts


def _among(covariance: Symbol, chosen: NDArray[np.bool]) -> Symbol:
    """With the rows and columns of the others left empty."""
    pattern = ca.sparsify(ca.DM(np.outer(chosen, chosen).astype(float))).sparsity()
    return ca.project(covariance, covariance.sparsity() * pattern)
