"""LabVIEW's .lvm files: segments of rows, each below `Key<tab>value` lines that give its timing."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from drivers.logs.alignment import on_one_clock
from drivers.logs.header import Header, Row
from drivers.logs.log import Array, Column, Table
from drivers.logs.sections import Reading
from drivers.logs.series import Series, collected, is_empty, spans
from drivers.logs.table_builder import TableBuilder
from drivers.logs.unit_names import seconds_in
from plant_configs.schema.errors import InputError, quoted

Properties = dict[str, list[str]]
"""By key, one value for the file or one for each channel."""


@dataclass(frozen=True)
class _Timing:
    """Of one channel in one segment. What the file does not say is NaN."""

    offset: float
    step: float
    samples: float
    stamp: float


@dataclass(frozen=True)
class _Segment:
    first_row: int
    timings: dict[str, _Timing]
    """By heading."""


def read_lvm(blocks: Iterable[Iterable[Row]], reading: Reading) -> Table:
    builder: TableBuilder | None = None
    properties: Properties = {}
    segments: list[_Segment] = []
    for rows in blocks:
        data: list[Row] = []
        for line, cells in rows:
            is_property = cells and re.match(r"[A-Za-z*]", cells[0])
            if not is_property:
                data.append((line, cells))
            elif cells[0] != "X_Value":
                properties[cells[0]] = cells[1:]
            else:
                _require_time_axis(properties, reading)
                header = _header(line, cells, properties)
                if builder:
                    builder.add_rows(data)
                    builder.continue_under(header)
                else:
                    builder = _builder(header, properties, reading)
                data = []
                segments.append(_Segment(builder.rows, _timings(header, properties)))
        if builder:
            builder.add_rows(data)
    if not builder:
        raise InputError(f"{reading.source}: a LabVIEW file with no X_Value line holds no data")
    table = builder.table()
    table.understood["format"] = "lvm"
    _add_times(table, segments)
    return table


def _require_time_axis(properties: Properties, reading: Reading) -> None:
    others = set(properties.get("X_Dimension", [])) - {"Time", "Unknown", ""}
    if others and not reading.options.period and "time" not in reading.options.map:
        raise InputError(
            f"{reading.source}: its X axis is {quoted(min(others))}, not time; if it is a log all "
            "the same, pass --period or --map time="
        )


def _x_unit(properties: Properties, channel: int) -> str:
    label = "".join(properties.get("X_Unit_Label", [])[channel : channel + 1])
    return label if seconds_in(label) else "s"


def _header(line: int, cells: list[str], properties: Properties) -> Header:
    headings = [
        f"X_Value {number}" if cell == "X_Value" and number > 1 else cell
        for number, cell in enumerate(cells, 1)
    ]
    units = ["", *properties.get("Y_Unit_Label", [])] + [""] * len(cells)
    for place, cell in enumerate(cells):
        if cell == "X_Value":  # of the channel after it, whose properties stand one place earlier
            units[place] = _x_unit(properties, place)
    return Header(headings, units[: len(cells)], line, True, line, optional_cells=len(cells))


def _builder(header: Header, properties: Properties, reading: Reading) -> TableBuilder:
    has_commas = properties.get("Decimal_Separator", [])[:1] == [","]
    options = reading.options
    options = replace(options, decimal=options.decimal or ("comma" if has_commas else "point"))
    return TableBuilder(reading.source, header, [], options, reading.scratch)


def _timings(header: Header, properties: Properties) -> dict[str, _Timing]:
    def stated(key: str, channel: int) -> str:
        return "".join(properties.get(key, [])[channel : channel + 1]).replace(",", ".")

    def number(key: str, channel: int) -> float:
        text = stated(key, channel)
        return float(text) if re.fullmatch(r"-?\d{1,20}\.?\d*([eE][-+]?\d\d?)?", text) else math.nan

    def stamp(channel: int) -> float:
        with suppress(ValueError):
            text = f"{stated('Date', channel).replace('/', '-')} {stated('Time', channel)}"
            return (
                datetime.fromisoformat(text).replace(tzinfo=None) - datetime.min
            ).total_seconds()
        return math.nan

    def seconds(key: str, channel: int) -> float:
        return number(key, channel) * (seconds_in(_x_unit(properties, channel)) or 1)

    return {
        heading: _Timing(seconds("X0", k), seconds("Delta_X", k), number("Samples", k), stamp(k))
        for k, heading in enumerate(header.headings[1:])
        if number("Delta_X", k) > 0
    }


def _add_times(table: Table, segments: list[_Segment]) -> None:
    """An X column is the first channel's. It serves the others too, unless their rate differs.

    Nor does it serve if it starts anew in each segment.
    """
    x_column, *channels = table.columns
    if x_column.text or x_column.fault:
        return
    has_x = not is_empty(x_column.values)
    timed = [
        c.heading for c in channels if any(c.heading in segment.timings for segment in segments)
    ]
    has_own_x_columns = any(column.heading.startswith("X_Value") for column in channels)
    rates = {(timing.step, str(timing.samples)) for timing in segments[0].timings.values()}
    has_two_rates = len({step for step, _ in rates}) > 1 and len({n for _, n in rates}) > 1
    x_starts = {x_column.values[s.first_row] for s in segments if s.first_row < len(table.lines)}
    x_starts_anew = len(segments) > 1 and len(x_starts) == 1 and _have_own_stamps(segments)
    if not timed or has_own_x_columns or (has_x and not has_two_rates and not x_starts_anew):
        return
    clocks: dict[str, Series] = {}  # by the text of a channel's timings, to make each clock once

    def clock(column: Column) -> Series:
        heading = column.heading if column.heading in timed else timed[0]
        key = repr([segment.timings.get(heading) for segment in segments])
        if key not in clocks:
            clocks[key] = collected(_times(segments, heading, len(table.lines)), table.lines)
        return clocks[key]

    table.columns = channels
    on_one_clock(table, list(map(clock, channels)), "X_Value")


def _have_own_stamps(segments: list[_Segment]) -> bool:
    first, last = ({str(t.stamp) for t in s.timings.values()} for s in (segments[0], segments[-1]))
    return first != last


def _times(segments: list[_Segment], heading: str, rows: int) -> Iterator[Array]:
    """A segment starts at its X0; or, if all have the same, at its date and time."""
    timings = [timing for segment in segments for timing in segment.timings.values()]
    by_stamps = len({str(timing.offset) for timing in timings}) == 1
    origin = timings[0]
    latest = -math.inf
    ends = [segment.first_row for segment in segments[1:]] + [rows]
    for segment, end in zip(segments, ends, strict=True):
        timing = segment.timings.get(heading, _Timing(*[math.nan] * 4))
        start = (
            round(timing.stamp - origin.stamp, 4) if by_stamps else timing.offset - origin.offset
        )
        start = 0.0 if math.isnan(start) else start
        if start <= latest:  # the writer did not keep either up to date
            start = latest + timing.step
        # Below one header, the writer may put many chunks, in which a slow channel ends early.
        longest = max((other.samples for other in segment.timings.values()), default=math.nan)
        is_slow = 0 < timing.samples < longest
        for span in spans(end - segment.first_row):
            index = np.arange(span.start, span.stop, dtype=float)
            if is_slow:
                chunk, place = np.divmod(index, longest)
                index = np.where(place < timing.samples, chunk * timing.samples + place, np.nan)
            times = np.round(start + index * timing.step, 12)
            latest = np.fmax.reduce(times, initial=latest)
            yield times
