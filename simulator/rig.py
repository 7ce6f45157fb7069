"""A true plant that keeps pace with the clock, as its simulated devices see it."""

import threading
import time
from collections.abc import Iterable

from plant_configs.schema.tables import Plant
from simulator.dynamics import Dynamics
from simulator.faults import Faults
from simulator.true_plant import TruePlant


class SimulatedRig:
    """Safe to share between threads. Every call first brings the plant up to date."""

    def __init__(self, plant: Plant, speed: float = 1.0, seed: int | None = None) -> None:
        self.plant, self.speed = plant, speed
        self._true = TruePlant(Dynamics(plant), seed)
        self._faults = Faults(plant)
        self._lock = threading.Lock()
        self._began = time.monotonic()

    def read(self, names: Iterable[str]) -> dict[str, float | None]:
        """Inputs and noisy readings; None for an open sensor."""
        with self._lock:
            now, readings = self._catch_up(), self._true.readings()
            return {
                name: self._faults.distort(name, readings[name], now)
                if name in readings
                else self._true[name]
                for name in names
            }

    def write(self, name: str, value: float) -> None:
        with self._lock:
            self._catch_up()
            self._true.set(name, self.plant.inputs[name].clip(value))

    def truth(self) -> tuple[float, dict[str, float]]:
        """Plant time, and the true inputs and published quantities then."""
        with self._lock:
            now = self._catch_up()
            return now, {name: self._true[name] for name in self.plant.inputs} | self._true.truth()

    def faults(self, device: str, kinds: tuple[str, ...]) -> dict[str, float]:
        """The size of each fault of these kinds that is now on the device."""
        with self._lock:
            active = self._faults.active(device, kinds, self._now())
        return {kind: size for kind, (size, _) in active.items()}

    def _now(self) -> float:
        return (time.monotonic() - self._began) * self.speed

    def _catch_up(self) -> float:
        self._true.advance(self._now())
        return self._true.time
