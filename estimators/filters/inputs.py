"""Which readings of the plant's inputs a filter goes on with."""

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.filters.plausibility import input_range
from estimators.model.symbols import Symbol, all_of, any_of, column
from plant_configs.schema.tables import Plant


def believed_inputs(
    plant: Plant, readings: Symbol, delayed: Symbol, last: Symbol
) -> tuple[Symbol, Symbol]:
    """The model's u, and which inputs are held at their last value: failed, or past believing.

    The `delayed` inputs were judged when they were read.
    """
    ranges = np.reshape([input_range(entry) for entry in plant.inputs.values()], (-1, 2))
    low, high = ca.DM(ranges[:, 0]), ca.DM(ranges[:, 1])
    believed = column([all_of(readings >= low, readings <= high), ca.fabs(delayed) < np.inf])
    held = any_of(readings < low, readings > high)  # a missing one, NaN, is neither
    return ca.if_else(believed, column([readings, delayed]), last), held


def held_inputs(readings: Array, ranges: Array, last: Array) -> Array:
    """`believed_inputs` for many samples, a row for each. `ranges` has each `input_range`."""
    believed = (readings >= ranges[:, 0]) & (readings <= ranges[:, 1])
    if believed.all():
        return readings
    latest_row = np.maximum.accumulate(believed * np.arange(1, len(readings) + 1)[:, None])
    return np.take_along_axis(np.vstack([last, readings]), latest_row, axis=0)
