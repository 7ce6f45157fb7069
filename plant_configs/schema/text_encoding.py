"""Reading text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from plant_configs.schema.errors import InputError

# The UTF-32 marks begin with the UTF-16 ones, so they are tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The whole file, unless it holds more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MB")
    return data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, gives away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 4 and data[1] == data[3] == 0 != data[0]:
        return "utf-16-le"
    if len(data) >= 4 and data[0] == data[2] == 0 != data[1]:
        return "utf-16-be"
    return None


def decode(data: bytes, source: str) -> str:
    """Text with `\\n` for every kind of line end. Unmarked files are UTF-8."""
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}: line {line}: byte {data[error.start]:#04x} is not valid {encoding}; "
            "save the file as UTF-8"
        ) from None
    return plain_line_ends(text)


def plain_line_ends(text: str) -> str:
    """CR LF, CR CR LF and a lone CR each become LF."""
    if "\r" not in text:
        return text
    # Tried only from the start of a run of CRs, or a long run would take quadratic time.
    return re.sub(r"\r(?<!\r\r)\r*+\n", "\n", text).replace("\r", "\n")
