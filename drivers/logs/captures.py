"""What a terminal saved of a board's output: a stamp before each line, labels among the readings.

12:01:02.345 -> 21.5,40
[2024-03-02 12:01:02.345] Temp: 21.5 C  Heater: 40
BathTemp44.15
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from drivers.logs.cells import NumberFormat, is_number, is_text, is_time_stamp, is_value
from drivers.logs.dialect import NAMES, Block, data_sample, find_delimiter, lost_digits, split
from drivers.logs.header import COMMENT, HEAD, Header, Row, find_header, has_values, is_data
from drivers.logs.log import MAX_COLUMNS, Table
from drivers.logs.sections import Reading, Sections
from drivers.logs.series import BLOCK_ROWS
from drivers.logs.table_builder import TEXT_LINES, TableBuilder
from drivers.logs.unit_names import is_common_unit

_LONGEST = 2000  # characters in a line of labelled readings
_LAST_LINES = 100  # of the head; if none has a label, the rest need not be looked at
_STAMPED = re.compile(
    r"\[? *(?P<stamp>[^\[\],;\t]{0,30}?\d:\d\d:\d\d(?:[.,:]\d{1,9})?(?: ?[AP]M)?"
    r"(?:Z|[-+]\d\d:?\d\d)?(?: \d{4}(?=\]))?|(?<=[\[ ])\d{1,9}\.\d{1,9}(?=\]))"
    r"(?P<mark>\][:,;]?| ?->| ?>| -(?= )|:(?= )|(?=[ \t]))\s*"
)
_NUMBER = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|null|true|false|on|off)\b)"
_GAP = r"[\s,;|{}\"]*"
_UNIT = re.compile(r" ?([^\s\d,;|:=}\"][^\s,;|:=}\"]{0,9})(?=$|[\s,;|}])(?!\s*[:=])")
_NAMED = re.compile(
    rf"{_GAP}(?P<label>(?:[^\W\d]|@)[^:=,;|\"\t]{{0,40}}?)\"? ?[:=]\s*"
    rf"(?:\"(?P<quoted>[^\"]{{0,40}})\"|(?P<values>{_NUMBER}(?:[\s,;]+{_NUMBER})*)(?![\d.:])"
    r"|(?P<word>[^\W\d]\w*+(?! ?[:=])|(?=\w+ ?[:=])))"
)
_UNLABELLED = re.compile(rf"[\s,;|/]*(?P<label>)(?P<values>{_NUMBER})(?![\d.:])")
_JOINED = re.compile(
    rf"{_GAP}(?P<label>[^\W\d]\w{{0,30}}(?=[ \t][-+.\d])"
    r"|[^\W\d]{1,30}(?: [^\W\d]{1,30})?)[ \t]?"
    r"(?P<values>[-+]?\d+(?:\.\d+)?)(?![\d.:]|,\d)"
)
_COUNTER = re.compile(r"(\d+(?:\.\d+)?)[\s,;|]+(?=[^\W\d][^:=,;]{0,40}[:=])")

Readings = list[tuple[str, str]]
"""Labels, and their values with any unit."""


def is_capture(head: list[str], delimiter: str, reading: Reading) -> bool:
    """Whether the lines lose readings when they are taken as a plain table."""
    sample = data_sample(head)
    marks = [found["mark"] for found in map(_stamp_at_start, sample) if found]
    if sum(map(bool, marks)) > len(sample) / 2 or _labels(head, delimiter, reading):
        return True
    if len(marks) <= len(sample) / 2:
        return False
    bodies = [_without_stamp(line)[1] for line in sample]
    own_delimiter = find_delimiter(bodies, reading.options.delimiter)
    return lost_digits(bodies, own_delimiter) + len(sample) / 2 < lost_digits(sample, delimiter)


def read_capture(
    head: list[str], blocks: Iterable[Block], delimiter: str, reading: Reading
) -> Table:
    """`delimiter` is the one that a plain table would have."""
    if labels := _labels(head, delimiter, reading):
        table = _read_labelled(head, blocks, labels, reading)
    else:
        table = _read_stamped(head, blocks, reading)
    for line in data_sample(head)[-1:]:
        _number_as_in_line(table, split(line, delimiter))
    table.understood["format"] = "capture"
    return table


def _stamp_at_start(line: str) -> re.Match[str] | None:
    found = _STAMPED.match(line)
    return found if found and is_value(found["stamp"]) else None


def _without_stamp(line: str) -> tuple[str, str]:
    found = _stamp_at_start(line)
    return (found["stamp"], line[found.end() :]) if found else ("", line)


def _read_stamped(head: list[str], blocks: Iterable[Block], reading: Reading) -> Table:
    bodies = [body for stamp, body in map(_without_stamp, head) if stamp]
    delimiter = find_delimiter(bodies, reading.options.delimiter)
    sample = [split(body, delimiter) for body in data_sample(bodies)] or [[""]]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    begin_with_values = sum(has_values(cells[:1]) for cells in sample) > len(sample) / 2

    def row(line: str) -> list[str]:
        stamp, body = _without_stamp(line)
        cells = split(body, delimiter)
        if not cells or COMMENT.match(body):
            return []
        if has_values(cells):
            is_message = begin_with_values and is_text(cells[0]) and cells[0][0].isalpha()
            return [body] if is_message else [stamp, *cells]
        if not stamp and len(cells) == width + 1:  # a header that names the stamps too
            return cells
        return ["", *cells] if len(cells) == width else [body]

    sections = Sections(replace(reading, is_spaced=True))
    for first, lines in blocks:
        sections.add_rows(enumerate(map(row, lines), first))
    table = sections.table(reading.options.sheet)
    table.understood["delimiter"] = NAMES.get(delimiter, delimiter)
    if table.columns[0].text is None:  # seconds in brackets
        table.columns[0].name, table.columns[0].unit = "time", "s"
    return table


def _labels(head: list[str], delimiter: str, reading: Reading) -> list[str]:
    """Those that come more than once, if lines of such labels are the most that have a number."""
    if not any(_readings(_without_stamp(line)[1], True) for line in head[-_LAST_LINES:]):
        return []
    bodies = [_without_stamp(line)[1] for line in head if not COMMENT.match(line)]
    numbered = [body for body in bodies if re.search(r"\d", body)]
    decimal_commas = _has_decimal_commas(head)
    lines = [_readings(body, decimal_commas) for body in numbered]
    counts = Counter(label for line in lines for label in dict(line))
    labels = [label for label, count in counts.items() if count > 1]
    recurring = sum(any(counts[label] > 1 for label, _ in line) for line in lines)
    if recurring <= len(numbered) / 2 or len(labels) > MAX_COLUMNS or reading.options.delimiter:
        return []
    are_named = sum(bool(_NAMED.match(body)) for body in numbered) > len(numbered) / 2
    return labels if are_named or not _has_header(head, delimiter, reading.source) else []


def _has_header(head: list[str], delimiter: str, source: str) -> bool:
    rows = list(enumerate((split(line, delimiter) for line in head[:HEAD]), 1))
    data = [cells for _, cells in rows if is_data(cells)]
    if len(data) <= len(rows) / 2:
        return False
    header = find_header(rows, source)
    return header.named and len(header.headings) == len(data[-1]) > 1


def _has_decimal_commas(head: list[str]) -> bool:
    """Or is `21,5` two readings?"""
    return not any(re.search(r"\d\.\d", _without_stamp(line)[1]) for line in data_sample(head))


def _readings(line: str, decimal_commas: bool) -> Readings:
    """None unless the line holds nothing else."""
    if len(line) > _LONGEST:
        return []
    readings, place, label = [], 0, ""
    if counter := _COUNTER.match(line):  # such as the board's clock
        readings, place = [("1", counter[1])], counter.end()
    end = len(line.rstrip(" \t,;|}"))
    form = _NAMED if re.search("[:=]", line) else _JOINED
    while place < end:
        found = form.match(line, place)
        if not found and label and form is _NAMED:
            found = _UNLABELLED.match(line, place)
        if not found:
            return []
        label, place = found["label"].strip() or label, found.end()
        if not found["values"]:
            text = found["quoted"] or found["word"]
            readings += [(label, text)] if text else []
            continue
        is_one = decimal_commas and re.fullmatch(r"[-+]?\d+,\d+", found["values"])
        values = [found["values"]] if is_one else re.split(r"[\s,;]+", found["values"])
        unit = _UNIT.match(line, place)
        is_next_label = unit and form is _JOINED and _JOINED.match(line, place)
        if unit and is_common_unit(unit[1]) and not is_next_label:
            values, place = [f"{value} {unit[1]}" for value in values], unit.end()
        names = [f"{label} {k}" for k in range(1, len(values) + 1)] if values[1:] else [label]
        readings += zip(names, values, strict=True)
    uses: Counter[str] = Counter()
    for k, (label, value) in enumerate(readings):  # `Temp: 21 C 70 F`
        uses[label] += 1
        readings[k] = (label if uses[label] == 1 else f"{label} {uses[label]}", value)
    return readings


def _read_labelled(
    head: list[str], blocks: Iterable[Block], labels: list[str], reading: Reading
) -> Table:
    stamps = [_without_stamp(line)[0] for line in data_sample(head)]
    has_stamps = sum(map(bool, stamps)) > len(stamps) / 2
    stamp_heading = "stamp" if is_time_stamp(max(stamps, default="")) else "time (s)"
    headings = [stamp_heading] * has_stamps + labels
    header = Header(headings, [""] * len(headings), line=0, named=True)
    decimal_commas = _has_decimal_commas(head)
    first_readings = (_readings(_without_stamp(line)[1], decimal_commas) for line in head)
    sample = [(1, [value.split(" ")[0] for _, value in found]) for found in first_readings]
    builder = TableBuilder(reading.source, header, sample, reading.options, reading.scratch)
    rows: list[Row] = []

    def hand_on() -> None:
        cells = list(zip(*(cells for _, cells in rows), strict=True))
        builder.add_columns([line for line, _ in rows], cells)
        rows.clear()

    for line, stamp, found in _rounds(blocks, set(labels), decimal_commas, builder):
        rows.append((line, [stamp] * has_stamps + [found.get(label, "") for label in labels]))
        if len(rows) == 20 * HEAD:
            hand_on()
    if rows:
        hand_on()
    table = builder.table()
    table.understood["delimiter"] = "labels"
    return table


def _rounds(
    blocks: Iterable[Block], labels: set[str], decimal_commas: bool, builder: TableBuilder
) -> Iterator[tuple[int, str, dict[str, str]]]:
    """Lines make one row until a label comes again or the stamp changes."""
    first_line, stamp = 0, ""
    found: dict[str, str] = {}
    for first, lines in blocks:
        for number, line in enumerate(lines, first):
            own_stamp, body = _without_stamp(line)
            readings = dict(_readings(body, decimal_commas))
            if body.strip() and not (readings and readings.keys() <= labels):
                builder.skip(number, TEXT_LINES)
            if not readings.keys() & labels:
                continue
            if found and (own_stamp != stamp or readings.keys() & found.keys()):
                yield first_line, stamp, found
                found = {}
            if not found:
                first_line, stamp = number, own_stamp
            found |= readings
    if found:
        yield first_line, stamp, found


def _number_as_in_line(table: Table, fields: list[str]) -> None:
    """Where each reading is a field of its own, `--map` counts all fields, labels and marks too."""
    numbers = {place: field for place, field in enumerate(fields, 1) if is_number(field)}
    columns = [column for column in table.columns if column.text is None and not column.words]
    values = NumberFormat(str(table.understood["decimal"])).read_plain(list(numbers.values()))
    if values is None or len(values) != len(columns):
        return
    pairs = zip(values, columns, strict=True)
    if all(value in column.values[:BLOCK_ROWS] for value, column in pairs):
        for column, place in zip(columns, numbers, strict=True):
            column.field_number = place
            if column.heading.isdecimal() and column.name == column.heading:
                column.heading = column.name = str(place)
