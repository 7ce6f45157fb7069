"""Runs a filter whose inputs have dead time. Its state is the filter's, and then their history."""

import struct

import numpy as np

from estimators.arrays import Array
from estimators.filters.inputs import held_inputs
from estimators.filters.plausibility import input_range
from estimators.progress import Progress, silently
from estimators.runtime.engine import Engine, Late
from estimators.runtime.input_history import DeadTimes, Delayed, History, LastSample
from estimators.runtime.records import Layout, width
from estimators.runtime.row import EstimateRow
from plant_configs.schema.tables import Plant

_CLOCK = struct.Struct("d")
_NUMBERS_AT_ONCE = 2**20


def with_delayed_inputs(plant: Plant, engine: Engine) -> Engine:
    return DelayedInputs(plant, engine) if plant.delayed_inputs else engine


class DelayedInputs:
    def __init__(self, plant: Plant, inner: Engine) -> None:
        self._plant, self._inner, self._layout = plant, inner, Layout.of(plant)
        self._dead_times = DeadTimes(plant)
        sources = self._dead_times.sources
        self._ranges = np.array([input_range(entry) for entry in plant.inputs.values()])[sources]
        self._is_being_fitted = not plant.delay_parameters.isdisjoint(plant.estimated)
        self._inner_size, self._change_width = len(inner.initial), 1 + len(sources)
        self.initial = inner.initial + _CLOCK.pack(0)

    def advance(self, state: bytes, sample: bytes, late: Late = None) -> tuple[bytes, bytes]:
        rows, delayed = self.step_rows(state, np.frombuffer(sample)[None])
        inner, passed = state[: self._inner_size], []
        for row in rows[:-1]:
            inner, estimate = self._inner.advance(inner, row.tobytes())
            passed.append(estimate)
        inner, estimate = self._inner.advance(inner, rows[-1].tobytes(), late)
        for earlier in passed:
            estimate = self._with_notice(earlier, estimate)
        return _packed(inner, delayed.history), estimate

    def run(
        self,
        state: bytes,
        samples: Array,
        estimates: Array,
        states: Array | None = None,
        progress: Progress = silently,
    ) -> bytes:
        at_once = _NUMBERS_AT_ONCE // (width(self._layout.step) + estimates.shape[1])
        for start in range(0, len(samples), at_once):
            part = slice(start, start + at_once)
            rows, delayed = self.step_rows(state, samples[part])
            made = np.empty((len(rows), estimates.shape[1]))
            passed = None if states is None else np.empty((len(rows), states.shape[1]))
            inner = self._inner.run(state[: self._inner_size], rows, made, passed)
            state = _packed(inner, delayed.history)

            logged = np.flatnonzero(delayed.is_sample)
            has_notice = made[:, self._layout.estimate["notice"].start] != 0
            for row in np.flatnonzero(has_notice & ~delayed.is_sample):
                later = made[logged[logged.searchsorted(row)]]
                later[:] = np.frombuffer(self._with_notice(made[row].tobytes(), later.tobytes()))
            estimates[part] = made[logged]
            if states is not None and passed is not None:
                states[part] = passed[logged]
            progress(min(part.stop / len(samples), 1))
        return state

    def after_outage(self, state: bytes, seconds: float) -> bytes:
        inner = self._inner.after_outage(state[: self._inner_size], seconds)
        return inner + state[self._inner_size :]

    def is_state(self, data: bytes) -> bool:
        of_changes = len(data) - len(self.initial)
        return of_changes >= 0 and of_changes % (8 * self._change_width) == 0

    def step_rows(self, state: bytes, samples: Array) -> tuple[Array, Delayed]:
        """What the inner engine is given for these samples."""
        numbers, parts, dead_times = np.frombuffer(state), self._layout.state, self._dead_times
        if self._is_being_fitted:
            values = dict(zip(self._plant.estimated, numbers[parts["mean"]].tolist(), strict=True))
            dead_times = DeadTimes(self._plant, values)
        remembered = numbers[self._inner_size // 8 :]
        history = History(remembered[0], remembered[1:].reshape(-1, self._change_width))
        time, started, phase = (numbers[parts[name].start] for name in ("time", "started", "lead"))
        last = LastSample(time if started else samples[0, 0], phase)
        read = samples[:, self._layout.sample["inputs"].start + dead_times.sources]
        inputs = held_inputs(read, self._ranges, numbers[parts["inputs"]][dead_times.sources])
        delayed = dead_times.apply(history, last, samples[:, 0], inputs)

        rows = np.full((len(delayed.times), width(self._layout.step)), np.nan)
        rows[delayed.is_sample, : samples.shape[1]] = samples
        rows[:, 0], rows[:, self._layout.step["delayed"]] = delayed.times, delayed.values
        return rows, delayed

    def _with_notice(self, unpublished: bytes, estimate: bytes) -> bytes:
        """What went wrong between two samples is told with the second."""
        notice = EstimateRow(self._layout.estimate, unpublished).notice
        if notice in (None, "fallback"):
            return estimate
        row = EstimateRow(self._layout.estimate, estimate)
        row.degrade(notice)
        return bytes(row)


def _packed(inner: bytes, history: History) -> bytes:
    return b"".join([inner, _CLOCK.pack(history.clock), history.changes.data])
