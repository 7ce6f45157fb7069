"""Runs a filter on packed rows: its step when all is well, and a slower way when it is not."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from functools import partial

import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import Projection, first_pivot
from estimators.filters.inflation import after_outage
from estimators.filters.interface import Filter
from estimators.model.noise import noise_variances
from estimators.model.transition import goes_by_periods
from estimators.progress import Progress, silently
from estimators.runtime.engine import Late
from estimators.runtime.machine_code.python_call import PlainStep, plain_step
from estimators.runtime.records import Layout
from estimators.runtime.recovery import Recovery
from estimators.runtime.row import EstimateRow, Row, StateRow
from estimators.runtime.step import NEEDS_ITERATION, build_step
from estimators.runtime.step_size import StepSizeControl
from estimators.sampling import missed_ticks
from plant_configs.schema.errors import InputError

MAX_BRIDGED_PERIODS = 10_000
"""Of one gap, so that a step ends in bounded time."""
_TIME_RESOLUTION = 0.01  # of a period, that a time must have for periods to be counted in it


class Runner:
    """The innermost `Engine`. Its samples are laid out as `Layout.step`."""

    def __init__(
        self, method: Filter, may_compile: bool = True, projection: Projection = first_pivot
    ) -> None:
        self.model = model = method.model
        self.layout = layout = Layout.of(model.plant)
        self.recovery = Recovery(model, layout)
        self.initial = self.recovery.initial
        self.lock = threading.RLock()  # the kernels' buffers serve one step at a time
        self._by_periods = goes_by_periods(model)

        variances = noise_variances(model.plant)
        started = StateRow(layout.state, self.initial)
        started["started"] = 1
        build = partial(build_step, method, layout, projection if may_compile else None)
        self.step_size = StepSizeControl(model, build, may_compile)
        first_period = self._empty_sample(model.plant.period)
        self.step_size.drop_too_coarse(bytes(started), first_period, variances.tobytes())
        self._cheapest = self.step_size.kernel(self.step_size.integrators[0])
        self.set_noise(variances)
        self.plain_step: PlainStep = self._plain_step_in_buffers
        """`advance` by the cheapest integrator; it gives nothing if more than that is needed."""

    def set_noise(self, variances: Array) -> None:
        """Replace the plant file's `noise_variances`."""
        self._noise = self._cheapest.arguments[2][:] = variances.tobytes()

    def advance(self, state: bytes, sample: bytes, late: Late = None) -> tuple[bytes, bytes]:
        """The state after the sample, and the estimate."""
        return self.plain_step(state, sample) or self.advance_in_trouble(state, sample)

    def prepare_for(self, steps: int) -> None:
        """Say that so many steps are to come, which may make it worth compiling them."""
        with self.lock:
            self.step_size.prepare_for(steps)
            if self._cheapest.program and self.plain_step == self._plain_step_in_buffers:
                self.plain_step = plain_step(self._cheapest.program)

    def run(
        self,
        state: bytes,
        samples: Array,
        estimates: Array,
        states: Array | None = None,
        progress: Progress = silently,
    ) -> bytes:
        """Fill `estimates`, and `states` if given, with a row for each sample."""
        with self.lock:
            return self.step_size.scan(
                self.advance, state, samples, self._noise, estimates, states, progress
            )

    def after_outage(self, state: bytes, seconds: float) -> bytes:
        row = StateRow(self.layout.state, state)
        row.P, row["lead"] = after_outage(row.P, self.model, seconds), 0
        return bytes(row)

    def is_state(self, data: bytes) -> bool:
        return len(data) == len(self.initial)

    def bridge(self, state: bytes, sample: bytes) -> Iterator[bytes]:
        """The states at the whole periods before a sample, for a model that needs each of them.

        There are none if they would be too many: `advance` then skips a part, and says so.
        """
        count = self._missed_ticks(state, sample)
        if count <= MAX_BRIDGED_PERIODS:
            yield from self._coast(state, count)

    def advance_in_trouble(self, state: bytes, sample: bytes) -> tuple[bytes, bytes]:
        with self.lock:
            return self._advance_carefully(state, sample)

    def _plain_step_in_buffers(
        self, state: bytes, sample: bytes
    ) -> tuple[bytes, bytes] | tuple[()]:
        kernel = self._cheapest
        with self.lock:
            arguments, results, trouble = kernel.arguments, kernel.results, kernel.numbers[2]
            arguments[0][:], arguments[1][:] = state, sample
            kernel.run()
            if trouble[0] <= 1 and not trouble[1]:
                return results[0].tobytes(), results[1].tobytes()
        return ()

    def _advance_carefully(self, state: bytes, sample: bytes) -> tuple[bytes, bytes]:
        self._check_time(state, sample)
        missed = self._missed_ticks(state, sample)
        if missed > MAX_BRIDGED_PERIODS:
            return self._skip_gap(state, sample, missed)
        if missed > 0:
            return self.advance(_last(self._coast(state, missed)), sample)
        after, estimate = self._careful_step(state, sample) or self._reset(state, sample)
        return bytes(after), bytes(estimate)

    def _check_time(self, state: bytes, sample: bytes) -> None:
        before, started = memoryview(state).cast("d")[:2]
        now = _time_of(sample)
        if not math.isfinite(now):
            raise InputError(f"sample: its time is {now}; give it in seconds")
        if started and now < before:
            raise InputError(f"sample: its time {now} is before the last one, {before}")

    def _missed_ticks(self, state: bytes, sample: bytes) -> int:
        """Those between the two; 0 for a model that can span them in one step."""
        if not self._by_periods:
            return 0
        row = Row(self.layout.state, state)
        elapsed = row["started"][0] * (_time_of(sample) - _time_of(state))
        periods = row["lead"][0] + elapsed / self.model.plant.period
        return int(missed_ticks(periods)) if math.isfinite(periods) else 0

    def _coast(self, state: bytes, ticks: int) -> Iterator[bytes]:
        time, period = _time_of(state), self.model.plant.period
        if ticks > 0 and math.ulp(time) > _TIME_RESOLUTION * period:
            raise InputError(f"sample: its time {time:g} is too large to count periods in")
        for tick in range(1, ticks + 1):
            state, _ = self.advance(state, self._empty_sample(time + tick * period))
            yield state

    def _skip_gap(self, state: bytes, sample: bytes, missed: int) -> tuple[bytes, bytes]:
        """Step through only the last of the missed ticks, and widen the states' sd again."""
        row = StateRow(self.layout.state, state)
        row["time"] += (missed - MAX_BRIDGED_PERIODS) * self.model.plant.period
        row = StateRow(self.layout.state, _last(self._coast(bytes(row), MAX_BRIDGED_PERIODS)))
        row.P = after_outage(row.P, self.model, math.inf)
        self.recovery.unsettle_sensors(row, lost=True)
        after, packed = self.advance(bytes(row), sample)
        estimate = EstimateRow(self.layout.estimate, packed)
        estimate.degrade("gap")
        return after, bytes(estimate)

    def _careful_step(self, state: bytes, sample: bytes) -> tuple[StateRow, EstimateRow] | None:
        """With the best integrator, the gate reopened and bounds kept; None if it breaks down."""
        kernel = self.step_size.first_accurate(state, sample, self._noise)
        if kernel is None:
            return None
        after = StateRow(self.layout.state, kernel.results[0])
        estimate = EstimateRow(self.layout.estimate, kernel.results[1])
        error, needs_recovery = kernel.numbers[2]
        if error > 1:
            self.recovery.unsettle_sensors(after, lost=False)
            estimate.degrade("inaccurate")
        if needs_recovery:
            try:
                if needs_recovery >= NEEDS_ITERATION:
                    self._iterate(state, sample, after, estimate)
                self.recovery.reopen_and_project(after, estimate)
            except np.linalg.LinAlgError:
                return None
        return (after, estimate) if np.isfinite(after.numbers).all() else None

    def _iterate(self, state: bytes, sample: bytes, after: StateRow, estimate: EstimateRow) -> None:
        """The prior is what the same step gives with no readings."""
        unread = Row(self.layout.step, sample)
        unread["readings"] = np.nan
        if kernel := self.step_size.first_accurate(state, bytes(unread), self._noise):
            prior = StateRow(self.layout.state, kernel.results[0])
            self.recovery.iterate_correction(prior, after, estimate, np.frombuffer(self._noise))

    def _reset(self, broken: bytes, sample: bytes) -> tuple[StateRow, EstimateRow]:
        """Start again from the plant file's values, with this sample if the model can take it."""
        state = self.recovery.reset(StateRow(self.layout.state, broken))
        stepped = self._careful_step(bytes(state), sample)
        if stepped:
            state, estimate = stepped
        else:
            estimate = self.recovery.estimate_without_model(state, Row(self.layout.step, sample))
        estimate.degrade("reset")
        return state, estimate

    def _empty_sample(self, time: float) -> bytes:
        sample = Row(self.layout.step)
        sample.numbers[:] = np.nan
        sample["time"] = time
        return bytes(sample)


def _time_of(row: bytes) -> float:
    """Every kind of row begins with it."""
    return memoryview(row).cast("d")[0]


def _last(states: Iterator[bytes]) -> bytes:
    return deque(states, maxlen=1)[0]
