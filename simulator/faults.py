"""The scenario's faults: which are on, and what they do to a sensor's reading."""

import math

from plant_configs.schema.scenario import SENSOR_FAULTS, Event
from plant_configs.schema.tables import Plant


class Faults:
    def __init__(self, plant: Plant) -> None:
        self._events = [event for event in plant.simulation.events if event.fault]
        self._seconds_per_unit = plant.seconds_per_unit
        self._struck: dict[int, float] = {}
        self._frozen: dict[str, float] = {}

    def active(
        self, target: str, kinds: tuple[str, ...], now: float
    ) -> dict[str, tuple[float, float]]:
        """By kind, the faults now on a device or sensor: (size, seconds since the start)."""
        active = {}
        for index, event in enumerate(self._events):
            if event.fault not in kinds or event.on not in (None, target) or now < event.at:
                continue
            began = event.at
            if event.every:
                began += (now - event.at) // event.every * event.every
            if _strikes_once(event):
                on = self._struck.get(index) != began
                self._struck[index] = began
            else:
                on = now - began < (event.duration or math.inf)
            if on:
                active[str(event.fault)] = (event.size or 0.0, now - began)
        return active

    def distort(self, sensor: str, value: float, now: float) -> float | None:
        """None for an open circuit."""
        if not self._events:
            return value
        active = self.active(sensor, SENSOR_FAULTS, now)
        if "drift" in active:
            rate, seconds = active["drift"]
            value += rate * seconds / self._seconds_per_unit
        if "spike" in active:
            value += active["spike"][0]
        if "stuck" in active:
            value = self._frozen.setdefault(sensor, value)
        else:
            self._frozen.pop(sensor, None)
        return None if "open" in active else value


def _strikes_once(event: Event) -> bool:
    """With no duration these hit one reading or reply; the others last for ever."""
    return event.duration is None and event.fault in ("spike", "delay", "bad_crc", "noise")
