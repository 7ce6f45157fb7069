"""The past of a simulated plant: of its inputs, for `delay`, and of sensors that report late."""

import math
from bisect import bisect_right
from collections.abc import Mapping

from plant_configs.schema.tables import MAX_DELAY_PERIODS, Plant

_SIMULTANEOUS = 1e-6  # periods
_PRUNED_AT = 50_000  # entries; over four times what the longest delay needs at one a period


class _Record:
    """Values by rising time. Before the first, it is the first."""

    def __init__(self, reach: float) -> None:
        self.times: list[float] = []
        self.values: list[float] = []
        self._reach = reach

    def add(self, time: float, value: float) -> None:
        if self.times and time <= self.times[-1]:
            self.values[-1] = value
            return
        self.times.append(time)
        self.values.append(value)
        if len(self.times) % _PRUNED_AT == 0:
            needed = self.place(time - self._reach)
            del self.times[:needed], self.values[:needed]

    def place(self, time: float) -> int:
        return max(bisect_right(self.times, time) - 1, 0)

    def held(self, time: float) -> float:
        return self.values[self.place(time)]

    def interpolated(self, time: float) -> float:
        i = self.place(time)
        if i + 1 == len(self.times) or time <= self.times[i]:
            return self.values[i]
        share = (time - self.times[i]) / (self.times[i + 1] - self.times[i])
        return self.values[i] + share * (self.values[i + 1] - self.values[i])


class Past:
    """Time is in seconds. `parameters` are the true ones of the moment."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._margin = plant, _SIMULTANEOUS * plant.period
        reach = (MAX_DELAY_PERIODS + 1) * plant.period
        self.inputs = {each.input: _Record(reach) for each in plant.delayed_inputs.values()}
        self.readings = {name: _Record(reach) for name in plant.sensor_delays}

    def delayed_inputs(self, now: float, parameters: Mapping[str, float]) -> dict[str, float]:
        plant, values = self._plant, {}
        delays = zip(plant.delayed_inputs.items(), plant.dead_times(parameters), strict=True)
        for (name, delayed), seconds in delays:
            record = self.inputs[delayed.input]
            if not plant.discrete:
                values[name] = record.held(now - seconds + self._margin)
                continue
            whole, fraction = divmod(seconds / plant.period, 1)
            then = now - whole * plant.period + self._margin
            values[name] = (1 - fraction) * record.held(then)
            values[name] += fraction * record.held(then - plant.period)
        return values

    def reading(self, name: str, now: float) -> float:
        """Free of noise."""
        record, then = self.readings[name], now - self._plant.sensor_delays[name]
        return (
            record.held(then + self._margin) if self._plant.discrete else record.interpolated(then)
        )

    def next_stop(self, now: float, parameters: Mapping[str, float]) -> float:
        """When a change of an input arrives, or a tick's late reading is taken."""
        plant, stops, now = self._plant, [math.inf], now + self._margin
        if plant.discrete:
            return math.inf
        delays = zip(plant.delayed_inputs.values(), plant.dead_times(parameters), strict=True)
        for delayed, seconds in delays:
            record = self.inputs[delayed.input]
            following = record.place(now - seconds) + 1
            stops += [time + seconds for time in record.times[following : following + 1]]
        for seconds in plant.sensor_delays.values():
            stops.append(((now + seconds) // plant.period + 1) * plant.period - seconds)
        return min(stops)
