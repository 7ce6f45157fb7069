"""Predictor-based subspace identification, PBSID (Chiuso, Automatica 43, 2007).

A long ARX model is fitted first. That only regresses on the past, so feedback from the outputs
to the inputs cannot bias it. What it predicts of the future has the rank of the system, and the
leading singular vectors of that prediction are the states. With those known,

    x+ = Phi x + Gamma u + w        y = C x + e

are two linear regressions, and the covariance of w and e gives the Kalman gain.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are

from estimators.arrays import Array
from estimators.identification.innovation_form import InnovationModel
from estimators.identification.regressors import assumed_input_noise, lagged, ridge

MAX_SUGGESTED = 10
_PAST_WINDOWS = (5, 20)  # lags; the short one serves where there is no noise to average out
_NOISELESS = 3e-4  # a one-step error, relative to the output's sd
_ROWS_PER_COEFFICIENT = 8  # of the ARX model; with fewer, it fits the noise
_NEGLIGIBLE = 1e-3  # of the first singular value; a smaller one is no candidate for a state
_REPORTED_SINGULAR_VALUES = 20
_COMPARED_ROWS = 10_000  # enough to rank the orders, which is slow
_ABOUT_AS_WELL = (0.1, 0.03)  # more error than the best order's: in a free run, one step ahead
_DIVERGED = 1e100  # an error above any other, on which arithmetic still works
_RELATIVE_JITTER, _LEAST_VARIANCE = 1e-6, 1e-18  # keep a noiseless covariance invertible


def subspace(u: Array, y: Array, order: int | None) -> InnovationModel:
    """With no `order`: the lowest that fits about as well as any with a singular value."""
    singular_values, x = _state_sequence(_standardised(u), _standardised(y), order)
    u, y = u[-len(x) :], y[-len(x) :]
    model = _state_space(x[:, :order], u, y) if order else _lowest_order(singular_values, x, u, y)
    return replace(model, singular_values=singular_values[:_REPORTED_SINGULAR_VALUES].tolist())


def _standardised(signals: Array) -> Array:
    return np.asarray((signals - signals.mean(axis=0)) / signals.std(axis=0))


def _state_sequence(u: Array, y: Array, order: int | None) -> tuple[Array, Array]:
    """The singular values, and the states that go with them for all rows but the first few."""
    inputs, outputs = u.shape[1], y.shape[1]
    signals = inputs + outputs
    fewest_lags = math.ceil((order or 1) / outputs) + 1
    most_lags = len(u) // (_ROWS_PER_COEFFICIENT * signals)
    for window in _PAST_WINDOWS:
        lags = max(min(window, most_lags), fewest_lags)
        past, now = lagged(np.hstack([u, y]), range(1, lags + 1), lags), y[lags:]
        past, now = past - past.mean(axis=0), now - now.mean(axis=0)
        error = float((now - past @ ridge(past, now, np.zeros(lags * signals))).std())
        if error < _NOISELESS:  # a longer past would only fit nonlinearity
            break
    is_input = np.tile(np.arange(signals) < inputs, lags)
    markov = ridge(past, now, is_input * assumed_input_noise(error)).T
    of_outputs = [block[:, inputs:] for block in np.split(markov, lags, axis=1)]

    # The prediction i steps on: the past's direct share, and its share through the outputs between.
    future: list[Array] = []
    for i in range(lags):
        direct = np.pad(markov[:, i * signals :], ((0, 0), (0, i * signals)))
        through_outputs = sum(of_outputs[j] @ future[i - 1 - j] for j in range(i))
        future.append(direct + through_outputs)
    predicted = past @ np.vstack(future).T
    U, singular_values, _ = np.linalg.svd(predicted, full_matrices=False)
    return singular_values / np.sqrt(len(past)), U * np.sqrt(len(past))


def _state_space(x: Array, u: Array, y: Array) -> InnovationModel:
    n = x.shape[1]
    u0, y0 = u.mean(axis=0), y.mean(axis=0)
    u_sd, y_sd = np.where(u.std(axis=0) > 0, u.std(axis=0), 1), y.std(axis=0)
    u, y = (u - u0) / u_sd, (y - y0) / y_sd
    constant = np.ones((len(x), 1))

    regressors = np.hstack([x, constant])
    output_equation = np.linalg.lstsq(regressors, y)[0]
    e = y - regressors @ output_equation
    C, output_offset = output_equation[:n].T, output_equation[-1]

    regressors = np.hstack([x, u, constant])[:-1]
    noise = np.zeros(regressors.shape[1])
    noise[n:-1] = assumed_input_noise(e.std())
    state_equation = ridge(regressors, x[1:], noise)
    w = x[1:] - regressors @ state_equation
    Phi, Gamma, state_offset = state_equation[:n].T, state_equation[n:-1].T, state_equation[-1]

    return InnovationModel(
        Phi=Phi,
        Gamma=Gamma / u_sd,
        L=_predictor_gain(Phi, C, w, e[:-1]) / y_sd,
        C=C * y_sd[:, None],
        offset=state_offset,
        u0=u0,
        y0=y0 + output_offset * y_sd,
        poles=np.linalg.eigvals(Phi),
    )


def _predictor_gain(Phi: Array, C: Array, w: Array, e: Array) -> Array:
    """L = (Phi P C' + S) (C P C' + R)^-1, with P from the Riccati equation.

    That predictor is stable even where Phi is not.
    """
    n = len(Phi)
    joint = np.cov(np.hstack([w, e]).T)
    joint += np.diag(_RELATIVE_JITTER * np.diag(joint) + _LEAST_VARIANCE)
    joint /= np.trace(joint)
    Q, R, S = joint[:n, :n], joint[n:, n:], joint[:n, n:]
    P = solve_discrete_are(Phi.T, C.T, Q, R, s=S)
    return np.asarray(np.linalg.solve(C @ P @ C.T + R, (Phi @ P @ C.T + S).T).T)


def _lowest_order(singular_values: Array, x: Array, u: Array, y: Array) -> InnovationModel:
    candidates = int(np.sum(singular_values > _NEGLIGIBLE * singular_values[0]))
    orders = range(1, min(candidates, MAX_SUGGESTED) + 1)
    models = [_state_space(x[:, :n], u, y) for n in orders]
    u, y = u[:_COMPARED_ROWS], y[:_COMPARED_ROWS]
    errors = np.array([_errors(model, x[0, : len(model.Phi)], u, y) for model in models])
    excess = ((errors / errors.min(axis=0) - 1) / _ABOUT_AS_WELL).max(axis=1)
    good_enough = excess <= max(1, excess.min())
    return models[int(np.argmax(good_enough))]


def _errors(model: InnovationModel, start: Array, u: Array, y: Array) -> list[float]:
    """The RMSE of a free run and of one step ahead, as geometric means over the outputs."""
    errors = []
    for states in (model.states(start, u), model.states(start, u, y)):
        with np.errstate(all="ignore"):
            mean_squares = np.mean((y - model.outputs(states)) ** 2, axis=0)
            rmse = float(np.exp(np.log(mean_squares).mean() / 2))
        errors.append(rmse if 0 < rmse < _DIVERGED else _DIVERGED)
    return errors
