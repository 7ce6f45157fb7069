"""LabVIEW's binary TDMS files. npTDMS loads only when one comes."""

import logging
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from drivers.logs.alignment import on_one_clock
from drivers.logs.arrays import array_column, check_size
from drivers.logs.headings import hints_at_time, names_time, split_heading
from drivers.logs.log import Column, LogOptions, Table, choose_sheet
from drivers.logs.unit_names import is_common_unit, seconds_in
from plant_configs.schema.errors import InputError, quoted

_INTERLEAVED = 1 << 5  # the format's flag kTocInterleavedData
_UNIX_EPOCH = np.datetime64("1970-01-01")  # LabVIEW's own is 1904, which stands for no date
_ANOTHER_RATE = 2  # times as many values
_SECOND = np.timedelta64(1, "s")


def read_tdms(file: BinaryIO, source: str, options: LogOptions) -> Table:
    import nptdms

    nptdms.log.log_manager.set_level(logging.ERROR)
    try:
        with nptdms.TdmsFile.open(file) as tdms:
            name, channels, notes = choose_sheet(_groups_with_data(tdms), source, options.sheet)
            channels = _that_can_be_timed(channels, notes)
            rows = max(map(len, channels))
            check_size(source, rows, len(channels))
            _read_single_values_together(tdms)
            columns = [_column(channel, rows) for channel in channels]
            if tdms.file_status.incomplete_final_segment:
                notes.append("the file ends in the middle of a segment; what is whole is read")
            lines = np.arange(1, rows + 1)
            table = Table(source, columns, lines, {"format": "tdms", "sheet": name}, notes)
            _add_times(table, channels)
    except InputError:
        raise
    except Exception as error:  # npTDMS raises many kinds on a damaged file
        raise InputError(f"{source}: not a readable TDMS file: {error}") from None
    return table


def _read_single_values_together(tdms: Any) -> None:
    """A logger that writes each row as it comes leaves chunks with one value of each channel.

    npTDMS reads them value by value. But the same bytes are also interleaved data, which it reads
    at once. It has no public way to be told so; should its insides change, reading is just slower.
    """
    with suppress(AttributeError):
        for segment in tdms._reader._segments:
            channels = [each for each in segment.ordered_objects if each.has_data]
            single = all(each.number_values == 1 and each.data_type.nptype for each in channels)
            if single and segment.final_chunk_lengths_override is None:  # or it was cut short
                segment.toc_mask |= _INTERLEAVED


def _groups_with_data(tdms: Any) -> dict[str, list[Any]]:
    groups = {
        group.name: [channel for channel in group.channels() if len(channel)]
        for group in tdms.groups()
    }
    return {name: channels for name, channels in groups.items() if channels}


def _that_can_be_timed(channels: list[Any], notes: list[str]) -> list[Any]:
    """One with no timing, and far more values than any clock, was read at another rate."""
    clocks = [c for c in channels if "wf_increment" in c.properties or _is_clock(c)]
    longest = max(map(len, clocks or channels))
    faster = [c.name for c in channels if len(c) >= _ANOTHER_RATE * longest > _ANOTHER_RATE]
    if faster:
        names = ", ".join(map(quoted, faster[:10]))
        notes.append(f"passed over, with more values than there are times: {names}")
    return [channel for channel in channels if channel.name not in faster]


def _is_clock(channel: Any) -> bool:
    name, unit = split_heading(channel.name)
    return channel.dtype.kind == "M" or names_time(name, unit) or hints_at_time(name, unit)


def _column(channel: Any, rows: int) -> Column:
    properties = channel.properties
    unit = str(properties.get("unit_string") or properties.get("NI_UnitDescription", ""))
    return array_column(channel.name, channel[:], unit, rows)


def _x_unit(properties: dict[str, Any]) -> float:
    """In seconds; 0 for an axis that is no time, as a spectrum's."""
    label = str(properties.get("wf_xunit_string") or "s")
    return seconds_in(label) or (0 if is_common_unit(label) else 1)


def _step(properties: dict[str, Any]) -> float:
    return float(properties.get("wf_increment", 0) * _x_unit(properties))


def _add_times(table: Table, channels: list[Any]) -> None:
    """From the waveforms' properties. A channel that has none is timed as the first that has."""
    waveforms = [c.properties for c in channels if _step(c.properties) > 0]
    rates = set(map(_step, waveforms))
    has_time = any(c.text or names_time(c.name, c.unit) for c in table.columns)
    if not waveforms or (has_time and len(rates) == 1):
        return
    stamps = [
        p["wf_start_time"] for p in waveforms if p.get("wf_start_time", _UNIX_EPOCH) > _UNIX_EPOCH
    ]
    origin = min(stamps, default=None)
    timings = []
    for channel in channels:
        properties = channel.properties if channel.properties in waveforms else waveforms[0]
        stamp = properties.get("wf_start_time")
        delay = (stamp - origin) / _SECOND if stamp in stamps else 0.0
        offset = properties.get("wf_start_offset", 0) * _x_unit(properties)
        timings.append((delay + offset, _step(properties)))
    earliest = min(start for start, _ in timings)
    ticks = np.arange(len(table.lines))
    clocks = {(t, step): np.round(t - earliest + ticks * step, 12) for t, step in set(timings)}
    lengths = [len(channel) for channel in channels]
    is_merged = on_one_clock(table, [clocks[timing] for timing in timings], "time", lengths)
    if is_merged and origin is not None:
        table.columns[0].zero = float((origin - _UNIX_EPOCH) / _SECOND + earliest)
