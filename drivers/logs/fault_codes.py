"""The numbers and words that instruments write in place of a reading. They are missing values."""

import re

import numpy as np

from drivers.logs.log import Array, Column, Log
from drivers.logs.series import Series, blocks, collected, first_true, is_empty
from drivers.logs.unit_names import is_temperature
from plant_configs.schema.errors import quoted

_OVERLOAD = 9.8e37  # SCPI's 9.9E37 and 9.91E37, and the largest 32-bit float, are all beyond it
_INFINITE = 1e39  # as a true number may be, such as a count of molecules, but no code
_NO_DATA = (-999, -999.9, -999.99, -999.25, -888.88, -6999, -7999, -9999, -9999.9, -9999.99)
_NO_DATA_TOO = (-99999, -999999)
# These may also be the full scale of a drive or a converter.
_ENDS_OF_RANGE = (-127, 9999, 9999.9, 99999, -32768, -32767, 32767, 65535)
# An unplugged DS18B20 in degF, and an open thermocouple or RTD on the common converter chips.
_OPEN_PROBE = (-127, -196.6, -242.02, 988.79, 1023.75, 2047.75, 3276.7, -3276.8, 999.9)
_POWER_ON = 85  # degC; a DS18B20 holds it until its first conversion
_CODES = np.unique([*_NO_DATA, *_NO_DATA_TOO, *_ENDS_OF_RANGE, *_OPEN_PROBE, _POWER_ON])
_WORDS = re.compile(
    r"(?i)[-+]?(over(load|flow|range)?|under(range)?|ovf|ol|open|burn ?out|1\.#(ind|inf|qnan)0*)"
    r"|\+{4,}|-{4,}|\*{4,}"
)
_FEW_LEVELS = 3  # a column with no more values than these may be a setting
_RARE, _VERY_RARE = 0.2, 0.02  # of the readings
_SPIKE = 10  # K; a rig that truly reached 85 degC would have left a reading this near it


def drop_fault_codes(log: Log) -> None:
    for column in log.columns:
        if column.text is None and column.heading not in log.clock_headings():
            _drop_fault_words(log, column)
            cleaned = without_fault_codes(log, column, column.unit)
            if cleaned is not column.values:
                column.values, column.with_codes = cleaned, column.values


def _drop_fault_words(log: Log, column: Column) -> None:
    """Those cells are empty already; this says that the column may be used."""
    are_codes = column.words and all(map(_WORDS.fullmatch, column.words))
    if are_codes and column.fault.endswith("--skip-bad-rows") and not is_empty(column.values):
        column.fault = ""
        log.notes.append(
            f"column {quoted(column.heading)}: the fault code {quoted(column.words[0])} is taken "
            "as missing"
        )


def without_fault_codes(log: Log, column: Column, unit: str) -> Series:
    """A code counts only if it stands apart: no true reading comes half-way to it. Adds a note."""
    values = column.values
    suspects = {code for block in blocks(values) for code in np.unique(_suspects(block)).tolist()}
    if not suspects:
        return values
    lowest, highest, count = np.inf, -np.inf, 0
    levels: set[float] = set()
    for block in blocks(values):
        others = block[np.isfinite(block) & ~np.isin(block, list(suspects))]
        lowest, highest = others.min(initial=lowest), others.max(initial=highest)
        levels.update(
            np.unique(others)[: _FEW_LEVELS + 1].tolist() if len(levels) <= _FEW_LEVELS else ()
        )
        count += len(others)
    varies, of_temperature = len(levels) > _FEW_LEVELS, is_temperature(unit)
    has_decimals = any(level % 1 for level in levels)

    def is_fault(code: float) -> bool:
        stands_apart = bool(lowest > code / 2 if code < 0 else highest < code / 2)
        if code == _POWER_ON:
            rows = sum(np.count_nonzero(block == code) for block in blocks(values))
            is_spike = highest < _POWER_ON - _SPIKE and rows < _VERY_RARE * count
            is_rare = stands_apart and rows < _RARE * count
            return of_temperature and varies and bool(is_spike or is_rare)
        if code in _OPEN_PROBE and of_temperature:
            return stands_apart and (code < 0 or varies or has_decimals or not count)
        if code in _ENDS_OF_RANGE:
            return stands_apart and (of_temperature or varies or has_decimals)
        return stands_apart and (code not in _OPEN_PROBE or (code % 1 != 0 and varies and not unit))

    codes = sorted(filter(is_fault, suspects))
    if not codes:
        return values
    found = sum(np.count_nonzero(np.isin(block, codes)) for block in blocks(values))
    line = log.lines[first_true(np.isin(block, codes) for block in blocks(values)) or 0]
    log.notes.append(
        f"column {quoted(column.heading)}: the fault code {', '.join(f'{c:g}' for c in codes[:5])} "
        f"is taken as missing in {found} of its rows, first on line {line}; see --keep-fault-codes"
    )
    kept: Series = collected(
        (np.where(np.isin(b, codes), np.nan, b) for b in blocks(values)), values
    )
    return kept


def _suspects(block: Array) -> Array:
    lowest, highest = np.fmin.reduce(block), np.fmax.reduce(block)
    within_reach = _CODES[(lowest <= _CODES) & (highest >= _CODES)]
    is_suspect = np.isin(block, within_reach)
    if max(-lowest, highest) > _OVERLOAD:
        is_suspect |= (abs(block) > _OVERLOAD) & (abs(block) < _INFINITE)
    suspects: Array = block[is_suspect]
    return suspects
