"""One poll of all of a rig's devices, and what it means to the filter."""

import math
from collections import Counter
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from drivers.interface import Driver, Reading
from drivers.wiring import Wiring
from plant_configs.schema.tables import Plant

OPEN_AFTER = 10
"""This many missing-value codes in a row are an open or shorted probe."""


class Poller:
    """With several wires, each is polled by a thread, and the tick goes on without laggards."""

    def __init__(self, plant: Plant, wiring: Wiring, interval: float) -> None:
        self._plant, self._patience = plant, 0.8 * interval
        self.drivers: dict[str, Driver] = {}
        """By channel."""
        self._wires: dict[Hashable, list[Driver]] = {}
        for device in plant.devices.values():
            driver = wiring.driver(device)
            self._wires.setdefault(device.wire, []).append(driver)
            self.drivers |= dict.fromkeys(device.channels, driver)
        self._pool = ThreadPoolExecutor(len(self._wires))
        self._polls: dict[Hashable, Future[dict[str, Reading]]] = {}
        self._codes: Counter[str] = Counter()
        self._due: dict[str, float] = {}  # in plant time, for sensors with their own period

    def poll(self, time: float) -> tuple[list[float], dict[str, str]]:
        """Inputs and readings as a packed sample has them, and what is wrong with which."""
        slack = time + self._plant.period / 2
        resting = {name for name, due in self._due.items() if due > slack}
        awake = {driver for name, driver in self.drivers.items() if name not in resting}
        readings = self._read(awake) | dict.fromkeys(resting, _UNWIRED)
        numbers, problems = [], {}
        for name in (*self._plant.inputs, *self._plant.measurements):
            reading = readings.get(name, _LATE if name in self.drivers else _UNWIRED)
            sensor = self._plant.measurements.get(name)
            if sensor and sensor.period and reading.value is not None:
                due = self._due.get(name, time) + sensor.period
                self._due[name] = due if due > slack else time + sensor.period
            if reading.status != "unread":
                self._codes[name] = (self._codes[name] + 1) * (reading.status == "missing")
            if reading.value is not None:
                numbers.append(reading.value)
                continue
            failed = reading.status == "failed" or self._codes[name] >= OPEN_AFTER
            held = name in self._plant.inputs and reading is not _UNWIRED
            numbers.append(math.inf if failed or held else math.nan)
            if reading.problem:
                problems[name] = reading.problem
        return numbers, problems

    def close(self) -> None:
        self._pool.shutdown()

    def _read(self, awake: set[Driver]) -> dict[str, Reading]:
        if len(self._wires) == 1:
            return _read_all(next(iter(self._wires.values())), awake)
        idle = [wire for wire in self._wires if wire not in self._polls or self._polls[wire].done()]
        begun = {wire: self._pool.submit(_read_all, self._wires[wire], awake) for wire in idle}
        self._polls |= begun
        done, _ = wait(begun.values(), self._patience)
        return {name: reading for poll in done for name, reading in poll.result().items()}


_LATE = Reading("unread", problem="its bus did not finish in time; lengthen `period` if this lasts")
_UNWIRED = Reading("unread")


def _read_all(drivers: list[Driver], awake: set[Driver]) -> dict[str, Reading]:
    return {name: r for driver in drivers if driver in awake for name, r in driver.read().items()}
