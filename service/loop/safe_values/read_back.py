"""Whether an actuator has really gone to its safe value: an acknowledgement alone can be wrong."""

import time

from drivers.interface import DeviceError, Driver
from service.loop.safe_values.actuators import Actuator

# Shares of the input's range. A channel may read a measured value, with its noise and offset.
_WIDEST_TOLERANCE = 0.05
_NARROWEST_TOLERANCE = 0.001  # about one step of a 10-bit converter
_PLAUSIBLE_EXCESS = 0.5  # a reading further outside the range is of something else
_LOOK_EVERY = 0.02  # seconds, at a board that streams


class ReadBack:
    """The evidence since `last_written`, the value that the actuator must leave, if known."""

    def __init__(self, actuator: Actuator, driver: Driver, last_written: float | None) -> None:
        self._actuator, self._driver = actuator, driver
        span = actuator.max - actuator.min
        tolerance = _WIDEST_TOLERANCE * span
        if last_written is not None:  # it must read nearer to the safe value than to that
            tolerance = min(tolerance, abs(last_written - actuator.safe) / 2)
        self._tolerance = max(tolerance, _NARROWEST_TOLERANCE * span)
        self._last_read: float | None = None
        # A streamed line may have been printed before the last command took effect.
        self._readings_to_skip = 0 if actuator.acknowledges else 1
        self.sent: float | None = None
        """The safe value as the wire carried it, once the driver has taken it."""

    def require_plausible(self) -> None:
        """Raises DeviceError if what answers there now is evidently something else."""
        actuator, value = self._actuator, self._read()
        excess = _PLAUSIBLE_EXCESS * (actuator.max - actuator.min)
        if value is not None and not actuator.min - excess <= value <= actuator.max + excess:
            raise DeviceError(f"it reads {value:g}, so another device may be in its place")

    def confirms(self, wait: bool) -> bool:
        """With `wait`, a board that streams has its time-out to show the safe value."""
        if self.sent is None:
            return False
        deadline = time.monotonic()
        if wait and not self._actuator.acknowledges:
            deadline += self._actuator.device.timeout
        while True:
            value = self._read()
            if value is not None and self._readings_to_skip:
                self._readings_to_skip -= 1
            elif value is not None:
                self._last_read = value
                if abs(value - self.sent) <= self._tolerance:
                    return True
            if time.monotonic() >= deadline:
                never_read = self._last_read is None  # some registers can only be written
                return never_read and self._actuator.acknowledges
            time.sleep(_LOOK_EVERY)

    @property
    def problem(self) -> str:
        if self._last_read is None:
            return "was sent, but the board does not show it"
        return f"was sent, but it still reads {self._last_read:g}"

    def _read(self) -> float | None:
        return self._driver.read()[self._actuator.name].value
