"""Between raw numbers on a wire and engineering units, with the failure levels of 4-20 mA."""

import math

from drivers.interface import Reading
from plant_configs.schema.devices import Channel

LIVE_ZERO, LOOP_SPAN = 4, 16  # mA
# NAMUR NE43: a transmitter signals its own failure with a current outside this range.
LOOP_FAILS_BELOW, LOOP_FAILS_ABOVE = 3.6, 21.0
_LOOP_RANGES = ([4, 20], [400, 2000], [4000, 20_000])  # in mA, in 10 uA and in uA
_OUTPUT_STEP = 0.01  # of the range or the value; a PWM or a DAC may be that coarse
_CURRENT_DECIMALS = 9  # so that round-off cannot take a current of just 3.6 mA past the level


def _slope_and_intercept(channel: Channel) -> tuple[float, float]:
    """Of value against raw number."""
    if channel.raw and channel.span:
        slope = (channel.span[1] - channel.span[0]) / (channel.raw[1] - channel.raw[0])
        return slope, channel.span[0] - slope * channel.raw[0]
    return channel.scale or 1.0, channel.offset or 0.0


def to_value(channel: Channel, number: float) -> float:
    slope, intercept = _slope_and_intercept(channel)
    return slope * number + intercept


def to_number(channel: Channel, value: float) -> float:
    slope, intercept = _slope_and_intercept(channel)
    return (value - intercept) / slope


def shows_written(channel: Channel, sent: float, shown: float) -> bool:
    """Whether a device that reports the raw number `shown` has taken `sent`. It may round."""
    size = abs(channel.raw[1] - channel.raw[0]) if channel.raw else abs(sent)
    rounded = (math.trunc(sent), round(sent), round(sent, 1), round(sent, 2))
    # Rounding explains no 0, which is what an output reads that has stayed off.
    return abs(shown - sent) <= _OUTPUT_STEP * size or (shown != 0 and shown in rounded)


def loop_codes(channel: Channel) -> list[float] | None:
    """The raw numbers for 4 and 20 mA, if the channel is a current loop."""
    is_loop = channel.current_loop
    if is_loop is None:
        is_loop = channel.raw in _LOOP_RANGES
    return channel.raw if is_loop else None


def interpret(
    channel: Channel, number: float, raw: tuple[int, ...] | str, declared_missing: bool
) -> Reading:
    """The reading that a raw number stands for. `raw` is what came, for `probe` to show."""
    if declared_missing:
        return Reading("missing", None, raw, f"{number:g} is a code for no reading")
    value = to_value(channel, number)
    if not math.isfinite(value):
        return Reading("failed", None, raw, f"{number} is not a number")
    if codes := loop_codes(channel):
        at_4_mA, at_20_mA = codes
        current = LIVE_ZERO + LOOP_SPAN * (number - at_4_mA) / (at_20_mA - at_4_mA)
        current = round(current, _CURRENT_DECIMALS)
        if not LOOP_FAILS_BELOW < current < LOOP_FAILS_ABOVE:
            return Reading("failed", None, raw, f"{current:.3g} mA signals a broken loop")
    return Reading("ok", value, raw)
