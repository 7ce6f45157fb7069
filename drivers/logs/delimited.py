"""Text logs: any separator, encoding and line end, and LabVIEW's .lvm."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, repeat
from typing import BinaryIO

import numpy as np

from drivers.logs import labview_lvm
from drivers.logs.cells import is_value
from drivers.logs.header import COMMENT, HEAD, Row, find_header
from drivers.logs.log import Array, LogOptions, Table
from drivers.logs.series import Scratch
from drivers.logs.table_builder import TableBuilder
from plant_configs.schema.errors import InputError, quoted
from plant_configs.schema.text_encoding import marked_encoding, plain_line_ends

_BLOCK = 2**20  # characters read at a time, and the longest line
_SAMPLE_LINES, _SAMPLE_WIDTH = 50, 10_000  # enough to tell the delimiter, and quickly
_LONGEST_QUOTATION = 10_000  # characters; beyond that its closing mark is taken as missing
_LONGEST_QUOTED_LINE = 100_000  # the csv module refuses a cell of over 131,072 characters
_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
# Between spaces, a quoted name, a date with its time and a name with its unit stay whole.
_SPACED = re.compile(
    r'"([^"]*)"|(\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+(?: ?\([^()]*\)| ?\[[^\[\]]*\])|\S+)'
)


def read_delimited(
    file: BinaryIO, source: str, options: LogOptions, scratch: Scratch | None
) -> Table:
    encoding = marked_encoding(file.read(4)) or options.encoding or "utf-8"
    file.seek(0)
    blocks = _blocks(file, encoding, source)
    first = next(blocks, [])
    if any("\0" in line for line in first[:5]):
        raise InputError(f"{source}: is not text, a workbook or TDMS; save it as CSV")
    delimiter = _delimiter(first[:HEAD], options.delimiter)
    head = list(_rows(first[:HEAD], 1, delimiter, source))
    is_lvm = labview_lvm.is_lvm(head)
    if is_lvm:
        header, properties = labview_lvm.read_header(head, source)
        has_commas = labview_lvm.decimal_mark(properties) == ","
        options = replace(options, decimal=options.decimal or ("comma" if has_commas else "point"))
    else:
        header = find_header(_spaced_headings(head, first) if delimiter == " " else head, source)
    builder = TableBuilder(source, header, head, options, scratch)
    if is_lvm:
        builder.optional_cells = builder.width
    line = header.line + 1
    for block in chain([first[header.line :]], blocks):
        if is_lvm:
            rows = _rows(block, line, delimiter, source)
            builder.add_rows(row for row in rows if not labview_lvm.is_property(row))
        else:
            _add_block(builder, block, line, delimiter, source)
        line += len(block)
    table = builder.table(
        format="lvm" if is_lvm else "text",
        encoding=encoding,
        delimiter=_NAMES.get(delimiter, delimiter),
    )
    if is_lvm:
        labview_lvm.fill_time_column(table, properties)
    return _legacy_headings(table)


def _add_block(
    builder: TableBuilder, block: list[str], first_line: int, delimiter: str, source: str
) -> None:
    """By the quickest of three ways that the block allows."""
    end = first_line + len(block)
    numbers = _numbers(block, delimiter, builder.width) if builder.all_numeric else None
    if numbers is not None:
        builder.add_numbers(np.arange(first_line, end, dtype=np.int64), numbers)
    elif columns := _regular_columns(block, delimiter, builder.width):
        builder.add_columns(range(first_line, end), columns)
    else:
        builder.add_rows(_rows(block, first_line, delimiter, source))


def _blocks(file: BinaryIO, encoding: str, source: str) -> Iterator[list[str]]:
    try:
        codecs.lookup(encoding)
        # Bytes of a legacy code page pass as escapes: they matter in headings alone.
        text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="")
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is unknown; try cp1252") from None
    rest = ""
    try:
        while block := text.read(_BLOCK):
            unfinished_end = len(block) < _BLOCK and not block.endswith("\n")
            block = rest + block + ("\n" if unfinished_end else "")
            body = block.rstrip("\r")  # its \n may be in the next block
            *lines, rest = plain_line_ends(body).split("\n")
            rest += block[len(body) :][:2]
            if len(rest) >= _BLOCK:
                raise InputError(f"{source}: a line is longer than the limit of 1 MB")
            yield lines
        yield [rest.rstrip("\r")]
    except UnicodeError:
        raise InputError(f"{source}: is not valid {encoding}; name its --encoding") from None


def _delimiter(lines: list[str], stated: str | None) -> str:
    if stated:
        delimiter = {name: mark for mark, name in _NAMES.items()}.get(stated, stated)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter: expected one character or {', '.join(_NAMES.values())}")
        return delimiter
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?|LabVIEW Measurement(.).*', lines[0])):
        return hint[1] or hint[2]
    data = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    below_titles = data[len(data) // 2 :]
    sample = [line[:_SAMPLE_WIDTH] for line in below_titles[:_SAMPLE_LINES]]

    def share_of_values(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        rows = [row for row in rows if len(row) > 1]
        cells = [cell for row in rows for cell in row if cell]
        splits_most_lines = len(rows) > len(sample) / 2
        return sum(map(is_value, cells)) / len(cells) if cells and splits_most_lines else 0

    # Commas and spaces also occur inside cells, so they come last and must earn it.
    for delimiter in ("\t", ";", "|"):
        if share_of_values(delimiter) > 0:
            return delimiter
    return max((",", " "), key=share_of_values)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [a or b for a, b in _SPACED.findall(re.sub(r"^([#%]+) +", r"\1", line))]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    reader = csv.reader([line[:_LONGEST_QUOTED_LINE]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _rows(lines: list[str], first: int, delimiter: str, source: str) -> Iterator[Row]:
    numbered = enumerate(lines, first)
    for number, start in numbered:
        line = start
        # A quoted cell may run over several lines.
        while line.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})"[^"]*$', line):
            more = next(numbered, None)
            if more is None or len(line) > _LONGEST_QUOTATION:
                raise InputError(f"{source}: line {number}: a quotation mark is never closed")
            line += " " + more[1]
        yield number, _split(line.lstrip("\ufeff"), delimiter)


def _numbers(lines: list[str], delimiter: str, width: int) -> Array | None:
    """The quickest way, for a block that is a full table of numbers and nothing else."""
    if not lines or not lines[0].strip():
        return None
    try:
        numbers = np.loadtxt(lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    return numbers if numbers.shape == (len(lines), width) else None


def _regular_columns(lines: list[str], delimiter: str, width: int) -> list[list[str]] | None:
    """For a block in which every line is a full row that begins with a number."""
    counts = set(map(str.count, lines, repeat(delimiter)))
    if delimiter == " " or len(counts) != 1:
        return None
    count, text = counts.pop() + 1, delimiter.join(lines)
    if count < width or '"' in text:
        return None
    cells = text.split(delimiter)
    columns = [cells[j::count] for j in range(count)]
    begin_with_numbers = {cell[:1] for cell in columns[0]} <= set("0123456789-+")
    has_extra_cells = any(map(any, columns[width:]))
    return columns[:width] if begin_with_numbers and not has_extra_cells else None


def _spaced_headings(head: list[Row], lines: list[str]) -> list[Row]:
    """Where spaces separate, a header's names may still hold single ones."""
    width = len(next((cells for _, cells in reversed(head) if cells), []))
    fitted = []
    for number, cells in head:
        if len(cells) > width and not any(map(is_value, cells[:1])):
            wide = re.split(r"\s{2,}", lines[number - 1].strip())
            joined = [" ".join(cells[:2]), *cells[2:]] if cells[0].lower() == "date" else cells
            fitted.append((number, wide if len(wide) == width else joined))
        else:
            fitted.append((number, cells))
    return fitted


def _legacy_headings(table: Table) -> Table:
    for column in table.columns:
        if re.search("[\udc80-\udcff]", column.heading + column.unit):
            table.understood["encoding"] = "cp1252"
            column.heading, column.name, column.unit = (
                text.encode(errors="surrogateescape").decode("cp1252", "replace")
                for text in (column.heading, column.name, column.unit)
            )
    if table.understood["encoding"] == "cp1252":
        table.notes.append("the headings are read as cp1252; if they look wrong, pass --encoding")
    return table
