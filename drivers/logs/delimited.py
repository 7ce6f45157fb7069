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

from drivers.logs.cells import is_value
from drivers.logs.grid import COMMENT, HEAD, Header, Row, TableBuilder, find_header
from drivers.logs.log import Array, Column, LogOptions, Table, evenly
from plant_configs.schema.errors import InputError, quoted
from plant_configs.schema.text_encoding import marked_encoding, plain_line_ends

_BLOCK = 2**20  # characters read at a time, and the longest line
_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
# Between spaces, a quoted name, a date with its time and a name with its unit stay whole.
_SPACED = re.compile(
    r'"([^"]*)"|(\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+(?: ?\([^()]*\)| ?\[[^\[\]]*\])|\S+)'
)


def read_delimited(file: BinaryIO, source: str, options: LogOptions) -> Table:
    encoding = marked_encoding(file.read(4)) or options.encoding or "utf-8"
    file.seek(0)
    blocks = _blocks(file, encoding, source)
    first = next(blocks, [])
    if any("\0" in line for line in first[:5]):
        raise InputError(f"{source}: is not text, a workbook or TDMS; save it as CSV")
    delimiter = _delimiter(first[:HEAD], options.delimiter)
    head = list(_rows(first[:HEAD], 1, delimiter, source))
    labview = bool(head) and head[0][1][:1] == ["LabVIEW Measurement"]
    if labview:
        header, segment = _labview_header(head, source)
        mark = segment.get("Decimal_Separator", ["."])[0]
        options = replace(options, decimal=options.decimal or ("comma" if mark == "," else "point"))
    else:
        header = find_header(_spaced_headings(head, first) if delimiter == " " else head, source)
    builder = TableBuilder(source, header, head, options)
    builder.optional = builder.width * labview
    line = header.line + 1
    for block in chain([first[header.line :]], blocks):
        if (
            not labview
            and builder.plain
            and (numbers := _numbers(block, delimiter, builder.width)) is not None
        ):
            builder.add_numbers(np.arange(line, line + len(block), dtype=np.int64), numbers)
        elif not labview and (columns := _regular_columns(block, delimiter, builder.width)):
            builder.add_columns(range(line, line + len(block)), columns)
        else:
            rows = _rows(block, line, delimiter, source)
            builder.add_rows(row for row in rows if not (labview and _is_labview_key(row)))
        line += len(block)
    kind = "lvm" if labview else "text"
    table = builder.table(
        format=kind, encoding=encoding, delimiter=_NAMES.get(delimiter, delimiter)
    )
    return _labview_time(table, segment) if labview else _legacy_headings(table)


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
            block = rest + block + "\n" * unfinished_end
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
    data = [line[:10_000] for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    sample = data[len(data) // 2 :][:50]

    def share_of_values(delimiter: str) -> float:
        rows = [cells for line in sample if len(cells := _split(line, delimiter)) > 1]
        cells = [cell for row in rows for cell in row if cell]
        return (
            sum(map(is_value, cells)) / len(cells) if cells and 2 * len(rows) > len(sample) else 0
        )

    # Commas and spaces also occur inside cells, so they come last and must earn it.
    return next(filter(share_of_values, "\t;|"), max(", ", key=share_of_values))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [a or b for a, b in _SPACED.findall(re.sub(r"^([#%]+) +", r"\1", line))]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _rows(lines: list[str], first: int, delimiter: str, source: str) -> Iterator[Row]:
    numbered = enumerate(lines, first)
    for number, start in numbered:
        line = start
        # A quoted cell may run over several lines.
        while line.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})"[^"]*$', line):
            if len(line) > 10_000 or (more := next(numbered, None)) is None:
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
    if delimiter == " " or len(counts) != 1 or (count := counts.pop() + 1) < width:
        return None
    text = delimiter.join(lines)
    if '"' in text:
        return None
    cells = text.split(delimiter)
    columns = [cells[j::count] for j in range(count)]
    begins = {cell[:1] for cell in columns[0]}
    regular = begins <= set("0123456789-+") and not any(map(any, columns[width:]))
    return columns[:width] if regular else None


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


def _is_labview_key(row: Row) -> bool:
    """Each segment repeats a block of `Key<tab>value` lines."""
    return bool(row[1] and re.match(r"[A-Za-z*]", row[1][0]))


def _labview_header(head: list[Row], source: str) -> tuple[Header, dict[str, list[str]]]:
    keys: dict[str, list[str]] = {}
    for line, cells in head:
        if cells[:1] == ["X_Value"]:
            headings = [
                c if c != "X_Value" or not j else f"X_Value {j + 1}" for j, c in enumerate(cells)
            ]
            units = ["s", *keys.get("Y_Unit_Label", []), *[""] * len(cells)][: len(cells)]
            return Header(headings, units, line, named=True), keys
        keys[cells[0]] = cells[1:]
    raise InputError(f"{source}: a LabVIEW file with no X_Value line holds no data")


def _labview_time(table: Table, segment: dict[str, list[str]]) -> Table:
    """Without an X column, time comes from the header's Delta_X."""
    step = "".join(segment.get("Delta_X", [])[:1]).replace(",", ".")
    if np.isnan(table.columns[0].values).all() and re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", step):
        table.columns[0] = Column("X_Value", "X_Value", "s", evenly(len(table.lines), float(step)))
    return _legacy_headings(table)
