"""From the bytes of a text file to its lines, and from a line to its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

from drivers.logs.cells import is_text
from drivers.logs.header import COMMENT, HEAD, Row, has_values
from plant_configs.schema.errors import InputError, quoted
from plant_configs.schema.text_encoding import plain_line_ends

Block = tuple[int, list[str]]
"""The number of its first line, and the lines."""
MAX_LINE = 2**20  # characters
NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_BLOCK = 2**20  # characters read at a time
_SAMPLE_LINES, _SAMPLE_WIDTH = 50, 10_000  # enough to tell the delimiter, and quickly
_LONGEST_QUOTATION = 10_000  # characters after a line's end; beyond that it is taken as unclosed
_ESCAPED = re.compile("[\udc80-\udcff]")  # a byte that the encoding does not have
_TERMINAL_NOISE = re.compile(
    r"\x1b\[[\d;]{0,20}[A-Za-z]|(?<!\S)\0(?!\0)"
)  # colours; a port opening
_WITH_UNIT = re.compile(r"-?[\d.]+ ?[^\d\s.,]+")
# Between spaces, a quoted name, a date with its time and a name with its unit stay whole.
_SPACED = re.compile(
    r'"([^"]*)"(?!\S)'
    r"|(\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+(?: ?\([^()]*\)| ?\[[^\[\]]*\])|\S+)"
)


class Lines:
    """Iterating gives a file's lines in blocks. One that the encoding cannot read is cp1252."""

    def __init__(self, file: BinaryIO, encoding: str, source: str) -> None:
        try:
            codecs.lookup(encoding)
            self._text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="")
        except LookupError:
            raise InputError(f"--encoding: {quoted(encoding)} is unknown; try cp1252") from None
        self._source = source
        self.has_legacy_bytes = False

    def __iter__(self) -> Iterator[list[str]]:
        rest, lines_before = "", 0
        while (block := self._read()) or rest:
            is_last = len(block) < _BLOCK
            block = rest + block + ("\n" if is_last and not block.endswith("\n") else "")
            body = block.rstrip("\r")  # its \n may be in the next block
            *lines, rest = plain_line_ends(body).split("\n")
            # Only a line that began in an earlier block can be too long.
            if len(lines[0] if lines else rest) > MAX_LINE:
                raise InputError(
                    f"{self._source}: line {lines_before + 1}: longer than the limit of "
                    f"{MAX_LINE} characters"
                )
            rest += block[len(body) :][:2]
            if "\x1b" in body or "\0" in body:
                lines = [_TERMINAL_NOISE.sub("", line) for line in lines]
            if not body.isascii() and _ESCAPED.search(body):
                self.has_legacy_bytes = True
                lines = [_as_cp1252(line) if _ESCAPED.search(line) else line for line in lines]
            lines_before += len(lines)
            yield lines

    def close(self) -> None:
        self._text.close()

    def _read(self) -> str:
        try:
            return self._text.read(_BLOCK)
        except UnicodeError:
            cause = f"is not valid {self._text.encoding}; name its --encoding"
            raise InputError(f"{self._source}: {cause}") from None


def _as_cp1252(line: str) -> str:
    return line.encode(errors="surrogateescape").decode("cp1252", "replace")


def find_delimiter(lines: list[str], stated: str | None) -> str:
    if stated:
        delimiter = {name: mark for mark, name in NAMES.items()}.get(stated, stated)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter: expected one character or {', '.join(NAMES.values())}")
        return delimiter
    if lines and (hint := re.fullmatch(r'"?sep=([^"])"?|LabVIEW Measurement([^"]).*', lines[0])):
        return hint[1] or hint[2]
    sample = data_sample(lines)

    def finds_values(delimiter: str) -> bool:
        rows = [row for row in (split(line, delimiter) for line in sample) if len(row) > 1]
        return len(rows) > len(sample) / 2 and any(map(has_values, rows))

    # Commas and spaces also occur inside cells, so they come last and must earn it.
    for delimiter in "\t;|":
        if finds_values(delimiter):
            return delimiter
    others = filter(finds_values, ", ")
    return min(others, key=lambda delimiter: lost_digits(sample, delimiter), default=",")


def lost_digits(lines: list[str], delimiter: str) -> int:
    """Those that the delimiter leaves in cells of text."""
    cells = (cell for line in lines for cell in split(line, delimiter))
    texts = (cell for cell in cells if is_text(cell) and not _WITH_UNIT.fullmatch(cell))
    return sum(sum(map(str.isdecimal, text)) for text in texts)


def data_sample(lines: list[str]) -> list[str]:
    """Lines below the titles and settings: those that are mostly digits, or else any with one."""
    starts = (line[:_SAMPLE_WIDTH] for line in lines if not COMMENT.match(line))
    with_digits = [line for line in starts if re.search(r"\d", line)]
    early = with_digits[:HEAD]
    later_half = early[len(early) // 2 :][:_SAMPLE_LINES]
    if sum(map(_is_mostly_digits, later_half)) > len(later_half) / 2:
        return later_half
    numeric = list(filter(_is_mostly_digits, with_digits))
    ends_in_numbers = len(numeric) > 1 and any(map(_is_mostly_digits, with_digits[-2:]))
    return numeric[len(numeric) // 2 :][:_SAMPLE_LINES] if ends_in_numbers else later_half


def _is_mostly_digits(line: str) -> bool:
    return sum(map(str.isdecimal, line[:200])) > 2 * sum(map(str.isalpha, line[:200]))


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [a or b for a, b in _SPACED.findall(re.sub(r"^([#%]+) +", r"\1", line))]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if len(line) > csv.field_size_limit():
        csv.field_size_limit(len(line))
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def split_lines(lines: list[str], first: int, delimiter: str, source: str) -> Iterator[Row]:
    numbered = enumerate(lines, first)
    for number, start in numbered:
        line = start
        # A quoted cell may run over several lines.
        while line.count('"') % 2 and _ends_within_quotes(line, delimiter):
            more = next(numbered, None)
            if more is None or len(line) - len(start) > _LONGEST_QUOTATION:
                raise InputError(f"{source}: line {number}: a quotation mark is never closed")
            line += " " + more[1]
        yield number, split(line.lstrip("\ufeff"), delimiter)


def _ends_within_quotes(line: str, delimiter: str) -> bool:
    mark = line.rindex('"')
    return mark == 0 or line[mark - 1] == delimiter
