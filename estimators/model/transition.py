"""The model over the interval between two samples: where the state goes, Phi, and Q."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from estimators.arrays import Mask
from estimators.model.equations import Model
from estimators.model.integration import IMPLICIT, bare_flow, flow, has_fixed_step, mean_intensity
from estimators.model.noise import Noise
from estimators.model.symbols import Symbol, all_of

DRIFT_PERIODS = 10_000
"""A parameter that no sensor can see stops gaining variance after this much drift."""
_LONG_GAP_PERIODS = 10
_OVER_TOLERANCE = 2  # as an integrator's error, this sends the step on to a better one
_SHORTEST_SHARE = 1e-9  # of a period; it keeps an empty interval from dividing by zero


@dataclass(frozen=True)
class Interval:
    """From one sample to the next."""

    elapsed: Symbol
    """In seconds."""
    u: Symbol
    """The inputs, held throughout."""
    phase: Symbol
    """How many periods a discrete-time model was behind the clock at the start, -0.5 to 0.5."""


@dataclass(frozen=True)
class Transition:
    """x+ = end + Phi (x - mean) + noise of covariance Q, about the mean at the interval's start."""

    end: Symbol
    Phi: Symbol
    Q: Symbol
    phase: Symbol
    """At the end."""
    error: Symbol
    """The integrator's, as a multiple of its tolerance."""
    dt: Symbol
    """The time that it spans."""
    _model: Model
    _substeps: int
    _u: Symbol

    def propagate(self, points: Symbol) -> Symbol:
        """Where other states than the mean go, one to a column."""
        return bare_flow(self._model, self._substeps)(points, self._u, self.dt)


def goes_by_periods(model: Model) -> bool:
    """Whether a step may span only one period, so that the caller must bridge longer gaps."""
    return has_fixed_step(model) or model.disturbance_count > 0


def transition(
    model: Model, substeps: int, mean: Symbol, variance: Symbol, interval: Interval, noise: Noise
) -> Transition:
    """By the integrator that `substeps` names. `variance`, of each state, sets its tolerance."""
    plant, period = model.plant, model.plant.period
    periods_due = interval.phase + interval.elapsed / period
    whole_periods = ca.floor(periods_due + 0.5)
    if plant.discrete:
        dt, phase = whole_periods * period, periods_due - whole_periods
    else:
        dt, phase = interval.elapsed, 0

    # Some noise passes through the dynamics. The rest is added at the end, as W dt.
    integrated = np.array([name in plant.integrated_noise for name in plant.estimated])
    noisy_share = _share_until_ceiling(model, variance, noise.process, dt)
    W_dt = mean_intensity(noise.process, noisy_share) * dt
    W = _among(noise.process, integrated)
    sd = ca.sqrt(variance + ca.diag(W_dt))
    integrate = flow(model, substeps, W.sparsity())
    end, Phi, G, Q, error = integrate(mean, interval.u, dt, sd, W, noisy_share)
    Q += _among(W_dt, ~integrated)
    if model.disturbance_count:
        # G grows with dt, so over a part of a period this gives that part of the variance.
        Q += G @ noise.disturbances @ G.T * (period / ca.fmax(dt, _SHORTEST_SHARE * period))

    if integrated.any() and substeps not in IMPLICIT and _drifting(model):
        # Over a long gap it matters when a drift stops, which only the implicit solvers follow.
        shares = noisy_share[_drifting(model)]
        stops_midway = all_of(shares < 1, shares * dt > _LONG_GAP_PERIODS * period)
        any_stops: Symbol = ca.sum1(stops_midway)
        error += _OVER_TOLERANCE * any_stops
    if goes_by_periods(model):
        error = ca.if_else(whole_periods > 1, math.inf, error)
    return Transition(end, Phi, Q, phase, error, dt, model, substeps, interval.u)


def _drifting(model: Model) -> list[int]:
    """The places of the parameters that only drift. Their variance has a ceiling."""
    return [i for i, name in enumerate(model.plant.estimated) if name not in model.plant.motions]


def _share_until_ceiling(model: Model, variance: Symbol, W: Symbol, dt: Symbol) -> Symbol:
    """For each state, the share of dt that passes before its variance is at its ceiling."""
    shares, drifting = ca.MX.ones(model.order), _drifting(model)
    if drifting:
        rate = ca.densify(ca.diag(W))[drifting]
        ceiling = model.initial_sd[drifting] ** 2 + rate * DRIFT_PERIODS * model.plant.period
        room = ca.fmax(ceiling - variance[drifting], 0)
        growth = rate * dt
        shares[drifting] = ca.if_else(growth > room, room / growth, 1)
    return shares


def _among(covariance: Symbol, chosen: Mask) -> Symbol:
    """With the rows and columns of the others left empty."""
    pattern = ca.sparsify(ca.DM(np.outer(chosen, chosen).astype(float))).sparsity()
    return ca.project(covariance, covariance.sparsity() * pattern)
