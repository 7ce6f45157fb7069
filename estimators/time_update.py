"""What an interval does to the filter: the motion, and the process noise that it gathers."""

import math

import casadi as ca

from estimators.ekf import Motion
from estimators.integration import flow, has_fixed_step
from estimators.model import Model, Symbol
from estimators.noise import Noise, noise_sizes
from estimators.records import Layout, width
from estimators.symbolic_rows import split, unfold_symbols, unrolled

DRIFT_PERIODS = 10_000
"""A parameter that no sensor can see stops gaining variance after this much drift."""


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
    Q = _wander(model, variance, noise.wander, dt)
    end, Phi, G, error = flow(model, steps)(
        old["mean"], old["inputs"], dt, ca.sqrt(variance + ca.diag(Q))
    )
    if len(model.calm):
        # G grows with dt, so over a part of a period this gives that part of the variance.
        Q += G @ noise.disturbances @ G.T * (period / ca.fmax(dt, 1e-9 * period))
    if goes_by_periods(model):
        error = ca.if_else(periods > 1, math.inf, error)
    return Motion(steps, old["inputs"], dt, end, Phi), Q, lead, error


def _wander(model: Model, variance: Symbol, wander: Symbol, dt: Symbol) -> Symbol:
    """What noise and drift add in the interval. A parameter's variance stops at its ceiling."""
    plant = model.plant
    capped = [i for i, name in enumerate(plant.estimated) if name not in plant.motions]
    if not capped:
        return wander * dt
    rate = ca.densify(ca.diag(wander))[capped]
    ceiling = model.initial_sd[capped] ** 2 + rate * DRIFT_PERIODS * plant.period
    seconds: Symbol = ca.repmat(dt, model.order, 1)
    seconds[capped] = ca.fmin(dt, ca.fmax(ceiling - variance[capped], 0) / ca.fmax(rate, 1e-300))
    if wander.sparsity().is_diag():
        return wander * ca.diag(seconds)
    return ca.diag(ca.sqrt(seconds)) @ wander @ ca.diag(ca.sqrt(seconds))
