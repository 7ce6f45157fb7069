"""The true plant: the file's equations under SciPy's integrator, with noise and a scenario."""

import math
import threading
from collections import deque

import numpy as np
from scipy.integrate import odeint

from estimators.kernel import Kernel
from estimators.model import equations, function, named_symbols
from estimators.records import Array
from plant_configs.errors import InputError
from plant_configs.scenario import Signal
from plant_configs.schema import Plant

_LSODA = threading.Lock()  # not re-entrant in every SciPy


class Dynamics:
    """The plant's equations, compiled over one vector: states, parameters, inputs."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.names = [*plant.states, *plant.parameters, *plant.inputs]
        vector, symbols = named_symbols(self.names)
        rates, readings, outputs = equations(plant, symbols)
        self._rate = Kernel(function("rate", [vector], [rates]))
        self._observe = Kernel(function("observe", [vector], [readings, outputs]))
        self._vector = np.frombuffer(self._rate.arguments[0])
        self._slope = np.frombuffer(self._rate.results[0])

    def carry(self, vector: Array, seconds: float) -> Array:
        """The states after that time; not finite if there is no solution."""
        n = len(self._slope)
        states, slope, evaluate = self._vector[:n], self._slope, self._rate.attempt

        def rate(x: Array, _: float) -> Array:
            states[:] = x
            evaluate()
            return slope

        self._vector[:] = vector
        with _LSODA:
            path, info = odeint(
                rate,
                vector[:n],
                [0, seconds],
                rtol=1e-9,
                atol=1e-12,
                mxstep=50_000,
                full_output=True,
            )
        return path[-1] if info["tcur"][-1] >= seconds else np.full(n, np.nan)

    def observe(self, vector: Array) -> tuple[Array, Array]:
        """Noise-free readings, and outputs."""
        self._observe(vector.tobytes())
        readings, outputs = map(np.array, self._observe.numbers)
        return readings, outputs


class TruePlant:
    """One run of the `[simulation]` table. Time is in seconds from 0."""

    def __init__(self, dynamics: Dynamics, seed: int | None = None) -> None:
        self._dynamics = dynamics
        self.plant = plant = dynamics.plant
        scenario = plant.simulation
        # Separate streams: a seed gives the same inputs however often the sensors are read.
        self._process, self._sensing, self._signals = np.random.default_rng(seed).spawn(3)
        self.time = 0.0
        self._index = {name: i for i, name in enumerate(dynamics.names)}
        start = plant.initial_values() | scenario.parameters | scenario.initial
        self._vector = np.array([start[name] for name in dynamics.names])
        wandering = plant.estimated if scenario.drift else plant.states
        self._wandering = [self._index[name] for name in wandering]
        self._wander = np.array([entry.noise for entry in wandering.values()])
        self._bounds = np.array([entry.bounds for entry in wandering.values()]).T
        self._sensor_noise = np.array([sensor.noise for sensor in plant.measurements.values()])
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

    def advance(self, until: float) -> None:
        while self.time < until:
            changes = [*self._switches.values(), self._events[0].at if self._events else math.inf]
            end = min(until, self.time + 1.5 * self.plant.period, *changes)
            if (seconds := end - self.time) > 1e-9 * self.plant.period:
                self._move(seconds)
            self.time = end
            self._apply_due()

    def readings(self) -> dict[str, float]:
        """Each with fresh noise."""
        clean = self._dynamics.observe(self._vector)[0]
        noisy = clean + self._sensor_noise * self._sensing.standard_normal(len(clean))
        return dict(zip(self.plant.measurements, noisy.tolist(), strict=True))

    def truth(self) -> dict[str, float]:
        """Of everything that an estimate publishes."""
        outputs = self._dynamics.observe(self._vector)[1].tolist()
        estimated = {name: self[name] for name in self.plant.estimated}
        return estimated | dict(zip(self.plant.outputs, outputs, strict=True))

    def _move(self, seconds: float) -> None:
        states = self._dynamics.carry(self._vector, seconds)
        if not np.isfinite(states).all():
            raise InputError(
                f"{self.plant.name}: the simulated plant has no finite solution after "
                f"{self.time:g} s; look at its equations and at [simulation]"
            )
        self._vector[: len(states)] = states
        spread = self._wander * math.sqrt(seconds / self.plant.seconds_per_unit)
        moved = self._vector[self._wandering] + spread * self._process.standard_normal(len(spread))
        self._vector[self._wandering] = np.minimum(
            np.maximum(moved, self._bounds[0]), self._bounds[1]
        )

    def _apply_due(self) -> None:
        now = self.time + 1e-6 * self.plant.period
        for name in [name for name, at in self._switches.items() if at <= now]:
            self._switch(name, self.plant.simulation.inputs[name])
        while self._events and self._events[0].at <= now:
            for name, value in self._events.popleft().set.items():
                self.set(name, value)

    def _switch(self, name: str, signal: Signal) -> None:
        if not signal.prbs or not signal.hold:
            self.set(name, signal.value or 0.0)
            return
        first = name not in self._switches
        high = self._signals.random() < 0.5 if first else self[name] == signal.prbs[0]
        self.set(name, signal.prbs[int(high)])
        # On the grid of the period, so that a log holds the inputs exactly.
        periods = max(
            round(self._signals.uniform(signal.hold[0], signal.hold[1]) / self.plant.period), 1
        )
        self._switches[name] = self.time + periods * self.plant.period
