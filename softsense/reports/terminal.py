"""What commands print: results on standard output, notes on standard error."""

import sys
from collections.abc import Iterable, Sequence


def print_json(result: object) -> None:
    from pydantic_core import to_json

    print(to_json(result, inf_nan_mode="null", ensure_ascii=True, fallback=_plain).decode())


def _plain(array: object) -> object:
    return array.tolist()  # type: ignore[attr-defined]


def printable(text: object) -> str:
    """Text from a file or a device must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"note: {printable(note)}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(headings), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else printable(value)
