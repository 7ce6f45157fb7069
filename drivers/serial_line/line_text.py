"""From the bytes of a serial line to lines, and from a line to a channel's reading."""

import re
from decimal import Decimal

from drivers.interface import Reading
from drivers.scaling import interpret
from drivers.serial_line.settings import LineChannel

MAX_LINE = 1024
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf))"
# Such as g, degC, %RH, m3/h or m/s^2. A degree sign in Latin-1 has become U+FFFD.
_SYMBOL = (
    r"(?:[%\u00b0]?[A-Za-z\u00b5\u03bc\u03a9]{1,4}(?:(?<=[mstn])\^?[23]|[\u00b2\u00b3])?|[%\u00b0])"
)
_UNIT = rf"(?:\ufffd[CF]|{_SYMBOL}(?:[/*\u00b7]{_SYMBOL}){{0,3}})"
_QUANTITY = re.compile(
    rf"""["']?(?P<sign>[-+]\s+(?![-+]))?(?P<number>{_NUMBER})"""
    # `INFO` is no infinity with a unit, and `0xFF` no zero.
    rf"""(?:(?:\s+|(?<=[\d.])(?![xX]))(?P<unit>{_UNIT}))?["']?""",
    re.ASCII,
)
# A balance prints its sign in a column of its own. In `Temp - 21.5` and `20 - 30` it is a dash.
_MINUS_APART = re.compile(r"(?:^|[,;:=]|[A-Za-z]\s\s)\s*-\s+$|[A-Za-z]\s?-\s\s+$")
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


def _separator(line: str) -> str | None:
    """The first of `;`, tab and `,` that occurs. With none, spaces part the fields."""
    return next((mark for mark in ";\t," if mark in line), None)


def _fields(line: str) -> list[tuple[int, str]]:
    """Where each starts, and its text."""
    separator = _separator(line)
    field = rf"(?:^|(?<={separator}))[^{separator}]*" if separator else r"\S+"
    return [(found.start(), found[0]) for found in re.finditer(field, line)]


def layout(line: str) -> list[str]:
    """Equal for lines with the same fields and units, whatever their numbers and signs."""
    signs = () if _separator(line) else ("+", "-")
    quantities = (_QUANTITY.fullmatch(t.strip()) for _, t in _fields(line) if t not in signs)
    return [(quantity["unit"] or "") if quantity else "" for quantity in quantities]


def find_reading(channel: LineChannel, line: str) -> Reading | None:
    """None if the line holds no number in the channel's place."""
    text = _find_number(channel, line)
    if not text:
        return None
    number = float(text.lower().replace("ovf", "inf"))  # Arduino's word for too large
    return interpret(channel, number, line[:80], number in channel.missing)


def _find_number(channel: LineChannel, line: str) -> str:
    start, text = _find_place(channel, line)
    quantity = _QUANTITY.fullmatch(text.strip())
    if not quantity or is_error_reply(quantity["unit"] or ""):
        return ""
    number, before = quantity["number"], line[:start] + text[: len(text) - len(text.lstrip())]
    if quantity["sign"]:
        return quantity["sign"].strip() + number
    is_negative = number[0] not in "+-" and _MINUS_APART.search(before)
    return f"-{number}" if is_negative else number


def _find_place(channel: LineChannel, line: str) -> tuple[int, str]:
    """The text that should be the channel's number, and where it starts."""
    if channel.column is not None:
        own, following, *_ = [*_fields(line)[channel.column :], (0, ""), (0, "")]
        (_, text), (next_start, _) = own, following
        is_minus = text == "-" and _MINUS_APART.search(line[:next_start])
        is_sign_of_next = not _separator(line) and (text == "+" or is_minus)
        return following if is_sign_of_next else own
    if channel.key is not None:
        # A decimal comma, or a byte corrupted inside the number, must not pass for its end.
        end = rf"""(?={_UNIT}(?:[\s,;}}"']|$))|(?![\d.\ufffd]|,\d|[^\s,;]*\d)"""
        key = rf"""(?<![\w.])["']?{re.escape(channel.key)}["']?\s*[=:]\s*["']?"""
        found = re.search(rf"{key}((?:[-+]\s+)?{_NUMBER})(?:{end})", line)
    elif channel.pattern is not None:
        found = re.search(channel.pattern, line)
    else:
        return 0, line
    return (found.start(1), found[1]) if found and found[1] else (0, "")


def write_command(channel: LineChannel, number: float) -> str:
    """Never in exponent form, which firmware may not know."""
    return (channel.write or "").replace("{value}", f"{number:.6f}".rstrip("0").rstrip("."))


def is_error_reply(line: str) -> bool:
    """Whether a board says that it could not do as it was told."""
    return bool(_ERROR_WORDS.search(line))


def acknowledges(channel: LineChannel, number: float, line: str) -> bool:
    """Whether the line confirms that `number` was written: by a word, or by repeating it."""
    if channel.acknowledge is False:
        return False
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
