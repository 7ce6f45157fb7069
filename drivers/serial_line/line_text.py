"""From the bytes of a serial line to lines, and from a line to a channel's reading."""

import re
from decimal import Decimal

from drivers.interface import Reading
from drivers.scaling import interpret
from drivers.serial_line.settings import LineChannel

MAX_LINE = 1024
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf))"
# "no error" and "error: 0" are no errors, and "ok: false" is no acknowledgement.
_ERROR_WORDS = re.compile(
    r"^\?|^E-?\d+\b|(?<![a-z])(?<!no )(?:err(?:or)?|fail(?:ed|ure)?|fault|nac?k|nok|not|cannot"
    r"|invalid|illegal|unknown|denied|refused|rejected|ignored|busy|locked|interlock|ovld|overload)"
    r'(?![a-z])(?!"?\s*[=:]\s*(?:0|false|null|none)\s*(?:[,;}]|$))',
    re.IGNORECASE,
)
_ACKNOWLEDGEMENT_WORDS = re.compile(
    r'\x06|(?<![a-z])(?:ok|okay|ack|done|success|accepted)(?![a-z])(?!"?\s*[=:]\s*false)',
    re.IGNORECASE,
)
_DECIMAL = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?")
_OUTPUT_STEP = Decimal("0.01")  # of the value; a board's PWM or DAC may be that coarse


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
    text = _find_number(channel, line)
    if not text:
        return None
    number = float(text.lower().replace("ovf", "inf"))  # Arduino's word for too large
    return interpret(channel, number, line[:80], number in channel.missing)


def _find_number(channel: LineChannel, line: str) -> str:
    if channel.column is not None:
        text = "".join(fields(line)[channel.column : channel.column + 1])
    elif channel.key is not None:
        key = re.escape(channel.key)
        # A decimal comma, or a byte corrupted inside the number, must not pass for its end.
        pair = rf'(?<![\w.])"?{key}"?\s*[=:]\s*({_NUMBER})(?![\d.\ufffd]|,\d|[^\s,;]*\d)'
        text = _first_group(pair, line)
    elif channel.pattern is not None:
        text = _first_group(channel.pattern, line)
    else:
        text = line
    return text.strip() if re.fullmatch(_NUMBER, text.strip(), re.ASCII) else ""


def _first_group(pattern: str, line: str) -> str:
    found = re.search(pattern, line)
    return (found[1] or "") if found else ""


def write_command(channel: LineChannel, number: float) -> str:
    """Never in exponent form, which firmware may not know."""
    return (channel.write or "").replace("{value}", f"{number:.6f}".rstrip("0").rstrip("."))


def is_error_reply(line: str) -> bool:
    """Whether a board says that it could not do as it was told."""
    return bool(_ERROR_WORDS.search(line))


def acknowledges(channel: LineChannel, number: float, line: str) -> bool:
    """Whether the line confirms that `number` was written: by a word, or by repeating it."""
    if channel.acknowledge is not None:
        return re.match(channel.acknowledge, line) is not None
    if is_error_reply(line):
        return False
    # Leave out the command's own text, which may hold the number of the output.
    before_value = (channel.write or "").partition("{value}")[0]
    repeated = _DECIMAL.findall(line.removeprefix(before_value))
    return bool(_ACKNOWLEDGEMENT_WORDS.search(line)) or any(
        _agrees(text, number) for text in repeated
    )


def shows(channel: LineChannel, number: float, line: str) -> bool:
    """Whether the answer to the channel's `ask` holds `number`."""
    text = _find_number(channel, line)
    return bool(_DECIMAL.fullmatch(text)) and _agrees(text, number)


def _agrees(text: str, number: float) -> bool:
    """A board may round or cut off the last digit, and set its output in steps."""
    printed, sent = Decimal(text), Decimal(f"{number:.6f}")
    last_digit = Decimal(1).scaleb(min(int(printed.as_tuple().exponent), 0))
    return abs(printed - sent) < max(last_digit, _OUTPUT_STEP * abs(sent))
