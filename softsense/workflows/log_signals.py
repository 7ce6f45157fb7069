"""Columns of a log that no plant file describes yet, as named signals."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from drivers.logs.log import Log, LogOptions
from drivers.logs.time_axis import drawn_times
from estimators.identification.signals import Signal
from plant_configs.schema.errors import InputError
from plant_configs.schema.value_types import check_name

Descriptions = dict[str, dict[str, str]]
"""By signal: its `unit`, and as `about` the heading by which `replay` finds it again."""

_LONGEST_NAME = 60  # leaves room within a plant file's limit for a letter before and a mark after


def read_signals(
    log: Log, wanted: Sequence[str], flag: str, options: LogOptions
) -> tuple[list[Signal], Descriptions]:
    signals, descriptions = [], {}
    for given in wanted:
        column = log.find(options.map.get(given, given), flag)
        name = _as_name(given if given in options.map else column.name)
        values = log.numbers(column)[:]
        drawn = drawn_times(log, name, options)
        time = log.seconds()[:]
        if drawn is not None:
            time = np.where(np.isnan(drawn[:]), time, drawn[:])
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(time[known], kind="stable")]
        if not len(known) or np.ptp(values[known]) == 0:
            raise InputError(
                f"{log.source}: too little excitation: {name} never changes; leave it out"
            )
        signals.append(Signal(name, time[known], values[known]))
        unit = options.unit.get(given, column.unit)
        descriptions[name] = {"unit": unit} if unit else {}
        if column.name and column.name != name:
            descriptions[name]["about"] = column.name
    return signals, descriptions


def _as_name(heading: str) -> str:
    """One that a plant file allows."""
    plain = unicodedata.normalize("NFKD", heading).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")[:_LONGEST_NAME]
    name = name if name[:1].isalpha() else f"c{name}"
    try:
        return check_name(name)
    except ValueError:  # a reserved word
        return f"{name}_"
