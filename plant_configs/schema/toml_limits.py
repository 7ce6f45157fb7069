"""Parsing TOML within limits, so that no file can take unbounded time or memory."""

import re
import tomllib
import unicodedata
from typing import Any

from plant_configs.schema.errors import InputError, KeyProblem

MAX_NESTING = 16
_LONGEST_INTEGER = 1024  # bits; no float is larger, and Python refuses to print far longer ones

# A closing quote is optional, so that each character is looked at once even in a broken file.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_TOO_MANY_DOTS = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")


def odd_space(text: str) -> str:
    """Names the first invisible character outside strings and comments, as pasting brings them."""
    bare = _STRING_OR_COMMENT.sub(lambda found: re.sub(r"[^\n]", "_", found[0]), text)
    for found in re.finditer(r"[^\x00-\x7f]", bare):
        if unicodedata.category(found[0]) in ("Zs", "Cf"):  # spaces, and marks of no width
            lines = bare[: found.end()].split("\n")
            name = unicodedata.name(found[0]).lower()
            place = f"line {len(lines)}, column {len(lines[-1])}"
            code = f"U+{ord(found[0]):04X}"
            return f"{place}: the character {name} ({code}); put a plain space there, or delete it"
    return ""


def parse_toml(text: str, place: str) -> dict[str, Any]:
    """tomllib's time and memory grow with the square of a dotted key's length, so look first."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    if found := _TOO_MANY_DOTS.search(bare):
        line = bare.count("\n", 0, found.start()) + 1
        raise InputError(f"{place}: line {line}: a key is nested deeper than {MAX_NESTING} levels")
    return tomllib.loads(text)


def check_limits(data: dict[str, Any]) -> None:
    """Level by level, as recursion would overflow on the very data that is to be refused."""
    for key, value in data.items():
        level = [value]
        for _ in range(MAX_NESTING):
            if any(map(_is_huge_integer, level)):
                raise KeyProblem(key, "holds a whole number that is too large")
            level = [child for node in level for child in _children(node)]
        if level:
            raise KeyProblem(key, f"nested deeper than {MAX_NESTING} levels")


def _is_huge_integer(node: object) -> bool:
    return isinstance(node, int) and node.bit_length() > _LONGEST_INTEGER


def _children(node: object) -> list[Any]:
    if isinstance(node, dict):
        return list(node.values())
    return node if isinstance(node, list) else []
