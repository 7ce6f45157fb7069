"""The pure step that the live loop, replay, restart and late results all go through."""

import struct
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from estimators.arrays import Array
from estimators.filters.for_plant import build_filter
from estimators.filters.mhe import Mhe
from estimators.progress import Progress, silently
from estimators.runtime.delayed_inputs import with_delayed_inputs
from estimators.runtime.delayed_sensors import with_delayed_sensors
from estimators.runtime.kernel import WORTH_COMPILING
from estimators.runtime.records import Estimate, FilterState, Sample, width
from estimators.runtime.runner import Runner
from estimators.runtime.window import WindowRunner
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

_blank = object.__new__


def _picker(names: Sequence[str]) -> Callable[[Mapping[str, Any]], Sequence[Any]]:
    if len(names) == 1:  # `itemgetter` would give the bare value
        (name,) = names
        return lambda given: (given[name],)
    return itemgetter(*names) if names else lambda _: ()


class Estimator:
    """A plant's filter. It remembers nothing: the state is the caller's.

    >>> state = estimator.initial_state()
    >>> state, estimate = estimator.step(state, Sample(0.0, {"I1": 45}, {"T2": 314.3}))

    `compile` says when the step becomes machine code. `compiler` has no effect.
    """

    def __init__(
        self,
        plant: Plant,
        compiler: object = None,
        *,
        compile: Literal["now", "if it pays", "never"] = "now",
    ) -> None:
        method = build_filter(plant)
        self._runner = Runner(method, may_compile=compile != "never")
        self.plant, self.layout = plant, self._runner.layout
        self._window = WindowRunner(method, self._runner) if isinstance(method, Mhe) else None
        engine = with_delayed_inputs(plant, self._window or self._runner)
        self._engine = with_delayed_sensors(plant, engine)
        self._pack = struct.Struct(f"{width(self.layout.sample)}d").pack
        self._inputs = _picker(self.layout.inputs)
        self._readings = _picker(self.layout.sensors)
        self._names = width(self.layout.sample) - 1
        if compile == "now":
            self.prepare_for(WORTH_COMPILING)

    def initial_state(self) -> FilterState:
        """The plant file's initial values and sd."""
        return FilterState(self.layout, self._engine.initial)

    def restore(self, data: bytes) -> FilterState:
        """The state whose `data` this is."""
        if not self._engine.is_state(data):
            raise InputError(f"this is no saved state of {self.plant.name}: its size differs")
        return FilterState(self.layout, bytes(data))

    def step(
        self, state: FilterState, sample: Sample, late: Callable[[], bool] | None = None
    ) -> tuple[FilterState, Estimate]:
        """Predict up to the sample's time and correct with its measurements.

        Once `late()` is true, an MHE settles for the EKF's answer.
        """
        # Each call of a Python function here would add a twentieth to a small filter's step.
        layout, inputs, readings = self.layout, sample.inputs, sample.measurements
        if state._layout is not layout:
            self._check(state)
        try:  # a complete sample needs only these look-ups
            row = self._pack(sample.time, *self._inputs(inputs), *self._readings(readings))
        except (KeyError, struct.error):
            row = None
        if row is None or sample.failed or len(inputs) + len(readings) != self._names:
            row = layout.pack(sample)

        runner, data = self._runner, state._data
        after, estimate = _blank(FilterState), _blank(Estimate)
        after._layout = estimate._layout = layout
        if self._engine is runner:
            stepped = runner.plain_step(data, row) or runner.advance_in_trouble(data, row)
        else:
            stepped = self._engine.advance(data, row, late)
        after._data, estimate._data = stepped
        return after, estimate

    def advance(
        self, state: bytes, sample: bytes, late: Callable[[], bool] | None = None
    ) -> tuple[bytes, bytes]:
        """`step` on packed rows. Once `late()` is true, an MHE settles for the EKF's answer."""
        return self._engine.advance(state, sample, late)

    def resume(self, state: FilterState, time: float) -> FilterState:
        """The state at `time`, after a gap in which not even the inputs were seen.

        Parameters keep what was learnt and gain their drift. States also regain their
        initial sd, wholly after 100 periods, as anything may have driven them.
        """
        gap = 0.0 if state.time is None else time - state.time
        coasted, _ = self.step(state, Sample(time))
        return FilterState(self.layout, self._engine.after_outage(coasted.data, gap))

    def run(
        self, state: FilterState, samples: Array, progress: Progress = silently
    ) -> tuple[FilterState, Array]:
        """Step through packed samples, one to a row; gives packed estimates likewise."""
        self._check(state)
        estimates = np.empty((len(samples), width(self.layout.estimate)))
        columns = width(self.layout.sample)
        if samples.shape[1:] != (columns,):
            raise InputError(f"samples: expected rows of {columns}: time, inputs, measurements")
        data = self._engine.run(state.data, np.asarray(samples, float), estimates, None, progress)
        return FilterState(self.layout, data), estimates

    def prepare_for(self, steps: int) -> None:
        """Say that so many steps are to come, which may make it worth compiling them."""
        with self._runner.lock:
            self._runner.prepare_for(steps)
            if self._window:
                self._window.step_size.prepare_for(steps)

    expect = prepare_for  # its first name

    def _check(self, state: FilterState) -> None:
        if state.layout != self.layout or not self._engine.is_state(state.data):
            raise InputError(f"the state belongs to another filter than that of {self.plant.name}")


def compiled(plant: Plant) -> Estimator:
    """The same as `Estimator(plant)`."""
    return Estimator(plant)
