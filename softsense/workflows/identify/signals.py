"""Columns of a log that no plant file describes yet, as names and evenly spaced numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.logs.log import Log, LogOptions
from drivers.logs.time_axis import drawn_times
from estimators.arrays import Array
from plant_configs.schema.errors import InputError
from plant_configs.schema.value_types import check_name

MAX_ROWS = 300_000


@dataclass(frozen=True)
class Signal:
    name: str
    """Fit for a plant file."""
    description: dict[str, str]
    """Its `unit`, and as `about` the heading by which `replay` finds it again."""
    time: Array
    values: Array


def signals(log: Log, wanted: Sequence[str], flag: str, options: LogOptions) -> list[Signal]:
    found = []
    for given in wanted:
        column = log.find(options.map.get(given, given), flag)
        name = _as_name(given if given in options.map else column.name)
        values = log.numbers(column)
        drawn = drawn_times(log, name, options)
        time = log.seconds() if drawn is None else np.where(np.isnan(drawn), log.seconds(), drawn)
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(time[known], kind="stable")]
        if not len(known) or np.ptp(values[known]) == 0:
            raise InputError(
                f"{log.source}: too little excitation: {name} never changes; leave it out"
            )
        description = {
            "unit": options.unit.get(given, column.unit),
            "about": column.name * (column.name != name),
        }
        found.append(
            Signal(name, {k: v for k, v in description.items() if v}, time[known], values[known])
        )
    return found


def at_times(signal: Signal, times: Array) -> Array:
    """The latest value at each time."""
    return signal.values.take((np.searchsorted(signal.time, times, "right") - 1).clip(0))


def on_a_grid(
    log: Log, inputs: list[Signal], outputs: list[Signal], period: float
) -> tuple[Array, Array, Array]:
    """Times; each input's mean up to the next of them; each output then."""
    times = log.seconds()
    count = round((times[-1] - times[0]) / period) + 1
    if count > MAX_ROWS:
        raise InputError(
            f"{log.source}: {count} steps are more than the limit of {MAX_ROWS}; see --every"
        )
    # Rows that only jitter about the period stay as they are, since interpolation colours noise.
    even = (abs(np.diff(times) / period - 1) < 0.3).all()
    grid = times if even else times[0] + period * np.arange(count)
    edges, u = np.append(grid, grid[-1] + period), []
    for signal in inputs:
        knots = np.union1d(signal.time, edges)
        area = np.append(0, np.cumsum(at_times(signal, knots)[:-1] * np.diff(knots)))
        u.append(
            at_times(signal, grid) if even else np.diff(np.interp(edges, knots, area)) / period
        )
    for signal in outputs:
        share = len(np.unique(np.round((signal.time - times[0]) / period))) / count
        if share < 0.7:
            raise InputError(
                f"{log.source}: {signal.name} is known at only {share:.0%} of the steps; lengthen "
                "them with --every, or fit a static sensor with --method pls"
            )
        if share < 0.99:
            log.notes.append(f"{1 - share:.0%} of {signal.name} is missing, and is interpolated")
    return (
        grid,
        np.column_stack(u),
        np.column_stack([np.interp(grid, s.time, s.values) for s in outputs]),
    )


def _as_name(heading: str) -> str:
    plain = unicodedata.normalize("NFKD", heading).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")[:60]
    name = name if name[:1].isalpha() else f"c{name}"
    try:
        return check_name(name)
    except ValueError:
        return f"{name}_"
