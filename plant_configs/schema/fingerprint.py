"""A digest of what a plant's filter computes, however its file is spelt."""

import hashlib
import json
from typing import TYPE_CHECKING

from plant_configs.schema.expressions import Expression
from plant_configs.schema.value_types import Table

if TYPE_CHECKING:
    from plant_configs.schema.tables import Plant

VERSION = "2:"
"""Begins each fingerprint. The first release's had no version, and followed the file's text."""
_NOT_THE_FILTER = {
    *("name", "title", "devices", "simulation", "validation"),
    *("about", "unit", "alarm", "valid"),
}


def fingerprint(plant: "Plant") -> str:
    equations = plant.sensor_equations
    sensors = {name: s.changed(equals=equations[name]) for name, s in plant.measurements.items()}
    # Keys are sorted; the order counts only where it is that of the filter's rows.
    rows = [list(table) for table in (plant.published, plant.inputs, plant.measurements)]
    text = json.dumps([_meaning(plant.changed(measurements=sensors)), rows], sort_keys=True)
    return VERSION + hashlib.sha256(text.encode()).hexdigest()[:16]


def _meaning(value: object) -> object:
    """For JSON. Defaults are left out, so that a key added to the schema changes no fingerprint."""
    match value:
        case Expression():
            return value.tree
        case Table():
            given = {key: getattr(value, key) for key in value.model_fields_set - _NOT_THE_FILTER}
            fields = type(value).model_fields
            return {key: _meaning(v) for key, v in given.items() if v != fields[key].default}
        case list():
            return [_meaning(entry) for entry in value]
        case dict():
            return {name: _meaning(entry) for name, entry in value.items()}
    return value
