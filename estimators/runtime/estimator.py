"""The pure step that the live loop, replay, restart and late results all go through."""

import struct
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from estimators.analysis.observer_design import fixed_gain
from estimators.arrays import Array
from estimators.filters.bounds import regained_variance
from estimators.filters.ekf import Ekf
from estimators.filters.mhe import MovingHorizon
from estimators.filters.ukf import Ukf
from estimators.model.equations import Model
from estimators.model.linear import linearise
from estimators.progress import Progress, silently
from estimators.runtime.filter import Filter
from estimators.runtime.records import Estimate, FilterState, Layout, Sample, width
from estimators.runtime.step_size import Advance, Compiler, scan
from estimators.runtime.triangles import fold
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

METHODS = {"ukf": Ukf}
"""By kind. The others are the EKF on another model, with another gain, or inside a window."""
FORGETFUL_PERIODS = 100


def kalman_filter(plant: Plant, compiler: Compiler | None = None) -> Filter:
    """The time-varying Kalman filter on the plant's model, whatever its kind: for offline work."""
    linear = plant.estimator.linearises
    settings = plant.estimator.changed(kind="ekf", form="current", linear=linear)
    model = Model.of(plant.changed(estimator=settings))
    return Filter(Ekf(linearise(model).as_model() if linear else model), Layout.of(plant), compiler)


def _picker(names: Sequence[str]) -> Callable[[Mapping[str, Any]], Sequence[Any]]:
    return itemgetter(*names) if len(names) > 1 else lambda given: [given[name] for name in names]


class Estimator:
    """A plant's filter, compiled. It remembers nothing: the state is the caller's.

    >>> state = estimator.initial_state()
    >>> state, estimate = estimator.step(state, Sample(0.0, {"I1": 45}, {"T2": 314.3}))
    """

    def __init__(self, plant: Plant, compiler: Compiler | None = None) -> None:
        self.plant, self.layout = plant, Layout.of(plant)
        settings, model, gain = plant.estimator, Model.of(plant), None
        if settings.linearises or settings.fixes_gain:
            linear = linearise(model)
            gain = fixed_gain(linear)
            model = linear.as_model() if settings.linearises else model
        self._filter = Filter(METHODS.get(settings.kind, Ekf)(model, gain), self.layout, compiler)
        self._window = MovingHorizon(self._filter) if settings.kind == "mhe" else None
        engine = self._window or self._filter
        self._initial = engine.initial
        self._advance: Advance = engine.advance
        self._pack = struct.Struct(f"{width(self.layout.sample)}d").pack
        self._inputs = _picker(self.layout.inputs)
        self._readings = _picker(self.layout.sensors)
        self._names = width(self.layout.sample) - 1

    def initial_state(self) -> FilterState:
        """The plant file's initial values and doubts."""
        return FilterState(self.layout, self._initial)

    def restore(self, data: bytes) -> FilterState:
        """The state whose `data` this is."""
        if len(data) != len(self._initial):
            raise InputError(f"this is no saved state of {self.plant.name}: its size differs")
        return FilterState(self.layout, bytes(data))

    def step(
        self, state: FilterState, sample: Sample, late: Callable[[], bool] | None = None
    ) -> tuple[FilterState, Estimate]:
        """Predict up to the sample's time and correct with its measurements.

        Once `late()` is true, an MHE settles for the EKF's answer.
        """
        layout, inputs, readings = self.layout, sample.inputs, sample.measurements
        if state.layout is not layout:
            self._check(state)
        try:  # a complete sample needs only these look-ups
            row = self._pack(sample.time, *self._inputs(inputs), *self._readings(readings))
        except (KeyError, struct.error):
            row = None
        if row is None or sample.failed or len(inputs) + len(readings) != self._names:
            row = layout.pack(sample)
        if late is None:
            after, estimate = self._advance(state.data, row)
        else:
            after, estimate = self.advance(state.data, row, late)
        return FilterState(layout, after), Estimate(layout, estimate)

    def advance(
        self, state: bytes, sample: bytes, late: Callable[[], bool] | None = None
    ) -> tuple[bytes, bytes]:
        """`step` on packed rows. Once `late()` is true, an MHE settles for the EKF's answer."""
        if late and self._window:
            return self._window.advance(state, sample, late)
        return self._advance(state, sample)

    def resume(self, state: FilterState, time: float) -> FilterState:
        """The state at `time`, after a gap in which not even the inputs were seen.

        Parameters keep what was learnt and gain their drift. States also regain their
        initial doubt, wholly after FORGETFUL_PERIODS, as anything may have driven them.
        """
        gap = time - (time if state.time is None else state.time)
        parts = self.layout.state
        after, _ = self.step(state, Sample(time))
        share = min(gap / (FORGETFUL_PERIODS * self.plant.period), 1)
        regained = regained_variance(self._filter.model.initial_sd, len(self.plant.states), share)
        row = np.frombuffer(after.data).copy()
        row[parts["covariance"]] += fold(regained)
        row[parts["lead"]] = 0
        data = row.tobytes()
        return FilterState(self.layout, self._window.restarted(data) if self._window else data)

    def run(
        self, state: FilterState, samples: Array, progress: Progress = silently
    ) -> tuple[FilterState, Array]:
        """Step through packed samples, one to a row; gives packed estimates likewise."""
        self._check(state)
        estimates = np.empty((len(samples), width(self.layout.estimate)))
        if samples.shape[1:] != (columns := width(self.layout.sample),):
            raise InputError(f"samples: expected rows of {columns}: time, inputs, measurements")
        data, samples = state.data, np.asarray(samples, float)
        if self._window is None:
            data = self._filter.run(data, samples, estimates, None, progress)
        else:
            for start in range(0, len(samples), 200):
                data = scan(
                    self._advance, data, samples, estimates, None, slice(start, start + 200)
                )
                progress(start / len(samples))
        return FilterState(self.layout, data), estimates

    def expect(self, steps: int) -> None:
        """Say that so many steps are to come, which may make it worth compiling them."""
        with self._filter.lock:
            self._filter.ladder.expect(steps)

    def _check(self, state: FilterState) -> None:
        if state.layout != self.layout or len(state.data) != len(self._initial):
            raise InputError(f"the state belongs to another filter than that of {self.plant.name}")
