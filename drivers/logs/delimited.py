"""Text logs: any separator, encoding and line end; terminal captures; and LabVIEW's .lvm."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, repeat
from typing import BinaryIO

import numpy as np

from drivers.logs import captures
from drivers.logs.cells import is_value
from drivers.logs.dialect import NAMES, Block, Lines, find_delimiter, split_lines
from drivers.logs.header import COMMENT, HEAD, Row, is_data
from drivers.logs.labview_lvm import read_lvm
from drivers.logs.log import Array, LogOptions, Table
from drivers.logs.sections import Reading, Sections
from drivers.logs.series import Scratch
from drivers.logs.table_builder import TableBuilder
from plant_configs.schema.errors import InputError
from plant_configs.schema.text_encoding import marked_encoding

_LOOKED_AT = 4 * HEAD  # lines by which the kind of file is told
_LOOKED_AT_SIZE = 2**21  # characters, if the lines are long
_FIRST_BLOCK = HEAD + 100  # lines; it goes the slow way, and mostly settles the header
_EDGE = 2  # rows at a block's end that go the slow way, so that a table's last rows are known


def read_delimited(
    file: BinaryIO, source: str, options: LogOptions, scratch: Scratch | None
) -> Table:
    encoding = marked_encoding(file.read(4)) or options.encoding or "utf-8"
    file.seek(0)
    with closing(Lines(file, encoding, source)) as content:
        table = _read_text(content, source, options, scratch)
    encoding = "cp1252" if content.has_legacy_bytes else encoding
    table.understood = {"format": "text", "encoding": encoding, **table.understood}
    if content.has_legacy_bytes:
        table.notes.append("the headings are read as cp1252; if they look wrong, pass --encoding")
    return table


def _read_text(content: Lines, source: str, options: LogOptions, scratch: Scratch | None) -> Table:
    head, blocks = _head_and_blocks(iter(content))
    if any("\0" in line for line in head[:5]):
        raise InputError(
            f"{source}: is not text, a workbook, TDMS, MAT or Parquet; unpack it or save it as CSV"
        )
    delimiter = find_delimiter(head, options.delimiter)
    reading = Reading(source, options, scratch, is_spaced=delimiter == " ")
    if head and head[0].startswith(f"LabVIEW Measurement{delimiter}"):
        rows = (split_lines(lines, first, delimiter, source) for first, lines in blocks)
        table = read_lvm(rows, reading)
    elif captures.is_capture(head, delimiter, reading):
        table = captures.read_capture(head, blocks, delimiter, reading)
    else:
        table = _read_tables(blocks, delimiter, reading)
    table.understood = {"delimiter": NAMES.get(delimiter, delimiter), **table.understood}
    return table


def _head_and_blocks(blocks: Iterator[list[str]]) -> tuple[list[str], Iterator[Block]]:
    """The first lines; and all lines, in blocks of which the first is short."""
    start: list[str] = []
    for lines in blocks:
        start += lines
        if len(start) >= _LOOKED_AT or sum(map(len, start)) >= _LOOKED_AT_SIZE:
            break

    def numbered() -> Iterator[Block]:
        first = 1
        for lines in chain([start[:_FIRST_BLOCK], start[_FIRST_BLOCK:]], blocks):
            yield first, lines
            first += len(lines)

    return start[:_LOOKED_AT], numbered()


def _read_tables(blocks: Iterable[Block], delimiter: str, reading: Reading) -> Table:
    sections = Sections(reading)
    for first, lines in blocks:
        builder, done = sections.builder, 0
        if builder and _added_quickly(builder, lines[:-_EDGE], first, delimiter):
            done = len(lines) - _EDGE
        rows = split_lines(lines[done:], first + done, delimiter, reading.source)
        if reading.is_spaced:
            rows = _spaced_headings(list(rows), lines, first)
        sections.add_rows(rows)
    return sections.table(reading.options.sheet)


def _added_quickly(builder: TableBuilder, lines: list[str], first: int, delimiter: str) -> bool:
    """By one of two ways, if the block is regular enough for either."""
    end = first + len(lines)
    numbers = _numbers(lines, delimiter, builder) if builder.all_numeric else None
    if numbers is not None:
        builder.add_numbers(np.arange(first, end, dtype=np.int64), numbers)
        return True
    columns = _regular_columns(lines, delimiter, builder.width)
    if columns:
        builder.add_columns(range(first, end), columns)
    return bool(columns)


def _numbers(lines: list[str], delimiter: str, builder: TableBuilder) -> Array | None:
    """The quickest way, for a block that is a full table of numbers and nothing else."""
    if not lines or not lines[0].strip():
        return None
    if builder.has_decimal_commas:
        text = "\n".join(lines)
        if delimiter == "," or "." in text:  # a point would group thousands
            return None
        lines = text.replace(",", ".").split("\n")
    try:
        numbers = np.loadtxt(lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    return numbers if numbers.shape == (len(lines), builder.width) else None


def _regular_columns(lines: list[str], delimiter: str, width: int) -> list[Sequence[str]] | None:
    """For a block in which every line is a full row, with its first value in the same column."""
    text = delimiter.join(lines)
    if delimiter == " " or not text:
        return None
    columns: list[Sequence[str]]
    if '"' in text:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
            columns = list(zip(*rows, strict=True))
        except (csv.Error, ValueError):
            return None
    else:
        counts = set(map(str.count, lines, repeat(delimiter)))
        if len(counts) != 1:
            return None
        cells, count = text.split(delimiter), counts.pop() + 1
        columns = [cells[j::count] for j in range(count)]
    if len(columns) < width or len(columns[0]) != len(lines) or any(map(any, columns[width:])):
        return None
    with_value = next((column for column in columns if is_value(column[0].strip())), [""])
    are_all_data = {cell[:1] for cell in with_value} <= set("0123456789-+")
    if with_value is not columns[0]:
        are_all_data &= not any(map(COMMENT.match, set(columns[0])))
    return columns[:width] if are_all_data else None


def _spaced_headings(rows: list[Row], lines: list[str], first: int) -> Iterator[Row]:
    """Where spaces separate, a header's names may still hold single ones."""
    width, fitted = 0, []
    for number, cells in reversed(rows):  # upwards, so that the width is that of the data below
        joined = cells
        if cells and is_value(cells[0]):
            width = len(cells)
        elif len(cells) > width > 0:
            wide = re.split(r"\s{2,}", lines[number - first].strip())
            if len(wide) == width:
                joined = wide
            elif cells[0].lower() == "date":
                joined = [" ".join(cells[:2]), *cells[2:]]
        elif not width and is_data(cells):
            width = len(cells)
        fitted.append((number, joined))
    return reversed(fitted)
