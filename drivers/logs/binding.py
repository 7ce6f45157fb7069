"""Which column of a log is which quantity of a plant, in the plant's units."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from drivers.logs.fault_codes import without_fault_codes
from drivers.logs.headings import may_be_subscript
from drivers.logs.log import Column, Log, LogOptions
from drivers.logs.series import Series, blocks, collected, first_true, is_empty
from drivers.logs.unit_names import canonical
from drivers.logs.units import UnitError, conversion
from plant_configs.schema.errors import InputError, quoted, unknown
from plant_configs.schema.tables import Plant, initial_sd

_ZERO_CELSIUS = 273.15  # K
_OTHER_SCALE = {"K": "degC", "degC": "K"}
_UNINFORMATIVE_SD = 200  # K; with such an initial sd, a reading on either scale is plausible
_FIRST_READINGS = 25  # their median is near the initial state, and proof against a spike
_HEADINGS_SHOWN = 12


def check_names(options: LogOptions, known: Iterable[str]) -> None:
    names = ["time", *known]
    for flag, given in (("--map", options.map), ("--unit", options.unit)):
        for name in given.keys() - names:
            raise InputError(f"{flag}: {unknown('name', name, names)}")


def quantity(log: Log, plant: Plant, name: str, options: LogOptions) -> Series:
    """The log's values for an input, a measurement or a published quantity."""
    sensor = plant.measurements.get(name)
    entry = plant.inputs.get(name) or sensor or plant.published[name]
    is_lab_result = sensor is not None and sensor.manual
    stated = options.map.get(name)
    if stated is not None:
        column = log.find(stated, f"--map {name}") if stated else None
    else:
        others = {*plant.inputs, *plant.measurements, *plant.published} - {name}
        # An exported journal has both the estimate `T2` and the sensor's `T2_reading`.
        column = log.match([f"{name}_reading", name, entry.about], list(others))
        if column is None and not is_lab_result:
            headings = ", ".join(quoted(c.heading, 30) for c in log.columns[:_HEADINGS_SHOWN])
            raise InputError(
                f"{log.source}: no column for {name} among {headings}; name one with "
                f"--map {name}=COLUMN, or go without it with --map {name}="
            )
    if column is None:
        return no_values(log)
    if sensor and not options.keep_fault_codes:
        # The plant may tell what the reader could not know: that this is a temperature.
        unit = options.unit.get(name) or column.unit or plant.unit_of(name)
        log.numbers(column)
        column = replace(column, values=without_fault_codes(log, column, unit))
    values = converted(log, column, plant.unit_of(name), name, options.unit.get(name))
    if is_empty(values) and not is_lab_result:
        log.notes.append(f"the column of {name} is empty")
    if sensor and not column.unit and name not in options.unit:
        _check_temperature_scale(log, column, plant, name)
    if name in plant.inputs and column.with_codes is not None:
        return _failed_at_codes(values, column.with_codes)
    return values


def _failed_at_codes(values: Series, with_codes: Series) -> Series:
    """A missing input is one that has not changed. One that could not be read is infinite."""
    pairs = zip(blocks(values), blocks(with_codes), strict=True)
    marked = (
        np.where(np.isnan(kept) & ~np.isnan(written), np.inf, kept) for kept, written in pairs
    )
    failed: Series = collected(marked, values)
    return failed


def no_values(log: Log) -> Series:
    """NaN for each row, taking no memory."""
    return np.broadcast_to(np.nan, len(log.lines))


def converted(
    log: Log, column: Column, wanted: str, name: str, stated: str | None = None
) -> Series:
    """In the `wanted` unit, from the `stated` one or else the column's own."""
    values, unit = log.numbers(column), stated or column.unit
    if not unit or not wanted:
        return values
    try:
        linear = conversion(unit, wanted)
        if linear is None and stated:
            raise UnitError(f"{quoted(unit)} or {quoted(wanted)} is no known unit")
    except UnitError as error:
        if stated or not may_be_subscript(column.heading, unit):
            raise InputError(
                f"{log.source}: column {quoted(column.heading)}: {error}; name its unit with "
                f"--unit {name}=UNIT, or if its numbers are right as they are, pass "
                f"--unit {name}={wanted}"
            ) from None
        linear = None
    if linear is None:
        log.notes.append(
            f"{name}: no conversion from {quoted(unit)} is known, so it is taken to mean "
            f"{wanted}; if it does not, pass --unit {name}=UNIT"
        )
    if linear is None or linear == (1, 0):
        return values
    log.notes.append(f"{name} is converted from {unit} to {wanted}")
    factor, offset = linear
    scaled: Series = collected((block * factor + offset for block in blocks(values)), values)
    return scaled


def _check_temperature_scale(log: Log, column: Column, plant: Plant, name: str) -> None:
    """Refuse a column with no unit that fits the model far better on the other scale."""
    wanted = canonical(plant.unit_of(name))
    first_row = first_true(map(np.isfinite, blocks(column.values)))
    if wanted not in _OTHER_SCALE or first_row is None:
        return
    if name in plant.states and initial_sd(plant.states[name]) > _UNINFORMATIVE_SD:
        return
    other = _OTHER_SCALE[wanted]
    readings = chain.from_iterable(block[np.isfinite(block)] for block in blocks(column.values))
    found = np.median(list(islice(readings, _FIRST_READINGS)))
    expected = plant.expected_reading(name)
    on_other_scale = found + _ZERO_CELSIUS if wanted == "K" else found - _ZERO_CELSIUS
    conversion_halves_the_error = abs(on_other_scale - expected) < abs(found - expected) / 2
    if conversion_halves_the_error:
        raise InputError(
            f"{log.source}: line {log.lines[first_row]}: column {quoted(column.heading)} is near "
            f"{found:.4g} where the plant expects about {expected:.4g} {wanted}; pass --unit "
            f"{name}={other} to convert it, or --unit {name}={wanted} if it is right"
        )
