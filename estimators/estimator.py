"""The pure step that the live loop, replay and restart all go through."""

import math
import struct
import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np

from estimators.ekf import Ekf
from estimators.integration import LADDER
from estimators.kernel import Kernel
from estimators.model import Model
from estimators.records import (
    NOTICES,
    QUALITIES,
    STATUSES,
    Array,
    Estimate,
    FilterState,
    Layout,
    Sample,
    unfold,
    width,
)
from estimators.recovery import project, reopen
from estimators.step import build_step, describer
from estimators.supervision import PATIENCE
from plant_configs.errors import InputError
from plant_configs.schema import Plant

KINDS = {"ekf": Ekf}
FORGETFUL_PERIODS = 100


class Estimator:
    """A plant's filter, compiled. It remembers nothing: the state is the caller's.

    >>> state = estimator.initial_state()
    >>> state, estimate = estimator.step(state, Sample(0.0, {"I1": 45}, {"T2": 314.3}))
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.layout = Layout.of(plant)
        self._method = KINDS[plant.estimator.kind](Model.of(plant))
        self._model = self._method.model
        self._bounds = self._model.bounds
        self._triangle = np.tril_indices(self.layout.order)
        self._lock = threading.Lock()  # the kernels' buffers serve one step at a time
        self._kernels: dict[int, Kernel] = {}
        self._ladder = self._useful_rungs()
        self._kernel = self._rung(self._ladder[0])
        self._pack = struct.Struct(f"{width(self.layout.sample)}d").pack

    def initial_state(self) -> FilterState:
        """The plant file's initial values and doubts."""
        model, parts = self._model, self.layout.state
        row = np.zeros(width(parts))
        row[parts["inputs"]] = model.nominal_inputs
        row[parts["mean"]] = model.initial
        variance = np.maximum(model.initial_sd**2, model.variance_floor)
        row[parts["covariance"]] = np.diag(variance)[self._triangle]
        return FilterState(self.layout, row.tobytes())

    def restore(self, data: bytes) -> FilterState:
        """The state whose `data` this is."""
        if len(data) != 8 * width(self.layout.state):
            raise InputError(f"this is no saved state of {self.plant.name}: its size differs")
        return FilterState(self.layout, bytes(data))

    def step(self, state: FilterState, sample: Sample) -> tuple[FilterState, Estimate]:
        """Predict up to the sample's time and correct with its measurements."""
        layout, inputs, readings = self.layout, sample.inputs, sample.measurements
        if state.layout is not layout and state.layout != layout:
            raise InputError(f"the state belongs to another plant than {self.plant.name}")
        row = None
        if len(inputs) == len(layout.inputs) and len(readings) == len(layout.sensors):
            try:  # noqa: SIM105 (the hot path: a complete sample needs only these look-ups)
                row = self._pack(
                    sample.time,
                    *map(inputs.__getitem__, layout.inputs),
                    *map(readings.__getitem__, layout.sensors),
                )
            except (KeyError, struct.error):
                pass
        if row is None or sample.failed:
            row = layout.pack(sample)
        after, estimate = self.advance(state.data, row)
        return FilterState(layout, after), Estimate(layout, estimate)

    def advance(self, state: bytes, sample: bytes) -> tuple[bytes, bytes]:
        """`step` on packed rows."""
        kernel = self._kernel
        with self._lock:
            arguments, results, trouble = kernel.arguments, kernel.results, kernel.numbers[2]
            arguments[0][:], arguments[1][:] = state, sample
            if kernel.attempt() and trouble[0] <= 1 and not trouble[1]:
                return results[0].tobytes(), results[1].tobytes()
            after, estimate = self._careful(state, sample) or self._reset(state, sample)
            return after.tobytes(), estimate.tobytes()

    def resume(self, state: FilterState, time: float) -> FilterState:
        """The state at `time`, after a gap in which not even the inputs were seen.

        Parameters keep what was learnt and gain their drift. States also regain their
        initial doubt, wholly after FORGETFUL_PERIODS, as anything may have driven them.
        """
        gap = time - (time if state.time is None else state.time)
        after, _ = self.step(state, Sample(time))
        regained = min(gap / (FORGETFUL_PERIODS * self.plant.period), 1) * self._model.initial_sd
        regained[len(self.plant.states) :] = 0
        row = np.frombuffer(after.data).copy()
        row[self.layout.state["covariance"]] += np.diag(regained**2)[self._triangle]
        return FilterState(self.layout, row.tobytes())

    def run(
        self,
        state: FilterState,
        samples: Array,
        progress: Callable[[float], object] = lambda share: None,
    ) -> tuple[FilterState, Array]:
        """Step through packed samples, one to a row; gives packed estimates likewise."""
        estimates = np.empty((len(samples), width(self.layout.estimate)))
        data = state.data
        for start in range(0, len(samples), 5000):
            block = []
            for sample in samples[start : start + 5000]:
                data, estimate = self.advance(data, sample.tobytes())
                block.append(estimate)
            done = start + len(block)
            estimates[start:done] = np.frombuffer(b"".join(block)).reshape(len(block), -1)
            progress(done / len(samples))
        return FilterState(self.layout, data), estimates

    def _rung(self, steps: int) -> Kernel:
        if steps not in self._kernels:
            kernel = self._kernels[steps] = Kernel(build_step(self._method, self.layout, steps))
            kernel.arguments[2][:] = self._model.noise.tobytes()
        return self._kernels[steps]

    def _useful_rungs(self) -> tuple[int, ...]:
        """Leave out the integrators that cannot manage even one period from the start."""
        state = np.frombuffer(self.initial_state().data).copy()
        state[self.layout.state["started"]] = 1
        sample = np.full(width(self.layout.sample), np.nan)
        sample[self.layout.sample["time"]] = self.plant.period
        for first, steps in enumerate(LADDER[:-1]):
            kernel = self._rung(steps)
            if kernel(state.tobytes(), sample.tobytes()) and kernel.numbers[2][0] <= 1:
                return LADDER[first:]
        return LADDER[-2:]

    def _careful(self, state: bytes, sample: bytes) -> tuple[Array, Array] | None:
        """The step by the first integrator that is accurate, or else by the least wrong."""
        best, least = None, 1e6
        for steps in self._ladder:
            kernel = self._rung(steps)
            if kernel(state, sample) and (error := kernel.numbers[2][0]) < least:
                best, least = kernel, error
                if error <= 1:
                    break
            else:
                self._check_time(state, sample)
        if best is None:
            return None
        after, estimate = np.array(best.numbers[0]), np.array(best.numbers[1])
        if best.numbers[2][1]:
            try:
                self._recover(after, estimate)
            except np.linalg.LinAlgError:
                return None
        return (after, estimate) if np.isfinite(after).all() else None

    def _check_time(self, state: bytes, sample: bytes) -> None:
        before, now = FilterState(self.layout, state).time, float(np.frombuffer(sample)[0])
        if not math.isfinite(now):
            raise InputError(f"sample: its time is {now}; give it in seconds")
        if before is not None and now < before:
            raise InputError(f"sample: its time {now} is before the last one, {before}")

    @np.errstate(all="ignore")
    def _recover(self, state: Array, estimate: Array) -> None:
        """Reopen the gate and restore the bounds, in place."""
        parts, report = self.layout.state, self.layout.estimate
        x, u, streak = state[parts["mean"]], state[parts["inputs"]], state[parts["streak"]]
        P = unfold(state[parts["covariance"]], len(x))
        if (shut := np.abs(streak) >= PATIENCE).any():
            H = self._model.measure(x, u)[1].full()
            P = reopen(P, H[shut], estimate[report["innovation"]][shut], self._model.initial_sd)
            state[parts["covariance"]] = P[self._triangle]
            streak[shut] = 0
            estimate[report["notice"]] = NOTICES.index("reopened")
        x[:] = project(x, P, *self._bounds)
        self._describe(state, estimate)

    @cached_property
    def _describer(self) -> Kernel:
        return Kernel(describer(self._model))

    def _describe(self, state: Array, estimate: Array) -> None:
        parts, report = self.layout.state, self.layout.estimate
        self._describer(
            *(state[parts[name]].tobytes() for name in ("mean", "covariance", "inputs"))
        )
        estimate[report["value"]], estimate[report["sd"]] = self._describer.numbers

    def _reset(self, broken: bytes, sample: bytes) -> tuple[Array, Array]:
        """Start again from the plant file's values, with this sample if it can be digested."""
        parts, report, before = self.layout.state, self.layout.estimate, np.frombuffer(broken)
        state = np.frombuffer(self.initial_state().data).copy()
        state[parts["inputs"]] = before[parts["inputs"]]
        state[parts["resets"]] = before[parts["resets"]] + 1
        state, estimate = self._careful(state.tobytes(), sample) or self._unaided(state, sample)
        estimate[report["notice"]] = NOTICES.index("reset")
        estimate[report["quality"]] = max(
            estimate[report["quality"]][0], QUALITIES.index("degraded")
        )
        return state, estimate

    def _unaided(self, state: Array, sample: bytes) -> tuple[Array, Array]:
        """The initial values, when the model has no answer at these inputs."""
        parts, report, given = self.layout.state, self.layout.estimate, np.frombuffer(sample)
        inputs, readings = (
            given[self.layout.sample["inputs"]],
            given[self.layout.sample["readings"]],
        )
        np.copyto(state[parts["inputs"]], inputs, where=np.isfinite(inputs))
        estimate = np.zeros(width(report))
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
