"""From the bytes of a serial line to lines, and from a line to a channel's reading."""

import re

from drivers.readings import Reading, interpret
from plant_configs.devices import LineChannel

MAX_LINE = 1024
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf))"


class LineSplitter:
    """Joins the pieces of a line, and drops one that grows past MAX_LINE."""

    def __init__(self) -> None:
        self._rest = b""
        self.overlong = ""
        """How the line now being dropped began."""

    def feed(self, data: bytes) -> list[str]:
        *whole, self._rest = re.split(rb"[\r\n]", self._rest + data)
        if whole and self.overlong:
            whole[0], self.overlong = b"", ""
        if len(self._rest) > MAX_LINE:
            self.overlong = self.overlong or self._rest[:40].decode("latin-1")
            self._rest = b""
        lines = (line.decode(errors="replace").strip() for line in whole if len(line) <= MAX_LINE)
        return [line for line in lines if line]


def fields(line: str) -> list[str]:
    """Split at the first of `;`, tab and `,` that occurs, or else at spaces."""
    separator = next((mark for mark in ";\t," if mark in line), None)
    return [field.strip() for field in line.split(separator)]


def find_reading(channel: LineChannel, line: str) -> Reading | None:
    """None if the line holds no number in the channel's place."""
    if channel.column is not None:
        text = "".join(fields(line)[channel.column : channel.column + 1])
    elif channel.key is not None:
        key = re.escape(channel.key)
        # A decimal comma, or a byte spoilt inside the number, must not pass for its end.
        pair = rf'(?<![\w.])"?{key}"?\s*[=:]\s*({_NUMBER})(?![\d.\ufffd]|,\d|[^\s,;]*\d)'
        text = found[1] if (found := re.search(pair, line)) else ""
    elif channel.pattern is not None:
        text = (found[1] or "") if (found := re.search(channel.pattern, line)) else ""
    else:
        text = line
    if not re.fullmatch(_NUMBER, text.strip(), re.ASCII):
        return None
    number = float(text.lower().replace("ovf", "inf"))  # Arduino's word for too large
    return interpret(channel, number, line[:80], number in channel.missing)


def write_command(channel: LineChannel, number: float) -> str:
    """Never in exponent form, which firmware may not know."""
    return (channel.write or "").replace("{value}", f"{number:.6f}".rstrip("0").rstrip("."))
