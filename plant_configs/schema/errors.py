"""The errors that blame the user's input, and their wording."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, flag or argument is wrong. The message names place, cause and cure."""


class KeyProblem(ValueError):
    """A fault at a dotted key below the table being checked; the loader adds the file."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


def quoted(text: object, limit: int = 60) -> str:
    """Someone else's text, made safe and short enough for one line of a message."""
    shown = repr(text)
    return shown if len(shown) <= limit else shown[: limit - 3] + "..."


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and offer the nearest or else the choices."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    if near := difflib.get_close_matches(name[:100].lower(), folded, n=1):
        cure = f"did you mean {folded[near[0]]!r}?"
    elif choices:
        cure = f"choose from {', '.join(choices[:20])}{', ...' * (len(choices) > 20)}"
    else:
        cure = "there are none to choose from"
    return f"unknown {kind} {quoted(name)}; {cure}"
