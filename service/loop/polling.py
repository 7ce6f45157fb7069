"""One poll of all of a rig's devices, and what it means to the filter."""

from collections import Counter
from collections.abc import Hashable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Self

from drivers.interface import Driver, Reading
from drivers.push import Push, pushed_channels
from drivers.wiring import Wiring
from estimators.runtime.records import Sample
from plant_configs.schema.tables import Plant

OPEN_AFTER = 10
"""This many missing-value codes in a row are an open or shorted probe."""
_POLL_SHARE = 0.8  # of the interval is waited for slow wires; the rest is for filter and journal

_LATE = Reading("unread", problem="its bus did not finish in time; lengthen `period` if this lasts")
_NOT_PUSHED = Reading("unread", problem="no value was pushed for it")


@dataclass
class Poll:
    inputs: dict[str, float] = field(default_factory=dict)
    measurements: dict[str, float] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    problems: dict[str, str] = field(default_factory=dict)
    """What is wrong with which channel."""

    @classmethod
    def of(cls, plant: Plant, readings: Mapping[str, Reading]) -> Self:
        """A quantity that is not among the `readings` was not due."""
        poll = cls()
        for name, reading in readings.items():
            is_input = name in plant.inputs
            if reading.value is not None:
                (poll.inputs if is_input else poll.measurements)[name] = reading.value
                continue
            if is_input or reading.status == "failed":
                poll.failed.add(name)
            if reading.problem:
                poll.problems[name] = reading.problem
        return poll

    def as_sample(self, time: float) -> Sample:
        return Sample(time, self.inputs, self.measurements, self.failed)


class Poller:
    """With several wires, each is polled by a thread, and the tick goes on without slow ones."""

    def __init__(self, plant: Plant, wiring: Wiring, interval: float) -> None:
        self._plant = plant
        self._longest_wait = _POLL_SHARE * interval
        self._driver_of: dict[str, Driver] = {}  # by channel
        self._wires: dict[Hashable, list[Driver]] = {}
        self._pushed = pushed_channels(plant)
        self._unasked: set[str] = set()  # channels whose values come when their sender likes
        for device in plant.devices.values():
            if device.sends_unasked:
                self._unasked.update(device.channels)
            if isinstance(device, Push):
                continue
            driver = wiring.driver(device)
            self._wires.setdefault(device.wire, []).append(driver)
            self._driver_of |= dict.fromkeys(device.channels, driver)
        self._pool = ThreadPoolExecutor(len(self._wires) or 1)
        self._reads: dict[Hashable, Future[dict[str, Reading]]] = {}  # the latest of each wire
        self._missing_in_a_row: Counter[str] = Counter()
        self._due: dict[str, float] = {}  # in plant time, for sensors with their own period

    def poll(self, time: float, pushed: Mapping[str, Reading]) -> Poll:
        """`time` is plant time. A slow sensor is read at the tick that is nearest to its turn."""
        due_by = time + self._plant.period / 2
        not_due = {name for name, due in self._due.items() if due > due_by}
        wanted = (self._plant.channels.keys() - not_due) | self._unasked
        needed = {driver for name, driver in self._driver_of.items() if name in wanted}
        came = self._read(needed) | dict(pushed)

        readings = {}
        for name in self._plant.channels:
            reading = came.get(name, _NOT_PUSHED if name in self._pushed else _LATE)
            came_early = name in self._unasked and reading.status != "unread"
            if name not in not_due or came_early:
                readings[name] = reading
                self._count_missing_codes(name, reading)
        poll = Poll.of(self._plant, readings)
        poll.failed.update(n for n, codes in self._missing_in_a_row.items() if codes >= OPEN_AFTER)
        for name in poll.measurements:
            self._schedule(name, time, due_by)
        return poll

    def close(self) -> None:
        self._pool.shutdown()

    def _count_missing_codes(self, name: str, reading: Reading) -> None:
        if reading.status == "missing":
            self._missing_in_a_row[name] += 1
        elif reading.status != "unread":  # silence says nothing about the probe
            self._missing_in_a_row[name] = 0

    def _schedule(self, sensor: str, time: float, due_by: float) -> None:
        """Its next turn keeps to the grid of the earlier ones, unless it has fallen behind that."""
        period = self._plant.measurements[sensor].period
        if period:
            on_grid = self._due.get(sensor, time) + period
            keeps_to_grid = on_grid > due_by and sensor not in self._unasked
            self._due[sensor] = on_grid if keeps_to_grid else time + period

    def _read(self, needed: set[Driver]) -> dict[str, Reading]:
        if len(self._wires) == 1:
            (drivers,) = self._wires.values()
            return _read_wire(drivers, needed)
        begun = []
        for wire, drivers in self._wires.items():
            still_busy = wire in self._reads and not self._reads[wire].done()
            if not still_busy:
                self._reads[wire] = self._pool.submit(_read_wire, drivers, needed)
                begun.append(self._reads[wire])
        finished, _ = wait(begun, self._longest_wait)
        readings: dict[str, Reading] = {}
        for read in finished:
            readings |= read.result()
        return readings


def _read_wire(drivers: list[Driver], needed: set[Driver]) -> dict[str, Reading]:
    readings: dict[str, Reading] = {}
    for driver in drivers:
        if driver in needed:
            readings |= driver.read()
    return readings
