"""Sensors that wrap, as an encoder does: a difference of readings goes the short way round."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from estimators.model.symbols import Symbol
from plant_configs.schema.tables import Plant


def shortest(difference: Symbol, wrap: float | None) -> Symbol:
    """Within half a `wrap` of zero; for symbols or arrays."""
    if wrap is None:
        return difference
    floor = np.floor if isinstance(difference, np.ndarray | float) else ca.floor
    return difference - wrap * floor(difference / wrap + 0.5)


def wraps(plant: Plant) -> list[float | None]:
    return [sensor.wrap for sensor in plant.measurements.values()]


def shortest_by_row(differences: Symbol, row_wraps: Sequence[float | None]) -> Symbol:
    """Of a matrix of symbols with a row for each sensor."""
    if not any(row_wraps):
        return differences
    return ca.vertcat(*map(shortest, ca.vertsplit(differences), row_wraps))
