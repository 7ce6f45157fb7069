"""What every driver gives and promises, and the scaling between raw numbers and quantities."""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

from plant_configs.schema.devices import Channel

# NAMUR NE43: a transmitter signals its own failure with a current outside this range.
LOOP_FAILS_BELOW, LOOP_FAILS_ABOVE = 3.6, 21.0
_LOOP_RANGES = ([4, 20], [400, 2000], [4000, 20_000])


class DeviceError(Exception):
    """A device cannot be reached, or refuses."""


class Silence(DeviceError):
    """A request went out, and no answer came in time."""


@dataclass(frozen=True, slots=True)
class Reading:
    """One channel, once. Only an `ok` reading has a value."""

    status: Literal["ok", "unread", "missing", "failed"]
    """`unread`: nothing came. `missing`: a declared code came. `failed`: a failure came."""
    value: float | None = None
    raw: tuple[int, ...] | str | None = None
    problem: str = ""


class Driver(Protocol):
    def read(self) -> dict[str, Reading]:
        """Every channel. Trouble is reported in the readings, never raised."""

    def write(self, name: str, value: float) -> float:
        """Set a channel, and give the value as the wire carried it. Raises DeviceError."""


def _line(channel: Channel) -> tuple[float, float]:
    """Slope and intercept of value against raw number."""
    if channel.raw and channel.span:
        slope = (channel.span[1] - channel.span[0]) / (channel.raw[1] - channel.raw[0])
        return slope, channel.span[0] - slope * channel.raw[0]
    return channel.scale or 1.0, channel.offset or 0.0


def to_value(channel: Channel, number: float) -> float:
    slope, intercept = _line(channel)
    return slope * number + intercept


def to_number(channel: Channel, value: float) -> float:
    slope, intercept = _line(channel)
    return (value - intercept) / slope


def loop_codes(channel: Channel) -> list[float] | None:
    """The raw numbers for 4 and 20 mA, if the channel is a current loop."""
    stated = channel.current_loop
    return channel.raw if stated or (stated is None and channel.raw in _LOOP_RANGES) else None


def interpret(
    channel: Channel, number: float, raw: tuple[int, ...] | str, declared_missing: bool
) -> Reading:
    if declared_missing:
        return Reading("missing", None, raw, f"{number:g} is a code for no reading")
    value = to_value(channel, number)
    if not math.isfinite(value):
        return Reading("failed", None, raw, f"{number} is not a number")
    if codes := loop_codes(channel):
        current = round(4 + 16 * (number - codes[0]) / (codes[1] - codes[0]), 9)
        if not LOOP_FAILS_BELOW < current < LOOP_FAILS_ABOVE:
            return Reading("failed", None, raw, f"{current:.3g} mA signals a broken loop")
    return Reading("ok", value, raw)
