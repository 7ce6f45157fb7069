"""Runs the smoother on packed rows: the Kalman filter forwards, and then back."""

from functools import partial

import numpy as np

from estimators.arrays import Array
from estimators.filters.for_plant import build_kalman_filter
from estimators.filters.interface import Gaussian
from estimators.filters.smoother import Smoother
from estimators.progress import Progress
from estimators.runtime.delayed_inputs import DelayedInputs
from estimators.runtime.records import NOTICES, width
from estimators.runtime.row import EstimateRow, StateRow
from estimators.runtime.runner import Runner
from estimators.runtime.step import build_transition
from estimators.runtime.step_size import StepSizeControl
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

MAX_BYTES = 2 * 2**30
_FORWARD_SHARE = 0.25  # of the time
_ROWS_PER_REPORT = 1000


def smooth(plant: Plant, samples: Array, progress: Progress) -> Array:
    """Packed estimates. The forward pass is the Kalman filter's, whatever the plant's kind."""
    forward = Runner(build_kalman_filter(plant))
    model, layout, n = forward.model, forward.layout, forward.layout.order
    is_sample = np.ones(len(samples), bool)
    if plant.delayed_inputs:
        engine = DelayedInputs(plant, forward)
        samples, delayed = engine.step_rows(engine.initial, samples)
        is_sample = delayed.is_sample
    states, row_of_state, estimates = _filter_forwards(forward, samples, progress)

    # Where the filter widened its covariance or began anew, the future says nothing of the past.
    notices = estimates[:, layout.estimate["notice"]].ravel()
    notice_of_state = {k: NOTICES[int(notices[row])] for k, row in row_of_state.items()}
    smoother = Smoother(model)
    step_size = StepSizeControl(model, partial(build_transition, model, layout))
    step_size.integrators = forward.step_size.integrators

    state = StateRow(layout.state, states[-1].data)
    for k in range(len(states) - 2, -1, -1):
        later, state = state, StateRow(layout.state, states[k].data)
        if notice_of_state.get(k) == "reopened" or notice_of_state.get(k + 1) == "reset":
            continue
        kernel = step_size.first_accurate(bytes(state), later["time"].tobytes())
        if kernel is None:
            continue
        predicted, Phi, Q = map(np.frombuffer, kernel.results[:3])
        filtered, smoothed_next = (Gaussian(each["mean"], each.P) for each in (state, later))
        state["mean"], state.P = smoother.step_back(
            filtered, smoothed_next, predicted, Phi.reshape(n, n), Q.reshape(n, n)
        )
        if k in row_of_state:
            estimate = EstimateRow(layout.estimate, estimates[row_of_state[k]].data)
            forward.recovery.republish(state, estimate)
            estimates[row_of_state[k]] = estimate.numbers
        if k % _ROWS_PER_REPORT == 0:
            progress(1 - (1 - _FORWARD_SHARE) * k / len(states))
    return estimates[is_sample]


def _filter_forwards(
    forward: Runner, samples: Array, progress: Progress
) -> tuple[Array, dict[int, int], Array]:
    """Every state on the way, the sample that each belongs to if any, and the estimates."""
    state, states, estimates, row_of_state = forward.initial, bytearray(), bytearray(), {}
    for row, sample in enumerate(map(np.ndarray.tobytes, samples)):
        for passed in forward.bridge(state, sample):
            state = passed
            states += state
        state, estimate = forward.advance(state, sample)
        row_of_state[len(states) // len(state)] = row
        states += state
        estimates += estimate
        if max(len(states), len(state) * len(samples)) > MAX_BYTES:
            raise InputError(f"--smooth: this log needs over {MAX_BYTES >> 30} GB; split it")
        if row % _ROWS_PER_REPORT == 0:
            progress(_FORWARD_SHARE * row / len(samples))
    state_table = np.frombuffer(states).reshape(-1, width(forward.layout.state))
    return state_table, row_of_state, np.frombuffer(estimates).reshape(len(samples), -1)
