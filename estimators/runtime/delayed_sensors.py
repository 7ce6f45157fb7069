"""Runs a filter whose sensors report late, as an analyser does: each reading is a late result.

The state is the filter's; then the filter at a checkpoint, as far back as the longest delay; then
the samples since. A reading is put among those at its own time, and they are run again.
"""

import math
import struct
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from estimators.arrays import Array
from estimators.progress import Progress, silently
from estimators.runtime.engine import Engine, Late
from estimators.runtime.late_results import LateResult, delays_by_column, insert_results, told_of
from estimators.runtime.records import QUALITIES, STATUSES, Layout, width
from estimators.runtime.row import EstimateRow
from estimators.sampling import simultaneous
from plant_configs.schema.tables import Plant

_SIZES = struct.Struct("2d")  # of the first two parts; it ends the state
_OF_SENSOR = ("readings", "status", "innovation", "innovation_sd")


def with_delayed_sensors(plant: Plant, engine: Engine) -> Engine:
    return DelayedSensors(plant, engine) if plant.sensor_delays else engine


class _State(NamedTuple):
    now: bytes
    checkpoint: bytes
    recent: Array
    """Samples, each with one more number: the seconds of an outage that ended with it, or NaN."""

    def __bytes__(self) -> bytes:
        sizes = _SIZES.pack(len(self.now), len(self.checkpoint))
        return b"".join([self.now, self.checkpoint, self.recent.tobytes(), sizes])


class DelayedSensors:
    def __init__(self, plant: Plant, inner: Engine) -> None:
        self._inner, self._layout, self._period = inner, Layout.of(plant), plant.period
        self._first_reading = self._layout.sample["readings"].start
        self._delays = delays_by_column(plant)
        sensors = plant.measurements.values()
        self._is_always_due = np.array([s.every_tick and not s.delay for s in sensors])
        self._width = width(self._layout.sample) + 1
        self.initial = bytes(_State(inner.initial, inner.initial, np.empty((0, self._width))))

    def advance(self, state: bytes, sample: bytes, late: Late = None) -> tuple[bytes, bytes]:
        after, estimate = self._step(self._unpacked(state), np.frombuffer(sample), late)
        return bytes(after), estimate

    def run(
        self,
        state: bytes,
        samples: Array,
        estimates: Array,
        states: Array | None = None,
        progress: Progress = silently,
    ) -> bytes:
        current = self._unpacked(state)
        has_result = ~np.isnan(samples[:, list(self._delays)]).all(axis=1)
        for start, stop in pairwise(sorted({0, *np.flatnonzero(has_result), len(samples)})):
            current, estimate = self._step(current, samples[start])
            estimates[start] = np.frombuffer(estimate)
            quiet = slice(start + 1, stop)
            if start + 1 < stop:
                now = self._inner.run(current.now, samples[quiet], estimates[quiet])
                recent = _appended(current.recent, samples[quiet])
                current = self._with_checkpoint_moved(_State(now, current.checkpoint, recent))
            progress(stop / len(samples))
        return bytes(current)

    def after_outage(self, state: bytes, seconds: float) -> bytes:
        now, checkpoint, recent = self._unpacked(state)
        recent = recent.copy()
        recent[-1, -1] = seconds
        return bytes(_State(self._inner.after_outage(now, seconds), checkpoint, recent))

    def is_state(self, data: bytes) -> bool:
        try:
            now, checkpoint, _ = self._unpacked(data)
        except (struct.error, ValueError, OverflowError):
            return False
        return self._inner.is_state(now) and self._inner.is_state(checkpoint)

    def _step(self, state: _State, sample: Array, late: Late = None) -> tuple[_State, bytes]:
        prompt = sample.copy()
        prompt[list(self._delays)] = np.nan
        recent = _appended(state.recent, prompt[None])
        results = told_of(sample[None], self._delays, recent[:, 0], self._period)
        if np.frombuffer(state.checkpoint)[self._layout.state["started"]] == 0:
            results = [each for each in results if each.time >= recent[0, 0]]
        time_is_valid = math.isfinite(sample[0]) and sample[0] >= recent[:, 0].max()
        if results and time_is_valid:  # else the step says what is wrong with it
            recent, _ = insert_results(recent, results)
            before, earlier = self._rerun(state.checkpoint, recent[:-1])
            now, estimate = self._inner.advance(before, recent[-1, :-1].tobytes(), late)
            estimate = self._reported(estimate, results, recent[:-1], earlier)
        else:
            now, estimate = self._inner.advance(state.now, prompt.tobytes(), late)
        return self._with_checkpoint_moved(_State(now, state.checkpoint, recent)), estimate

    def _with_checkpoint_moved(self, state: _State) -> _State:
        """Past the samples that no reading can tell of any more."""
        times = state.recent[:, 0]
        horizon = times[-1] - max(self._delays.values()) - 2 * simultaneous(times[-1], self._period)
        settled = int(times.searchsorted(horizon))
        checkpoint, _ = self._rerun(state.checkpoint, state.recent[:settled])
        return _State(state.now, checkpoint, state.recent[settled:])

    def _rerun(self, state: bytes, recent: Array) -> tuple[bytes, Array]:
        estimates = np.empty((len(recent), width(self._layout.estimate)))
        after_outages = np.flatnonzero(~np.isnan(recent[:, -1])) + 1
        for start, stop in pairwise(sorted({0, *after_outages, len(recent)})):
            state = self._inner.run(state, recent[start:stop, :-1], estimates[start:stop])
            if stop in after_outages:
                state = self._inner.after_outage(state, recent[stop - 1, -1])
        return state, estimates

    def _reported(
        self, packed: bytes, results: list[LateResult], samples: Array, estimates: Array
    ) -> bytes:
        """The newest estimate, with what became of each result at its own time."""
        now = EstimateRow(self._layout.estimate, packed)
        for result in results:
            is_its_row = (samples[:, 0] == result.time) & (
                samples[:, result.column] == result.value
            )
            for row in np.flatnonzero(is_its_row)[-1:]:
                then = EstimateRow(self._layout.estimate, estimates[row].data)
                self._report(now, then, result.column - self._first_reading)
        return bytes(now)

    def _report(self, now: EstimateRow, then: EstimateRow, sensor: int) -> None:
        for part in _OF_SENSOR:
            now[part][sensor] = then[part][sensor]
        if then.notice == "reopened":
            now.degrade("reopened")
        statuses = np.array(STATUSES)[now["status"].astype(int)]
        if statuses[sensor] == "fused":
            error, sd = then["innovation"][sensor], then["innovation_sd"][sensor]
            now["log_likelihood"] -= ((error / sd) ** 2 + math.log(math.tau * sd**2)) / 2
            if QUALITIES[int(now["quality"][0])] == "coasting":
                now["quality"] = then["quality"]
        is_amiss = np.where(statuses == "missing", self._is_always_due, statuses != "fused")
        if is_amiss.any() or now["held"].any():
            now["quality"] = np.maximum(now["quality"], QUALITIES.index("degraded"))

    def _unpacked(self, state: bytes) -> _State:
        size, checkpoint_size = map(int, _SIZES.unpack(state[-_SIZES.size :]))
        recent = np.frombuffer(state[size + checkpoint_size : -_SIZES.size])
        checkpoint = state[size : size + checkpoint_size]
        return _State(state[:size], checkpoint, recent.reshape(-1, self._width))


def _appended(recent: Array, samples: Array) -> Array:
    no_outages = np.full((len(samples), 1), np.nan)
    return np.concatenate([recent, np.concatenate([samples, no_outages], axis=1)])
