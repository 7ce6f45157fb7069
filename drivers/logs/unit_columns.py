"""Units that only the neighbours show: a meter's `Unit` column, or the `F` of `temp_F`."""

import re
from contextlib import suppress

import numpy as np

from drivers.logs.log import Column, Log
from drivers.logs.series import collected, spans
from drivers.logs.unit_names import is_common_unit
from drivers.logs.units import UnitError, conversion
from plant_configs.schema.errors import quoted

_HEADING = re.compile(r"(?i)(^|[^a-z])(units?|einheit)\d*$")

_QUANTITIES = {"C": r"temp|^t\d", "F": r"temp|^t\d", "K": "temp", "A": "current", "V": "volt"}
_QUANTITIES |= {"W": "power|heat", "N": "force", "g": "mass|weight"}
_LAST_LETTER = re.compile(r"(.*[a-z\d _])([A-Z]|(?<=[ _])[a-z])")


def apply_last_letters(log: Log) -> None:
    """One that suits the quantity is its unit, unless it counts channels: `Temp B`, `Temp C`."""
    headings = {column.heading for column in log.columns}
    for column in log.columns:
        found = None if column.unit else _LAST_LETTER.fullmatch(column.heading)
        if not found:
            continue
        stem, letter = found.groups()
        unit = letter if letter == "g" else letter.upper()
        has_neighbour = any(stem + chr(ord(letter) + step) in headings for step in (-1, 1))
        if unit in _QUANTITIES and re.search(_QUANTITIES[unit], stem.lower()) and not has_neighbour:
            column.unit = unit


def apply_unit_columns(log: Log) -> None:
    """To the readings before it; or after it, if those before are the time."""
    clock = log.clock_headings()
    for place, units in enumerate(log.columns):
        if not _HEADING.search(units.name) or not any(map(is_common_unit, units.words)):
            continue
        neighbours = log.columns[max(place - 1, 0) : place + 2]
        readings = [c for c in neighbours if not (c.text or c.words or c.heading in clock)]
        if readings and not readings[0].unit:
            _apply(units, readings[0])


def _apply(units: Column, readings: Column) -> None:
    """All come to be in the first row's unit."""
    readings.unit = first = units.words[0]
    if len(units.words) == 1 or units.word_numbers is None:
        return
    conversions = []
    for unit in units.words:
        linear = None
        with suppress(UnitError):
            linear = conversion(unit, first)
        if linear is None:
            change = f"its unit changes from {quoted(first)} to {quoted(unit)}"
            readings.fault = f"column {quoted(readings.heading)}: {change}; split the file there"
            return
        conversions.append(linear)
    factors, offsets = np.transpose([*conversions, (1, 0)])  # the last is for a row with none, -1
    values, which = readings.values, units.word_numbers
    scaled = (values[r] * factors[which[r]] + offsets[which[r]] for r in spans(len(values)))
    readings.values = collected(scaled, values)
