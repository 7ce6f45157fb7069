"""The extended Rauch-Tung-Striebel smoother: each estimate also uses the readings after it."""

from functools import partial

import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import project
from estimators.model.time_update import build_transition
from estimators.progress import Progress
from estimators.runtime.estimator import kalman_filter
from estimators.runtime.filter import Filter
from estimators.runtime.records import NOTICES, width
from estimators.runtime.step_size import Ladder
from estimators.runtime.triangles import fold, unfold
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

MAX_BYTES = 2 * 2**30


def smooth(plant: Plant, samples: Array, progress: Progress) -> Array:
    """Packed estimates. The forward pass is the Kalman filter's, whatever the plant's kind."""
    forward = kalman_filter(plant)
    model, layout = forward.model, forward.layout
    states, rows, estimates = _forward(forward, samples, lambda share: progress(share / 4))

    ladder = Ladder(model, partial(build_transition, model, layout))
    ladder.rungs = forward.ladder.rungs
    mean, covariance, n = layout.state["mean"], layout.state["covariance"], layout.order
    # Where the filter widened its doubt or began anew, the future says nothing about the past.
    notices = estimates[:, layout.estimate["notice"]].ravel()
    breaks = {k for k, row in rows.items() if notices[row] == NOTICES.index("reset")}
    breaks |= {k + 1 for k, row in rows.items() if notices[row] == NOTICES.index("reopened")}
    for k in range(len(states) - 2, -1, -1):
        state, later = states[k], states[k + 1]
        if k + 1 in breaks or not (kernel := ladder.climb(state.tobytes(), later[:1].tobytes())):
            continue
        prior, Phi, Q = (np.frombuffer(result).reshape(n, -1) for result in kernel.results[:3])
        P = unfold(state[covariance], n)
        predicted = Phi @ P @ Phi.T + Q
        predicted += np.diag(1e-13 * np.diag(predicted) + model.variance_floor)
        gain = np.linalg.solve(predicted, Phi @ P).T
        rest = np.eye(n) - gain @ Phi
        P = rest @ P @ rest.T + gain @ (Q + unfold(later[covariance], n)) @ gain.T
        state[mean] = project(
            state[mean] + gain @ (later[mean] - prior.ravel()), P, *forward.bounds
        )
        state[covariance] = fold(P)
        if k in rows:
            forward.describe(state, estimates[rows[k]])
        if k % 1000 == 0:
            progress(1 - 0.75 * k / len(states))
    return estimates


def _forward(
    forward: Filter, samples: Array, progress: Progress
) -> tuple[Array, dict[int, int], Array]:
    """Every state on the way, the sample that each belongs to if any, and the estimates."""
    state = forward.initial
    states = bytearray()
    estimates = bytearray()
    rows = {}
    for row, sample in enumerate(map(np.ndarray.tobytes, samples)):
        for passed in forward.bridge(state, sample):
            states += (state := passed)
        state, estimate = forward.advance(state, sample)
        rows[len(states) // len(state)] = row
        states += state
        estimates += estimate
        if max(len(states), len(state) * len(samples)) > MAX_BYTES:
            raise InputError(f"--smooth: this log needs over {MAX_BYTES >> 30} GB; split it")
        if row % 1000 == 0:
            progress(row / len(samples))
    packed = np.frombuffer(states).reshape(-1, width(forward.layout.state))
    return packed, rows, np.frombuffer(estimates).reshape(len(samples), -1)
