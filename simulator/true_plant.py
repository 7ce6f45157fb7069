"""One run of a plant's scenario: its true state over time, with noise, signals and events."""

import math
from collections import deque
from functools import partial

import numpy as np

from estimators.arrays import Array
from estimators.model.noise import correlation
from plant_configs.schema.errors import InputError
from plant_configs.schema.estimator_settings import Covariance
from plant_configs.schema.scenario import Signal
from plant_configs.schema.tables import GaussMarkovState, Measurement, initial_sd
from simulator.dead_time import Past
from simulator.dynamics import Dynamics
from simulator.white_noise import draw

# These three are in periods.
_SIMULTANEOUS = 1e-6  # times that differ by less differ by round-off
_SHORTEST_STEP = 1e-9  # too short for the integrator to start on
_LONGEST_STEP = 1.5  # bounds are applied about once a period, and a whole one is never split


class TruePlant:
    """One run of the `[simulation]` table. Time is in seconds from 0."""

    def __init__(self, dynamics: Dynamics, seed: int | None = None) -> None:
        self._dynamics = dynamics
        self.plant = plant = dynamics.plant
        scenario = plant.simulation
        # Separate streams: a seed gives the same inputs however often the sensors are read.
        self._process, self._sensing, self._signals, day = np.random.default_rng(seed).spawn(4)
        self.time = 0.0
        self._index = {name: i for i, name in enumerate(dynamics.names)}
        drawn = {
            name: state.clip(initial_sd(state) * day.standard_normal())
            for name, state in plant.states.items()
            if isinstance(state, GaussMarkovState)
        }
        start = plant.initial_values() | drawn | scenario.parameters | scenario.initial
        start |= {name: start[each.input] for name, each in plant.delayed_inputs.items()}
        self._vector = np.array([start[name] for name in dynamics.names])
        self._past = Past(plant) if plant.delayed_inputs or plant.sensor_delays else None
        for name, record in self._past.inputs.items() if self._past else ():
            record.add(0, start[name])
        moving = {name: plant.estimated[name] for name in dynamics.moving}
        sizes = {
            name: entry.noise * (scenario.noise if name in plant.states else scenario.drift)
            for name, entry in moving.items()
        }
        noise = _noise_factor(plant.covariance.process, sizes) / math.sqrt(plant.seconds_per_unit)
        integrated = np.array([name in plant.integrated_noise for name in moving], bool)[:, None]
        throughout, self._noise_at_end = noise * integrated, noise * ~integrated
        self._white_noise = partial(draw, throughout, self._process) if throughout.any() else None
        self._bounds = np.array([entry.bounds for entry in moving.values()]).reshape(-1, 2).T
        noises = {name: sensor.noise for name, sensor in plant.measurements.items()}
        self._sensor_noise = _noise_factor(plant.covariance.measurements, noises)
        self._fluctuation = np.zeros(len(self._vector))
        for name, parameter in plant.parameters.items():
            self._fluctuation[self._index[name]] = parameter.fluctuation
        self._periods = 0  # begun so far
        self._by_periods = plant.discrete or plant.integrator == "euler" or self._fluctuation.any()
        self._offset = np.zeros(len(self._vector))
        self._events = deque(sorted((e for e in scenario.events if e.set), key=lambda e: e.at))
        self._switches: dict[str, float] = {}
        for name, signal in scenario.inputs.items():
            self._switch(name, signal)
        self._apply_due()

    def __getitem__(self, name: str) -> float:
        return float(self._vector[self._index[name]])

    def set(self, name: str, value: float) -> None:
        """An input that is set stops following its signal."""
        self._vector[self._index[name]] = value
        self._switches.pop(name, None)
        if self._past and name in self._past.inputs:
            self._past.inputs[name].add(self.time, value)
            self._recall(self._past)

    def advance(self, until: float) -> None:
        while self.time < until:
            changes = [*self._switches.values(), self._events[0].at if self._events else math.inf]
            if self._past:
                changes.append(self._past.next_stop(self.time, self._delay_parameters()))
            period = self.plant.period
            if self._by_periods:
                boundary = self._periods * period
            else:
                boundary = self.time + _LONGEST_STEP * period
            end = min(until, boundary, *changes)
            if self.plant.discrete:
                if end >= boundary - _SIMULTANEOUS * period:
                    self._move(period)
            elif end - self.time > _SHORTEST_STEP * period:
                self._move(end - self.time)
            self.time = end
            self._apply_due()

    def readings(self) -> dict[str, float]:
        """Each with fresh noise."""
        clean = self._dynamics.observe(self._vector)[0]
        for j, name in enumerate(self.plant.measurements):
            if self._past and name in self._past.readings:
                clean[j] = self._past.reading(name, self.time)
        noisy = clean + self._sensor_noise @ self._sensing.standard_normal(len(clean))
        sensors = zip(self.plant.measurements.items(), noisy.tolist(), strict=True)
        return {name: _as_shown(sensor, reading) for (name, sensor), reading in sensors}

    def truth(self) -> dict[str, float]:
        """Of everything that an estimate publishes."""
        truth = self._dynamics.observe(self._vector)[1].tolist()
        return dict(zip(self._dynamics.truth, truth, strict=True))

    def _move(self, seconds: float) -> None:
        moved = self._dynamics.propagate(self._vector + self._offset, seconds, self._white_noise)
        if not np.isfinite(moved).all():
            raise InputError(
                f"{self.plant.name}: the simulated plant has no finite solution after "
                f"{self.time:g} s; look at its equations and at [simulation]"
            )
        places, (low, high) = self._dynamics.places, self._bounds
        moved -= self._offset[places]
        moved += math.sqrt(seconds) * self._noise_at_end @ self._process.standard_normal(len(moved))
        self._vector[places] = np.minimum(np.maximum(moved, low), high)

    def _apply_due(self) -> None:
        now = self.time + _SIMULTANEOUS * self.plant.period
        if self._by_periods and now >= self._periods * self.plant.period:
            self._periods += 1
            self._offset = self._fluctuation * self._process.standard_normal(len(self._offset))
        for name in [name for name, at in self._switches.items() if at <= now]:
            self._switch(name, self.plant.simulation.inputs[name])
        while self._events and self._events[0].at <= now:
            for name, value in self._events.popleft().set.items():
                self.set(name, value)
        if self._past:
            self._recall(self._past)

    def _recall(self, past: Past) -> None:
        """Bring the delayed inputs up to date, and note what the late sensors would read now."""
        for name, value in past.delayed_inputs(self.time, self._delay_parameters()).items():
            self._vector[self._index[name]] = value
        clean = zip(self.plant.measurements, self._dynamics.observe(self._vector)[0], strict=True)
        for name, reading in clean:
            if name in past.readings:
                past.readings[name].add(self.time, reading)

    def _delay_parameters(self) -> dict[str, float]:
        return {name: self[name] for name in self.plant.delay_parameters}

    def _switch(self, name: str, signal: Signal) -> None:
        if not signal.prbs or not signal.hold:
            self.set(name, signal.value or 0.0)
            return
        first = name not in self._switches
        high = self._signals.random() < 0.5 if first else self[name] == signal.prbs[0]
        self.set(name, signal.prbs[int(high)])
        # On the grid of the period, so that a log holds the inputs exactly.
        hold = self._signals.uniform(signal.hold[0], signal.hold[1])
        periods = max(round(hold / self.plant.period), 1)
        self._switches[name] = self.time + periods * self.plant.period


def _as_shown(sensor: Measurement, reading: float) -> float:
    """One that wraps counts from its `min`, or else reads to either side of zero."""
    if sensor.wrap is None:
        return reading
    lowest = -sensor.wrap / 2 if sensor.min is None else sensor.min
    return lowest + (reading - lowest) % sensor.wrap


def _noise_factor(block: Covariance | None, sd: dict[str, float]) -> Array:
    """What turns independent unit noise into noise of these sizes and correlations."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation(block, sd))
    root: Array = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T
    return np.asarray(np.diag(list(sd.values())) @ root)
