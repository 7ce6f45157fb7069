"""Predictor-based subspace identification (PBSID).

A long ARX model is fitted first. That only regresses on the past, so feedback from the outputs
to the inputs cannot bias it. What it predicts of the future has the rank of the system, and the
leading singular vectors of that prediction are the states.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are

from estimators.arrays import Array
from estimators.identification.innovation import InnovationModel, input_blur, lagged, regressed

MAX_SUGGESTED = 10
_SHORT_PAST, _PAST = 5, 20
_NOISELESS = 3e-4
_JUDGED = 10_000  # rows
_ABOUT_AS_WELL = (0.1, 0.03)  # in a free run, and one step ahead


def subspace(u: Array, y: Array, order: int | None) -> InnovationModel:
    """With no `order`: the lowest that fits about as well as any with a singular value."""
    strengths, x = _states(_standard(u), _standard(y), order)
    shown = strengths[:20].tolist()
    orders = range(1, min(int(np.sum(strengths > 1e-3 * strengths[0])), MAX_SUGGESTED) + 1)
    u, y = u[-len(x) :], y[-len(x) :]
    models = [
        replace(_model(x[:, :n], u, y), singular_values=shown)
        for n in ([order] if order else orders)
    ]
    if len(models) == 1:
        return models[0]
    errors = np.array(
        [_errors(model, x[0, : len(model.Phi)], u[:_JUDGED], y[:_JUDGED]) for model in models]
    )
    excess = ((errors / errors.min(axis=0) - 1) / _ABOUT_AS_WELL).max(axis=1)
    return models[int(np.argmax(excess <= max(1, excess.min())))]


def _standard(signals: Array) -> Array:
    return np.asarray((signals - signals.mean(axis=0)) / signals.std(axis=0))


def _states(u: Array, y: Array, order: int | None) -> tuple[Array, Array]:
    """The singular values, and the states that go with them for all rows but the first few."""
    (count, m), outputs = u.shape, y.shape[1]
    both = m + outputs
    least = -(-(order or 1) // outputs) + 1
    for most in (_SHORT_PAST, _PAST):
        lags = max(min(most, count // (8 * both)), least)
        past, now = lagged(np.hstack([u, y]), range(1, lags + 1), lags), y[lags:]
        past, now = past - past.mean(axis=0), now - now.mean(axis=0)
        error = float((now - past @ regressed(past, now, np.zeros(lags * both))).std())
        if error < _NOISELESS:  # a longer past would only fit nonlinearity
            break
    markov = regressed(past, now, np.tile(np.arange(both) < m, lags) * input_blur(error)).T

    # The prediction i steps on: the past's direct share, and its share through the outputs between.
    future: list[Array] = []
    for i in range(lags):
        direct = np.pad(markov[:, i * both :], ((0, 0), (0, i * both)))
        through = (markov[:, j * both + m : (j + 1) * both] @ future[i - 1 - j] for j in range(i))
        future.append(direct + sum(through))
    predicted = past @ np.vstack(future).T
    directions, strengths, _ = np.linalg.svd(predicted, full_matrices=False)
    return strengths / np.sqrt(len(past)), directions * np.sqrt(len(past))


def _model(x: Array, u: Array, y: Array) -> InnovationModel:
    n = x.shape[1]
    u0 = u.mean(axis=0)
    y0 = y.mean(axis=0)
    u_size = u.std(axis=0)
    y_size = y.std(axis=0)
    u_size = np.where(u_size > 0, u_size, 1)
    u, y = (u - u0) / u_size, (y - y0) / y_size
    one = np.ones((len(x), 1))
    reading = np.linalg.lstsq(np.hstack([x, one]), y)[0]
    e = y - np.hstack([x, one]) @ reading
    causes = np.hstack([x, u, one])[:-1]
    motion = regressed(causes, x[1:], np.r_[np.zeros(n), u[0] ** 0 * input_blur(e.std()), 0])
    Phi, C = motion[:n].T, reading[:n].T
    # The Riccati equation gives a predictor that is stable even where Phi is not.
    joint = np.cov(np.hstack([x[1:] - causes @ motion, e[:-1]]).T)
    joint += np.diag(1e-6 * np.diag(joint) + 1e-18)
    joint /= np.trace(joint)
    P = solve_discrete_are(Phi.T, C.T, joint[:n, :n], joint[n:, n:], s=joint[:n, n:])
    L = np.linalg.solve(C @ P @ C.T + joint[n:, n:], (Phi @ P @ C.T + joint[:n, n:]).T).T
    return InnovationModel(
        Phi=Phi,
        Gamma=motion[n:-1].T / u_size,
        L=L / y_size,
        C=C * y_size[:, None],
        drift=motion[-1],
        u0=u0,
        y0=y0 + reading[-1] * y_size,
        poles=np.linalg.eigvals(Phi),
    )


def _errors(model: InnovationModel, start: Array, u: Array, y: Array) -> list[float]:
    """Of a free run and of one step ahead, as geometric means over the outputs."""
    with np.errstate(all="ignore"):
        misses = (y - model.outputs(model.states(start, u, seen)) for seen in (None, y))
        sizes = [np.exp(np.log(np.mean(miss**2, axis=0)).mean() / 2) for miss in misses]
    return [float(size) if 0 < size < 1e100 else 1e100 for size in sizes]
