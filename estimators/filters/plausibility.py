"""What a real plant could give, judged from its plant file alone. docs/quality.md has the rules.

No error code is known by its value. A code is told by how far it leaps and by standing still.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimators.model.equations import Model
from plant_configs.schema.tables import Input, Measurement, Plant

# A jump is ordinary up to the larger of these. With 0.1 K of noise that is at least 20 K.
_JUMP_IN_NOISE_SD = 200
_JUMP_IN_INITIAL_SD = 3
# Until a sensor has been fused the prediction is only the user's guess, which may be poor.
_FIRST_JUMP_IN_NOISE_SD = 1000
_UNGUESSED = 1e6

_MOST_TURNS = 1000  # of a sensor that wraps; modulo a turn, an error code would pass for an angle

_INPUT_IN_SIZES = 100  # on a side that has no limit
_LARGEST_INPUT = 1e30  # instruments report an overflow as about 1e38
_ROUNDING = 1e-6  # of a limit, after scaling or a passage through float32


@dataclass(frozen=True)
class SensorLimits:
    """In the sensor's own unit."""

    jump: float
    """A reading further than this from the prediction has to show that it is alive."""
    first_jump: float
    """The same, until the sensor has been fused."""
    low: float
    high: float
    """Only readings from `low` to `high` are measurements."""


def sensor_limits(model: Model) -> list[SensorLimits]:
    """One for each measurement, in order."""
    H = model.measure(model.initial, model.nominal_inputs)[1].full()
    slopes = np.nan_to_num(H, posinf=0, neginf=0)
    initial_sds = np.linalg.norm(slopes * model.initial_sd, axis=1).tolist()
    plant, limits = model.plant, []
    for (name, sensor), initial_sd in zip(plant.measurements.items(), initial_sds, strict=True):
        jump = max(_JUMP_IN_INITIAL_SD * initial_sd, _JUMP_IN_NOISE_SD * sensor.noise)
        first_jump = max(jump, _FIRST_JUMP_IN_NOISE_SD * sensor.noise)
        # A sensor that stands for nothing in the model was given a state, but nobody guessed it.
        made_up_state = name in plant.states and name not in plant.written.states
        if made_up_state and initial_sd > _UNGUESSED * sensor.noise:
            first_jump *= _UNGUESSED
        limits.append(SensorLimits(jump, first_jump, *measuring_range(plant, name)))
    return limits


def measuring_range(plant: Plant, name: str) -> tuple[float, float]:
    """A sensor's `min` and `max`, less the ends themselves, where it may be saturated.

    An end stays in if the state that the sensor names cannot pass it either, as in an empty tank.
    A sensor that wraps does not saturate.
    """
    sensor: Measurement = plant.measurements[name]
    low, high = sensor.bounds
    if sensor.wrap:
        return max(low, -_MOST_TURNS * sensor.wrap), min(high, _MOST_TURNS * sensor.wrap)
    if sensor.manual:
        return low, high
    state = plant.estimated.get(name) if sensor.equals is None else None
    state_low, state_high = state.bounds if state else (-math.inf, math.inf)
    if state_low < low:
        low = math.nextafter(low + _ROUNDING * abs(low), math.inf)
    if state_high > high:
        high = math.nextafter(high - _ROUNDING * abs(high), -math.inf)
    return low, high


def input_range(entry: Input) -> tuple[float, float]:
    """The readings of an input that are believed.

    `min` and `max` limit what is written, and a device may read back somewhat outside them.
    """
    low, high = entry.bounds
    if math.isfinite(high - low):
        return low - (high - low), high + (high - low)
    # A nominal value alone tells no size: `identify` writes whatever a log began with.
    if not entry.nominal or (entry.min is None and entry.max is None):
        return -_LARGEST_INPUT, _LARGEST_INPUT
    size = max(abs(entry.nominal), abs(entry.min or entry.max or 0))
    return (
        low - size if math.isfinite(low) else -_INPUT_IN_SIZES * size,
        high + size if math.isfinite(high) else _INPUT_IN_SIZES * size,
    )
