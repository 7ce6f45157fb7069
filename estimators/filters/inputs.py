"""Which readings of the plant's inputs a filter goes on with."""

import casadi as ca
import numpy as np

from estimators.filters.plausibility import input_range
from estimators.model.symbols import Symbol, all_of, any_of
from plant_configs.schema.tables import Plant


def believed_inputs(plant: Plant, readings: Symbol, last: Symbol) -> tuple[Symbol, Symbol]:
    """The inputs, and which of them are held at their last value: failed, or past believing."""
    ranges = np.reshape([input_range(entry) for entry in plant.inputs.values()], (-1, 2))
    low, high = ca.DM(ranges[:, 0]), ca.DM(ranges[:, 1])
    believed = all_of(readings >= low, readings <= high)
    held = any_of(readings < low, readings > high)  # a missing one, NaN, is neither
    return ca.if_else(believed, readings, last), held
