"""LabVIEW's binary TDMS files. npTDMS loads only when one comes."""

import logging
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from drivers.logs.log import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    Column,
    LogOptions,
    Table,
    choose_sheet,
    uniform_times,
)
from drivers.logs.units import split_heading
from plant_configs.schema.errors import InputError

_MAX_CELLS = MAX_BYTES // 8  # as float64, once the short channels are padded to the longest
_INTERLEAVED = 1 << 5  # the format's flag kTocInterleavedData


def read_tdms(file: BinaryIO, source: str, options: LogOptions) -> Table:
    import nptdms

    nptdms.log.log_manager.set_level(logging.ERROR)
    try:
        with nptdms.TdmsFile.open(file) as tdms:
            name, channels, notes = choose_sheet(_groups_with_data(tdms), source, options)
            rows = max(map(len, channels))
            if rows > MAX_ROWS or len(channels) > MAX_COLUMNS or rows * len(channels) > _MAX_CELLS:
                raise InputError(
                    f"{source}: over the limit of {MAX_ROWS} rows, {MAX_COLUMNS} columns or "
                    f"{_MAX_CELLS} cells"
                )
            _read_single_values_together(tdms)
            columns = [_tdms_column(channel, rows) for channel in channels]
            periods = {channel.properties.get("wf_increment") for channel in channels} - {None}
            if tdms.file_status.incomplete_final_segment:
                notes.append("the file ends in the middle of a segment; what is whole is read")
    except InputError:
        raise
    except Exception as error:  # npTDMS raises many kinds on a damaged file
        raise InputError(f"{source}: not a readable TDMS file: {error}") from None
    if len(periods) > 1 and options.period is None:
        raise InputError(f"{source}: its channels have different rates; export one rate to CSV")
    has_time = any(column.text or column.name.lower() == "time" for column in columns)
    lines = np.arange(1, rows + 1)
    if periods and not has_time:
        columns.insert(0, Column("time", "time", "s", uniform_times(lines, float(periods.pop()))))
    return Table(source, columns, lines, {"format": "tdms", "sheet": name}, notes)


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


def _tdms_column(channel: Any, rows: int) -> Column:
    name, unit = split_heading(channel.name)
    column = Column(channel.name, name, unit or str(channel.properties.get("unit_string", "")))
    data, values = channel[:], np.full(rows, np.nan)
    column.values = values
    if np.issubdtype(data.dtype, np.datetime64):
        column.text = [*np.datetime_as_string(data, "us").tolist(), *[""] * (rows - len(data))]
    elif data.dtype.kind in "fiub":  # floats, signed and unsigned integers, booleans
        values[: len(data)] = data
    else:
        column.fault = f"channel {channel.name!r} holds no numbers"
    return column
