"""A recursive filter on packed rows: the compiled step, and the rare cases that it hands back."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from functools import cached_property, partial

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import project, regained_variance, reopen
from estimators.filters.ekf import Ekf
from estimators.filters.gating import PATIENCE, Standing, judge_inputs, unsettled
from estimators.model.noise import correlation, noise_sizes
from estimators.model.time_update import goes_by_periods
from estimators.progress import Progress, silently
from estimators.runtime.kernel import Kernel
from estimators.runtime.records import NOTICES, QUALITIES, STATUSES, Layout, Notice, width
from estimators.runtime.step import build_step, describer
from estimators.runtime.step_size import Compiler, Ladder
from estimators.runtime.triangles import fold, unfold
from plant_configs.schema.errors import InputError

MAX_BRIDGED_PERIODS = 10_000
"""Of one gap, so that a step ends in bounded time."""


class Filter:
    def __init__(self, method: Ekf, layout: Layout, compiler: Compiler | None = None) -> None:
        self.model, self.layout = method.model, layout
        self.bounds = self.model.bounds
        self.lock = threading.RLock()  # the kernels' buffers serve one step at a time
        self.ladder = Ladder(
            self.model, partial(build_step, method, layout, bool(compiler)), compiler
        )
        self.noise = noise_sizes(self.model.plant).tobytes()
        self._by_periods = goes_by_periods(self.model)
        started = np.frombuffer(self.initial).copy()
        started[layout.state["started"]] = 1
        self.ladder.start_from(started.tobytes(), self.blank(self.model.plant.period), self.noise)
        self._kernel = self.ladder[self.ladder.rungs[0]]
        self.retune(np.frombuffer(self.noise))

    def retune(self, sizes: Array) -> None:
        """Take other `noise_sizes`."""
        self.noise = self._kernel.arguments[2][:] = sizes.tobytes()

    @cached_property
    def initial(self) -> bytes:
        """The plant file's initial values and doubts."""
        model, parts = self.model, self.layout.state
        row = np.zeros(width(parts))
        row[parts["inputs"]] = model.nominal_inputs
        row[parts["mean"]] = model.initial
        row[parts["misfit"]] = Standing(unproven=1).packed()
        P = correlation(model.plant.covariance.parameters, model.plant.estimated)
        P *= np.outer(model.initial_sd, model.initial_sd)
        np.fill_diagonal(P, np.maximum(np.diag(P), model.variance_floor))
        row[parts["covariance"]] = fold(P)
        return row.tobytes()

    def blank(self, time: float) -> bytes:
        """A sample that holds nothing but its time."""
        return np.array([time, *[np.nan] * (width(self.layout.sample) - 1)]).tobytes()

    def advance(self, state: bytes, sample: bytes) -> tuple[bytes, bytes]:
        kernel = self._kernel
        with self.lock:
            arguments, results, trouble = kernel.arguments, kernel.results, kernel.numbers[2]
            arguments[0][:], arguments[1][:] = state, sample
            if kernel.attempt() and trouble[0] <= 1 and not trouble[1]:
                return results[0].tobytes(), results[1].tobytes()
            self._check_time(state, sample)
            if (count := self._periods_between(state, sample)) > MAX_BRIDGED_PERIODS:
                return self._skip_gap(state, sample, count)
            if bridge := list(self._coast(state, count)):
                return self.advance(bridge[-1], sample)
            after, estimate = self._careful(state, sample) or self._reset(state, sample)
            return after.tobytes(), estimate.tobytes()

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
            return self.ladder.scan(
                self.advance, state, samples, self.noise, estimates, states, progress
            )

    def require_sound(self, samples: Array) -> None:
        """Before many runs over a log: each breakdown tries every integrator, and takes long."""
        state = self.initial
        for sample in samples[:50]:
            state, _ = self.advance(state, sample.tobytes())
            if np.frombuffer(state)[self.layout.state["resets"]][0] > 2:
                raise InputError(
                    f"{self.model.plant.name}: the model blows up in the log's first rows; check "
                    "its equations and values, and give its states `min` and `max`"
                )

    def bridge(self, state: bytes, sample: bytes) -> Iterator[bytes]:
        """The states at the whole periods before a sample, for a model that needs each of them.

        There are none if they would be too many: `advance` then skips a part, and says so.
        """
        count = self._periods_between(state, sample)
        if count <= MAX_BRIDGED_PERIODS:
            yield from self._coast(state, count)

    def _periods_between(self, state: bytes, sample: bytes) -> int:
        if not self._by_periods:
            return 0
        row, parts = np.frombuffer(state), self.layout.state
        time, started, lead = (row[parts[name]][0] for name in ("time", "started", "lead"))
        position = lead + started * (np.frombuffer(sample)[0] - time) / self.model.plant.period
        return math.floor(position + 0.5) - 1 if math.isfinite(position) else 0

    def _coast(self, state: bytes, count: int) -> Iterator[bytes]:
        time, period = np.frombuffer(state)[self.layout.state["time"]][0], self.model.plant.period
        if count > 0 and math.ulp(time) > 0.01 * period:
            raise InputError(f"sample: its time {time:g} is too large to count periods in")
        for k in range(1, count + 1):
            yield (state := self.advance(state, self.blank(time + k * period))[0])

    def _skip_gap(self, state: bytes, sample: bytes, count: int) -> tuple[bytes, bytes]:
        """Step through only the last of `count` periods, and doubt the states as at the start."""
        plant, parts = self.model.plant, self.layout.state
        row = np.frombuffer(state).copy()
        row[parts["time"]] += (count - MAX_BRIDGED_PERIODS) * plant.period
        (coasted,) = deque(self._coast(row.tobytes(), MAX_BRIDGED_PERIODS), maxlen=1)
        row = np.frombuffer(coasted).copy()
        row[parts["covariance"]] += fold(
            regained_variance(self.model.initial_sd, len(plant.states))
        )
        row[parts["misfit"]] = unsettled(plant, row[parts["misfit"]], lost=True)
        after, packed = self.advance(row.tobytes(), sample)
        estimate = np.frombuffer(packed).copy()
        self._announce(estimate, "gap")
        return after, estimate.tobytes()

    def _announce(self, estimate: Array, notice: Notice) -> None:
        """Raise the alarm, unless the covariance was reopened or reset; this is not `good`."""
        report = self.layout.estimate
        if NOTICES[int(estimate[report["notice"]][0])] not in ("reopened", "reset"):
            estimate[report["notice"]] = NOTICES.index(notice)
        quality = estimate[report["quality"]]
        quality[:] = np.maximum(quality, QUALITIES.index("degraded"))

    def describe(self, state: Array, estimate: Array) -> None:
        """Bring the estimate in line with a state that was changed."""
        if self.model.plant.estimator.form == "current":
            self._describe(state, estimate)

    def _careful(self, state: bytes, sample: bytes) -> tuple[Array, Array] | None:
        if (kernel := self.ladder.climb(state, sample, self.noise)) is None:
            return None
        after = np.array(kernel.numbers[0])
        estimate = np.array(kernel.numbers[1])
        error, needs_recovery = kernel.numbers[2]
        if error > 1:
            standing = after[self.layout.state["misfit"]]
            standing[:] = unsettled(self.model.plant, standing, lost=False)
            self._announce(estimate, "inaccurate")
        if needs_recovery:
            try:
                self._recover(after, estimate)
            except np.linalg.LinAlgError:
                return None
        return (after, estimate) if np.isfinite(after).all() else None

    def _check_time(self, state: bytes, sample: bytes) -> None:
        before, started = memoryview(state).cast("d")[:2]
        now = memoryview(sample).cast("d")[0]
        if not math.isfinite(now):
            raise InputError(f"sample: its time is {now}; give it in seconds")
        if started and now < before:
            raise InputError(f"sample: its time {now} is before the last one, {before}")

    @np.errstate(all="ignore")
    def _recover(self, state: Array, estimate: Array) -> None:
        """Reopen the gate and restore the bounds, in place."""
        parts, report = self.layout.state, self.layout.estimate
        x, u, streak = state[parts["mean"]], state[parts["inputs"]], state[parts["streak"]]
        P = unfold(state[parts["covariance"]], len(x))
        if (shut := np.abs(streak) >= PATIENCE).any():
            H = self.model.measure(x, u)[1].full()
            P = reopen(P, H[shut], estimate[report["innovation"]][shut], self.model.initial_sd)
            state[parts["covariance"]] = fold(P)
            streak[shut] = 0
            estimate[report["notice"]] = NOTICES.index("reopened")
        x[:] = project(x, P, *self.bounds)
        self.describe(state, estimate)

    @cached_property
    def _describer(self) -> Kernel:
        return Kernel(describer(self.model))

    def _describe(self, state: Array, estimate: Array) -> None:
        parts, report = self.layout.state, self.layout.estimate
        self._describer(
            *(state[parts[name]].tobytes() for name in ("mean", "covariance", "inputs"))
        )
        estimate[report["value"]], estimate[report["sd"]] = self._describer.numbers

    def _reset(self, broken: bytes, sample: bytes) -> tuple[Array, Array]:
        """Start again from the plant file's values, with this sample if it can be digested."""
        parts = self.layout.state
        before = np.frombuffer(broken)
        state = np.frombuffer(self.initial).copy()
        state[parts["inputs"]] = before[parts["inputs"]]
        state[parts["resets"]] = before[parts["resets"]] + 1
        state, estimate = self._careful(state.tobytes(), sample) or self._unaided(state, sample)
        self._announce(estimate, "reset")
        return state, estimate

    def _unaided(self, state: Array, sample: bytes) -> tuple[Array, Array]:
        """The initial values, when the model has no answer at these inputs."""
        parts = self.layout.state
        report = self.layout.estimate
        given = np.frombuffer(sample)
        inputs = given[self.layout.sample["inputs"]]
        readings = given[self.layout.sample["readings"]]
        estimate = np.zeros(width(report))
        u, held = judge_inputs(self.model.plant, ca.DM(inputs), ca.DM(state[parts["inputs"]]))
        state[parts["inputs"]], estimate[report["held"]] = u.full().ravel(), held.full().ravel()
        state[parts["time"]] = estimate[report["time"]] = given[0]
        for name in ("inputs", "resets"):
            estimate[report[name]] = state[parts[name]]
        estimate[report["quality"]] = QUALITIES.index("coasting")
        estimate[report["readings"]] = np.where(np.isfinite(readings), readings, np.nan)
        estimate[report["status"]] = [
            STATUSES.index("missing" if math.isnan(y) else "rejected") for y in readings
        ]
        estimate[report["innovation"]] = estimate[report["innovation_sd"]] = np.nan
        self._describe(state, estimate)
        return state, estimate
